"""Paths of one source, drawn backwards from the particle filter. It runs on the model that a result keeps."""

import numbers
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.linalg import orth

from megjax.arrays import on_host, padded
from megjax.feedback.checks import check_range
from megjax.feedback.problems import InputError, listed
from megjax.forward.table import Table
from megjax.inference.filtering import run_filter
from megjax.inference.smoothing import backward_sample
from megjax.models.peak import WANDER, LocalModel
from megjax.models.tracker.filter.guided import guided_filter
from megjax.models.tracker.filter.model import BREADTH, MOTION, Motion, places_of
from megjax.models.tracker.model.head import Head
from megjax.models.tracker.reduction.basis import to_columns
from megjax.models.tracker.reduction.timing import make_timing
from megjax.results.fields import Fields
from megjax.results.peaks import Reader

N_PARTICLES, MOST_PATHS = 512, 10_000
NODES, ROWS, BLOCKS, PATTERNS = (48, 48, 48), 16_384, 32, 8  # Arrays are padded, so that few shapes compile.
AUDIBLE = 0.03  # of its greatest power: before that, a source's place is too vague to start from
STILL_STEP = 0.2  # mm: it keeps the particles apart
STILL, P_CHANGE = 0.25, 0.03  # the share of that pace among the four, and the chance of another in a block


@jax.jit
def _draw(key: PRNGKeyArray, motion: Motion, columns: Array, room: Float[Array, " paths"]) -> Array:
    first, second = jax.random.split(key)
    history = run_filter(first, guided_filter(motion, N_PARTICLES), columns)[1]
    return places_of(backward_sample(second, MOTION, motion, history, len(room)))[:, :, 0]


def _head(model: LocalModel) -> Head:
    """With as much as the filter reads."""
    depth = padded(model.depth, *NODES, constant_values=-1)
    rows = np.arange(depth.size, dtype=np.int32).reshape(depth.shape)
    known: dict[str, Any] = {
        "fields": Table._make([*model[:2], padded(model.rows, *NODES), padded(model.values, ROWS)]),
        "depth": Table._make([*model[:2], rows, depth.ravel()]),
        "present": np.ones(len(model.directions), bool),
    }
    return Head._make(map(known.get, Head._fields))


def path_columns(track: Fields, number: int, n_paths: int, seed: int) -> dict[str, np.ndarray]:
    """`DipoleTrack.paths`."""
    check_range("n_paths", n_paths, 1, MOST_PATHS, "", numbers.Integral)
    check_range("seed", seed, 0, 2**32 - 1, "", numbers.Integral)
    reader = Reader(track)
    if number not in reader.numbers:
        known = listed([str(each) for each in reader.numbers]) or "none"
        raise InputError(
            f"source must be the number of a likely source whose signals are kept ({known}), got {number!r}."
        )
    model, index, priors = reader.model, reader.numbers.index(number), track.settings["priors"]
    seconds, peaks = track.settings["block_s"], np.sum(reader.moments**2, axis=2).argmax(axis=1)
    at = [reader.nearest(k, peak) for k, peak in enumerate(peaks)]
    places, is_other = 1e3 * np.array([track.pos[each] for each in at]), np.arange(len(at)) != index
    fields = np.einsum("kti,kid->ktd", reader.moments, model.lead_at(places)[:, 0])

    size, own = round(seconds * track.info["sfreq"]), np.sum(fields[index] ** 2, axis=1)
    first, last = np.flatnonzero(own >= AUDIBLE * own.max())[[0, -1]]
    samples = np.where(reader.is_known[:, None], reader.samples.T - fields[is_other].sum(axis=0), np.nan)
    blocks = np.pad(
        samples[first : last + 1], ((0, (first - last - 1) % size), (0, 0)), constant_values=np.nan
    )
    steps = {"speed": 1e3 * priors["speed"] * seconds, "diffusion": 1e3 * priors["diffusion"] * seconds**0.5}
    timing = make_timing(1, size, autocovariance=reader.lags, **steps)
    with on_host():
        columns, present = to_columns(timing, blocks.reshape(-1, size, blocks.shape[1]))
    power = np.max(np.sum(columns**2, axis=2))
    variances, others = 1 + power * model.misfit, fields[np.arange(len(at)), peaks][is_other]
    still = {"still": 1, "moving": 0}.get(priors["motion"], STILL)
    parameters: dict[str, Any] = {
        "head": _head(model),
        "centres": places[[index]],
        "spreads": np.array([WANDER]),
        "powers": np.array([BREADTH * power]),
        "steps": np.r_[STILL_STEP, timing.paces][None],
        "shares": np.r_[still, [(1 - still) / 3] * 3],
        "p_change": P_CHANGE,
        "variances": variances,
        "fixed": padded(np.vstack([0 * variances, orth((others / np.sqrt(variances)).T).T]), PATTERNS),
        "skull": np.zeros_like(model.skull),
    }
    observations = padded(np.where(present[..., None], columns, np.nan), BLOCKS, constant_values=np.nan)
    motion = Motion(**parameters)
    paths = np.asarray(_draw(jax.random.key(seed), motion, observations, np.zeros(n_paths)))[: len(columns)]
    # The head model's error and the patch's extent shift a whole path.
    shift = np.sqrt(1e6 * track.head_error[at[index]] + model.extent**2)
    paths = paths.swapaxes(0, 1) + shift * np.random.default_rng(seed).standard_normal((n_paths, 1, 3))
    times = (
        track.signal_times[first] + seconds * np.arange(paths.shape[1]) + (size - 1) / 2 / track.info["sfreq"]
    )
    return {
        "path": np.repeat(np.arange(1, n_paths + 1), len(times)),
        "time_ms": np.tile(1e3 * times, n_paths),
        **{f"{axis}_mm": paths[..., k].ravel() for k, axis in enumerate("xyz")},
    }
