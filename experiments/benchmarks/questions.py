"""Conditions, maps and rhythms: planted changes, real halves and maps, and DICS as a peer."""

from pathlib import Path
from typing import Any, Literal

import mne
import numpy as np
import pandas as pd

from experiments.benchmarks import lifelike, lifelike_head, nulls
from experiments.benchmarks.lifelike import TIMES, Patch
from experiments.benchmarks.lifelike_background import background, draw_background, estimated_cov
from experiments.benchmarks.scenarios import SFREQ, data_folder
from experiments.config import Config
from experiments.runner import main
from megjax.files.channel_names import projector
from megjax.recordings.head.simulation import mne_lead_field
from megjax.tracking.conditions import track_conditions
from megjax.tracking.maps import fit_maps
from megjax.tracking.rhythms import fit_rhythm

PLACE = ["x_mm", "y_mm", "z_mm"]
SURE = 0.95
MOMENT, N_TRIALS, EXTENT = 50e-9, 300, 0.004  # A·m over a patch, and its standard deviation in m
STEP, STEP_WITHIN = 0.005, 0.0003  # m between two patches' centres
GROWTH, DELAY = 1.5, 0.008  # of the size, and s
FOUND_WITHIN = 20.0  # mm
MAP_NOISE = 0.1, 0.2  # of a map's size
RHYTHM, BAND = 40e-9, (8.0, 12.0)  # A·m at its crests, and Hz
PHASE_DIFFUSION = 2.0  # radians in a second
ORIGIN = np.array([0, 0, 0.04])
DICS_GRID = 5.0  # mm


class Questions(Config):
    method: Literal["smc", "map"] = "smc"
    steps: int = 0
    halves: int = 0
    maps: int = 0
    real_maps: bool = False
    rhythms: int = 0
    silences: int = 0


def _stepped(rng: np.random.Generator) -> tuple[Patch, Patch]:
    gain, positions = lifelike_head.gain(), lifelike_head.cortex().positions
    return next(
        (first, second)
        for first in lifelike.seen_patches(rng, gain, extent=(EXTENT, EXTENT))
        for second in lifelike.seen_patches(
            rng,
            gain,
            np.linalg.norm(positions - positions[first.vertex], axis=1) < 1.6 * STEP,
            (EXTENT, EXTENT),
        )
        if abs(np.linalg.norm(first.centre - second.centre) - STEP) < STEP_WITHIN
        and first.moment @ second.moment > 0
    )


def simulate_conditions(seed: int) -> tuple[dict[str, mne.Evoked], mne.Covariance, tuple[Patch, Patch]]:
    """A patch; the same 5 mm on; and the same larger and later. They share their clutter and gain errors."""
    rng, info, model = np.random.default_rng([seed, 30]), lifelike_head.sensors(), background()
    (first, second), peak = _stepped(rng), rng.uniform(*lifelike.LATENCY)
    signals = {
        name: size * MOMENT * np.outer(patch.field, lifelike.bump(peak + delay, 0.02))
        for name, patch, size, delay in (
            ("plain", first, 1, 0),
            ("stepped", second, 1, 0),
            ("grown", first, GROWTH, DELAY),
        )
    }
    clutter = lifelike.draw_clutter(rng, info, lifelike_head.gain(), model.whitener, signals["plain"])
    gains = 1 + lifelike.GAIN_ERROR * rng.standard_normal((info["nchan"], 1))
    conditions = {
        name: mne.EvokedArray(
            gains * (signal + clutter + draw_background(rng, model, len(TIMES)) / np.sqrt(N_TRIALS)),
            info,
            TIMES[0],
            nave=N_TRIALS,
            baseline=(None, 0),
        )
        for name, signal in signals.items()
    }
    return (
        conditions,
        lifelike.as_covariance(gains * gains.T * estimated_cov(rng, model), info),
        (first, second),
    )


