"""Tracks with a known story, for testing what is made of a result without running the tracker."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import h5py
import mne
import nibabel
import numpy as np

from megjax.results.fields import GROUPS
from megjax.results.migration import SINCE_FORMAT_2, SINCE_FORMAT_3
from megjax.results.track import DipoleTrack, read_track

ORIGIN = np.array([0.0, 0.0, 0.04])
RADIUS = 0.08
OFF_VARIANCE = RADIUS**2 / 5  # of a uniform ball
NOISE_SD = {"mag": 1e-14, "grad": 3e-13, "eeg": 2e-7}


class Burst(NamedTuple):
    """A source with a half-sine moment. `first` and `last` are samples, and the rest is in SI units."""

    column: int
    first: int
    last: int
    pos: tuple
    moment: tuple = (0.0, 30e-9, 0.0)
    drift: tuple = (0.0, 0.0, 0.0)
    sd: tuple = (0.001, 0.002, 0.003)
    identity: int | None = None
    """By default each burst is a source of its own."""
    firm: bool = True
    log_odds_moving: float = -5.0


LEFT = Burst(0, 30, 70, (-0.05, 0.0, 0.06), drift=(0.0, 0.015, 0.0), log_odds_moving=12.0)
RIGHT = Burst(1, 50, 90, (0.045, -0.02, 0.07), moment=(0.0, -12e-9, -16e-9))


def helmet(name="neuromag", sfreq=1000.0):
    """One of MNE's helmets, placed around a head whose centre is `ORIGIN`."""
    return _helmet(name, sfreq).copy()


@cache
def _helmet(name, sfreq):
    info = mne.channels.read_meg_canonical_info(name, verbose="error")
    info = mne.pick_info(info, mne.pick_types(info, meg=True, ref_meg=False))
    info["dev_head_t"] = mne.Transform("meg", "head", mne.transforms.translation(*ORIGIN))
    with info._unlock():
        info["sfreq"], info["lowpass"] = sfreq, sfreq / 2
    return info


def cap(meg=False):
    """32 electrodes on a sphere around `ORIGIN`, alone or under a helmet."""
    montage = mne.channels.make_standard_montage("biosemi32")
    info = mne.create_info(montage.ch_names, 1000.0, "eeg").set_montage(montage)
    if not meg:
        return info
    both, other = (mne.EvokedArray(np.zeros((one["nchan"], 1)), one) for one in (helmet(), info))
    both.add_channels([other], force_update_info=True)
    return both.set_montage(montage).info


