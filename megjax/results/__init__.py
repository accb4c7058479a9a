"""A track, what is read from it, and its files."""
