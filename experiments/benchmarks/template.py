"""The template head and the named areas: in other heads, and on people who hear a sound."""

from itertools import cycle, product
from pathlib import Path
from typing import Any, Literal, get_args

import mne
import numpy as np
import pandas as pd
from jaxtyping import Float
from mne.transforms import apply_trans
from scipy.optimize import least_squares

import megjax
from experiments.benchmarks import lifelike_head, other_heads, scenarios
from experiments.benchmarks.lifelike import STORIES
from experiments.benchmarks.lifelike_head import N_MEG
from experiments.benchmarks.lifelike_scoring import FARTHEST_MATCH, figures, judge, peer_errors
from experiments.config import Config, Count
from experiments.runner import main
from megjax.anatomy import fsaverage
from megjax.anatomy.areas import areas_of
from megjax.anatomy.registration import in_mni
from megjax.feedback.problems import Remarks
from megjax.forward.layers import Points
from megjax.models.verdict import CHI2_95
from megjax.recordings.cleaning.sensor_array import SensorArray
from megjax.recordings.head.lead_field import tabulate
from megjax.results.sources import at_peaks, find_sources
from megjax.tracking.options.arguments import Options

HESCHL = np.array([[-45, -22, 10], [45, -22, 10]])  # mm, in MNI space
NEAR_HESCHL, MIDLINE = 30.0, 15.0  # mm
MNI = ["mni_x_mm", "mni_y_mm", "mni_z_mm"]
HEIGHTS = -5.0, 25.0  # mm over the head's centre, between its low, middle and high parts
HEADS = "fsaverage", "sphere"
N_DIPOLES = 150  # in each head, whose shift is measured

Part = Literal["shifts", "lifelike", "adult", "child", "tones"]


class Template(Config):
    parts: list[Part] = list(get_args(Part))  # noqa: RUF012
    half: Literal[0, 1] = 1
    """Of each group of people. The model was tuned on half 0."""
    runs: Count = 10
    """Of each story."""


def _shifts(person: str, bem: str) -> tuple[Float[np.ndarray, " n"], Points, Points]:
    """Dipoles on the cortex with no noise: each one's height, its fit's error, and the registration's."""
    head, cortex = other_heads.other_head(person), lifelike_head.cortex()
    sensing = Options(bem=bem, ch_type="eeg").sensing(head.info, person, Remarks(quiet=True))
    sensors = SensorArray(sensing, tabulate(sensing.info, sensing.head), sensing.names)
    cov = sensors.projector @ head.background.cov[N_MEG:, N_MEG:] @ sensors.projector
    values, vectors = np.linalg.eigh(cov)
    whitener = vectors[:, 1:] / np.sqrt(values[1:])
    chosen = np.random.default_rng(0).choice(len(head.gain), N_DIPOLES)

    def left(place: Float[np.ndarray, " 3"], field: Float[np.ndarray, " rank"]) -> Float[np.ndarray, " rank"]:
        lead = (sensors.lead_at(place[None])[0, 0] @ whitener).T
        outside = min(1e3 * sensing.head.depth(1e-3 * place[None])[0], 0)
        return np.r_[(field - lead @ np.linalg.lstsq(lead, field)[0]) / np.linalg.norm(field), outside]

    true, fields = 1e3 * head.carry(cortex.positions[chosen]), head.gain[chosen, N_MEG:] @ whitener
    found = np.array(
        [
            least_squares(left, start, args=(field,), max_nfev=15).x
            for start, field in zip(true, fields, strict=True)
        ]
    )
    placed = in_mni(sensing.anatomy, 1e-3 * true)
    true_mni = apply_trans(fsaverage.head_to_mni(), cortex.positions[chosen])
    return found[:, 2] - 1e3 * sensing.head.origin[2], found - true, 1e3 * (placed - true_mni)


def _sizes(errors: Points) -> dict[str, Any]:
    """The standard deviation is that of the Gaussian whose 95% region holds 95% of them."""
    lengths = np.linalg.norm(errors, axis=1)
    sd = np.quantile(lengths, 0.95) / CHI2_95**0.5
    return {"median_mm": np.median(lengths), "mean_mm": errors.mean(axis=0), "sd_mm": sd}


