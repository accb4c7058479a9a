"""Head models, the region searched and the table, against MNE's forward model. No test runs the tracker."""

import jax
import mne
import numpy as np
import pytest
from mne.io.constants import FIFF

from megjax import files
from megjax.feedback.problems import InputError, Remarks
from megjax.forward.ball import even_directions
from megjax.forward.table import interpolate
from megjax.recordings.head.lead_field import tabulate
from megjax.recordings.head.sensing import check_sensing
from megjax.recordings.head.simulation import canonical_helmet, mne_lead_field
from megjax.recordings.inputs import channels
from megjax.recordings.inputs.sensors import coil_positions, electrode_positions
from tests.electrodes import LAYERS, SAME_FRAME, SCALP, bem, bem_surfaces, cap
from tests.simulated import ORIGIN, SPHERE

OVAL = (0.9, 1.1, 1.0)
look_up = jax.jit(jax.vmap(lambda table, point: interpolate(table, 1e3 * point)[0], (None, 0)))


def sensing(info, head=None, trans=None, remarks=None, **options):
    return check_sensing(info, "It", None, head, trans, remarks or Remarks(quiet=True), **options)


def points_in(head, least_depth=0.0):
    points = head.origin + np.random.default_rng(0).uniform(-0.1, 0.1, (1000, 3))
    return points[head.depth(points) > least_depth]


def errors(found, exact):
    """Relative, at each point, whatever the reference."""
    found, exact = (values - values.mean(axis=-1, keepdims=True) for values in (np.asarray(found), exact))
    return np.linalg.norm(found - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))


def some_coils_and_the_cap(**options):
    return mne.pick_info(cap(True, **options), [*range(0, 306, 17), *range(306, 370)])


@pytest.mark.parametrize(
    ("ch_type", "n"), [(None, 306), ("meg", 306), ("mag", 102), ("grad", 204), ("eeg", 64), ("all", 370)]
)
def test_the_channels_of_each_type(ch_type, n):
    found = sensing(cap(True), SPHERE, ch_type=ch_type)
    assert len(found.names) == n
    assert ("eeg" in found.info.get_channel_types()) == (ch_type in ("eeg", "all"))
    assert ("mag" in found.info.get_channel_types()) == (ch_type != "eeg")


@pytest.mark.parametrize("head", ["sphere", SPHERE, LAYERS], ids=["fitted", "origin", "layers"])
def test_every_way_to_ask_for_a_sphere_gives_mnes_potentials_up_to_the_brains_surface(head):
    found = sensing(cap(), head)
    outermost = ORIGIN + 0.899 * SCALP * even_directions(100)[:50]
    assert (found.head.depth(outermost) > 0).all()
    points = np.vstack([points_in(found.head), outermost])
    table = tabulate(found.info, found.head).table
    error = errors(look_up(table, points), mne_lead_field(cap(), LAYERS, points, eeg=True))
    assert np.median(error) < 0.001
    assert np.quantile(error, 0.95) < 0.01
    assert error.max() < 0.05  # at the brain's surface, right under an electrode


def test_coils_and_electrodes_share_one_table_in_any_order():
    info = some_coils_and_the_cap()
    shuffled = mne.pick_info(info, np.random.default_rng(0).permutation(info["nchan"]))
    found = sensing(shuffled, LAYERS, ch_type="all")
    lead, points = tabulate(found.info, found.head), points_in(found.head, 0.005)
    own = np.asarray(look_up(lead.table, points))[..., [lead.names.index(name) for name in info.ch_names]]
    exact = mne_lead_field(info, LAYERS, points, eeg=True)
    for part in (np.s_[..., :-64], np.s_[..., -64:]):
        assert errors(own[part], exact[part]).max() < 0.02
    assert lead.skull_slopes.shape == (lead.coarse().sum(), 3, info["nchan"])
    assert not lead.skull_slopes[..., :-64].any()
    assert not lead.uniform[:, -64:].any()
    better = mne.make_sphere_model(ORIGIN, SCALP, sigmas=(0.33, 1, 0.004 * 1.2, 0.33), verbose="error")
    nodes = 1e-3 * lead.grid[lead.coarse()][::40]
    electrodes = mne.pick_info(found.info, mne.pick_types(found.info, eeg=True))
    above, below = (mne_lead_field(electrodes, sphere, nodes, eeg=True) for sphere in (better, LAYERS))
    assert np.median(errors(lead.skull_slopes[::40, :, -64:], (above - below) / np.log(1.2))) < 0.06


