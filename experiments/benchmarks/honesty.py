"""Whether the probabilities are true: in real noise, under other bookkeeping, in children, and on patches."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any, Literal, get_args

import mne
import numpy as np
import pandas as pd
from jaxtyping import Float

import megjax
from experiments.benchmarks import averages, lifelike_head, nulls, scenarios, varied
from experiments.benchmarks.averages import Average
from experiments.benchmarks.lifelike_background import background, draw_background
from experiments.benchmarks.template import hearing
from experiments.config import Config, Count
from experiments.runner import main
from megjax.models.verdict import CHI2_95
from megjax.recordings.head.simulation import mne_lead_field
from megjax.results.sources import find_sources

TRUE_WITHIN = 20.0  # mm
BINS = (0.2, 0.5, 0.8, 0.95, 1.01)
INJECTED = {"eeg": (15e-9, 120e-9), "meg": (8e-9, 60e-9)}  # A·m: from unseen to plain

Part = Literal["nulls", "resting", "injection", "invariance", "oddball", "varied"]


class Honesty(Config):
    parts: list[Part] = list(get_args(Part))  # noqa: RUF012
    n_nulls: Count = 5
    """For each recording and each kind of noise that is given."""
    n_injections: Count = 30
    n_varied: Count = 30
    resting_seconds: Count = 60
    n_people: Count = 16
    """Of each group."""


def _tracked(*arguments: Any, **options: Any) -> megjax.DipoleTrack:
    return megjax.track_dipoles(*arguments, verbose="error", **options)


def _places(table: pd.DataFrame) -> Float[np.ndarray, "rows 3"]:
    return table[["x_mm", "y_mm", "z_mm"]].to_numpy(float)


def _squares(track: megjax.DipoleTrack, places: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "rows n"]:
    """The squared standard distance from each row to each place in mm."""
    at = tuple(
        np.array([(source.peak, source.column) for source in find_sources(track)], int).reshape(-1, 2).T
    )
    errors = track.pos[at][:, None] - 1e-3 * places
    return np.einsum("rni,rij,rnj->rn", errors, np.linalg.inv(track.pos_cov[at]), errors)


def _nulls(config: Honesty) -> dict[str, Any]:
    """A wide region keeps a row from being firm, so the rows' probabilities are counted too."""
    results: dict[str, Any] = {}
    for given, recorded in product(get_args(nulls.Given), get_args(nulls.Recorded)):
        tables = [
            _tracked(*nulls.arguments(nulls.null_trials(recorded, seed), given), tmin=0).sources()
            for seed in range(config.seed, config.seed + config.n_nulls)
        ]
        results[f"{given}: {recorded}"] = {
            "firm": sum(bool(table.firm.any()) for table in tables),
            "highest_probability": [
                float(np.max(table.probability.to_numpy(), initial=0)) for table in tables
            ],
        }
    return results


def _resting(config: Honesty) -> dict[str, Any]:
    """Firm rows a minute, in real EEG with every trial's mean response taken out, and in the lifelike MEG."""
    epochs = mne.read_epochs(scenarios.data_folder() / "eeg/visual-epo.fif", verbose="error").pick("eeg")
    rng, n = np.random.default_rng(config.seed), round(config.resting_seconds / 3)
    pieces = epochs.subtract_evoked().get_data()[rng.permutation(len(epochs))[:n]]
    with mne.use_log_level("error"):
        eeg = mne.concatenate_raws([mne.io.RawArray(piece, epochs.info) for piece in pieces])
        data = draw_background(rng, background(), round(config.resting_seconds * scenarios.SFREQ))
        meg = mne.io.RawArray(data, lifelike_head.sensors())
    return {
        name: 60 * int(_tracked(raw, skip="generators").sources().firm.sum()) / raw.times[-1]
        for name, raw in {"real EEG": eeg, "lifelike MEG": meg}.items()
    }


