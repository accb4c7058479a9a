"""Finding what is to be set aside, and what earlier cleaning took away."""
