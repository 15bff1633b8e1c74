"""Text and token ids, as sequences."""
