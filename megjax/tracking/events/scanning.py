"""The best single dipole for a whitened field, on the lead field's own grid."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from megjax.recordings.cleaning.scan import orthonormal
from megjax.recordings.preparation import NANO, Prepared

FIELDS_AT_ONCE = 128  # keeps their products with every node in the processor's cache
REACH = 2  # nodes along each axis around the best coarse one, which are tried too


class Fit(NamedTuple):
    position: Float[np.ndarray, "3"]
    """m."""
    depth: float
    """m inside the region where dipoles can be."""
    field: Float[np.ndarray, " directions"]
    """The part of the whitened field that the dipole explains."""


class Scanner:
    """Scans fields that `whitener` has taken from the channels to directions of unit noise."""

    def __init__(self, prepared: Prepared, whitener: Float[np.ndarray, "directions channels"]) -> None:
        self._lead_field, self._grid = prepared.lead_field, prepared.lead_field.grid
        self._rows, self._values = (np.asarray(part) for part in self._lead_field.table[2:])
        self._whitener = np.zeros((self._values.shape[-1], len(whitener)), np.float32)
        self._whitener[prepared.columns] = NANO * whitener.T
        self._coarse = np.argwhere(self._lead_field.coarse())

    def _bases(self, nodes: np.ndarray) -> Float[np.ndarray, "nodes 3 directions"]:
        values = self._values[self._rows[tuple(nodes.T)]]
        return orthonormal((values.reshape(-1, values.shape[-1]) @ self._whitener).reshape(len(nodes), 3, -1))

    @cached_property
    def _coarse_bases(self) -> Float[np.ndarray, "directions moments*nodes"]:
        bases = self._bases(self._coarse).T
        return bases[:, bases.any(axis=(0, 2))].reshape(len(bases), -1).astype(np.float32)

    def _powers(self, fields: Float[np.ndarray, "n directions"]) -> Float[np.ndarray, "n nodes"]:
        products = (fields.astype(np.float32) @ self._coarse_bases).reshape(
            len(fields), -1, len(self._coarse)
        )
        return np.einsum("fmn,fmn->fn", products, products)

    def strengths(self, fields: Float[np.ndarray, "n directions"]) -> Float[np.ndarray, " n"]:
        """The length of the part of each field that the best node of the coarse grid explains."""
        batches = range(0, len(fields), FIELDS_AT_ONCE)
        powers = [self._powers(fields[first : first + FIELDS_AT_ONCE]).max(axis=1) for first in batches]
        return np.sqrt(np.concatenate([[], *powers]))

    def coarse_fits(
        self, fields: Float[np.ndarray, "n directions"]
    ) -> Iterator[Float[np.ndarray, " directions"]]:
        """Those parts themselves."""
        for first in range(0, len(fields), FIELDS_AT_ONCE):
            batch = fields[first : first + FIELDS_AT_ONCE]
            for field, node in zip(batch, self._powers(batch).argmax(axis=1), strict=True):
                basis = self._coarse_bases[:, node :: len(self._coarse)]
                yield basis @ (field @ basis)

    def fit(self, field: Float[np.ndarray, " directions"]) -> Fit:
        depths = self._lead_field.depth
        nodes = (
            self._coarse[self._powers(field[None]).argmax()]
            + np.argwhere(np.ones([2 * REACH + 1] * 3))
            - REACH
        )
        nodes = np.clip(nodes, 0, np.array(depths.shape) - 1)
        nodes = nodes[depths[tuple(nodes.T)] > 0]
        bases = self._bases(nodes)
        best = np.sum((bases @ field) ** 2, axis=1).argmax()
        node = tuple(nodes[best])
        return Fit(self._grid[node] / 1e3, depths[node] / 1e3, bases[best] @ field @ bases[best])
