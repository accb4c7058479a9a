"""The best single dipole for a whitened field: `megjax.forward.scanning` on a coarse grid, then a fine one.

The cleaning's scans stop at the coarse grid. Events are grouped by their dipoles' fields, which needs more.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from megjax.forward.scanning import Fields, apply, explained_power, orthonormal

FIELDS_AT_ONCE = 128  # keeps their products with every node in the processor's cache
REACH = 2  # nodes along each axis around the best coarse one, which are tried too
MOMENT = 1e-9  # A·m: at this size single precision holds the squares of whitened fields


class Grid(NamedTuple):
    """A head's lead field at regular nodes. Lengths are in m, and the axes are the head frame's."""

    places: Float[np.ndarray, "x y z 3"]
    depths: Float[np.ndarray, "x y z"]
    """Inside the region where dipoles can be."""
    coarse: Bool[np.ndarray, "x y z"]
    """The nodes that are scanned first."""
    rows: Int[np.ndarray, "x y z"]
    """Where each node is in `fields`."""
    fields: Float[np.ndarray, "rows 3 sensors"]
    """Of 1 A·m along each axis."""
    columns: Int[np.ndarray, " channels"]
    """Where each of the stream's channels is among the sensors."""
    origin: Float[np.ndarray, "3"]
    """The head's centre."""


class Fit(NamedTuple):
    offset: Float[np.ndarray, "3"]
    """m from the head's centre."""
    depth: float
    """m inside the region where dipoles can be."""
    field: Float[np.ndarray, " directions"]
    """The part of the whitened field that the dipole explains."""


class Place(NamedTuple):
    offset: Float[np.ndarray, "3"]
    """m from the head's centre."""
    share: float


class Scanner:
    """Scans fields that `whitener` has taken from the channels to directions of unit noise."""

    def __init__(self, grid: Grid, whitener: Float[np.ndarray, "directions channels"]) -> None:
        self._grid, self._coarse = grid, np.argwhere(grid.coarse)
        self._whitener = np.zeros((len(whitener), grid.fields.shape[-1]), np.float32)
        self._whitener[:, grid.columns] = MOMENT * whitener

    def _bases(self, nodes: Int[np.ndarray, "nodes 3"]) -> Fields:
        return orthonormal(apply(self._whitener, self._grid.fields[self._grid.rows[tuple(nodes.T)]]))

    @cached_property
    def _coarse_bases(self) -> Fields:
        """Without a moment that is silent everywhere, as the radial one is in a sphere."""
        bases = self._bases(self._coarse)
        return np.ascontiguousarray(bases[:, bases.any(axis=(0, 2))], np.float32)

    def _powers(self, fields: Float[np.ndarray, "n directions"]) -> Iterator[Float[np.ndarray, "nodes some"]]:
        for first in range(0, len(fields), FIELDS_AT_ONCE):
            yield explained_power(self._coarse_bases, fields[first : first + FIELDS_AT_ONCE].T)

    def strengths(self, fields: Float[np.ndarray, "n directions"]) -> Float[np.ndarray, " n"]:
        """The length of the part of each field that the best node of the coarse grid explains."""
        return np.sqrt(np.concatenate([[], *(powers.max(axis=0) for powers in self._powers(fields))]))

    def coarse_fits(
        self, fields: Float[np.ndarray, "n directions"]
    ) -> Iterator[Float[np.ndarray, " directions"]]:
        """Those parts themselves."""
        nodes = (node for powers in self._powers(fields) for node in powers.argmax(axis=0))
        for field, node in zip(fields, nodes, strict=True):
            yield self._coarse_bases[node] @ field @ self._coarse_bases[node]

    def _near_best(
        self, field: Float[np.ndarray, " directions"]
    ) -> tuple[Int[np.ndarray, "nodes 3"], Fields]:
        grid, near = self._grid, np.argwhere(np.ones([2 * REACH + 1] * 3)) - REACH
        nodes = self._coarse[next(self._powers(field[None])).argmax()] + near
        nodes = np.clip(nodes, 0, np.array(grid.depths.shape) - 1)
        nodes = nodes[grid.depths[tuple(nodes.T)] > 0]
        return nodes, self._bases(nodes)

    def place(self, field: Float[np.ndarray, " directions"]) -> Place:
        """Between the nodes: their mean, by their likelihood in noise as large as the best one leaves."""
        nodes, bases = self._near_best(field)
        powers, whole = explained_power(bases, field[:, None])[:, 0], field @ field
        weights = np.exp((powers - powers.max()) / 2 / max((whole - powers.max()) / len(field), 1))
        places = self._grid.places[tuple(nodes.T)] - self._grid.origin
        return Place(np.average(places, axis=0, weights=weights), powers.max() / whole)

    def fit(self, field: Float[np.ndarray, " directions"]) -> Fit:
        grid, (nodes, bases) = self._grid, self._near_best(field)
        best = explained_power(bases, field[:, None]).argmax()
        node = tuple(nodes[best])
        return Fit(grid.places[node] - grid.origin, grid.depths[node], bases[best] @ field @ bases[best])
