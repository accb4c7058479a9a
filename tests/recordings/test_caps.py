"""Electrodes' names and positions as labs keep them. Each gives the clean cap, or names what is wrong."""

import json
from itertools import pairwise

import mne
import numpy as np
import pytest
from mne.io.constants import FIFF

from megjax.feedback.problems import InputError, Remarks
from megjax.files.positions import standard_montage
from megjax.recordings.head.sensing import check_sensing
from megjax.recordings.head.simulation import canonical_helmet
from megjax.recordings.inputs.sensors import electrode_positions, in_dewar
from tests.simulated import SPHERE

NAMES = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()  # noqa: SIM905
AXES = {
    "nose along x": [[0, 1, 0], [-1, 0, 0], [0, 0, 1]],
    "mirrored": np.diag([-1, 1, 1]),
    "x and y swapped": [[0, 1, 0], [1, 0, 0], [0, 0, 1]],
    "y up": [[1, 0, 0], [0, 0, 1], [0, -1, 0]],
}
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def unplaced(names=NAMES):
    return mne.create_info(list(names), 250.0, "eeg")


TEMPLATE = unplaced().set_montage(standard_montage("standard_1020"))
# A person's head: narrower than the template, and digitised with some error.
PLACES = electrode_positions(TEMPLATE) * [0.9, 0.95, 0.97] + np.random.default_rng(0).normal(
    0, 0.002, (19, 3)
)
FIDUCIALS = {"Nz": [0, 0.105, 0], "LPA": [-0.075, 0, 0], "RPA": [0.075, 0, 0]}


def placed(places, names=NAMES):
    montage = mne.channels.make_dig_montage(dict(zip(names, places, strict=True)), coord_frame="head")
    return unplaced(names).set_montage(montage)


def sensing(info=None, head=None, **options):
    return check_sensing(info or unplaced(), "It", None, head, None, Remarks(), **options)


def table(places=PLACES, names=NAMES, row="{name}\t{x}\t{y}\t{z}", header="name\tx\ty\tz"):
    rows = [row.format(name=name, x=x, y=y, z=z) for name, (x, y, z) in zip(names, places, strict=True)]
    return "\n".join([header, *rows]) + "\n"


def read(path, text, encoding="utf-8"):
    path.write_text(text, encoding=encoding)
    return electrode_positions(sensing(montage=str(path)).info)


@pytest.mark.parametrize(
    ("name", "text", "encoding"),
    [
        ("a.tsv", table() + "VEOG\tn/a\tn/a\tn/a\n\n", "utf-8"),
        ("A.TSV", "Cap of Zoë\n\n" + table(1e3 * PLACES), "cp1252"),
        ("a.txt", table(row="{z}\t5\t{name}\t{x}\t{y}", header="Z (m)\tkOhm\tLabel\tX (m)\tY (m)"), "utf-16"),
        ("a.csv", table(100 * PLACES).replace("\t", ";").replace(".", ","), "utf-8-sig"),
        ("a.csv", table(row='"{name}",{x},{y},{z},', header="electrode,x,y,z,"), "utf-8"),
        ("a.sfp", table(100 * PLACES, row="{name}  {x} {y}\t{z}", header=""), "utf-8"),
        ("a.xyz", table(row="1 {x} {y} {z} {name}", header=""), "utf-8"),
    ],
    ids=range(7),
)
def test_a_table_as_people_save_it(tmp_path, name, text, encoding):
    np.testing.assert_allclose(read(tmp_path / name, text, encoding), PLACES, atol=1e-7)


@pytest.mark.parametrize("line", ["Oz\t0.01\t\t0.02", "Cz\t0.01\t0.01\t0.1", "Oz\t1.234,5\t1\t2"])
def test_an_ambiguous_line_is_named(tmp_path, line):
    with pytest.raises(InputError, match="Line 21 of"):
        read(tmp_path / "a.tsv", table() + line)


def test_a_digitised_head_keeps_its_size_in_any_frame(tmp_path):
    moved = mne.transforms.translation(0.02, 0.3, -0.1) @ mne.transforms.rotation(0.5, 1, 2)
    points = np.vstack([*FIDUCIALS.values(), PLACES])

    def elc(points):
        rows = table(1e3 * points, [*FIDUCIALS, *NAMES], "{x} {y} {z}", "UnitPosition mm\nPositions")
        return rows + "\n".join(["Labels", *FIDUCIALS, *NAMES]) + "\n"

    path = tmp_path / "a.elc"
    np.testing.assert_allclose(read(path, elc(mne.transforms.apply_trans(moved, points))), PLACES, atol=1e-6)
    path.write_text(elc(points))
    with pytest.warns(RuntimeWarning, match="head_size=None"):
        sensing(unplaced().set_montage(mne.channels.read_custom_montage(path)))


