"""Images in folders or in memory, as pixels."""
