"""Particle filters, smoothers, MCMC and diagnostics for any state-space model."""
