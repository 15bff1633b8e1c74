"""Moved to runs/job.py."""
