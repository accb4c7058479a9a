"""Untidy inputs give the answer of a clean file, or a warning or a refusal that names the cause."""

import copy
import re

import jax
import mne
import numpy as np
import pytest

import megjax
from megjax.feedback.problems import InputError, Remarks
from megjax.recordings.head.geometry import head_model
from megjax.recordings.head.simulation import canonical_helmet
from megjax.tracking.options.arguments import Options
from megjax.tracking.request import open_request
from tests.simulated import LEFT, ORIGIN, SPHERE, error_mm, holds, noise_cov, still


@pytest.fixture(scope="module")
def simulation():
    return still(size=50e-9, n=40)


@pytest.fixture
def evoked(simulation):
    return simulation[0].copy()


@pytest.fixture
def cov(simulation):
    return simulation[1].copy()


def tracked(inst, cov, truth=LEFT, within=2, method="map", **options):
    track = megjax.track_dipoles(inst, cov, SPHERE, n_dipoles=1, method=method, verbose="error", **options)
    assert np.median(error_mm(track, truth)) < within
    return track


@pytest.fixture(scope="module")
def whole(simulation):
    return tracked(*simulation)


def planned(inst, cov, **options):
    """All that the sampler is given: its model and the samples. With them come the warnings."""
    with mne.use_log_level("error"):
        opened = open_request(inst, Options(cov=cov, bem=SPHERE, n_dipoles=1, method="map", **options))
        plan = opened.plan(will_sample=False)
    given = plan.tracker, plan.setup.directions, plan.prepared.read(opened.window)
    return jax.tree.leaves(given), opened.remarks.warnings


@pytest.fixture(scope="module")
def clean(simulation):
    """What the sampler is given for `whole`."""
    return planned(*simulation)[0]


def assert_same(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours, theirs)


def noise_raw(info, n):
    sizes = np.sqrt(np.diag(noise_cov(info).data))[:, None]
    return mne.io.RawArray(
        sizes * np.random.default_rng(5).standard_normal((len(sizes), n)), info, verbose="error"
    )


def test_channels_are_matched_by_name(evoked, cov):
    cov["data"] *= np.random.default_rng(0).uniform(0.8, 1.25, 306)
    order = np.random.default_rng(0).permutation(306)
    names = [f"MEG{cov.ch_names[index][-4:]}-2908" for index in order]
    other = mne.Covariance(cov.data[np.ix_(order, order)], names, [], [], cov["nfree"])
    assert_same(planned(evoked, other)[0], planned(evoked, cov)[0])


def test_bad_channels_go_whatever_they_hold(evoked, cov):
    evoked.info["bads"], cov["bads"] = evoked.ch_names[:2], evoked.ch_names[1:3]
    evoked.data[:3] = [[np.nan], [np.inf], [1.0]]
    cov["data"][:3] = np.nan
    track = tracked(evoked, cov)
    assert track.info.ch_names == evoked.ch_names[3:]
    assert not track.warnings


def test_other_channels_are_left_out_and_inputs_unchanged(evoked, cov, capfd, recwarn):
    info = mne.create_info(["Cz", "STI", "EOG"], 1000.0, ["eeg", "stim", "eog"])
    evoked.add_channels([mne.EvokedArray(np.ones((3, 100)), info, -0.06)], force_update_info=True)
    evoked.data[7] = 0
    inputs = [evoked.data, evoked.info, dict(cov), dict(SPHERE)]
    before = copy.deepcopy(inputs)
    capfd.readouterr()
    track = tracked(evoked, cov)
    assert capfd.readouterr() == ("", "")
    assert not recwarn.list
    assert "flat" in track.warnings[0]
    assert "Left out the channels of type eeg, eog, stim." in track.notes
    assert not mne.utils.object_diff(before, [evoked.data, evoked.info, dict(cov), dict(SPHERE)])


@pytest.mark.parametrize("picks", ["grad", "mag", "left"])
def test_fewer_sensors_give_a_larger_region_that_holds(evoked, cov, whole, picks):
    left = np.argsort([channel["loc"][0] for channel in evoked.info["chs"]])[:90]
    part = tracked(evoked.pick(left if picks == "left" else picks), cov, within=5)
    assert holds(part, LEFT).all()
    # The gradiometers hold nearly all that this helmet tells of the source.
    assert np.trace(part.pos_cov[-20, 0]) > (0.9 if picks == "grad" else 1) * np.trace(whole.pos_cov[-20, 0])


