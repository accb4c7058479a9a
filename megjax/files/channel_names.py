"""Matching channels between files by name, and the projectors that name them."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from functools import lru_cache

import mne
import numpy as np
from jaxtyping import Float

SAME_PROJECTION = 1e-2  # as in MNE: projection vectors with a smaller singular value are repeats

OLD_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}  # of the 10-20 system, and their 10-10 names
NOT_SCALP = re.compile(r"eog|ecg|ekg|emg", re.IGNORECASE)
COMMON_SHARE = 2 / 3  # of the channels have the common reference. With each side's own ear, half have.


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


def electrode_key(name: str) -> str:
    """An electrode's name without case, punctuation, "EEG" and leading zeros, and in the 10-10 system."""
    key = re.sub(r"^eeg(?=.)|(?<!\d)0+(?=\d)", "", re.sub(r"[^\w']|_", "", name.lower()))
    return OLD_NAMES.get(key, key)


def electrodes_named(name: str, known: Collection[str]) -> list[str]:
    """The keys among `known` that a channel's name holds: one for "EEG Fp1-REF", and two for "F7-T3"."""
    if electrode_key(name) in known:
        return [electrode_key(name)]
    if NOT_SCALP.search(name):
        return []
    words = re.split(r"[^\w']|_", re.sub(r"(?i)^eeg[ _]+(?=\d)", "", name))
    keys = [electrode_key(word) for index, word in enumerate(words) if not (index and word.isdigit())]
    return list(dict.fromkeys(key for key in keys if key in known))


def differences(names: Sequence[str], known: Collection[str]) -> list[str]:
    """The channels that are named for two electrodes, of which the second is not the common reference."""
    seconds = {name: tuple(keys[1:]) for name in names if (keys := electrodes_named(name, known))}
    common = [key for key, n in Counter(seconds.values()).items() if n >= COMMON_SHARE * len(seconds)]
    return [name for name, second in seconds.items() if second and second not in common]


def locate_electrodes(names: Sequence[str], among: Sequence[str]) -> list[int | None]:
    """Where each channel's electrode is in `among`, whatever a recorder added. None is found twice."""
    found = locate(names, among)
    keys = {electrode_key(name): index for index, name in reversed(list(enumerate(among)))}
    own = {electrode_key(name) for name in names}
    for index, name in enumerate(among):  # which may be a recorder's names too
        keys |= {key: index for key in electrodes_named(name, own)[:1] if key not in keys}
    taken = set(found)
    for position, name in enumerate(names):
        held = electrodes_named(name, keys) if found[position] is None else []
        # In "Fp1-Cz" the second is the reference, and must not stand in for a first that is unknown.
        if held and keys[held[0]] not in taken and not _is_only_reference(name, held[0]):
            found[position] = keys[held[0]]
            taken.add(found[position])
    return found


def _is_only_reference(name: str, key: str) -> bool:
    first, dash, rest = name.partition("-")
    return bool(dash and electrode_key(rest) == key and not re.fullmatch(r"(?i)\d*|eeg", first.strip()))


def projection_rows(proj: mne.Projection, names: Sequence[str]) -> Float[np.ndarray, "vectors channels"]:
    """Its vectors on the named channels, with 0 for any that it lacks."""
    columns = [-1 if index is None else index for index in locate(names, proj["data"]["col_names"])]
    return np.pad(proj["data"]["data"].astype(float), ((0, 0), (0, 1)))[:, columns]


def projector(
    projs: Sequence[mne.Projection], names: Sequence[str]
) -> Float[np.ndarray, "channels channels"]:
    """The matrix that applies all these projections, active or not, to the named channels."""
    rows = (row for proj in projs for row in projection_rows(proj, names))
    vectors = [row / np.linalg.norm(row) for row in rows if row.any()]
    if not vectors:
        return np.eye(len(names))
    _, singular, removed = np.linalg.svd(np.array(vectors), full_matrices=False)
    removed = removed[singular > SAME_PROJECTION * singular[0]]
    return np.eye(len(names)) - removed.T @ removed