@pytest.mark.parametrize("axes", AXES)
def test_other_axes_are_undone_or_refused(tmp_path, axes):
    turned = PLACES @ np.transpose(AXES[axes])
    with pytest.warns(RuntimeWarning, match="in other axes"):
        np.testing.assert_allclose(read(tmp_path / "a.tsv", table(turned)), PLACES, atol=1e-7)
    info = placed(turned)
    with pytest.warns(RuntimeWarning, match="in other axes"):
        np.testing.assert_allclose(electrode_positions(sensing(info).info), PLACES, atol=1e-7)
    np.testing.assert_allclose(electrode_positions(info), turned)
    with pytest.raises(InputError, match="in other axes"):
        sensing(info, SPHERE)


def test_a_digitisers_own_frame_without_fiducials(tmp_path):
    moved = mne.transforms.translation(0.02, 0.3, -0.1) @ mne.transforms.rotation(0.7, 0.7, 0.7)
    with pytest.warns(RuntimeWarning, match="other axes.*origin"):
        found = read(tmp_path / "a.tsv", table(mne.transforms.apply_trans(moved, PLACES)))
    np.testing.assert_allclose(found, PLACES, atol=0.005)


def test_numbered_electrodes_in_other_axes():
    net = mne.channels.make_standard_montage("GSN-HydroCel-128")
    places = electrode_positions(unplaced(net.ch_names).set_montage(net))
    turned = places @ np.transpose(AXES["nose along x"])
    with pytest.warns(RuntimeWarning, match="in other axes"):
        found = sensing(placed(turned, net.ch_names))
    np.testing.assert_allclose(electrode_positions(found.info), places, atol=1e-7)
    with pytest.warns(RuntimeWarning, match="as if the nose were along x"):
        sensing(placed(turned, [f"S{k}" for k in range(128)]))


@pytest.mark.parametrize("name", ["biosemi32", "biosemi256", "easycap-M1", "easycap-M10", "EGI_256", "mgh70"])
def test_standard_caps_pass_in_silence(name):
    montage = standard_montage(name)
    assert sensing(unplaced(montage.ch_names).set_montage(montage)).names == montage.ch_names


def test_rows_out_of_order():
    swapped = PLACES.copy()
    swapped[[8, 10]] = PLACES[[10, 8]]
    with pytest.warns(RuntimeWarning, match="Left out C3, C4, whose positions"):
        assert set(NAMES) - set(sensing(placed(swapped)).names) == {"C3", "C4"}
    with pytest.raises(InputError, match="not where their names say"):
        sensing(placed(np.random.default_rng(0).permutation(PLACES)))


@pytest.mark.parametrize(("system", "unit"), [("EEGLAB", "mm"), ("CTF", "cm")])
def test_axes_and_unit_from_a_bids_sidecar(tmp_path, system, unit):
    sidecar = {"EEGCoordinateSystem": system, "EEGCoordinateUnits": unit}
    (tmp_path / "sub-1_coordsystem.json").write_text(json.dumps(sidecar))
    stored = {"mm": 1e3, "cm": 1e2}[unit] * PLACES @ np.transpose(AXES["nose along x"])
    np.testing.assert_allclose(read(tmp_path / "sub-1_electrodes.tsv", table(stored)), PLACES, atol=1e-7)


@pytest.mark.parametrize(
    "pattern", ["EEG {}-CPz", "{}-A1A2", "EEG {}-Ref", "{}:M1", "POL {}", "1-{}", "{}_avg"]
)
@pytest.mark.parametrize("montage", ["standard_1020", "colin27_1020"])
def test_names_as_recorders_write_them(pattern, montage):
    old = {"T7": "T3", "T8": "T4", "P7": "T5", "P8": "T6"}
    found = sensing(unplaced(pattern.format(old.get(name, name)) for name in NAMES), montage=montage)
    np.testing.assert_allclose(electrode_positions(found.info), electrode_positions(TEMPLATE), atol=1e-7)


def test_channels_without_the_common_reference():
    chain = [f"{first}-{second}" for first, second in pairwise(NAMES)]
    ears = [f"{name}-{'A2' if name[-1] in '248' else 'A1'}" for name in NAMES]
    for info, montage in [(unplaced(chain), "standard_1020"), (placed(PLACES, ears), None)]:
        with pytest.raises(InputError, match=r"bipolar.*one common reference"):
            sensing(info, montage=montage)
    with pytest.warns(RuntimeWarning, match="Left out F9-F10: by their names"):
        assert sensing(unplaced([*NAMES, "F9-F10"]), montage="standard_1020").names == NAMES
    names = [f"{name}-CPz" for name in NAMES]
    with pytest.warns(RuntimeWarning, match="Left out X1-CPz, which have no position"):
        assert sensing(unplaced([*names, "X1-CPz"]), montage="standard_1020").names == names


@pytest.mark.parametrize(
    ("coil", "is_helmet"),
    [("KRISS_GRAD", True), ("COMPUMEDICS_ADULT_GRAD", True), ("QUSPIN_ZFOPM_MAG2", False)],
)
def test_which_coils_are_behind_a_helmets_wall(coil, is_helmet):
    info = canonical_helmet()
    for channel in info["chs"]:
        channel["coil_type"] = FIFF[f"FIFFV_COIL_{coil}"]
    assert in_dewar(info) == is_helmet
