"""From the draws of some blocks to the rows of a result. Lengths are in mm until the last step."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import map_coordinates

from megjax.models.tracker.backward import Draw
from megjax.recordings.preparation import NANO
from megjax.tracking import steps
from megjax.tracking.blocks import EVIDENT, Block, Observed, excess_power, scan
from megjax.tracking.health import Health
from megjax.tracking.identity import LOCALISED, Columns, assign, unused
from megjax.tracking.inflation import inflation, margin
from megjax.tracking.modes import cluster, main_mode
from megjax.tracking.moments import fit_moments
from megjax.tracking.motion import Motion, no_motion, weigh
from megjax.tracking.plan import KERNEL_REACH, Plan
from megjax.tracking.temporal import N_COMPONENTS

TABLE_ERROR = 0.03  # mm along each axis, from interpolating the lead field
JUMP = 20.0  # mm between blocks
MILLI = 1e-3


class Step(NamedTuple):
    """One trial's block, after the filter and the backward pass."""

    block: Block
    observed: Observed
    draws: Draw
    ess: float
    log_increment: float


class Memory(NamedTuple):
    """What one trial's summary carries from block to block. Its shapes never change."""

    columns: Columns
    motion: Motion
    moments: Float[np.ndarray, "reach components dipoles 3"]
    retained: Float[np.ndarray, "reach dipoles"]
    health: Health
    log_evidence: float


class _Located(NamedTuple):
    """One block's dipoles, each in its column."""

    centres: Float[np.ndarray, "dipoles 3"]
    within: Float[np.ndarray, "dipoles 3 3"]
    beyond: Float[np.ndarray, "dipoles 3 3"]
    p_active: Float[np.ndarray, " dipoles"]
    p_moving: Float[np.ndarray, " dipoles"]
    p_main_mode: Float[np.ndarray, " dipoles"]
    retained: Float[np.ndarray, " dipoles"]
    draws: Float[np.ndarray, "dipoles draws 3"]
    members: Bool[np.ndarray, "dipoles draws"]


def no_memory(plan: Plan) -> Memory:
    n = plan.settings.n_slots
    moments, retained = np.zeros((KERNEL_REACH, N_COMPONENTS, n, 3)), np.zeros((KERNEL_REACH, n))
    return Memory(unused(n), no_motion(n), moments, retained, Health(), 0.0)


def _variances(located: _Located) -> np.ndarray:
    return np.trace(located.within + located.beyond, axis1=-2, axis2=-1) / 3


def _locate(plan: Plan, columns: Columns, draws: Draw) -> tuple[Columns, _Located]:
    positions = np.asarray(draws.position, float)
    n_draws, n = draws.on.shape
    found = _Located(
        *(np.tile(plan.prior_mean, (n, 1)), np.zeros((n, 3, 3)), np.tile(plan.prior_cov, (n, 1, 1))),
        *(np.zeros(n), np.zeros(n), np.ones(n), np.zeros(n)),
        *(np.full((n, n_draws, 3), np.nan), np.zeros((n, n_draws), bool)),
    )
    for index, slots in enumerate(cluster(positions, np.asarray(draws.on)).T):
        if len(rows := np.flatnonzero(slots >= 0)):
            chosen = rows, slots[rows]
            mode = main_mode(positions[chosen])
            found.centres[index], found.within[index], found.beyond[index], found.members[index, rows] = mode
            found.p_active[index], found.p_moving[index] = (
                len(rows) / n_draws,
                np.mean(draws.pace[chosen] > 0),
            )
            found.p_main_mode[index], found.retained[index] = mode.members.mean(), draws.memory[chosen].mean()
            found.draws[index, rows] = positions[chosen]
            # The position is held for the block, while the dipole goes on moving.
            travel = draws.velocity[chosen][mode.members].mean(axis=0)
            found.beyond[index] += np.outer(travel, travel) * (1 - plan.block_size**-2) / 12
    after, order = assign(columns, found.centres, _variances(found), found.p_active)
    found = _Located(*(field[order] for field in found))
    found.retained[np.linalg.norm(after.centres - columns.centres, axis=1) > JUMP] = 0
    return after, found


def _stretched(plan: Plan, located: _Located, ratios: Float[np.ndarray, "blocks dipoles"]) -> np.ndarray:
    """The draws, with the main mode's spread scaled as its covariance is, but none moved out of the head."""
    centres = located.centres[:, :, None]
    moved = centres + np.sqrt(ratios)[..., None, None] * (located.draws - centres)
    table = plan.prepared.lead_field.table
    cells = (moved[located.members] - table.corner) / table.spacing
    movable = located.members.copy()
    movable[located.members] = map_coordinates(plan.depth, cells.T, order=1, cval=-1) >= 0
    return np.where(movable[..., None], moved, located.draws)


