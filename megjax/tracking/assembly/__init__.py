"""The engine's arrays to the track that a user gets."""
