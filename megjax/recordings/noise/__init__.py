"""The noise, across sensors and in time."""