def _patch_field(rng: np.random.Generator, info: mne.Info) -> tuple[Float[np.ndarray, "3"], np.ndarray]:
    """A bent patch under the upper scalp, in a sphere that is off centre and has another skull."""
    with mne.use_log_level("error"):
        fitted = mne.make_sphere_model("auto", "auto", info)
        origin, skull = fitted["r0"] + 0.002 * rng.standard_normal(3), 0.004 * 1.5 ** rng.uniform(-1, 1)
        head = mne.make_sphere_model(origin, fitted.radius, sigmas=(0.33, 1.0, skull, 0.33))
    outward = rng.standard_normal(3)
    outward[2] = abs(outward[2])
    centre = origin + fitted.radius * rng.uniform(0.5, 0.7) * outward / np.linalg.norm(outward)
    offsets, along = 0.003 * rng.standard_normal((12, 3)), np.cross(outward, rng.standard_normal(3))
    moments = along / np.linalg.norm(along) + 100 * offsets @ rng.normal(scale=0.5, size=(3, 3))
    is_eeg = "eeg" in info.get_channel_types()
    lead = mne_lead_field(info, head, centre + offsets - offsets.mean(axis=0), eeg=is_eeg)
    return 1e3 * centre, np.einsum("pi,pic->c", moments, lead) / len(moments)