def test_a_bem_of_three_layers_and_its_skulls_slope():
    info = some_coils_and_the_cap(squash=OVAL)
    trans = mne.Transform("head", "mri", mne.transforms.rotation(z=np.pi))  # the oval is its own image
    found = sensing(info, bem(squash=OVAL), trans, ch_type="all")
    lead, points = tabulate(found.info, found.head), points_in(found.head, 0.008)
    own, exact = look_up(lead.table, points), mne_lead_field(info, bem(squash=OVAL), points, trans, eeg=True)
    for part in (np.s_[..., :-64], np.s_[..., -64:]):
        assert np.quantile(errors(own[part], exact[part]), 0.9) < 0.01
    nodes = 1e-3 * lead.grid[lead.coarse()]
    deep = np.flatnonzero(found.head.depth(nodes) > 0.008)[::20]
    above, below = (
        mne_lead_field(cap(squash=OVAL), head, nodes[deep], trans, eeg=True)
        for head in (bem(squash=OVAL, skull=0.006 * 1.2), bem(squash=OVAL))
    )
    assert np.median(errors(lead.skull_slopes[deep][..., -64:], (above - below) / np.log(1.2))) < 0.25


def test_a_uniform_field_is_read_by_magnetometers_alone():
    found = sensing(canonical_helmet(), SPHERE)
    lead, is_mag = tabulate(found.info, found.head), np.array(found.info.get_channel_types()) == "mag"
    axes = [channel["loc"][9:] for channel in found.info["chs"]]
    axes = mne.transforms.apply_trans(found.info["dev_head_t"], axes, move=False)
    np.testing.assert_allclose(lead.uniform, axes.T * is_mag, atol=1e-3)
    assert lead.skull_slopes is None


def test_a_bem_under_compensated_ctf_sensors(data_dir):
    info = mne.io.read_raw_ctf(data_dir / "ctf/somMDYO-18av.ds", verbose="error").info
    info = mne.pick_info(
        info, [*channels.coils(info)[::10], *mne.pick_types(info, ref_meg=True)], verbose="error"
    )
    found = sensing(info, bem(1, squash=OVAL), SAME_FRAME)
    lead, points = tabulate(found.info, found.head), points_in(found.head, 0.01)
    exact = mne_lead_field(found.info, bem(1, squash=OVAL), points, SAME_FRAME)
    assert found.info.compensation_grade == 3
    assert np.median(errors(look_up(lead.table, points), exact)) < 0.001


