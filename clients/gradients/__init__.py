"""The ways to compute users' updates, and the choice among them. Not a public API."""
