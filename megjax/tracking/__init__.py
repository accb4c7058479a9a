"""The public calls, which carry data and hold no statistics.

A call opens a `request`, which checks the `options` and makes the `engine`'s plan. `feeding` hands the
samples to the engine, and `assembly` turns what comes back into a track, in memory or on `disk`.
"""