def test_a_table_is_computed_again_just_when_it_would_differ():
    first, again = (
        tabulate(found.info, found.head) for found in (sensing(cap(), LAYERS), sensing(cap(), LAYERS))
    )
    assert again.table.values is first.table.values
    assert again.depth is first.depth
    renamed = cap()
    mne.rename_channels(renamed, str.lower)
    assert tabulate(renamed, sensing(renamed, LAYERS).head).names == renamed.ch_names
    swapped = mne.pick_info(cap(), [1, 0, *range(2, 64)])
    other = tabulate(swapped, sensing(swapped, LAYERS).head)
    np.testing.assert_allclose(other.table.values[..., 0], first.table.values[..., 1], rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("kind", ["sphere", "fsaverage"])
def test_a_stray_electrode_moves_no_head_and_is_named(kind):
    info, remarks = cap(), Remarks()
    mne.rename_channels(info, "S{}".format)  # a standard name would give it away first
    info["chs"][5]["loc"][:3] += [0.05, 0.3, 0.1]
    with pytest.warns(RuntimeWarning, match=f"electrodes {info.ch_names[5]} are over"):
        head = sensing(info, kind, remarks=remarks).head
    np.testing.assert_allclose(
        head.origin, ORIGIN if head.is_sphere else sensing(cap()).head.origin, atol=1e-6
    )


@pytest.mark.parametrize("spelling", [str, str.upper, "EEG {}-REF".format, "{:.<4}".format])
def test_a_montage_by_name(spelling):
    names = cap().ch_names
    named = mne.create_info(names, 100.0, "eeg").set_montage("biosemi64")
    info = mne.create_info([*map(spelling, names), "HEOG"], 100.0, "eeg")
    with pytest.warns(RuntimeWarning, match="Left out HEOG"):
        found = sensing(info, montage="BioSemi64", remarks=Remarks())
    np.testing.assert_allclose(electrode_positions(found.info), electrode_positions(named))
    assert np.isnan(electrode_positions(info)).all()


def test_a_montage_replaces_old_places_and_leaves_the_head_shape(data_dir):
    info = mne.io.read_info(data_dir / "neuromag/left_auditory-ave.fif", verbose="error")
    found = sensing(info, ch_type="all", montage="mgh60")
    template = mne.create_info([f"EEG{k:03}" for k in range(1, 61)], 100.0, "eeg").set_montage("mgh60")
    np.testing.assert_allclose(electrode_positions(found.info), electrode_positions(template))
    np.testing.assert_array_equal(found.head.origin, sensing(info).head.origin)


def test_an_origin_far_from_the_electrodes_centre_is_warned_of():
    with pytest.warns(RuntimeWarning, match="far from the electrodes' centre"):
        sensing(cap(), mne.make_sphere_model((0, 0, 0.01), None, verbose="error"), remarks=Remarks())


def changed(info, **fields):
    for channel in info["chs"]:
        channel.update({name: change(channel[name]) for name, change in fields.items()})
    return info


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (lambda: [changed(cap(), loc=lambda loc: loc * np.nan)], {}, "no positions.*--montage"),
        (lambda: [changed(cap(), loc=lambda loc: loc * 0)], {}, "no positions.*--montage"),
        (lambda: [changed(cap(), loc=lambda loc: loc * 1e3)], {}, "unit is wrong"),
        (lambda: [changed(cap(), coil_type=lambda _: FIFF.FIFFV_COIL_EEG_BIPOLAR)], {}, "bipolar"),
        (lambda: [mne.pick_info(cap(), range(10)), "sphere"], {}, "Give the sphere's origin"),
        (
            lambda: [cap(), mne.make_sphere_model(ORIGIN, 0.06, verbose="error")],
            {},
            "not on the head model's",
        ),
        (lambda: [cap(), bem(1), SAME_FRAME], {}, "one layer.*three layers"),
        (lambda: [cap(), SPHERE], {"device_frame": True}, "head frame"),
        (lambda: [canonical_helmet(), bem_surfaces()[:1], SAME_FRAME], {}, "not a BEM's"),
        (
            lambda: [cap(), SPHERE, mne.Transform("head", "mri", mne.transforms.translation(z=40))],
            {},
            "in mm",
        ),
    ],
)
def test_refusals(arguments, options, message):
    with pytest.raises(InputError, match=message):
        sensing(*arguments(), **options)


@pytest.mark.parametrize("height", [-0.001, 0.001])
def test_a_scalp_that_reaches_past_a_sensor(height):
    info = canonical_helmet()
    vertex = bem(squash=OVAL)["surfs"][0]["rr"][20]
    place = vertex + height * (vertex - ORIGIN) / np.linalg.norm(vertex - ORIGIN)
    info["chs"][0]["loc"][:3] = mne.transforms.apply_trans(np.linalg.inv(info["dev_head_t"]["trans"]), place)
    if height > 0:
        assert sensing(info, bem(squash=OVAL), SAME_FRAME).head.bem is not None
    else:
        with pytest.raises(InputError, match=r"scalp reaches past 1 .*one layer or a sphere"):
            sensing(info, bem(squash=OVAL), SAME_FRAME)


