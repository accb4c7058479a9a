"""Covariances, head models, source spaces, forward solutions and transforms, or their files."""

import os
from collections.abc import Callable
from copy import deepcopy
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeAlias

import mne
import numpy as np
from mne.bem import ConductorModel
from mne.io.constants import FIFF
from mne.utils import logger

from megjax.feedback.problems import InputError
from megjax.files.reading import PathLike, fif_blocks, is_fif, read_file, suitably_named

Conductor: TypeAlias = ConductorModel | list[dict[str, Any]] | PathLike
Trans: TypeAlias = mne.Transform | PathLike


def _as(source: Any, kind: type, what: str, reader: Callable[[Path], Any]) -> Any:
    if isinstance(source, PathLike):
        return read_file(source, what, lambda path: reader(suitably_named(path)))
    if source is not None and not isinstance(source, kind):
        raise TypeError(f"The {what} must be an MNE {kind.__name__} or a path, got {type(source).__name__}.")
    return source


def as_covariance(source: mne.Covariance | PathLike | None) -> mne.Covariance | None:
    return _as(source, mne.Covariance, "noise covariance", mne.read_cov)


def _solved(surfaces: list[dict[str, Any]], label: str) -> ConductorModel:
    kinds = {surface.get("id") for surface in surfaces}
    if FIFF.FIFFV_BEM_SURF_ID_BRAIN not in kinds or len(surfaces) not in (1, 3):
        raise InputError(
            f"{label} holds surfaces, but not a BEM's: those are the inner skull, alone or with the outer "
            "skull and the scalp. Make them with mne.make_bem_model."
        )
    logger.info("Solving the BEM. To do that only once, save mne.make_bem_solution's result and give that.")
    try:
        return mne.make_bem_solution(deepcopy(surfaces), verbose="error")
    except (RuntimeError, ValueError, KeyError) as error:
        raise InputError(
            f"{label} cannot be solved as a BEM ({error}). Make its surfaces again, with mne.make_bem_model."
        ) from error


@lru_cache(maxsize=1)
def _read_conductor(path: Path, size: int, changed: int) -> ConductorModel:
    """The file's size and time tell when the last one read is stale."""
    if not is_fif(path):
        return mne.read_bem_solution(path)
    fif_blocks(path)
    try:
        return mne.read_bem_solution(suitably_named(path))
    except RuntimeError:  # how MNE says that there is no solution
        return _solved(mne.read_bem_surfaces(suitably_named(path)), str(path))


def as_conductor(source: Conductor | None) -> ConductorModel | None:
    """A sphere or a BEM solution. A BEM's surfaces are solved."""
    if isinstance(source, list) and all(isinstance(surface, dict) for surface in source):
        return _solved(source, "The list")
    if isinstance(source, PathLike):
        return read_file(
            source,
            "BEM",
            lambda path: _read_conductor(path.resolve(), path.stat().st_size, path.stat().st_mtime_ns),
        )
    return _as(source, ConductorModel, "BEM", mne.read_bem_solution)


def as_source_space(source: mne.SourceSpaces | PathLike) -> mne.SourceSpaces:
    return _as(source, mne.SourceSpaces, "source space", mne.read_source_spaces)


def _read_forward(path: Path) -> mne.Forward:
    if is_fif(path):
        fif_blocks(path)
    return mne.read_forward_solution(path)


def as_forward(source: mne.Forward | PathLike | None) -> mne.Forward | None:
    return _as(source, mne.Forward, "forward solution", _read_forward)


def _read_trans(path: Path) -> mne.Transform:
    """From a FIF file, or as MNE reads text: four rows of four numbers, from the head to the MRI."""
    return mne.read_trans(path) if is_fif(path) else mne.Transform("head", "mri", np.loadtxt(path))


def as_mri_to_head(source: Trans) -> mne.Transform:
    """The transform from the MRI frame to the head frame, given either way round, or as "fsaverage"."""
    if isinstance(source, PathLike) and os.fspath(source) == "fsaverage":
        source = Path(mne.__file__).parent / "data" / "fsaverage" / "fsaverage-trans.fif"
    trans = _as(source, mne.Transform, "head-to-MRI transform", _read_trans)
    matrix = trans["trans"]
    if not (
        np.isfinite(matrix).all() and np.abs(matrix[:3, 3]).max() < 1 and 0.1 < np.linalg.det(matrix) < 10
    ):
        raise InputError(
            "The head-to-MRI transform is not a rotation with a shift in m. If its shift is in mm, divide "
            "that by 1000. Otherwise make it again, with mne coreg."
        )
    head, mri = FIFF.FIFFV_COORD_HEAD, FIFF.FIFFV_COORD_MRI
    if {trans["from"], trans["to"]} != {head, mri}:
        raise InputError(
            f"The transform is from {trans.from_str} to {trans.to_str}. Give the one between head and MRI."
        )
    return trans if trans["to"] == head else mne.transforms.invert_transform(trans)
