"""Arrays in NumPy's files or in memory."""
