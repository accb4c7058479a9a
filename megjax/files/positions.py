"""Electrodes' positions from a file or one of MNE's montages: in m, and never scaled to another head."""

import re
import tempfile
from pathlib import Path
from typing import Any

import mne
import numpy as np
from jaxtyping import Float
from mne.channels import DigMontage
from mne.io.constants import FIFF

from megjax.feedback.problems import InputError, Remarks
from megjax.feedback.verbosity import log_level
from megjax.files.models import as_mri_to_head
from megjax.files.places import Places, read_places
from megjax.files.reading import is_fif, read_file
from megjax.files.sidecars import coordinate_system
from megjax.files.tables import read_text
from megjax.forward.ball import fit_ball

UNITS = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001}
HEAD_RADII = (0.04, 0.125)  # m, from a premature infant's to past any adult's: only one unit can fit
USUAL_RADIUS = 0.095  # m, as in MNE, for positions that are only directions
ROUND = 0.01  # of its radius: no real head is this near to a sphere
FIDUCIALS = {
    "nasion": ("nasion", "nas", "nz", "fidnz", "na"),
    "lpa": ("lpa", "fidt9", "leftear", "left", "lhj"),
    "rpa": ("rpa", "fidt10", "rightear", "right", "rhj"),
}
LABELLED = ("NAS_", "LPA_", "RPA_")
# BIDS's systems whose x points to the nose and whose y to the left ear.
NOSE_ALONG_X = ("als", "ctf", "4dbti", "kityokogawa", "eeglab", "eeglab-hj")
TEMPLATES = re.compile(r"mni|fsaverage|icbm|ixi|colin|talairach", re.I)  # within some mm of one another
MNE_FORMATS = (".elc", ".csd", ".elp", ".bvef", ".loc", ".locs", ".eloc", ".bvct", ".xml", ".hpts")
ANGLES_ONLY = (".loc", ".locs", ".eloc", ".txt")


def standard_montage(name: str) -> DigMontage | None:
    """One of MNE's, in any case, and by its name before or after "standard_" became "colin27_"."""
    names = {known.lower(): known for known in mne.channels.get_builtin_montages()}
    name = name.lower()
    for spelling in (name, name.replace("standard_", "colin27_"), name.replace("colin27_", "standard_")):
        if spelling in names:
            with log_level("error"):
                return mne.channels.make_standard_montage(names[spelling])
    return None


def as_montage(source: str, remarks: Remarks, recording: Path | None = None) -> DigMontage:
    """A montage in the head frame. Without fiducials that is only the file's word, and it has none.

    A BIDS table may share the sidecars of its `recording`.
    """
    if Path(source).expanduser().is_file():
        return read_file(source, "montage", lambda path: _read_montage(path, recording, remarks))
    if (montage := standard_montage(source)) is None:
        raise InputError(
            f"There is no montage or file {source!r}. Give a file of positions, or one of: "
            f"{', '.join(mne.channels.get_builtin_montages())}."
        )
    with log_level("error"):
        return mne.channels.transform_to_head(montage)


def set_positions(info: mne.Info, montage: DigMontage) -> None:
    """Place the electrodes by a montage in the head frame. Any that it lacks lose their position."""
    given, electrodes = montage.get_positions(), set()
    for pick in mne.pick_types(info, eeg=True, exclude=()):
        info["chs"][pick]["loc"][:] = np.nan  # MNE would look for the old reference among the new places
        electrodes.add(info.ch_names[pick])
    given["ch_pos"] = {name: place for name, place in given["ch_pos"].items() if name in electrodes}
    info.set_montage(mne.channels.make_dig_montage(**given), on_missing="ignore", verbose="error")
    if given["nasion"] is None:  # MNE makes up fiducials, far from where a head has them
        info["dig"][:] = [point for point in info["dig"] if point["kind"] != FIFF.FIFFV_POINT_CARDINAL]


def _by_mne(path: Path) -> Places:
    suffix = path.suffix.lower()
    if is_fif(path):
        montage = mne.channels.read_dig_fif(path)
    elif suffix == ".bvct":
        montage = mne.channels.read_dig_captrak(path)
    elif suffix == ".xml":
        montage = mne.channels.read_dig_egi(path)
    else:
        with tempfile.TemporaryDirectory() as folder:  # MNE needs a suffix in lower case, and plain lines
            copy = Path(folder, "positions" + suffix)
            lines = [line.rstrip() for line in read_text(path).splitlines() if line.strip()]
            copy.write_text("\n".join(lines) + "\n", encoding="utf-8")
            if suffix == ".hpts":
                montage = mne.channels.read_dig_hpts(copy)
            else:
                montage = mne.channels.read_custom_montage(copy, 1.0 if suffix in ANGLES_ONLY else None)
    given = montage.get_positions()
    points = (given["ch_pos"] or {}) | {name: given[name] for name in FIDUCIALS if given[name] is not None}
    return Places(points, np.zeros((0, 3)) if given["hsp"] is None else given["hsp"])


