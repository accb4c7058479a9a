"""From draws to sources: where they are, when they are on, and their moments."""
