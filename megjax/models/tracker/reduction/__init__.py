"""From a window of samples to a few whitened fields, with their noise."""