def test_a_file_of_surfaces_is_solved(tmp_path):
    mne.write_bem_surfaces(tmp_path / "x-bem.fif", bem_surfaces(1), verbose="error")
    np.testing.assert_allclose(
        files.as_conductor(tmp_path / "x-bem.fif")["solution"], bem(1)["solution"], atol=1e-5
    )


def test_transforms_mean_what_they_do_to_mne(tmp_path):
    text = tmp_path / "head-trans.txt"
    np.savetxt(text, mne.transforms.translation(0.01, 0.02, -0.03) @ mne.transforms.rotation(0.1, 0.2, 0.3))
    source = mne.setup_volume_source_space(pos={"rr": [[0, 0, 0.03]], "nn": [[0, 0, 1.0]]}, verbose="error")
    for trans in ("fsaverage", text):
        forward = mne.make_forward_solution(cap(), trans, source, LAYERS, meg=False, verbose="error")
        np.testing.assert_allclose(
            files.as_mri_to_head(trans)["trans"], forward["mri_head_t"]["trans"], atol=1e-7
        )


def test_the_region_follows_each_sensor_on_a_long_scalp():
    directions = even_directions(120)[:80]
    info = mne.create_info(len(directions), 1000.0, "mag")
    info["dev_head_t"] = mne.Transform("meg", "head", mne.transforms.translation(*ORIGIN))
    for channel, direction in zip(info["chs"], directions, strict=True):
        channel["loc"][:] = np.r_[
            direction * [0.082, 0.112, 0.095], np.linalg.svd(direction[None])[2][::-1].ravel()
        ]
        channel["coil_type"] = FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2
    head, offsets = sensing(info, SPHERE).head, coil_positions(info) - ORIGIN
    inward = offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    assert (head.depth(ORIGIN + offsets - 0.012 * inward) > 0).all()
    assert (head.depth(ORIGIN + offsets - 0.009 * inward) < 0).all()
    assert (head.depth(ORIGIN + offsets + 0.015 * inward) < 0).all()


def test_under_a_helmet_the_region_keeps_off_the_sensors_and_the_neck():
    info = canonical_helmet()
    head = sensing(info, SPHERE).head
    points = np.vstack([points_in(head), head.surface])
    assert np.linalg.norm(points[:, None] - coil_positions(info), axis=-1).min() > 0.018
    assert head.depth(ORIGIN + np.array([[0, 0, -0.08], [0, 0.05, -0.065]])).max() < 0
    assert head.depth(ORIGIN + 0.08 * even_directions(200)[:130]).min() > 0


def test_the_region_follows_a_head_shape():
    scalp = even_directions(300)[:200] * [0.072, 0.095, 0.08]
    fiducials = {"nasion": [0, 0.09, 0], "lpa": [-0.07, 0, 0], "rpa": [0.07, 0, 0]}
    montage = mne.channels.make_dig_montage(hsp=ORIGIN + scalp, coord_frame="head", **fiducials)
    for given in (None, SPHERE):
        head = sensing(canonical_helmet().set_montage(montage), given).head
        assert head.depth(ORIGIN + 0.88 * scalp).min() > 0
        assert head.depth(ORIGIN + 1.08 * scalp).max() < 0


@pytest.mark.parametrize("head", [None, SPHERE])
def test_a_persons_brain_is_inside_the_region(data_dir, head):
    info = mne.io.read_info(data_dir / "neuromag/left_auditory-ave.fif", verbose="error")
    skull = sensing(
        info, data_dir / "neuromag/audvis-bem-sol.fif", data_dir / "neuromag/audvis-trans.fif"
    ).head
    assert sensing(info, head).head.depth(skull.surface - 0.003 * skull.boundary.normals).min() > 0
