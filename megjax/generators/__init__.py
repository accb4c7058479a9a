"""The search of an ongoing recording for brief events that recur, on arrays.

`search.find_series` runs the steps, over a `stream.Stream` of samples and a `scanning.Grid` of lead fields.
docs/generators.md gives the method.
"""