def _step(seed: int, method: str) -> dict[str, Any]:
    conditions, cov, (first, second) = simulate_conditions(seed)
    result = track_conditions(conditions, cov, lifelike_head.sphere(), tmin=0, tmax=0.32, method=method)
    errors = np.linalg.norm(result["plain"].sources()[PLACE] - 1e3 * first.centre, axis=1)
    if not np.any(errors < FOUND_WITHIN):
        return {"found": False, "step_seen": False, "growth_read_as_step": False}
    stepped, grown = (
        result.compare("plain", name).iloc[np.nanargmin(errors)] for name in ("stepped", "grown")
    )
    shift = stepped[[f"shift_{axis}" for axis in PLACE]].to_numpy(float)
    return {
        "found": True,
        "step_seen": stepped.p_moved >= SURE,
        "growth_read_as_step": grown.p_moved >= SURE,
        "shift_error_mm": np.linalg.norm(shift - 1e3 * (second.centre - first.centre)),
        "ratio_covered": grown.size_ratio_low <= GROWTH <= grown.size_ratio_high,
        "ratio_error": abs(grown.size_ratio - GROWTH),
        "latency_covered": grown.latency_low_ms <= 1e3 * DELAY <= grown.latency_high_ms,
        "latency_error_ms": abs(grown.latency_ms - 1e3 * DELAY),
    }


def _halves(seed: int, method: str) -> dict[str, Any]:
    """Odd seeds give the trials, and even ones only their averages."""
    epochs = nulls.trials("eeg")
    parts = np.array_split(np.random.default_rng([seed, 31]).permutation(len(epochs)), 2)
    halves = {name: epochs[np.sort(part)] for name, part in zip("AB", parts, strict=True)}
    given = halves if seed % 2 else {name: half.average() for name, half in halves.items()}
    table = track_conditions(given, tmin=0.17, tmax=0.55, method=method).compare("A", "B")
    return {"differ": (table.p_moved >= SURE).any(), "sources_compared": table.p_moved.notna().sum()}


def _real_maps() -> dict[str, Any]:
    info, path = nulls.trials("eeg").info, data_folder() / "eeg/visual_ica_maps.csv"
    rows = fit_maps(path, info).groupby("map").first()
    maps = mne.EvokedArray(1e-6 * pd.read_csv(path, index_col=0).loc[info.ch_names].to_numpy(), info)
    maps.set_eeg_reference(projection=True)
    peer = mne.fit_dipole(maps, mne.make_ad_hoc_cov(maps.info), mne.make_sphere_model("auto", "auto", info))[
        0
    ]
    return {
        "fitted_at_90_by_fit_dipole": np.sum(peer.gof >= 90),
        "largest_shortfall_points": (peer.gof - rows.gof_percent)[peer.gof >= 90].max(),
        "pairs": np.sum(rows.n_dipoles == 2),
        "no_brain_source": np.sum(~rows.brain),
    }


def _made_maps(seed: int, n: int) -> dict[str, Any]:
    """Every second one is bilateral: 3 mm off its mirror image along each axis, and up to 30% unequal."""
    rng, info = np.random.default_rng([seed, 32]), nulls.trials("eeg").info
    sphere, mirror, counts = (
        mne.make_sphere_model("auto", "auto", info),
        np.array([-1, 1, 1]),
        1 + np.arange(n) % 2,
    )
    offsets = rng.uniform([-0.06, -0.06, 0], 0.06, (50 * n, 3))
    radii = np.linalg.norm(offsets, axis=1)
    offsets = offsets[(radii > 0.03) & (radii < 0.062) & (np.abs(offsets[:, 0]) > 0.025)][:n]
    places = sphere["r0"] + np.stack(
        [offsets, mirror * offsets + 0.003 * rng.standard_normal((n, 3))], axis=1
    )
    moments = rng.standard_normal((n, 1, 3)) * [np.ones(3), mirror]
    moments[:, 1] *= ((counts - 1) * rng.uniform(0.7, 1.3, n))[:, None]
    lead = mne_lead_field(info, sphere, places.reshape(-1, 3), eeg=True).reshape(n, 2, 3, -1)
    maps = np.einsum("nkic,nki->cn", lead, moments)
    maps += rng.uniform(*MAP_NOISE, n) * maps.std(axis=0) * rng.standard_normal(maps.shape)
    table = fit_maps(maps, info)
    errors = np.linalg.norm(table[PLACE].to_numpy()[:, None] - 1e3 * places[table["map"]], axis=2).min(axis=1)
    rows = table.groupby("map").first()
    return {
        "right_number": np.mean(rows.n_dipoles == counts),
        "called_brain": rows.brain.mean(),
        "median_error_mm": np.median(errors),
    }


