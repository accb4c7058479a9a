"""The head model and its lead field."""
