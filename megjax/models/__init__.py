"""Dipole state-space models: the paper's, and the tracker's."""
