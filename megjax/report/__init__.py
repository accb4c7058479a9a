"""Figures, the animation and the HTML report of a track."""
