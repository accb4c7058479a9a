"""The probability that a source lies at a place: in a ball, near a label, or about each voxel of a volume."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import mne
import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from megjax.anatomy.areas import areas_of
from megjax.anatomy.registration import IN_DEVICE_FRAME, in_mni
from megjax.anatomy.standard_brain import MNI305_TO_152
from megjax.feedback.checks import as_vector, check_range
from megjax.feedback.problems import InputError
from megjax.files import PathLike, Trans, as_mri_to_head
from megjax.files.labels import is_area, label_points
from megjax.results.anatomy import has_mni, is_approximate
from megjax.results.fields import Fields

if TYPE_CHECKING:
    from nibabel import Nifti1Image

VOLUME = "posterior.nii.gz"
NEAR_PLACE = 0.015  # m: the radius about a place unless another is given, as for a named source
NEAR_LABEL = 0.01  # m. A label is a surface, and the dipole of a patch of it lies up to so far away.
FARTHEST = 0.5  # m from the head's centre. A place beyond that was given in mm or cm.
VOXEL = 0.002  # m
MNI_CORNER, MNI_SHAPE = np.array([-0.09, -0.126, -0.072]), (91, 109, 91)  # FSL's box, in voxels of 2 mm
TO_152 = np.diag([1e-3, 1e-3, 1e-3, 1]) @ MNI305_TO_152 @ np.diag([1e3, 1e3, 1e3, 1])  # in m


def probability(
    track: Fields,
    center: Sequence[float] | None,
    radius: float | None,
    label: mne.Label | PathLike | None,
    tmin: float | None,
    tmax: float | None,
    trans: Trans | None,
) -> float:
    """`DipoleTrack.probability`."""
    if (center is None) == (label is None):
        raise InputError("Give the place either as center and radius, in m and the head frame, or as label.")
    if is_area(label):
        if radius is not None:
            raise InputError("An area has its own extent. Leave radius out.")
        return _in_area(track, label, _window(track, tmin, tmax))
    if radius is not None:
        check_range("radius", radius, 1e-4, 1, " m")
    if label is not None:
        points, reach = label_points(label, _mri_to_head(track, trans)), radius or NEAR_LABEL
    else:
        points, reach = np.array([as_vector("center", center)]), radius or NEAR_PLACE
    if (distance := np.linalg.norm(points - track.head_origin, axis=1).min()) > FARTHEST:
        raise InputError(
            f"The place is {distance:.3g} m from the head's centre. Give it in m (45 mm is 0.045)."
        )
    draws = _draws(track, tmin, tmax)
    is_on = np.isfinite(draws).all(axis=2)
    is_inside = np.zeros_like(is_on)
    is_inside[is_on] = np.isfinite(KDTree(points).query(draws[is_on], distance_upper_bound=reach)[0])
    return float(is_inside.any(axis=1).mean())


def _in_area(track: Fields, name: str, window: slice) -> float:
    """The sources are taken to be independent, each as at its strongest sample in the window."""
    areas, source = areas_of(track.anatomy), track.source[window]
    samples, columns = np.nonzero(source)
    identities, at = source[samples, columns], (window.start + samples, columns)
    strongest_first = np.argsort(-np.linalg.norm(1e9 * track.moment[at], axis=1), kind="stable")
    chosen = strongest_first[np.unique(identities[strongest_first], return_index=True)[1]]
    # A given dipole is always on, so only its probability says whether it serves a source.
    p_on = np.fmin(track.p_active[at], track.p_source[at])
    p = np.array([p_on[identities == identity].max() for identity in identities[chosen]])
    shares = areas.shares(track.pos[at][chosen], track.pos_cov[at][chosen])[:, areas.numbers(name)]
    return float(1 - np.prod(1 - p * shares.sum(axis=1)))


def to_nifti(track: Fields, radius: float, tmin: float | None, tmax: float | None) -> Nifti1Image:
    """`DipoleTrack.to_nifti`. Each draw is taken to be at the centre of its voxel."""
    import nibabel

    check_range("radius", radius, VOXEL, 0.03, " m")
    if has_mni(track):
        to_frame, corner, shape = TO_152 @ track.anatomy["head_to_mni"], MNI_CORNER, np.array(MNI_SHAPE)
        frame = "MNI152, approximate" if is_approximate(track) else "MNI152"
    else:
        to_frame, corner = np.eye(4), VOXEL * np.floor((track.head_surface.min(axis=0) - radius) / VOXEL)
        shape = np.ceil((track.head_surface.max(axis=0) + radius - corner) / VOXEL).astype(int) + 1
        frame = "device frame" if _is_in_device_frame(track) else "head frame"
    # The ball is one in the person's head, whatever MNI space stretches it to.
    turn = to_frame[:3, :3]
    reach = int(np.linalg.norm(turn, 2) * radius / VOXEL + 1e-9)
    ball = np.indices([2 * reach + 1] * 3).reshape(3, -1).T - reach
    ball = ball[np.linalg.norm(VOXEL * ball @ np.linalg.inv(turn).T, axis=1) <= radius + 1e-9]
    padded = shape + 4 * reach
    strides = np.array([padded[1] * padded[2], padded[2], 1])
    draws, counts = _draws(track, tmin, tmax), np.zeros(padded.prod(), np.float32)
    for draw in draws:
        places = draw[np.isfinite(draw).all(axis=1)]
        places = (
            mne.transforms.apply_trans(TO_152, in_mni(track.anatomy, places)) if has_mni(track) else places
        )
        voxels = np.rint((places - corner) / VOXEL)
        voxels = voxels[((voxels >= -reach) & (voxels < shape + reach)).all(axis=1)].astype(int) + 2 * reach
        # A voxel counts once, however often it is indexed.
        counts[np.unique(voxels @ strides)[:, None] + ball @ strides] += 1
    volume = counts.reshape(padded)[tuple(slice(2 * reach, 2 * reach + n) for n in shape)] / len(draws)
    affine = nibabel.affines.from_matvec(1e3 * VOXEL * np.eye(3), np.round(1e3 * corner, 6))
    image = nibabel.Nifti1Image(volume, affine)
    if has_mni(track):  # As in FSL and SPM, x falls along the array, so their masks fit voxel for voxel.
        image = image.as_reoriented([[0, -1], [1, 1], [2, 1]])
    for set_form in image.set_sform, image.set_qform:
        set_form(image.affine, "mni" if has_mni(track) else "scanner")
    image.header.set_xyzt_units("mm")
    image.header["descrip"] = f"megjax: P(source within {1e3 * radius:g} mm); {frame}"
    return image


def _is_in_device_frame(track: Fields) -> bool:
    return track.anatomy.get("absent") == IN_DEVICE_FRAME["absent"]


def _mri_to_head(track: Fields, trans: Trans | None) -> mne.Transform | None:
    if _is_in_device_frame(track):
        raise InputError("This track is in the device's frame, where a label has no place. Give center.")
    if trans is None and "head_to_mri" in track.anatomy:
        trans = mne.Transform("head", "mri", np.array(track.anatomy["head_to_mri"]))
    return None if trans is None else as_mri_to_head(trans)


def _window(track: Fields, tmin: float | None, tmax: float | None) -> slice:
    """The samples from the one nearest to `tmin` to the one nearest to `tmax`."""
    if not len(track.times):
        raise InputError("This track has no samples. Track some first.")
    first, last = track.times[0] if tmin is None else tmin, track.times[-1] if tmax is None else tmax
    slack = 0.5 / track.info["sfreq"]
    if first > last or first > track.times[-1] + slack or last < track.times[0] - slack:
        raise InputError(
            f"This track spans {track.times[0]:g} to {track.times[-1]:g} s, and tmin to tmax is {first:g} to "
            f"{last:g} s. Give times in s inside that, the earlier first."
        )
    start, end = np.searchsorted((track.times[1:] + track.times[:-1]) / 2, [first, last])
    return slice(start, end + 1)


def _draws(track: Fields, tmin: float | None, tmax: float | None) -> Float[np.ndarray, "draws places 3"]:
    """All the places at which each draw has a source in this span, in m, among NaNs."""
    window, sfreq, n_draws = _window(track, tmin, tmax), track.info["sfreq"], track.draws.shape[1]
    # Draws are kept at the middle sample of a block, and hold for all of it.
    block = max(round(track.settings.get("block_s", 0) * sfreq), 1)
    before, after = (block // 2 + 0.5) / sfreq, (block - block // 2 - 0.5) / sfreq
    times, source = track.times[window], track.source[window]
    is_kept = (track.draw_times - before < times[-1]) & (track.draw_times + after > times[0])
    served = source[np.searchsorted((times[1:] + times[:-1]) / 2, track.draw_times[is_kept])]
    draws = track.draws[is_kept].swapaxes(0, 1)
    if track.settings.get("n_dipoles") != "auto":  # A given dipole is on even with no source to serve.
        draws = np.where(served[..., None] > 0, draws, np.nan)

    # A long recording keeps the draws of only some blocks. A source between them is drawn from its region.
    samples, columns = np.nonzero((source > 0) & ~np.isin(source, served))
    sizes = np.linalg.norm(1e9 * track.moment[window][samples, columns], axis=1)
    surest_first = np.lexsort([-sizes, -track.p_active[window][samples, columns]])
    chosen = surest_first[np.unique(source[samples, columns][surest_first], return_index=True)[1]]
    at, rng = (window.start + samples[chosen], columns[chosen]), np.random.default_rng(0)
    variances, axes = np.linalg.eigh(track.pos_cov[at])
    deviates = rng.standard_normal((n_draws, len(chosen), 3)) * np.sqrt(np.maximum(variances, 0))
    more = track.pos[at] + np.einsum("sij,nsj->nsi", axes, deviates)
    more[rng.random(more.shape[:2]) > track.p_active[at]] = np.nan
    return np.concatenate([draws.reshape(n_draws, -1, 3), more], axis=1)
