"""Configurations for a sampler or an optimiser of your own: one from places, and its continuous part."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from megjax.arrays import einsum
from megjax.models.tracker.algebra import leading
from megjax.models.tracker.model.head import look_up
from megjax.models.tracker.model.parameters import SIZES, Configuration, Model, log_variance_of
from megjax.models.tracker.model.prior import N_SHAPE, OFF, SINGLE, Components


def make_configuration(
    model: Model, positions: Float[Array, "dipoles 3"], fields: Float[Array, "basis directions"]
) -> Configuration:
    """Single dipoles at these places, with the orientations and sizes that fit the fields.

    Parameters
    ----------
    model
        From `make_model` or `megjax.make_problem`. It must have no named sources.
    positions
        In mm. There may be as many as the model has slots.
    fields
        Those of `log_density`.

    Returns
    -------
    Configuration
        The dipoles are in its first slots. They have no extent, and the noise has its usual level.
    """
    real, n_slots = model.powers.dtype, model.prior.n_slots
    positions, fields = jnp.asarray(positions, real), jnp.asarray(fields, real)
    if positions.ndim != 2 or positions.shape[1] != 3 or len(positions) > n_slots:
        raise ValueError(f"positions must have the shape (up to {n_slots}, 3), got {positions.shape}.")
    n, slots, zero = len(positions), np.arange(n_slots, dtype=np.int32), jnp.zeros((), real)
    positions = jnp.concatenate([positions, jnp.tile(model.head.nodes[:1], (n_slots - n, 1))])
    lead = look_up(jax.tree.map(jnp.asarray, model.head), positions, zero)[:, 0] * (slots < n)[:, None, None]
    lead = lead.reshape(3 * n_slots, -1)
    # The ridge is the prior's, of a source as strong as the strongest field, plus that of the misfit.
    ridge = (1 + jnp.max(model.least_misfit)) / jnp.max(model.powers) * np.eye(len(lead), dtype=real)
    moments = jnp.linalg.solve(einsum("id,kd->ik", lead, lead) + ridge, einsum("id,jd->ij", lead, fields))
    moments = moments.reshape(n_slots, 3, -1) * model.used
    log_variances = jnp.log(1 + jnp.max(jnp.sum(moments**2, axis=1), axis=1))
    components = Components(
        kind=jnp.where(slots < n, SINGLE, OFF).astype(jnp.int32),
        twin=jnp.asarray(slots),
        second=jnp.zeros(n_slots, bool),
        host=jnp.asarray(slots),
        position=positions,
        shape=jnp.pad(3**0.5 * leading(moments), ((0, 0), (0, N_SHAPE - 3))),
        size=(log_variances - log_variance_of(model, zero)) / SIZES[1],
        pattern=jnp.zeros(n_slots, jnp.int32),
    )
    return Configuration(components, jnp.zeros((2, len(fields)), real), zero, jnp.zeros(3, real))


def continuous(configuration: Configuration) -> tuple[dict[str, Array], Callable[[dict], Configuration]]:
    """Part a configuration's continuous numbers from its structure, which has no gradient.

    Parameters
    ----------
    configuration
        One particle. Its structure decides the shapes, so it cannot be traced.

    Returns
    -------
    values : dict
        ``position`` in mm has a row for each dipole, ``shape`` for each slot in use, and ``size`` for each
        that has its own. ``levels``, ``skull`` and ``shift`` are as in the configuration.
    rebuild : callable
        Takes such values to a configuration with the same structure.
    """
    own = jax.tree.map(np.asarray, configuration.components)
    rows = {
        "position": np.flatnonzero(own.has_place),
        "shape": np.flatnonzero(own.kind != OFF),
        "size": np.flatnonzero((own.kind != OFF) & ~own.second),
    }
    values = {name: jnp.asarray(getattr(own, name)[chosen]) for name, chosen in rows.items()}
    values |= {name: jnp.asarray(getattr(configuration, name)) for name in ("levels", "skull", "shift")}

    def rebuild(values: dict[str, Array]) -> Configuration:
        new = {name: jnp.asarray(getattr(own, name)).at[at].set(values[name]) for name, at in rows.items()}
        # A second orientation lies where its dipole does, and a pair has one size.
        size = jnp.where(own.second, new["size"][own.twin], new["size"])
        changes = {"position": new["position"][own.host], "shape": new["shape"], "size": size}
        components = jax.tree.map(jnp.asarray, own)._replace(**changes)
        rest = {name: value for name, value in values.items() if name not in rows}
        return configuration._replace(components=components, **rest)

    return values, rebuild
