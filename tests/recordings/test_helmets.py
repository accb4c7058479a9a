"""A strong dipole, simulated by MNE, is found under every kind of helmet."""

import mne
import numpy as np
import pytest
from mne.io.constants import FIFF

import megjax
from megjax.feedback.problems import InputError, Remarks
from megjax.recordings.cleaning.screening import good_channels
from megjax.recordings.head.simulation import canonical_helmet, mne_field, mne_lead_field
from tests.simulated import LEFT, ORIGIN, SPHERE, error_mm, moments_at

# No input may earn a warning. The sampler's health has its own tests.
pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "ignore:The posterior has", "ignore:The dipoles leave"
)

# One small brain under all helmets: the tables are quick, and as many channels share a compilation.
BRAIN = mne.make_sphere_model(ORIGIN, 0.075, relative_radii=(0.9, 1), sigmas=(0.3, 0.3), verbose="error")


def centred(info):
    """The helmet around the head of `tests.simulated`."""
    picks = mne.pick_types(info, meg=True, ref_meg=False, exclude=())
    sensors = np.array([info["chs"][pick]["loc"][:3] for pick in picks])
    centre = np.linalg.lstsq(np.c_[2 * sensors, np.ones(len(sensors))], np.sum(sensors**2, axis=1))[0][:3]
    info["dev_head_t"] = mne.Transform("meg", "head", mne.transforms.translation(*(ORIGIN - centre)))
    return info


def simulated(info, position=LEFT, snr=30):
    """An Evoked with every channel of `info`, and the covariance of its MEG channels."""
    picks = mne.pick_types(info, meg=True, ref_meg=False, exclude=())
    positions = np.tile(position, (40, 1, 1))
    moments = moments_at(positions, 50e-9 * np.sin(np.linspace(0.5, 2.6, 40))[:, None])
    field = np.pad(mne_field(info, SPHERE, positions, moments), ((0, 0), (60, 0)))
    types = np.array(info.get_channel_types(picks))
    sizes = np.array([np.abs(field[types == kind]).max() / snr for kind in types])
    data = np.zeros((info["nchan"], 100))
    data[picks] = field + sizes[:, None] * np.random.default_rng(0).standard_normal(field.shape)
    cov = mne.Covariance(np.diag(sizes**2), [info.ch_names[pick] for pick in picks], [], [], 10_000)
    return mne.EvokedArray(data, info, -60 / info["sfreq"], verbose="error"), cov


def found(evoked, cov, position=LEFT):
    priors = megjax.Priors(block=min(10 / evoked.info["sfreq"], 0.01))  # All rates share one compilation.
    track = megjax.track_dipoles(evoked, cov, BRAIN, n_dipoles=1, method="map", priors=priors)
    assert np.median(error_mm(track, position)) < 2
    return track


@pytest.mark.parametrize("system", ["neuromag", "ctf151", "ctf275"])
def test_canonical_helmets(system):
    found(*simulated(canonical_helmet(system)))


@pytest.mark.parametrize(
    "name", ["neuromag/ten_seconds_raw.fif", "neuromag/neuromag122_raw.fif", "kit/motor.con"]
)
def test_real_helmets(data_dir, name):
    found(*simulated(centred(mne.io.read_raw(data_dir / name, verbose="error").info)))


@pytest.fixture(scope="module")
def ctf(data_dir):
    return mne.io.read_raw_ctf(data_dir / "ctf/somMDYO-18av.ds", preload=True, verbose="error")


@pytest.mark.parametrize("grade", [0, 1, 2, 3])
def test_ctf_at_every_grade_with_bad_channels(ctf, grade):
    track = found(*simulated(ctf.copy().apply_gradient_compensation(grade, verbose="error").info))
    assert len(track.info.ch_names) == 151 - 7
    assert any("reference channels" in note for note in track.notes)


def test_compensated_ctf_needs_its_references(ctf):
    with pytest.raises(InputError, match=r"reference channels were dropped.*Keep them"):
        megjax.track_dipoles(ctf.copy().pick("mag", verbose="error"), bem=SPHERE)


