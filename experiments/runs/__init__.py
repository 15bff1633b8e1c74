"""A run's folder: results, metrics, checkpoints and their formats."""
