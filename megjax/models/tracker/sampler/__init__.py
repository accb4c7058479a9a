"""From fields and their model to draws of the posterior. Nothing here has an axis of time."""
