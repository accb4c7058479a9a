"""Matching channels between files by name, and the projectors that name them."""

import re
from collections.abc import Sequence
from functools import lru_cache

import mne
import numpy as np
from jaxtyping import Float

SAME_PROJECTION = 1e-2  # as in MNE: projection vectors with a smaller singular value are repeats


@lru_cache(4096)
def _plain(name: str) -> str:
    """A name without spaces, or the serial number that CTF appends."""
    return re.sub(r"^([A-Z]+\d+)-\d+$", r"\1", name.replace(" ", "").upper())


def locate(names: Sequence[str], among: Sequence[str]) -> list[int | None]:
    """Where each name is in `among`: as it stands, or else by its plain form if that is unambiguous."""
    exact = {name: index for index, name in enumerate(among)}
    plain: dict[str, int | None] = {}
    for index, name in enumerate(among):
        plain[_plain(name)] = None if _plain(name) in plain else index
    return [exact.get(name, plain.get(_plain(name))) for name in names]


def projector(
    projs: Sequence[mne.Projection], names: Sequence[str]
) -> Float[np.ndarray, "channels channels"]:
    """The matrix that applies all these projections, active or not, to the named channels."""
    vectors = []
    for proj in projs:
        columns = [-1 if index is None else index for index in locate(names, proj["data"]["col_names"])]
        rows = np.pad(proj["data"]["data"].astype(float), ((0, 0), (0, 1)))[:, columns]
        vectors += [row / np.linalg.norm(row) for row in rows if row.any()]
    if not vectors:
        return np.eye(len(names))
    _, singular, removed = np.linalg.svd(np.array(vectors), full_matrices=False)
    removed = removed[singular > SAME_PROJECTION * singular[0]]
    return np.eye(len(names)) - removed.T @ removed