def summarise(plan: Plan, memory: Memory, window: Sequence[Step], n: int) -> tuple[Memory, dict[str, Any]]:
    """The fields of the first `n` blocks of a smoothed window, with a row for each of their samples."""
    columns, found, measured = [memory.columns], [], []
    for step in window:
        after, here = _locate(plan, columns[-1], step.draws)
        columns.append(after)
        found.append(here)
        centres = here.centres.astype(plan.scan.dtype)
        measured.append(
            steps.measure(
                plan.head, plan.lead_field, centres, here.p_active >= 0.5, step.observed.observation.block
            )
        )
    whole = _Located(*map(np.stack, zip(*found, strict=True)))
    located = _Located(*(field[:n] for field in whole))
    local, residuals, lead, slopes = jax.tree.map(
        lambda *leaves: np.stack(leaves).astype(float), *jax.device_get(measured)
    )
    finished, on = window[:n], located.p_active >= 0.5

    mixings = np.stack([step.observed.mixing for step in window])
    moments = np.concatenate([memory.moments, np.einsum("bcj,bcdi->bjdi", mixings, local.moments)])
    retained = np.concatenate([memory.retained, whole.retained])
    ratios = inflation(plan.temporal.lagged, moments, retained, slice(KERNEL_REACH, KERNEL_REACH + n))
    ratios = ratios * margin(located.within)
    # A vague dipole's spread is its prior's, which noise does not scale.
    ratios = 1 + (ratios - 1) / (1 + _variances(located) / LOCALISED)
    pos_cov = ratios[..., None, None] * located.within + located.beyond + TABLE_ERROR**2 * np.eye(3)

    motion = memory.motion
    for index in range(n):
        before, now = columns[index : index + 2]
        counted = now.idle == 0
        restarted = (before.idle > 0) | ~counted | (located.retained[index] == 0)
        motion = weigh(
            motion,
            plan.host_dynamics,
            now.centres,
            local.score[index],
            local.information[index],
            counted,
            restarted,
        )

    ess = np.array([step.ess for step in finished])
    has_signal = np.array(
        [step.block.evident.any() or step.block.powers.max() > EVIDENT for step in finished]
    )
    unexplained = np.zeros(n)
    for index in np.flatnonzero(has_signal).tolist():
        residual = residuals[index]
        left = np.maximum(scan(plan, residual).max(axis=1) - EVIDENT, excess_power(residual)).sum()
        unexplained[index] = left / finished[index].block.powers.sum()
    counts = np.stack([step.draws.on.sum(axis=1) for step in finished])
    p_count = np.mean(counts[..., None] == np.arange(on.shape[1] + 1), axis=1)
    p_full = p_count[:, -1] * (plan.settings.n_dipoles == "auto" and on.shape[1] > 1)
    least_main_share = np.where(on, located.p_main_mode, 1).min(axis=1)
    memory = Memory(
        *(columns[n], motion, moments[n : n + KERNEL_REACH], retained[n : n + KERNEL_REACH]),
        memory.health.after(has_signal, ess, least_main_share, unexplained, p_full),
        memory.log_evidence + sum(step.log_increment for step in finished),
    )

    samples = np.stack([step.block.samples.T for step in finished])
    used = plan.prepared.columns
    fit = fit_moments(plan, samples, lead[:n][..., used], slopes[:n][..., used], on, pos_cov)
    per_block = {
        "pos": MILLI * located.centres,
        "pos_cov": MILLI**2 * (pos_cov + plan.settings.head_error_mm**2 * np.eye(3)),
        "p_active": located.p_active,
        "p_moving": located.p_moving,
        "p_main_mode": located.p_main_mode,
        "p_count": p_count,
        "ess": ess,
    }
    per_sample = {
        "moment": NANO * fit.mean * (located.p_active > 0)[:, None, :, None],
        "moment_cov": NANO**2 * fit.cov,
        "gof": fit.gof,
        "missing": np.isnan(samples[..., 0]),
        "measured": samples,
        "explained": fit.explained,
    }
    rows = {name: np.repeat(field, plan.block_size, axis=0) for name, field in per_block.items()}
    rows |= {name: field.reshape(-1, *field.shape[2:]) for name, field in per_sample.items()}
    return memory, rows | {
        "draws": (MILLI * _stretched(plan, located, ratios).swapaxes(1, 2)).astype(np.float32)
    }
