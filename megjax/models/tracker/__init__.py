"""The tracker's model: dipoles that are born, move and end, with their moments integrated out.

A particle is a history of discrete events, with a Gaussian over the positions of all its dipoles. Lengths are
in mm, fields in units of the noise, and a step is one block of samples. docs/method.md has the whole story.
"""
