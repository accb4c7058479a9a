"""A study in people's resting EEG, with a source from another head that is weak in half of them."""

from typing import Any, NamedTuple

import mne
import numpy as np
import pandas as pd

from experiments.benchmarks import resting
from experiments.benchmarks.scenarios import data_folder
from megjax.study.findings import Findings
from megjax.study.planning import Design
from megjax.study.sharing import Fit, group_sources, share, with_model
from megjax.study.source_model import fit_model
from megjax.study.statistics import ALPHA
from megjax.study.tables import tabulate
from megjax.tracking.offline import track_one
from megjax.tracking.options.arguments import Options

N_PEOPLE, N_TRIALS, SPAN = 16, 32, (-0.2, 0.35)  # of each condition, and s
GAINS = {"usual": 1.0, "same": 1.0, "larger": 1.3}
MOMENTS = 60e-9, 12e-9  # A·m, in turn
WINDOW, WIDTH = (0.07, 0.13), 0.02  # s
SCATTER, TILT, JITTER = 0.008, 0.35, 0.005  # between people: m, radians and s


class Person(NamedTuple):
    conditions: dict[str, mne.BaseEpochs]
    mean_nAm: float
    """Of the usual condition, in the window."""


def _people(seed: int) -> list[Person]:
    """The 12 people's first minutes, and 4 of their second ones. No two trials overlap."""
    rng, paths = np.random.default_rng([seed, 31]), sorted((data_folder() / "eeg/rest19").glob("*_raw.fif"))
    places, normals, lead = resting.dipoles(paths[0].parent)
    centre, people = rng.choice(np.flatnonzero(places[:, 2] > np.median(places[:, 2]))), []
    long_first = sorted(map(resting.raw_of, paths), key=lambda raw: -raw.n_times)
    for number in range(N_PEOPLE):
        raw, n = long_first[number % len(paths)], N_TRIALS * len(GAINS)
        starts = 0.5 + 58 * (number // len(paths)) + rng.uniform(0, 0.6) + 0.59 * rng.permutation(n)
        events = np.c_[
            raw.first_samp + raw.info["sfreq"] * starts, np.zeros(n), np.arange(n) % len(GAINS)
        ].astype(int)
        near = np.linalg.norm(places - rng.normal(places[centre], SCATTER), axis=1).argmin()
        direction = rng.normal(normals[centre], TILT)
        field = MOMENTS[number % 2] * direction / np.linalg.norm(direction) @ lead[near]
        with mne.use_log_level("error"):
            epochs = mne.Epochs(raw, events[events[:, 0].argsort()], None, *SPAN, preload=True)
            wave = np.exp(-0.5 * ((epochs.times - rng.normal(np.mean(WINDOW), JITTER)) / WIDTH) ** 2)
            conditions = {
                name: _with(epochs[str(code)], gain * np.outer(field, wave))
                for code, (name, gain) in enumerate(GAINS.items())
            }
        first, last = np.abs(epochs.times - np.array(WINDOW)[:, None]).argmin(axis=1)
        people.append(Person(conditions, 1e9 * MOMENTS[number % 2] * wave[first : last + 1].mean()))
    return people


def _with(epochs: mne.BaseEpochs, signal: np.ndarray) -> mne.BaseEpochs:
    return epochs.apply_function(lambda data: data + signal, channel_wise=False)


def _on_the_sensors(people: list[Person], name: str) -> bool:
    """MNE's cluster test over electrodes and time, in the same window."""
    with mne.use_log_level("error"):
        averages = [
            [one.conditions[key].average().set_eeg_reference().crop(*WINDOW) for key in (name, "usual")]
            for one in people
        ]
        adjacency, _ = mne.channels.find_ch_adjacency(averages[0][0].info, "eeg")
        changes = np.array([(first.data - second.data).T for first, second in averages])
        return (
            mne.stats.spatio_temporal_cluster_1samp_test(changes, adjacency=adjacency)[2].min(initial=1)
            < ALPHA
        )


def run_study(seed: int) -> dict[str, Any]:
    """The shared sources are found from the usual condition alone, which takes a third of the time.

    The planted one is taken to be the commonest. A study that finds none has an amplitude of 0.
    """
    people, options, others = _people(seed), Options(tmin=0.0, seed=seed), [*GAINS][1:]
    fits = [
        Fit(str(k), "", "usual", Findings.of(track_one(one.conditions["usual"], options)))
        for k, one in enumerate(people)
    ]
    rng, row = (
        np.random.default_rng(seed),
        {f"sensors: {name}": _on_the_sensors(people, name) for name in others},
    )
    shared = share([fit._replace(condition=name) for fit in fits for name in GAINS], rng)
    if not (sources := group_sources(shared)):
        return row | {"sources": 0, "gain": 0.0} | dict.fromkeys(others, False)
    shared = with_model(
        shared, {str(k): fit_model(one.conditions, options, sources) for k, one in enumerate(people)}
    )
    for name in others:
        design = Design({"wave": WINDOW}, (("usual", name),), ("amplitude",))
        tables = tabulate(shared, pd.DataFrame(), design, seed)
        row[name] = tables.tests["significant"].any()
    own, true = (
        tables.measures.query("source == 'G1' and condition == 'usual'"),
        np.array([one.mean_nAm for one in people]),
    )
    means = np.sign(own["mean_nAm"].mean()) * own["mean_nAm"].to_numpy()
    return row | {
        "sources": len(sources),
        "gain": means.mean() / true.mean(),
        "gain_of_the_weak": means[1::2].mean() / true[1::2].mean(),
        "strong_have_it": own["has"][::2].mean(),
        "weak_have_it": own["has"][1::2].mean(),
    }
