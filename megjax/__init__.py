"""Track the brain's current dipoles through an MEG recording."""

__version__ = "0.1.0"
