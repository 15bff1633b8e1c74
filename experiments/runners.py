"""Moved to training/run.py and estimation.py."""