def planted_rhythm(seed: int) -> tuple[mne.io.BaseRaw, np.ndarray]:
    """A dipole at 10 Hz whose phase wanders, in 5 s of a person's ongoing MEG. Also its place, in mm."""
    rng = np.random.default_rng([seed, 33])
    raw = mne.io.read_raw_fif(data_folder() / "neuromag/ongoing_raw.fif").pick("meg").load_data()
    outward = rng.standard_normal(3)
    outward[2] = abs(outward[2])
    place = ORIGIN + rng.uniform(0.045, 0.065) * outward / np.linalg.norm(outward)
    moment = np.cross(outward, rng.standard_normal(3))
    lead = mne_lead_field(raw.info, mne.make_sphere_model(ORIGIN, None), place[None])[0]
    field = projector([proj for proj in raw.info["projs"] if proj["active"]], raw.ch_names) @ (moment @ lead)
    drift = np.cumsum(PHASE_DIFFUSION * rng.standard_normal(raw.n_times) / np.sqrt(raw.info["sfreq"]))
    added = np.outer(field, RHYTHM / np.linalg.norm(moment) * np.sin(2 * np.pi * 10 * raw.times + drift))
    return raw.apply_function(lambda data: data + added, picks="all", channel_wise=False), 1e3 * place


def _dics(raw: mne.io.BaseRaw, forward: mne.Forward) -> np.ndarray:
    """The peak, in mm, of the band's power over its neighbours', by common filters on gradiometers."""
    epochs = mne.make_fixed_length_epochs(
        raw.copy().pick("grad", exclude="bads"), 1.0, preload=True, overlap=0.5
    )
    csd = mne.time_frequency.csd_fourier(epochs, 4, 24)
    bands = csd.mean(*BAND), csd.mean(4, 6), csd.mean(14, 24)
    filters = mne.beamformer.make_dics(
        epochs.info, forward, csd.mean(), 0.05, pick_ori="max-power", reduce_rank=True, depth=None
    )
    power, below, above = (mne.beamformer.apply_dics_csd(band, filters)[0].data[:, 0] for band in bands)
    return 1e3 * forward["source_rr"][np.argmax(power / np.sqrt(below * above))]


def _rhythms(seeds: range) -> list[dict[str, Any]]:
    sphere, rows = mne.make_sphere_model(ORIGIN, None), []
    grid = mne.setup_volume_source_space(pos=DICS_GRID, sphere=(*ORIGIN, 0.075), exclude=20)
    info = planted_rhythm(0)[0].pick("grad").info
    forward = mne.make_forward_solution(info, None, grid, sphere, eeg=False)
    for seed in seeds:
        raw, place = planted_rhythm(seed)
        firm = fit_rhythm(raw, *BAND, bem=sphere).query("firm")
        error = np.linalg.norm(firm[PLACE].to_numpy() - place, axis=1).min(initial=np.inf)
        peer = np.linalg.norm(_dics(raw, forward) - place)
        rows.append(
            {
                "firm_within_5_mm": error <= 5,
                "error_mm": error,
                "dics_within_5_mm": peer <= 5,
                "dics_error_mm": peer,
            }
        )
    return rows


def _silence(seed: int) -> dict[str, Any]:
    """The lifelike background has alpha, and no rhythm from 18 to 24 Hz. It lasts 5 or 20 s."""
    data = draw_background(
        np.random.default_rng([seed, 34]), background(), round((5 + 15 * (seed % 2)) * SFREQ)
    )
    table = fit_rhythm(mne.io.RawArray(data, lifelike_head.sensors()), 18, 24, bem=lifelike_head.sphere())
    return {"any_firm": table.firm.any(), "any_row": len(table) > 0}


def _summary(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """The median of each error, and the mean of all else."""
    table = pd.DataFrame(rows).astype(float)
    return {"runs": len(rows)} | {
        name: values.median() if "error" in str(name) else values.mean() for name, values in table.items()
    }


def run(config: Questions, folder: Path) -> dict[str, Any]:
    def seeds(n: int) -> range:
        return range(config.seed, config.seed + n)

    with mne.use_log_level("error"):
        rows = {
            "steps": [_step(seed, config.method) for seed in seeds(config.steps)],
            "halves": [_halves(seed, config.method) for seed in seeds(config.halves)],
            "rhythms": _rhythms(seeds(config.rhythms)) if config.rhythms else [],
            "silences": [_silence(seed) for seed in seeds(config.silences)],
        }
        results = {name: _summary(own) | {"each": own} for name, own in rows.items() if own}
        if config.maps:
            results["simulated_maps"] = _made_maps(config.seed, config.maps)
        if config.real_maps:
            results["real_maps"] = _real_maps()
    return results


if __name__ == "__main__":
    main(Questions, run)