@pytest.mark.parametrize("where", ["applied", "pending", "covariance"])
def test_projectors_reach_the_lead_field(evoked, cov, where):
    artefact = still(LEFT + np.array([0.01, 0.02, 0]), 1e-3, n=1)[0].data[:, -1]
    data = {"nrow": 1, "ncol": 306, "row_names": None, "col_names": evoked.ch_names, "data": artefact[None]}
    projector = mne.Projection(data=data, desc="artefact")
    evoked.data += 1e-3 * np.outer(artefact, np.random.default_rng(1).standard_normal(100))
    if where == "covariance":
        cov["projs"] = [projector]
    else:
        evoked.add_proj(projector)
    assert tracked(evoked.apply_proj() if where == "applied" else evoked, cov).noise["rank"] == 305


@pytest.mark.parametrize("nave", [1, 100])
def test_regions_hold_for_any_number_of_trials(nave):
    track = tracked(*still(size=30e-9 / nave**0.5, n=40, nave=nave), within=4)
    assert holds(track, LEFT).all()
    assert not track.warnings


def test_a_diagonal_covariance(evoked, cov, clean):
    assert_same(planned(evoked, cov.as_diag())[0], clean)


def test_a_baseline_shorter_than_the_channel_count(evoked):
    noise = tracked(evoked, None).noise
    assert noise["covariance_from"] == "baseline"
    assert noise["shrinkage"] > 0


def test_an_empty_room(evoked):
    room = noise_raw(evoked.info, 1500)
    room.info["dev_head_t"] = None
    assert tracked(evoked.crop(0), None, noise=room).noise["covariance_from"] == "noise recording"


def test_channels_that_were_broken_in_the_empty_room(evoked):
    room, faults = noise_raw(evoked.info, 1500), {20: 0, 120: np.nan, 220: 1e3}
    for channel, fault in faults.items():
        room[channel] = fault * room.get_data(channel)
    warnings = tracked(evoked.crop(0), None, noise=room).warnings[: len(faults)]
    for channel in faults:
        assert any(evoked.ch_names[channel] in text and "noise recording" in text for text in warnings)


def test_no_source_of_noise(evoked):
    assert "guessed from the data" in tracked(evoked.crop(0), None).warnings[0]


def test_offsets_are_no_source(evoked, cov):
    evoked.data += 300 * np.sqrt(np.diag(cov.data))[:, None] * np.random.default_rng(2).normal(size=(306, 1))
    assert "mean over the baseline" in tracked(evoked, cov).noise["offsets_removed"]


def test_gaps_are_marked_and_bridged(evoked, cov):
    data = np.hstack([evoked.data[:, 60:], still(size=50e-9, n=80, seed=1)[0].data[:, 60:]])
    data[:, 30:45] = np.nan
    data[:, 70:80] = 1e-9
    raw = mne.io.RawArray(data, evoked.info, first_samp=500, verbose="error")
    raw.set_annotations(mne.Annotations(0.07, 0.01, "BAD_jump"))
    track = tracked(raw, cov)
    assert np.flatnonzero(track.missing).tolist() == [*range(30, 45), *range(70, 80)]
    assert error_mm(track, LEFT).max() < 4


@pytest.mark.parametrize("nave", [1, 10**24])
@pytest.mark.parametrize("start", [None, 0])
def test_shallow_and_noise_free_sources_are_no_broken_channels(cov, nave, start):
    position = ORIGIN + np.array([0, 0, 0.088])
    evoked = still(position, 100e-9, n=40, nave=nave)[0].crop(start)
    evoked.nave = 1
    # So sharp a posterior leaves the fast way's 16 particles over 2 mm off in one run of about ten.
    track = tracked(evoked, cov, position, method="smc", n_particles=64)
    assert track.noise["rank"] == 306
    assert np.nanmax(np.linalg.norm(track.draws - ORIGIN, axis=-1)) <= 0.0951


def test_broken_channels_are_named(evoked, cov):
    faults = {"flat": (0, [130]), "far noisier": (100, [30, 31, 32]), "mostly NaN": (np.nan, [230])}
    for factor, channels in faults.values():
        evoked.data[channels] *= factor
    with pytest.warns(RuntimeWarning) as caught:
        track = megjax.track_dipoles(evoked, cov, SPHERE, n_dipoles=1, method="map")
    for fault, (_, channels) in faults.items():
        assert any(re.search(f"{evoked.ch_names[channels[0]]}.*{fault}", str(one.message)) for one in caught)
    assert np.median(error_mm(track, LEFT)) < 2


