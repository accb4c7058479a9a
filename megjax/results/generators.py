"""A track's generators and their events, as a table, as annotations and as files.

`track.recurrence` is empty unless an ongoing recording was searched. Then it has `seconds`, that were
searched, and the recording's `first_time`. With G generators and E events in all, it also has, in SI units:
`pos` (G, 3), `pos_cov`, `moment`, `gof`, `mean_event` (G, channels, lags; its peak is in the middle), `kind`,
`width`, `rising_pos`, `rising_pos_cov`, `travel` and `p_travels`; and `event_time` (E), `event_generator`
(from 0), `event_strength`, `event_amplitude`, `event_pos` and `event_gof`.
"""

from pathlib import Path
from typing import Any

import mne
import numpy as np

from megjax.models.verdict import FIRM_PROBABILITY, Kind
from megjax.results.anatomy import label_columns, mni_columns
from megjax.results.fields import Fields
from megjax.results.sources import region_radius
from megjax.results.summary import as_rows, counted, number_text, place_cells
from megjax.results.tables import write_table

TABLE, EVENTS, ANNOTATIONS = "generators.csv", "events.csv", "generators-annot.fif"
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
    """`track.recurrence` with every array, even if nothing was found. Those that a file lacks are NaN."""
    found = NONE_FOUND | track.recurrence
    n, n_events = len(found["pos"]), len(found["event_time"])
    shapes = {
        "width": n,
        "rising_pos": (n, 3),
        "rising_pos_cov": (n, 3, 3),
        "travel": n,
        "p_travels": n,
        "event_pos": (n_events, 3),
        "event_gof": n_events,
    }
    return (
        {"kind": np.full(n, len(Kind))}
        | {name: np.full(shape, np.nan) for name, shape in shapes.items()}
        | found
    )


def kinds(track: Fields) -> np.ndarray:
    """Each generator's, as text. An earlier megjax gave none."""
    return np.array([*map(str, Kind), ""], object)[recurrence(track)["kind"]]


def _in_mm(places: np.ndarray, prefix: str = "") -> dict[str, np.ndarray]:
    return {f"{prefix}{axis}_mm": 1e3 * places[:, i] for i, axis in enumerate("xyz")}


def _largest_channels(track: Fields) -> np.ndarray:
    """At each mean event's peak, among the electrodes, or else the gradiometers."""
    means, types = recurrence(track)["mean_event"], np.array(track.info.get_channel_types())
    own = np.flatnonzero(types == next(kind for kind in ("eeg", "grad", "mag") if kind in types))
    return np.array(
        [track.info.ch_names[own[np.abs(mean[own, mean.shape[1] // 2]).argmax()]] for mean in means], object
    )


def generator_columns(track: Fields) -> dict[str, Any]:
    found = recurrence(track)
    pos = found["pos"]
    events = [np.flatnonzero(found["event_generator"] == index) for index in range(len(pos))]
    counts, clusters = (
        np.array([len(own) for own in events], int),
        [found["event_pos"][own] for own in events],
    )
    return {
        "generator": np.arange(1, len(pos) + 1),
        **_in_mm(pos),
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
        "kind": kinds(track),
        "channel": _largest_channels(track),
        "width_ms": 1e3 * found["width"],
        "spread_mm": 1e3
        * np.array([np.median(np.linalg.norm(own - np.median(own, axis=0), axis=1)) for own in clusters]),
        **_in_mm(found["rising_pos"], "rising_"),
        "rising_radius_mm": 1e3 * region_radius(found["rising_pos_cov"]),
        "travel_mm": 1e3 * found["travel"],
        "p_travels": found["p_travels"],
    }


def event_columns(track: Fields) -> dict[str, Any]:
    found = recurrence(track)
    return {
        "time_s": found["event_time"],
        "generator": found["event_generator"] + 1,
        "kind": kinds(track)[found["event_generator"]],
        "strength": found["event_strength"],
        "amplitude_nAm": 1e9 * found["event_amplitude"],
        **_in_mm(found["event_pos"]),
        "gof_percent": found["event_gof"],
        **mni_columns(track.anatomy, found["event_pos"]),
    }


def event_annotations(track: Fields) -> mne.Annotations:
    """With a date, onsets count from it, as the recording's own do. Else from the first sample."""
    found, date = recurrence(track), track.info["meas_date"]
    columns = event_columns(track)
    extras = {name: columns[name].tolist() for name in ("strength", "amplitude_nAm", "kind")}
    return mne.Annotations(
        onset=found["event_time"] + (0.0 if date is None else found["first_time"]),
        duration=0.0,
        description=[f"generator {index + 1}" for index in found["event_generator"]],
        orig_time=date,
        extras=[dict(zip(extras, row, strict=True)) for row in zip(*extras.values(), strict=True)],
    )


def write_generators(track: Fields, folder: Path) -> None:
    """The tables and the annotations, if the recording was searched."""
    if track.recurrence:
        write_table(generator_columns(track), folder / TABLE, overwrite=True)
        write_table(event_columns(track), folder / EVENTS, overwrite=True)
        event_annotations(track).save(folder / ANNOTATIONS, verbose="error")


def generators_verdict(track: Fields) -> str:
    found = recurrence(track)
    n, seconds = len(found["pos"]), f"{found['seconds']:.0f} s"
    if not n:
        return f"No generator: no place fires again and again in the {seconds} searched."
    n_sharp = int(np.sum(found["kind"] == Kind.SHARP.rank))
    sharp = f" {n_sharp or 'None'} {'are' if n_sharp > 1 else 'is'} sharp." * bool(kinds(track)[0])
    said = f"{counted(n, 'generator')}, with {len(found['event_time']):,} events in the {seconds} searched."
    return f"{said}{sharp}"


def generator_cells(track: Fields) -> list[dict[str, str]]:
    """What a reader needs of the table, as text."""
    return [
        {
            "Generator": f"G{row['generator']}",
            "Kind": row["kind"],
            "Largest at": row["channel"],
            **place_cells(row),
            "Spread (mm)": number_text(row["spread_mm"]),
            "Travel (mm)": number_text(row["travel_mm"]) if row["p_travels"] >= FIRM_PROBABILITY else "",
            "Events": number_text(row["n_events"]),
            "Per minute": number_text(row["per_minute"], 1),
            "Moment (nAm)": number_text(row["amplitude_nAm"]),
            "Fit (%)": number_text(row["gof_percent"]),
        }
        for row in as_rows(generator_columns(track))
    ]
