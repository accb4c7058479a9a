"""A track's generators and their events, as a table, as annotations and as files.

`track.recurrence` is empty unless an ongoing recording was searched. Then it has `seconds`, that were
searched, and the recording's `first_time`. With G generators and E events in all, it also has, in SI units:
`pos` (G, 3), `pos_cov`, `moment`, `gof`, `mean_event` (G, channels, lags; its peak is in the middle), and
`event_time` (E), `event_generator` (from 0), `event_strength` and `event_amplitude`.
"""

from pathlib import Path
from typing import Any

import mne
import numpy as np

from megjax.results.anatomy import label_columns, mni_columns
from megjax.results.fields import Fields
from megjax.results.sources import region_radius
from megjax.results.summary import as_rows, counted, number_text, place_cells
from megjax.results.tables import write_table

TABLE, ANNOTATIONS = "generators.csv", "generators-annot.fif"
NONE_FOUND = {
    "seconds": np.array(0.0),
    "first_time": np.array(0.0),
    "pos": np.zeros((0, 3)),
    "pos_cov": np.zeros((0, 3, 3)),
    "moment": np.zeros((0, 3)),
    "gof": np.zeros(0),
    "mean_event": np.zeros((0, 0, 0)),
    "event_time": np.zeros(0),
    "event_generator": np.zeros(0, int),
    "event_strength": np.zeros(0),
    "event_amplitude": np.zeros(0),
}


def recurrence(track: Fields) -> dict[str, np.ndarray]:
    """`track.recurrence` with every array, even if nothing was found."""
    return NONE_FOUND | track.recurrence


def generator_columns(track: Fields) -> dict[str, Any]:
    found = recurrence(track)
    pos = found["pos"]
    events = [np.flatnonzero(found["event_generator"] == index) for index in range(len(pos))]
    counts = np.array([len(own) for own in events], int)
    return {
        "generator": np.arange(1, len(pos) + 1),
        **{f"{axis}_mm": 1e3 * pos[:, i] for i, axis in enumerate("xyz")},
        "radius_mm": 1e3 * region_radius(found["pos_cov"]),
        "n_events": counts,
        "per_minute": 60 * counts / found["seconds"],
        "first_s": found["event_time"][[own[0] for own in events]],
        "last_s": found["event_time"][[own[-1] for own in events]],
        "strength": np.array([np.median(found["event_strength"][own]) for own in events]),
        "amplitude_nAm": 1e9 * np.linalg.norm(found["moment"], axis=1),
        "gof_percent": found["gof"],
        **mni_columns(track.anatomy, pos),
        **label_columns(track.anatomy, pos, found["pos_cov"]),
    }


def event_annotations(track: Fields) -> mne.Annotations:
    """With a date, onsets count from it, as the recording's own do. Else from the first sample."""
    found, date = recurrence(track), track.info["meas_date"]
    sizes = zip(found["event_strength"].tolist(), found["event_amplitude"].tolist(), strict=True)
    return mne.Annotations(
        onset=found["event_time"] + (0.0 if date is None else found["first_time"]),
        duration=0.0,
        description=[f"generator {index + 1}" for index in found["event_generator"]],
        orig_time=date,
        extras=[{"strength": strength, "amplitude_nAm": 1e9 * size} for strength, size in sizes],
    )


def write_generators(track: Fields, folder: Path) -> None:
    """The table and the annotations, if the recording was searched."""
    if track.recurrence:
        write_table(generator_columns(track), folder / TABLE, overwrite=True)
        event_annotations(track).save(folder / ANNOTATIONS, verbose="error")


def generators_verdict(track: Fields) -> str:
    found = recurrence(track)
    n, seconds = len(found["pos"]), f"{found['seconds']:.0f} s"
    if not n:
        return f"No generator: no place fires again and again in the {seconds} searched."
    return f"{counted(n, 'generator')}, with {len(found['event_time']):,} events in the {seconds} searched."


def generator_cells(track: Fields) -> list[dict[str, str]]:
    """What a reader needs of the table, as text."""
    return [
        {
            "Generator": f"G{row['generator']}",
            **place_cells(row),
            "Events": number_text(row["n_events"]),
            "Per minute": number_text(row["per_minute"], 1),
            "Moment (nAm)": number_text(row["amplitude_nAm"]),
            "Fit (%)": number_text(row["gof_percent"]),
        }
        for row in as_rows(generator_columns(track))
    ]