def test_two_channels_that_share_a_fault_are_named(evoked, cov):
    evoked.data[[30, 201]] += 3e-10 * np.random.default_rng(3).standard_normal(100)
    assert evoked.ch_names[201] in tracked(evoked, cov).warnings[0]


@pytest.mark.parametrize("factor", [1e-2, 1e30])
def test_a_covariance_in_other_units(evoked, cov, factor):
    cov["data"] *= factor
    track = tracked(evoked, cov)
    assert "does not match the baseline" in track.warnings[0]
    assert holds(track, LEFT).all()


def test_active_shielding(evoked, cov, clean):
    with evoked.info._unlock():
        evoked.info["maxshield"] = True
    given, warnings = planned(evoked, cov)
    assert "MaxFiltered" in warnings[0]
    assert_same(given, clean)


def test_a_header_and_a_covariance_of_different_rank(evoked, cov):
    sizes = np.sqrt(np.diag(cov.data))[:, None]
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((306, 200)))[0]
    cov["data"] = sizes * basis @ (sizes * basis).T
    assert "rank 306, but the noise has rank 200" in tracked(evoked, cov).warnings[0]


def test_an_unexplained_signal(evoked, cov):
    evoked.data += still(LEFT * [-1, 1, 1], 45e-9, n=40, nave=10**12)[0].data
    assert "unexplained" in " ".join(tracked(evoked, cov, within=200).warnings)


def with_shape(evoked, directions):
    points = ORIGIN + 0.09 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    fiducials = {"nasion": [0, 0.09, 0], "lpa": [-0.08, 0, 0], "rpa": [0.08, 0, 0]}
    return evoked.set_montage(mne.channels.make_dig_montage(hsp=points, coord_frame="head", **fiducials))


def test_a_head_shape_gives_a_sphere_but_a_face_does_not(evoked, cov):
    directions = np.random.default_rng(0).standard_normal((80, 3))
    head = head_model(with_shape(evoked.copy(), directions).info, None, None, False, Remarks())
    np.testing.assert_allclose(head.origin, ORIGIN, atol=1e-3)
    for inst in (evoked, with_shape(evoked.copy(), directions + np.array([0, 6, 0]))):
        with pytest.raises(InputError, match="Give the sphere's origin"):
            megjax.track_dipoles(inst, cov)


def test_a_bem_needs_a_transform_that_fits(data_dir, evoked, cov):
    bem = data_dir / "neuromag/audvis-bem-sol.fif"
    with pytest.raises(InputError, match="head-to-MRI transform"):
        megjax.track_dipoles(evoked, cov, bem)
    with pytest.raises(InputError, match="helmet"):
        megjax.track_dipoles(evoked, cov, bem, mne.Transform("head", "mri", mne.transforms.translation(0.1)))


def test_a_transform_without_a_bem_is_not_passed_over_in_silence(evoked, cov, clean):
    given, warnings = planned(evoked, cov, trans=mne.Transform("head", "mri"))
    assert "transform was not used" in warnings[0]
    assert_same(given, clean)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bem": mne.make_sphere_model((0, 0, 40), None, verbose="error")}, "unit is wrong"),
        ({"bem": mne.make_sphere_model((0, 0, -0.2), None, verbose="error")}, "outside the helmet"),
        ({"tmin": 10, "tmax": 30}, r"spans -0.06 to 0.039 s"),
        ({"tmin": np.nan}, "Give times in seconds"),
        ({"baseline": (-50, 0)}, "baseline from -50"),
        ({"baseline": True}, "baseline must be"),
        ({"cov": noise_cov(canonical_helmet("ctf151"))}, "another system"),
        ({"n_particles": 10**9}, "20000"),
        ({"n_dipoles": 50}, "1 to 8"),
        ({"rank": 500}, "3 to 306"),
    ],
)
def test_refusals(evoked, cov, options, message):
    with pytest.raises(InputError, match=message):
        megjax.track_dipoles(evoked, **({"cov": cov, "bem": SPHERE, "n_dipoles": 1} | options))


def test_a_result_too_large_for_memory_is_refused():
    raw = mne.io.RawArray(np.zeros((1, 10**6)), mne.create_info(1, 1000.0, "mag"), verbose="error")
    with pytest.raises(InputError, match=r"about 2.4 GB.*Narrow tmin"):
        megjax.track_dipoles(raw)