def _read_places(path: Path) -> Places:
    if is_fif(path) or path.suffix.lower() in MNE_FORMATS:
        return _by_mne(path)
    if (places := read_places(path)) is not None:
        return places
    if path.suffix.lower() == ".txt" and "theta" in read_text(path).lower():
        return _by_mne(path)
    raise InputError(
        f"{path} has no columns of names and of x, y and z. Save the positions as text with the header "
        f"'name x y z', or in one of these formats: .fif, {', '.join(MNE_FORMATS)}."
    )


def _metres(points: Float[np.ndarray, "points 3"], stated: str | None, path: Path, remarks: Remarks) -> float:
    """The file's unit in m. Its size tells that, since heads differ by less than units do."""
    centre = fit_ball(points).origin
    spread = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    if spread.max() > 4 * np.median(spread):  # a stray point, which is named later
        return _metres(points[spread <= 4 * np.median(spread)], stated, path, remarks)
    distances = np.linalg.norm(points - centre, axis=1)
    radius = float(np.median(distances))
    fitting = [unit for unit, size in UNITS.items() if HEAD_RADII[0] < size * radius < HEAD_RADII[1]]
    if np.median(np.abs(distances - radius)) < ROUND * radius and (abs(radius - 1) < ROUND or not fitting):
        remarks.note(
            f"{path.name} gives only directions. The head's radius is taken as {1e3 * USUAL_RADIUS:.0f} mm."
        )
        return USUAL_RADIUS / radius
    if not fitting:
        raise InputError(
            f"The positions in {path} lie on a head of radius {radius:.3g}, which is no head's in m, cm or "
            "mm. Convert them to one of those units."
        )
    if stated in UNITS and stated != fitting[0]:
        remarks.warn(
            f"The unit of {path.name} is given as {stated}, but only in {fitting[0]} are its positions a "
            f"head's. They were read in {fitting[0]}. Correct the unit."
        )
    elif fitting[0] != "m":
        remarks.note(f"The positions in {path.name} are in {fitting[0]}.")
    return UNITS[fitting[0]]


def fiducials_among(points: dict[str, Any]) -> dict[str, np.ndarray]:
    """All three, or none. BIDS may add to their names, as in "NAS_session1"."""
    plain = {
        name.lower().partition("_")[0]: at for name, at in reversed(points.items()) if name[:4] in LABELLED
    }
    plain |= {re.sub(r"[\W_]", "", name.lower()): place for name, place in points.items()}
    found = {
        fiducial: np.array(plain[name], float)
        for fiducial, names in FIDUCIALS.items()
        for name in reversed(names)
        if name in plain
    }
    if len(found) < len(FIDUCIALS):
        return {}
    span = np.linalg.norm(np.cross(found["lpa"] - found["nasion"], found["rpa"] - found["nasion"]))
    return found if span > 0 else {}


def _landmarks(system: dict[str, Any], unit: float) -> dict[str, np.ndarray]:
    """The fiducials of a coordsystem.json, in m, if they are in the electrodes' frame and `unit`."""
    frame, stated = system.get("EEGCoordinateSystem"), system.get("EEGCoordinateUnits")
    for kind in ("AnatomicalLandmark", "Fiducials"):
        found, own = (
            fiducials_among(system.get(f"{kind}Coordinates") or {}),
            system.get(f"{kind}CoordinateUnits"),
        )
        if found and system.get(f"{kind}CoordinateSystem", frame) == frame:
            size = unit if own == stated else UNITS.get(own or "", unit)
            return {name: size * at for name, at in found.items()}
    return {}


def _read_montage(path: Path, recording: Path | None, remarks: Remarks) -> DigMontage:
    places, system = _read_places(path), coordinate_system(path, recording)
    points = {name: at for name, at in places.points.items() if np.isfinite(at).all() and np.any(at)}
    if len(points) < 4:
        raise InputError(
            f"{path} places {len(points)} electrodes. Give a file with the whole cap's positions."
        )
    unit = _metres(
        np.array([*points.values()], float), system.get("EEGCoordinateUnits", places.unit), path, remarks
    )
    fiducials = {name: unit * at for name, at in fiducials_among(places.points).items()}
    fiducials, frame = fiducials or _landmarks(system, unit), str(system.get("EEGCoordinateSystem"))
    to_head = np.eye(4)
    if fiducials:
        to_head = mne.transforms.get_ras_to_neuromag_trans(**fiducials)
    elif frame.lower() in NOSE_ALONG_X:
        to_head = mne.transforms.rotation(z=np.pi / 2)
        remarks.note(f"Turned {path.name} from the axes of {frame} to the head frame.")
    elif TEMPLATES.match(frame):
        to_head = as_mri_to_head("fsaverage")["trans"]
        remarks.note(f"Moved {path.name} from {frame} to the head frame, by fsaverage's fiducials.")
    return mne.channels.make_dig_montage(
        {name: mne.transforms.apply_trans(to_head, unit * at) for name, at in points.items()},
        hsp=mne.transforms.apply_trans(to_head, unit * places.shape) if len(places.shape) else None,
        coord_frame="head",
        **{name: mne.transforms.apply_trans(to_head, at) for name, at in fiducials.items()},
    )
