"""The search of an ongoing recording for brief events that recur. `tracking.generators` runs its steps."""