def test_magnetometers_with_references_as_in_4d():
    info = canonical_helmet("ctf151")
    for channel in info["chs"]:
        channel["coil_type"] = FIFF.FIFFV_COIL_MAGNES_MAG
    for channel in info["chs"][-6:]:
        channel.update(kind=FIFF.FIFFV_REF_MEG_CH, coil_type=FIFF.FIFFV_COIL_MAGNES_REF_MAG)
        channel["loc"][2] += 0.2
    evoked, cov = simulated(info)
    evoked.data[-6:] = 1e-9
    assert "The 6 reference channels are left out." in found(evoked, cov).notes


@pytest.fixture(scope="module")
def opm(data_dir):
    rows = np.loadtxt(data_dir / "opm/positions.tsv", str, skiprows=1)
    info = mne.create_info(rows[:, 0].tolist(), 1000.0, "mag")
    for channel, row in zip(info["chs"], rows[:, 1:].astype(float), strict=True):
        across = np.linalg.svd(row[None, 3:])[2][1]
        channel["loc"] = np.r_[1e-3 * row[:3], across, np.cross(row[3:], across), row[3:]]
        channel["coil_type"] = FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2
    return centred(info)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_opm_with_homogeneous_field_correction(opm, order):
    evoked, cov = simulated(opm, position := ORIGIN + 0.85 * (LEFT - ORIGIN))
    if order:
        normals = np.array([channel["loc"][9:] for channel in opm["chs"]])
        evoked.data += normals @ np.random.default_rng(1).normal(0, 1e-10, (3, 100))
        evoked.add_proj(mne.preprocessing.compute_proj_hfc(opm, order, verbose="error"), verbose="error")
    assert found(evoked, cov, position).noise["rank"] == opm["nchan"] - order * (order + 2)


@pytest.mark.parametrize("snr", [100, 1e12])
def test_a_source_right_under_an_opm_is_no_broken_channel(opm, snr):
    sensors = mne.transforms.apply_trans(opm["dev_head_t"], [channel["loc"][:3] for channel in opm["chs"]])
    nearest = min(sensors - ORIGIN, key=np.linalg.norm)
    position = ORIGIN + nearest * (1 - 0.014 / np.linalg.norm(nearest)) + [0.003, 0.003, 0]
    evoked, cov = simulated(opm, position, snr)
    types = np.array(opm.get_channel_types())
    fields = mne_lead_field(opm, SPHERE, position[None])
    for matrix in (cov.data, None):
        assert good_channels(opm.ch_names, types, evoked.data[None], matrix, fields, Remarks()).all()


@pytest.mark.parametrize(
    ("picks", "rank", "kept"), [("meg", None, 69), ("grad", None, 69), ("mag", None, 69), ("meg", 60, 60)]
)
def test_maxfiltered_data_are_whitened_at_their_rank(data_dir, picks, rank, kept):
    raw = mne.io.read_raw(data_dir / "neuromag/audvis_raw_sss.fif", verbose="error").pick("meg")
    noise = raw.get_data()
    scales = np.where(np.array(raw.get_channel_types()) == "mag", 100.0, 1.0)[:, None]
    noise -= noise.mean(axis=1, keepdims=True)
    basis = np.linalg.svd(scales * noise, full_matrices=False)[0][:, :69]
    evoked = simulated(raw.info, snr=1e12)[0]
    evoked.data = basis @ basis.T @ (scales * evoked.data) / scales + noise[:, :100] / 50
    evoked.nave = 2500
    cov = mne.Covariance(np.cov(noise), raw.ch_names, [], [], noise.shape[1])
    track = megjax.track_dipoles(
        evoked.pick(picks), cov, BRAIN, n_dipoles=1, method="map", rank=rank, verbose="error"
    )
    assert track.noise["rank"] == kept
    # The projection mixes both sensor types, which puts mne.fit_dipole 4 mm off on the magnetometers alone.
    assert np.median(error_mm(track, LEFT)) < (4 if picks == "mag" else 1)
    assert not [text for text in track.warnings if "rank" in text]
