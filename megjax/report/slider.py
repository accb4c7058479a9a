"""The posterior cloud with a time slider. slider.js draws it in the browser, which keeps the page small."""

import json
from importlib.resources import files

import numpy as np

from megjax.report.cloud import clouds, peak_frame
from megjax.report.frame import dot_html
from megjax.report.selection import evenly, names_served
from megjax.report.style import dipole_colour
from megjax.report.views import VIEWS, head_box, outline
from megjax.results.clock import clock_of
from megjax.results.sources import is_on
from megjax.results.track import DipoleTrack

MOST_FRAMES = 400
MOST_POINTS = 60_000  # over all frames, at about 13 bytes each
STEPS_PER_MM = 10


def slider_html(track: DipoleTrack) -> str:
    """The canvas, its controls, its data and its script. No text of a user's goes in."""
    peak, clock = peak_frame(track), clock_of(track)
    frames = np.union1d(evenly(len(track.draw_times), MOST_FRAMES), [peak])
    shown = [clouds(track, frame) for frame in frames]
    most_draws = MOST_POINTS // max(sum(map(len, shown)), 1)
    centre, reach = head_box(track)
    data = {
        "centre": centre.tolist(),
        "reach": reach,
        "stepsPerMm": STEPS_PER_MM,
        "views": [view._asdict() | {"outline": outline(track, view).round(1).tolist()} for view in VIEWS],
        "colours": [dipole_colour(column) for column in range(track.pos.shape[1])],
        "times": [clock.text(time) for time in track.draw_times[frames]],
        "frames": [
            {
                column: np.rint(STEPS_PER_MM * draws[evenly(len(draws), most_draws)]).astype(int).tolist()
                for column, draws in cloud.items()
            }
            for cloud in shown
        ],
    }
    names = names_served(track)
    keys = "".join(
        f"<span>{dot_html(column)} {names[column]}</span>"
        for column in np.flatnonzero(is_on(track).any(axis=0)).tolist()
    )
    return f"""
<div id="megjax-cloud">
  <canvas width="1800" height="660" role="img" aria-label="Posterior draws in three views"></canvas>
  <div class="controls">
    <button type="button">Play</button>
    <input type="range" aria-label="Time" autocomplete="off"
      min="0" max="{len(frames) - 1}" value="{np.searchsorted(frames, peak)}">
    <output></output>
  </div>
  <p class="keys">{keys}</p>
  <script type="application/json">{json.dumps(data, separators=(",", ":"))}</script>
</div>
<script>{files("megjax.report").joinpath("slider.js").read_text(encoding="utf-8")}</script>"""
