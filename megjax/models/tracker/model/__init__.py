"""The generative model: a head, a prior, and the density of a window's fields."""
