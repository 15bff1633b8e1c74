"""A finished run as a folder that predicts without fedsim or torch."""
