"""Samples to arrays of finished blocks: a recording's plan, and the compiled scan over chunks of it."""