def _injections(
    config: Honesty,
) -> Iterator[tuple[megjax.DipoleTrack, Float[np.ndarray, "3"], pd.DataFrame | None]]:
    """A patch in null averages of each kind, and in the textbook's real response, whose own rows come too."""
    textbook = averages.textbook()
    own = _tracked(*textbook[:2], tmin=0).sources()
    for run in range(config.n_injections):
        seed = config.seed + run
        rng, kind = np.random.default_rng([seed, 22]), ("eeg", "meg", "eeg", "real")[run % 4]
        inst: Any = textbook.evoked.copy() if kind == "real" else nulls.null_trials(kind, seed)  # type: ignore[arg-type]
        centre, field = _patch_field(rng, inst.info)
        size = np.exp(rng.uniform(*np.log(INJECTED["eeg" if kind == "eeg" else "meg"]))) * (
            3 if kind == "meg" else 1
        )
        signal = size * np.outer(field, varied.draw_waveform(rng, inst.times))
        inst.apply_function(
            lambda data, signal=signal: data + signal, picks="all", channel_wise=False, verbose="error"
        )
        if kind == "real":
            yield _tracked(inst, textbook.cov, tmin=0), centre, own
        else:
            yield _tracked(*nulls.arguments(inst, get_args(nulls.Given)[run // 4 % 3]), tmin=0), centre, None


def judged_rows(track: megjax.DipoleTrack, place: Float[np.ndarray, "3"]) -> pd.DataFrame:
    """A row `holds` a place in its region. It is `true` then too, or if it is within 20 mm."""
    table, holds = track.sources(), _squares(track, place[None])[:, 0] < CHI2_95
    return table.assign(
        holds=holds, true=holds | (np.linalg.norm(_places(table) - place, axis=1) < TRUE_WITHIN)
    )


def by_probability(rows: pd.DataFrame) -> dict[str, Any]:
    """Of `judged_rows`."""
    every = rows[["probability", "true", "holds"]].astype(float)
    bins = every.groupby(pd.cut(every.probability, list(BINS), right=False), observed=True)
    return {
        "by_probability": {
            str(name): {
                "rows": len(part),
                "mean_probability": part.probability.mean(),
                "true": part.true.mean(),
            }
            for name, part in bins
        },
        "regions_hold": every.holds[every.probability >= 0.95].mean(),
    }


def _injection(config: Honesty) -> dict[str, Any]:
    rows = []
    for track, centre, own in _injections(config):
        table = judged_rows(track, centre)
        if own is not None:  # The response's own sources are neither true nor false.
            distances = np.linalg.norm(_places(table)[:, None] - _places(own), axis=2)
            table = table[~(distances < 1.5 * TRUE_WITHIN).any(axis=1)]
        rows.append(table)
    likely = [((part.probability >= 0.5) & part.true).any() for part in rows]
    return by_probability(pd.concat(rows)) | {"patches_likely": float(np.mean(likely))}


def _variants(average: Average) -> dict[str, tuple[Average, dict[str, Any]]]:
    evoked, cov, unit = average.evoked, average.cov, 0.1
    with mne.use_log_level("error"):
        scaled, noise = evoked.copy(), average.noise and average.noise.copy()
        for each in filter(None, (scaled, noise)):
            each.data *= unit
        slower = [
            each and each.copy().resample(0.8 * evoked.info["sfreq"]) for each in (evoked, average.noise)
        ]
        edge = 0.75 * min(evoked.info["lowpass"], evoked.info["sfreq"] / 2)
        filtered = [each and each.copy().filter(None, edge, method="iir") for each in (evoked, average.noise)]
        cov = cov and mne.Covariance(
            unit**2 * cov.data, cov.ch_names, cov["bads"], cov["projs"], cov["nfree"]
        )
    return {
        "seed": (average, {"seed": 1}),
        "window": (average, {"tmin": 0.013, "tmax": evoked.times[-1] - 0.017}),
        "rate": (average._replace(evoked=slower[0], noise=slower[1]), {}),
        "filter": (average._replace(evoked=filtered[0], noise=filtered[1]), {}),
        "unit": (average._replace(evoked=scaled, cov=cov, noise=noise), {}),
    }


def _invariance(config: Honesty) -> dict[str, Any]:
    """How many sure sources stay likely, with their regions meeting, when only the bookkeeping changes."""
    audvis, oddball = averages.audvis(), scenarios.data_folder() / "eeg/oddball"
    real = {
        "textbook": averages.textbook(),
        "textbook, EEG": averages.textbook("eeg"),
        "CTF": averages.somatosensory(),
    }
    real |= {name: audvis[name] for name in ("Right Auditory", "Right visual")} | dict(
        [*averages.p3().items()][:1]
    )
    for name in ("child44", "child48", "adult04", "adult08"):
        real[name] = Average(mne.read_evokeds(oddball / f"{name}-ave.fif", "standard", verbose="error"), None)
    kept: dict[str, dict[str, list[bool]]] = {}
    for name, average in real.items():
        sure = [row for row in average.likely() if row["probability"] >= 0.95]
        for change, (other, options) in _variants(average).items() if sure else ():
            again = averages.found_again(sure, other.likely(**options))
            kept.setdefault(name, {})[change] = again[: len(sure)]
    flags = [flag for changes in kept.values() for own in changes.values() for flag in own]
    lost = [
        f"{name}: {change}"
        for name, changes in kept.items()
        for change, own in changes.items()
        if not all(own)
    ]
    return {"stay_likely": f"{sum(flags)} of {len(flags)}", "lost": lost, "with_a_sure_source": list(kept)}


def _oddball(config: Honesty) -> dict[str, Any]:
    return {group: hearing(group, slice(config.n_people)) for group in ("child", "adult")}


def _varied(config: Honesty) -> dict[str, Any]:
    errors, false, holds = [], [], []
    for seed in range(config.seed, config.seed + config.n_varied):
        case = varied.simulate(seed)
        track = _tracked(case.evoked, case.cov, lifelike_head.sphere())
        table = track.sources()
        firm = table.firm.to_numpy(bool)
        distances = np.linalg.norm(_places(table)[firm, None] - 1e3 * case.centres, axis=2)
        errors += list(distances.min(axis=0, initial=np.inf)[case.findable])
        false += list(distances.min(axis=1) > TRUE_WITHIN)
        holds += list(_squares(track, 1e3 * case.centres)[firm].min(axis=1) < CHI2_95)
    return {
        "findable": len(errors),
        "findable_firm": np.mean(np.array(errors) < TRUE_WITHIN),
        "false_firm_rows": f"{sum(false)} of {len(false)}",
        "regions_hold": np.mean(holds),
        "median_error_mm": np.median(errors),
    }


def run(config: Honesty, folder: Path) -> dict[str, Any]:
    measures = (_nulls, _resting, _injection, _invariance, _oddball, _varied)
    by_part = dict(zip(get_args(Part), measures, strict=True))
    return {part: by_part[part](config) for part in config.parts}


if __name__ == "__main__":
    main(Honesty, run)
