"""Tables of maps, sources and people as spreadsheets save them. Electrodes' are in test_caps.py."""

import mne
import numpy as np
import pandas as pd
import pytest

from megjax.feedback.problems import InputError, Remarks
from megjax.recordings.inputs.maps import as_maps
from megjax.study.participants import groups_in_table
from megjax.tracking.options.arguments import Options
from megjax.tracking.options.named import as_sources
from tests.made_up import cap
from tests.simulated import SPHERE

INFO = cap()
MAPS = np.random.default_rng(0).normal(size=(len(INFO.ch_names), 3)).round(4)
SOURCES = "source,name,x_mm,y_mm,z_mm,radius_mm,probability\n1,Zoë,-47.5,10.25,51,4,0.99\n2,,40.5,0,60,,0.6\n"
PEOPLE = "participant_id,age,group\nsub-01,30.5,contrôle\nsub-02,41.0,patient\nsub-03,22.5,\n"
SAVED = {
    "semicolons": lambda text: text.replace(",", ";").replace(".", ",").encode("cp1252"),
    "unicode text": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "empty rows": lambda text: text.replace("\n", "\n,,,\n", 2).encode() + b",,,\n\n",
    "empty columns": lambda text: "".join(f",{line},,\n" for line in text.splitlines()).encode(),
    "title": lambda text: ("Exported on 1 May\n\n" + text).encode("utf-8-sig"),
    "capitals": lambda text: (text.partition("\n")[0].upper() + "\n" + text.partition("\n")[2]).encode(),
    "quotes": lambda text: "\r".join(
        '"' + line.replace(",", '", "') + '"' for line in text.splitlines()
    ).encode(),
    "one minus sign": lambda text: text.replace(",-", ",−", 1).encode(),
    "hint": lambda text: ("sep=;\n" + text.replace(",", ";").replace(";-", ";−")).encode(),
}


def maps_text(columns=("ic1", "ic2", "ic3")):
    return pd.DataFrame(MAPS, pd.Index(INFO.ch_names, name="channel"), columns).to_csv(lineterminator="\n")


def read_maps(path):
    return as_maps(path, INFO, False, Remarks())[0]


def read_people(path):
    return groups_in_table(path, None, ["sub-01", "sub-02", "sub-03"])


@pytest.mark.parametrize("way", SAVED)
def test_any_way_of_saving_gives_the_clean_result(tmp_path, way):
    def saved(text):
        (path := tmp_path / "table.csv").write_bytes(SAVED[way](text))
        return path

    np.testing.assert_array_equal(read_maps(saved(maps_text())), MAPS)
    assert read_people(saved(PEOPLE)) == {"sub-01": "contrôle", "sub-02": "patient"}
    first, second = as_sources(saved(SOURCES))
    assert (first.name, first.radius, second.name, second.radius) == ("Zoë", pytest.approx(0.01), None, None)
    assert first.center == pytest.approx((-0.0475, 0.01025, 0.051))


@pytest.mark.parametrize("text", [maps_text(range(3)), maps_text([1, 2, 3]), maps_text().partition("\n")[2]])
def test_maps_that_are_numbered_or_have_no_titles(tmp_path, text):
    (path := tmp_path / "maps.csv").write_text(text)
    np.testing.assert_array_equal(read_maps(path), MAPS)


def test_a_data_frame_with_empty_rows_keeps_its_names():
    frame = pd.DataFrame(np.r_[MAPS[::-1], np.full((1, 3), np.nan)], [*INFO.ch_names[::-1], np.nan])
    np.testing.assert_array_equal(read_maps(frame), MAPS)


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_maps, maps_text() + "X1,0.5,0.25\n", "Line 34 of .*3 cells"),
        (read_maps, maps_text() + "X1,0,5,0,25,0,75\n", "Line 34 of .*7 cells"),
        (read_maps, maps_text() + "X1,0.5,#REF!,1\n", "Line 34 of .*'#REF!'"),
        (read_maps, maps_text() + f"{INFO.ch_names[0]},1,2,3\n", "Line 34 of .*twice"),
        (as_sources, SOURCES + '3,a,"1,234",2,3,4,1\n', "Line 4 of .*thousands or decimals"),
        (as_sources, SOURCES + "3,a,1,,3,4,1\n", "Line 4 of .*lacks one"),
        (as_sources, SOURCES.replace("y_mm", "why"), "no header with .*'y_mm'"),
        (read_people, PEOPLE + "1,30,patient\n", "Lines 2, 5 of .*table.csv put sub-01 in the groups"),
    ],
)
def test_an_ambiguous_table_is_named_with_its_line(tmp_path, read, text, message):
    (path := tmp_path / "table.csv").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=message):
        read(path)


def test_groups_differ_by_more_than_case(tmp_path):
    (path := tmp_path / "people.tsv").write_text(
        "Person\tGroup\na\tPatient\nb\tpatient\nc\tpatient\nd\tNA\ne\tnone\n"
    )
    assert groups_in_table(path, None, [*"abcde"]) == dict.fromkeys("abc", "patient") | {"e": "none"}


def test_of_too_many_rows_the_likely_ones_are_taken(tmp_path):
    (path := tmp_path / "sources.csv").write_text(SOURCES + "3,,1,2,3,4,0.3\n" * 7, encoding="utf-8")
    with pytest.warns(RuntimeWarning, match="9 rows.*Took the 2"):
        assert len(as_sources(path)) == 2


def test_an_ica_of_compensated_data_asks_for_the_header(data_dir):
    with mne.use_log_level("error"):
        raw = mne.io.read_raw_ctf(data_dir / "ctf/somMDYO-18av.ds", preload=True).apply_gradient_compensation(
            3
        )
        ica = mne.preprocessing.ICA(3, method="infomax", max_iter=5, random_state=0).fit(raw, "mag")
    with pytest.raises(InputError, match=r"info=raw\.info"):
        as_maps(ica, None, False, Remarks())
    info = as_maps(ica, raw.info, False, Remarks())[1]
    assert Options(bem=SPHERE).sensing(info, "It", Remarks()).names == ica.ch_names
