"""The tracker as users call it, and its result."""
