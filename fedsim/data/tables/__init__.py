"""Tables in files or in memory, as features."""
