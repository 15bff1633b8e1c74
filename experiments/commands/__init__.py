"""One thin file per command: read settings, call, print."""