def _shift_table(config: Template) -> dict[str, Any]:
    people, results = other_heads.PEOPLE[config.half :: 2], {}
    for bem in HEADS:
        each = {person: _shifts(person, bem) for person in people}
        heights, errors, of_mni = map(np.concatenate, zip(*each.values(), strict=True))
        levels = {"low": heights < HEIGHTS[0], "middle": (heights >= HEIGHTS[0]) & (heights <= HEIGHTS[1])}
        levels["high"] = heights > HEIGHTS[1]
        results[bem] = {name: _sizes(errors[among]) for name, among in levels.items()}
        results[bem] |= {person: _sizes(own[1]) for person, own in each.items()}
    return results | {"registration": _sizes(of_mni)}


def area_holds(
    track: megjax.DipoleTrack, centre: Float[np.ndarray, " 3"], mni: Float[np.ndarray, " 3"]
) -> bool:
    """Whether the area nearest to a true place is among those that make up 90% of its row's posterior."""
    at, standard = at_peaks(find_sources(track)), areas_of({"head_to_mni": np.eye(4), "approximate": False})
    distances = np.linalg.norm(track.pos[at] - centre, axis=1) + (track.p_source[at] < 0.5)
    if not len(distances) or distances.min() > FARTHEST_MATCH:
        return False
    shares = areas_of(track.anatomy).shares(track.pos[at], track.pos_cov[at])[distances.argmin(), 1:]
    true = np.argmin([standard.distances(number, mni[None])[0] for number in range(1, len(standard.names))])
    return bool(shares[shares > shares[true]].sum() < 0.9 * shares.sum())


def _lifelike(config: Template) -> dict[str, Any]:
    people, verdicts, named, cases = other_heads.PEOPLE[config.half :: 2], {}, [], {}  # type: ignore[var-annotated]
    for (seed, person), story in product(
        zip(range(config.seed, config.seed + config.runs), cycle(people)), STORIES
    ):
        case, true = other_heads.simulate(person, seed, story)
        track = megjax.track_dipoles(case.evoked, case.cov, verbose="error")
        verdicts[person, story, seed] = judge(track, case)
        named += [
            area_holds(track, own.centre[own.peak], mni) for own, mni in zip(case.sources, true, strict=True)
        ]
        cases.setdefault(person, []).append(case)
    peers = []
    for own in cases.values():
        sphere = mne.make_sphere_model("auto", "auto", own[0].evoked.info, verbose="error")
        peers += peer_errors(own, sphere, "eeg")
    return figures([*verdicts.values()]) | {
        "true_area_in_90_percent": np.mean(named),
        "fit_dipole_median_error_mm": np.median(peers),
        "each": {
            name: figures([own for key, own in verdicts.items() if name in key])
            for name in (*people, *STORIES)
        },
    }


def _to_gyri(table: pd.DataFrame) -> Float[np.ndarray, "2"]:
    """mm from each gyrus to the nearest row."""
    return np.linalg.norm(table[MNI].to_numpy(float)[:, None] - HESCHL, axis=2).min(axis=0, initial=np.inf)


def hearing(group: str, people: slice, bem: str = "fsaverage") -> dict[str, Any]:
    """Whether these people of a group have a source at each gyrus. Those of the tones get a named pair."""
    pattern, rows = "tones/*-ave.fif" if group == "tones" else f"oddball/{group}*-ave.fif", []
    for path in sorted((scenarios.data_folder() / "eeg").glob(pattern))[people]:
        if group == "tones":
            pair = {"sources": megjax.Source(mirrored=True), "others": False, "tmin": 0.07, "tmax": 0.14}
            table = likely = megjax.track_dipoles(
                path, bem=bem, condition=0, verbose="error", **pair
            ).sources()  # type: ignore[arg-type]
        else:
            table = megjax.track_dipoles(
                path, bem=bem, condition="standard", tmax=0.25, verbose="error"
            ).sources()
            likely = table[table.probability >= 0.5]
        rows.append([*_to_gyri(likely), (table.firm & (table.mni_x_mm.abs() < MIDLINE)).any()])
    distances, on_midline = np.split(np.array(rows), [2], axis=1)
    return {
        "people": len(rows),
        "both_gyri": int(np.sum(distances.max(axis=1) < NEAR_HESCHL)),
        "firm_on_the_midline": int(on_midline.sum()),
        "median_distance_mm": np.median(distances),
    }


def run(config: Template, folder: Path) -> dict[str, Any]:
    measures, half = {"shifts": _shift_table, "lifelike": _lifelike}, slice(config.half, None, 2)
    return {
        part: measures[part](config) if part in measures else {bem: hearing(part, half, bem) for bem in HEADS}
        for part in config.parts
    }


if __name__ == "__main__":
    main(Template, run)
