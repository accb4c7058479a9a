"""Many recordings: finding them, fitting each, pooling their sources, and comparing conditions and groups.

`call` reads as the list of those steps. `pooling` and `statistics` work on arrays alone.
"""
