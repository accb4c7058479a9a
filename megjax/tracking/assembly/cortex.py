"""Moving a track's dipoles to a source space."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from megjax.models.cortex import Fits, Patches, Placed, place
from megjax.results.sources import is_on
from megjax.results.track import DipoleTrack

FITS_PER_BATCH = 32


def on_cortex(part: DipoleTrack, patches: Patches) -> tuple[DipoleTrack, Bool[np.ndarray, "T D"]]:
    """The part with `pos`, `pos_cov` and `draws` on the source space, and where a dipole is far from it."""
    alive = is_on(part) | (part.source > 0)
    far = np.zeros_like(alive)
    if not alive.any():
        return part, far
    columns, samples = np.nonzero(alive.T)
    strongest_first = np.argsort(-np.linalg.norm(part.moment[samples, columns], axis=1), kind="stable")
    samples, columns = samples[strongest_first], columns[strongest_first]
    keys = np.c_[columns, part.source[samples, columns], part.pos[samples, columns]]
    _, first, fit_of = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    fits = Fits._make(
        getattr(part, name)[samples[first], columns[first]].astype(float) for name in Fits._fields
    )
    batches = [
        place(
            Fits._make(field[start : start + FITS_PER_BATCH] for field in fits), patches, part.draws.shape[1]
        )
        for start in range(0, len(first), FITS_PER_BATCH)
    ]
    placed = Placed._make(map(np.concatenate, zip(*batches, strict=True)))

    fit_at = np.full(alive.shape, -1)
    fit_at[samples, columns] = fit_of.ravel()
    pos, pos_cov = part.pos.copy(), part.pos_cov.copy()
    pos[alive], pos_cov[alive] = placed.pos[fit_at[alive]], placed.pos_cov[fit_at[alive]]
    far[alive] = placed.p_elsewhere[fit_at[alive]] > 0.5
    drawn = fit_at[np.searchsorted((part.times[1:] + part.times[:-1]) / 2, part.draw_times)]
    moved = (drawn >= 0)[:, None, :, None] & np.isfinite(part.draws)
    draws = np.where(moved, placed.draws[drawn].swapaxes(1, 2), part.draws).astype(part.draws.dtype)
    return replace(part, pos=pos, pos_cov=pos_cov, draws=draws), far
