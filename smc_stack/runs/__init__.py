"""Runs as the command line makes them: from a source of data to a folder, day after day."""