def made_up_track(
    bursts=(LEFT, RIGHT), *, n_samples=100, n_dipoles="auto", n_columns=3, info=None, missing=(), **fields
):
    """A track that starts at -20 ms. With a number for `n_dipoles`, every dipole is always on."""
    rng = np.random.default_rng(0)
    info = helmet() if info is None else info
    times = -0.02 + np.arange(n_samples) / info["sfreq"]
    shape = n_samples, n_columns if n_dipoles == "auto" else n_dipoles
    pos, moment = np.tile(ORIGIN, (*shape, 1)), np.zeros((*shape, 3))
    sd = np.full((*shape, 3), np.sqrt(OFF_VARIANCE))
    p_active = np.full(shape, 0.01 if n_dipoles == "auto" else 1.0)
    source, firm = np.zeros(shape, np.int32), np.zeros(shape, bool)
    log_odds, log_odds_moving, places = np.zeros(shape), np.zeros(shape), {}
    for index, burst in enumerate(bursts):
        where, phase = np.s_[burst.first : burst.last + 1, burst.column], _phases(burst)
        pos[where] = burst.pos + (phase - 0.5) * burst.drift
        moment[where] = np.sin(np.pi * phase) * burst.moment
        sd[where] = burst.sd / np.sqrt(np.sin(np.pi * phase))
        p_active[where] = np.maximum(p_active[where], 0.99)
        source[where] = identity = burst.identity or 10 * len(bursts) - 3 * index  # not the rows' numbers
        firm[where], log_odds[where] = burst.firm, 80.0 if burst.firm else 4.0
        log_odds_moving[where] = burst.log_odds_moving
        places[identity] = burst.pos
    on = p_active >= 0.5
    is_missing = np.isin(np.arange(n_samples), missing)

    kept = slice(None, None, -(-n_samples // 2000))
    draws = pos[kept, None] + sd[kept, None] * rng.standard_normal((len(times[kept]), 64, shape[1], 3))
    draws[rng.random(draws.shape[:3]) > p_active[kept, None]] = np.nan

    window = slice(0, 2000)
    explained = _field(info, pos[window], moment[window])
    noise_sd = np.array([NOISE_SD[kind] for kind in info.get_channel_types()])[:, None]
    measured = explained + noise_sd * rng.standard_normal(explained.shape)
    measured[:, is_missing[window]] = np.nan
    power = (1e9 * np.linalg.norm(moment, axis=-1).sum(axis=1)) ** 2
    directions = rng.standard_normal((2000, 3))
    hertz = np.linspace(0, info["sfreq"] / 2, 50)
    made_up = dict(
        times=times,
        pos=pos,
        pos_cov=sd[..., None] ** 2 * np.eye(3),
        moment=moment,
        moment_cov=np.tile(np.diag([1e-9, 2e-9, 3e-9]) ** 2, (*shape, 1, 1)),
        p_active=p_active,
        p_moving=np.full(shape, 0.25),
        p_main_mode=np.full(shape, 0.97),
        p_count=np.eye(shape[1] + 1)[on.sum(axis=1)],
        gof=np.where(is_missing, np.nan, 100 * power / (power + 100)),
        ess=rng.uniform(100, 500, n_samples),
        missing=is_missing,
        log_evidence=1234.5,
        log_evidence_still=np.full(shape[1], 100.0),
        log_evidence_moving=100 + np.where(np.arange(shape[1]) == 0, 12.0, -5.0),
        draw_times=times[kept],
        draws=draws,
        signal_times=times[window],
        measured=measured,
        explained=explained,
        head_origin=ORIGIN,
        head_surface=ORIGIN + RADIUS * directions / np.linalg.norm(directions, axis=1, keepdims=True),
        info=info,
        noise={"from": "baseline", "spectrum_hz": hertz.tolist(), "spectrum": (9 / (1 + hertz / 9)).tolist()},
        settings={"n_dipoles": n_dipoles, "n_particles": 512, "condition": "Made up", "file": "a/b-ave.fif"},
        versions={"megjax": "0.1.0"},
        notes=["The baseline's mean was removed."],
        warnings=[],
        source=source,
        firm=firm,
        log_odds=log_odds,
        p_source=np.where(firm, 0.999, 0.7) * (source > 0),
        alternative=np.zeros_like(source),
        disagreement=np.zeros(shape),
        named=np.zeros_like(source),
        head_error=np.full(shape, 1e-7),
        log_odds_moving=log_odds_moving,
        power=((1e9 * moment) ** 2).sum(axis=-1),
        unexplained=np.zeros(n_samples),
        field_sources=np.array(list(places), np.int32),
        fields=lead_fields(info, np.reshape(list(places.values()), (-1, 3))),
        whitener=np.diag(1 / noise_sd[:, 0]),
    )
    return DipoleTrack(**made_up | fields)


def with_name(track, column, name):
    """The track as if the user had named the source in this column."""
    given = dict(name=name, center=None, radius=None, label=None, orientation=None, mirrored=False)
    named = (track.source > 0) * (np.arange(track.source.shape[1]) == column)
    return replace(
        track, named=named.astype(np.int32), settings=track.settings | {"sources": [given], "others": True}
    )


def lead_fields(info, places):
    """The fields, of shape (places, 3, channels), of unit moments along each axis."""
    pos, moment = np.repeat(places, 3, axis=0), np.tile(np.eye(3), (len(places), 1))
    return _field(info, pos[:, None], moment[:, None]).T.reshape(len(places), 3, info["nchan"])


def _phases(burst):
    length = burst.last - burst.first + 1
    return (np.arange(length)[:, None] + 0.5) / length


def _field(info, pos, moment):
    """The field at point sensors and the potential in an endless medium: a stand-in for a forward model."""
    locations = np.array([channel["loc"] for channel in info["chs"]])
    to_head = info["dev_head_t"] or np.eye(4)
    centres = mne.transforms.apply_trans(to_head, locations[:, :3])
    across, normal = (
        mne.transforms.apply_trans(to_head, locations[:, i : i + 3], move=False) for i in (3, 9)
    )

    def at(points):
        offset = points[:, None, None] - pos
        along_normal = (np.cross(moment, offset) * normal[:, None, None]).sum(axis=-1)
        return 1e-7 * (along_normal / np.linalg.norm(offset, axis=-1) ** 3).sum(axis=-1)

    kinds = np.array(info.get_channel_types())
    eeg, meg = kinds == "eeg", kinds != "eeg"
    field, (centres, across, normal) = (
        np.empty((len(kinds), len(pos))),
        (centres[meg], across[meg], normal[meg]),
    )
    gradient = (at(centres + 0.008 * across) - at(centres - 0.008 * across)) / 0.016
    field[meg] = np.where(kinds[meg, None] == "grad", gradient, at(centres))
    offset = locations[eeg, None, None, :3] - pos
    field[eeg] = 0.1 * ((moment * offset).sum(axis=-1) / np.linalg.norm(offset, axis=-1) ** 3).sum(axis=-1)
    return field


def made_up_trans():
    """A transform from head to MRI that turns and shifts."""
    matrix = mne.transforms.translation(0.002, -0.01, -0.04) @ mne.transforms.rotation(0.2, -0.1, 0.3)
    return mne.Transform("head", "mri", matrix)


def write_subject(subjects_dir, bright_mm):
    """A FreeSurfer subject "someone", whose MRI is a grey ball with a bright spot at `bright_mm`.

    Its segmentation is white matter within 60 mm of the centre, and cortex from there to 72 mm.
    """
    folder = subjects_dir / "someone" / "mri"
    (folder / "transforms").mkdir(parents=True)
    voxel_to_mri = np.array([[-4.0, 0, 0, 128], [0, 0, 4, -128], [0, -4, 0, 128], [0, 0, 0, 1]])
    points = mne.transforms.apply_trans(voxel_to_mri, np.moveaxis(np.indices((64, 64, 64)), 0, -1))
    volume = 80 * (np.linalg.norm(points, axis=-1) < 90)
    volume = volume + 170 * np.exp(-((points - bright_mm) ** 2).sum(axis=-1) / 100)
    for name in "T1.mgz", "orig.mgz":
        nibabel.MGHImage(volume.astype(np.uint8), voxel_to_mri).to_filename(folder / name)
    radius, is_left = np.linalg.norm(points, axis=-1), points[..., 0] < 0
    labels = np.select([radius < 60, radius < 72], [np.where(is_left, 2, 41), np.where(is_left, 3, 42)])
    nibabel.MGHImage(labels.astype(np.int32), voxel_to_mri).to_filename(folder / "aseg.mgz")
    (folder / "transforms" / "talairach.xfm").write_text(
        "MNI Transform File\n\nTransform_Type = Linear;\nLinear_Transform =\n"
        "1.1 0.0 0.0 1.0\n0.0 1.05 0.1 -2.0\n0.0 -0.1 1.2 3.0;\n"
    )


def as_format_1(track, path):
    """The track as it is read from a file of format 1."""
    track.save(path, overwrite=True)
    with h5py.File(path, "r+") as file:
        for name in (*SINCE_FORMAT_2, *SINCE_FORMAT_3, *GROUPS):
            del file[name]
        file.attrs["format_version"] = 1
    return read_track(path)
