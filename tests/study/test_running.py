"""Whole studies from files, with a stand-in for the tracker."""

import json
import shutil
import sys
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote

import mne
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from typer.testing import CliRunner

import megjax
from megjax.cli.main import app
from megjax.study import fitting
from megjax.study.call import track_study
from megjax.study.folder import TABLES
from megjax.study.tables import MNI
from tests.study import stand_in
from tests.study.stand_in import LEFT_MNI, write_people


def command(*arguments):
    return CliRunner().invoke(app, ["study", *map(str, arguments)], catch_exceptions=False)


def tables(out):
    return {name: (out / f"{name}.csv").read_text() for name in TABLES}


def test_a_second_run_fits_only_what_is_new_changed_or_damaged(tmp_path, calls):
    files, out = write_people(tmp_path, "abcd"), tmp_path / "out"
    (row,) = track_study(files[:3], out).group.itertuples()
    assert (len(calls), row.n_people) == (6, 3)
    assert (row.mni_x_mm, row.mni_y_mm, row.mni_z_mm) == pytest.approx(LEFT_MNI, abs=5)
    before = tables(out)
    files[0].touch()
    track_study(files[2::-1], out)
    assert (len(calls), len(stand_in.MODELS), tables(out)) == (6, 3, before)

    stand_in.average(nam=77).save(files[0], overwrite=True)
    (out / "people/b/b_desc-A_findings.npz").write_bytes(b"PK")
    people = track_study(files, out).people
    assert len(calls) == 6 + 1 + 1 + 2
    assert people["amplitude_nAm"][0] == pytest.approx(77, rel=0.01)
    track_study(files[:1], out, tmax=0.05)
    assert len(calls) == 11


def test_an_interruption_loses_no_finished_fit(tmp_path, calls, monkeypatch):
    def interrupted(inst, options):
        if len(calls) == 3:
            raise KeyboardInterrupt
        return stand_in.fit(inst, options)

    files = write_people(tmp_path, "abc")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(fitting, "track_one", interrupted)
        track_study(files, tmp_path / "out")
    assert len(track_study(files, tmp_path / "out").fits) == len(calls) == 6


def test_a_broken_file_is_named_and_is_not_someone_who_lacks_the_source(tmp_path, calls):
    files = write_people(tmp_path, "abcd")
    files[1].write_bytes(files[1].read_bytes()[:2000])
    with pytest.warns(RuntimeWarning, match="b is left out.*b-ave.fif"):
        study = track_study(files, tmp_path / "out")
    assert study.group[["n_people", "n_fitted"]].to_numpy().tolist() == [[3, 3]]
    assert "b-ave.fif" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    with pytest.raises(megjax.InputError, match=r"Nobody could be fitted.*no condition 'C'"):
        track_study(files[:1], tmp_path / "out", conditions="C", verbose="error")


def test_names_stay_text_and_links_lead_to_the_reports(tmp_path, calls):
    class Page(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.append((tag, dict(attributes)))

    names, out, tags = ["007", "=1+1", "<i>é #1"], tmp_path / "out", []
    study = track_study(write_people(tmp_path, names, ["../<script>", "$\\x$"]), out, groups={"<u>": "*"})
    Page().feed((out / "report.html").read_text(encoding="utf-8"))
    links = {unquote(found["href"]) for tag, found in tags if tag == "a" and found["href"][0] != "#"}
    assert not {"i", "u", "script"} & {tag for tag, _ in tags}
    assert len(links) == 6
    assert all((out / link).is_file() and ".." not in link for link in links)
    assert set(study.people["person"]) == set(names)
    assert set(megjax.read_study(out).measures["person"]) == set(names)
    assert "<u>" not in study._repr_html_()
    assert set(pd.read_csv(out / "people.csv")["person"]) == {"007", "'=1+1", "<i>é #1"}


def test_the_command_passes_on_the_options_of_track_and_repeats_them(tmp_path, calls):
    files, out = write_people(tmp_path, "abc"), tmp_path / "out"
    for name in ("a-cov.fif", "b_cov.fif", "a.trans", "b.trans", "c.trans"):
        (tmp_path / name).write_text(name)
    flags = (
        "--condition B --tmax 0.07 --particles 32 --still --no-others --origin-mm 0 0 40 --bad Cz --group x=*"
    )
    source, trans = "A1; at=-47,10,51; mirrored", tmp_path / "{person}.trans"
    result = command(*files, "--out", out, "--source", source, "--trans", trans, *flags.split())
    assert "1 shared source in 3 people" in result.output
    options = calls[1][1]
    assert (options.cov.name, options.trans.name, calls[2][1].cov) == ("b_cov.fif", "b.trans", None)
    assert (options.tmax, options.n_particles, options.others, options.bads) == (0.07, 32, False, ("Cz",))
    assert options.sources[0].center == pytest.approx((-0.047, 0.01, 0.051))
    assert options.bem["r0"] == pytest.approx([0, 0, 0.04])
    before = tables(out)
    assert command("--options", out / "study.json", "--out", out).exit_code == 0
    assert (len(calls), tables(out)) == (3, before)
    command("--options", out / "study.json", "--out", out, "--misfit", 0.1)
    assert (len(calls), calls[-1][1].priors) == (6, megjax.Priors(misfit=0.1, motion="still"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t_max": 1}, "no option t_max"),
        ({"n_dipoles": 99}, "n_dipoles"),
        ({"method": "best"}, "method must be"),
        ({"cov": "absent-cov.fif"}, "no absent-cov.fif"),
        ({"groups": {"x": "z*"}}, "matches nobody"),
        ({"groups": {"x": "*", "y": "a"}}, "is in the groups x, y"),
        ({"subjects_dir": "."}, "whose MRI"),
        ({"epoch": (1, 0)}, "the earlier first"),
        ({"windows": {"N1": (20, 40)}}, "Give it in s, as 0.02 to 0.04"),
        ({"windows": {"N1": (0.02, 0.06)}, "tmax": 0.05}, "widen tmin and tmax"),
        ({"windows": {"N1": (0.04, 0.02)}}, "the earlier first"),
        ({"contrasts": [("A", "C")]}, "names 'C', which is not in the study. The conditions are A, B"),
        ({"contrasts": [("A", "x")], "groups": {"x": "*"}}, "two conditions, two groups, or both"),
        ({"contrasts": ["A"]}, "2 to 4 different names"),
        ({"measures": "height"}, "some of presence"),
        ({"figures": "gif"}, "'pdf' or 'svg'"),
        ({"scheduler": "tcp://127.0.0.1:1"}, r"pip install .*\[dask\]"),
    ],
)
def test_a_mistake_is_refused_before_any_fit(tmp_path, calls, monkeypatch, options, message):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises((megjax.InputError, FileNotFoundError), match=message):
        track_study(write_people(tmp_path, "a"), tmp_path / "out", **options)
    assert not calls


def test_a_planned_study_from_the_command_opens_again_with_its_figures_and_methods(tmp_path, calls):
    files, out = write_people(tmp_path, "abcdef"), tmp_path / "out"
    flags = "--window N1=0.02,0.04 --contrast A,B --contrast A,B,x,y --measure amplitude --figures svg"
    command(*files, "--out", out, "--group", "x=[abc]", "--group", "y=[def]", *flags.split())
    study = megjax.read_study(out)
    assert study.tests[["between", "window", "significant"]].to_numpy().tolist() == [
        ["conditions", "N1", True],
        ["interaction", "N1", False],
    ]
    again = track_study(None, out, options=out / "study.json")
    for name in TABLES:
        pd.testing.assert_frame_equal(
            *(getattr(one, name) for one in (study, again)),
            check_dtype=False,
            check_categorical=False,
            rtol=1e-4,
        )
    assert "Moment (nAm)" in (out / "waveforms.svg").read_text(encoding="utf-8")
    assert study.methods() == again.methods()
    for words in ("6 people (3 x and 3 y)", "N1 (20 to 40 ms)", "B against A", "for all 2 tests"):
        assert words in study.methods()
    assert study.plot("waveforms", axes=(figure := Figure()).subplots()) is figure
    CliRunner().invoke(app, ["figures", str(out), "--out", str(tmp_path / "drawn")], catch_exceptions=False)
    assert {path.name for path in (tmp_path / "drawn").iterdir()} == {
        "brain.pdf",
        "waveforms.pdf",
        "cortex.pdf",
        "slices.html",
    }


def test_someone_whose_source_model_fails_is_named_and_is_no_zero(tmp_path, calls, monkeypatch):
    def failing(*arguments):
        if not stand_in.MODELS:
            stand_in.MODELS.append(None)
            raise megjax.InputError("It broke.")
        return stand_in.model(*arguments)

    monkeypatch.setattr(fitting, "fit_model", failing)
    with pytest.warns(RuntimeWarning, match="a has no waveforms.*It broke"):
        study = track_study(write_people(tmp_path, "abcd"), tmp_path / "out", measures="amplitude")
    assert study.measures["mean_nAm"].isna().tolist() == [True] * 2 + [False] * 6
    assert study.tests["n_first"].tolist() == [3]


def test_the_first_releases_study_opens_and_goes_on_with_its_fits(tmp_path, calls):
    """The archive has three people's files, and what commit 4258284 made of them with this stand-in."""
    shutil.unpack_archive(Path(__file__).with_name("study-4258284.tar.xz"), tmp_path, filter="data")
    old = megjax.read_study(tmp_path / "out")
    assert (len(old.group), len(old.people), len(old.tests)) == (1, 6, 5)
    assert "3 people" in old.methods() and "<img" in old._repr_html_()
    assert len(old.plot("waveforms").axes[0].lines) == 3
    files = [*sorted(tmp_path.glob("*-ave.fif")), *write_people(tmp_path, "d")]
    with pytest.warns(RuntimeWarning, match="fits of a, b, c are kept from an earlier megjax"):
        study = track_study(files, tmp_path / "out", options=tmp_path / "out/study.json")
    assert (len(calls), len(study.measures)) == (2, 8)


def test_another_result_is_not_replaced(tmp_path, calls):
    (tmp_path / "report.html").write_text("Mine")
    with pytest.raises(FileExistsError, match=r"report\.html exists"):
        track_study(write_people(tmp_path, "a"), tmp_path)
    assert (tmp_path / "report.html").read_text() == "Mine"


def test_a_bids_root_is_cut_at_its_events_and_gives_a_derivative(tmp_path, calls):
    mne_bids = pytest.importorskip("mne_bids")
    root, out = tmp_path / "bids", tmp_path / "bids/derivatives/megjax"
    for subject, run in np.ndindex(3, 2):
        folder, stem = root / f"sub-0{subject}/eeg", f"sub-0{subject}_task-tones_run-{run}"
        folder.mkdir(parents=True, exist_ok=True)
        evoked = stand_in.average()
        raw = mne.io.RawArray(np.tile(evoked.data, 40), evoked.info, verbose="error")
        raw.save(folder / f"{stem}_eeg.fif", verbose="error")
        (folder / f"{stem}_events.tsv").write_text(
            "onset\tduration\ttrial_type\n1\t0\ttone/low\n2\t0\ttone/high\n2\t0\tpress\n3\t0\ttone/low\n"
        )
    (root / "participants.tsv").write_text("participant_id\tgroup\nsub-00\t01\nsub-01\tx\nsub-02\tX\n")
    (root / "dataset_description.json").write_text("{}")
    with pytest.raises(FileExistsError, match="another data set"):
        track_study(root, root)
    study = track_study(root, out, conditions=["tone", "low"])
    assert [sum(map(len, runs)) for runs, _ in calls] == [6, 4] * 3
    assert study.fits["group"].tolist() == ["01"] * 2 + ["x"] * 4
    assert study.group[list(MNI)].to_numpy()[0] == pytest.approx(LEFT_MNI, abs=1)
    assert json.loads((out / "dataset_description.json").read_text())["DatasetType"] == "derivative"
    path = mne_bids.get_bids_path_from_fname(out / study.fits["report"][0], check=False)
    assert (path.subject, path.task, path.description, path.datatype) == ("00", "tones", "tone", "eeg")
    (folder / f"{stem}_events.tsv").write_text("onset\tduration\ttrial_type\n1\t0\ttone/low\n")
    track_study(root, out, conditions=["tone", "low"])
    assert [sum(map(len, runs)) for runs, _ in calls[6:]] == [4, 3]


def test_the_pipelines_derivatives_give_each_persons_own_files(tmp_path, calls):
    root = tmp_path / "derivatives/mne-bids-pipeline"
    bem = tmp_path / "derivatives/freesurfer/subjects/sub-01/bem/sub-01-5120-bem-sol.fif"
    others = [bem, bem.parents[1] / "mri/T1.mgz"]
    for subject in ("01", "02", "average"):
        (folder := root / f"sub-{subject}/ses-a/meg").mkdir(parents=True)
        stem = f"{folder}/sub-{subject}_ses-a_task-"
        for task in ("tones", "faces"):
            stand_in.average().save(f"{stem}{task}_ave.fif")
        endings = "noise_proc-clean_cov", "tones_proc-clean_cov", "faces_cov", "tones_trans", "tones_fwd"
        others += [Path(f"{stem}{ending}.fif") for ending in endings]
    for file in others:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.touch()
    with pytest.raises(megjax.InputError, match="several tasks: faces, tones"):
        track_study(root, tmp_path / "out")
    track_study(root, tmp_path / "out", task="tones")
    (_, first), (_, second) = calls
    assert first.cov.name == "sub-01_ses-a_task-tones_proc-clean_cov.fif"
    assert first.trans.name == "sub-01_ses-a_task-tones_trans.fif"
    assert (first.bem, first.subject, first.forward) == (bem, "sub-01", None)
    assert (second.bem, second.subject, second.forward.name) == (
        None,
        None,
        "sub-02_ses-a_task-tones_fwd.fif",
    )


def test_the_layout_that_the_pipeline_writes_today(tmp_path, calls):
    """Of mne-bids-pipeline 1.10: averages of artefacts, contrasts, split epochs, and models with no task."""
    root = tmp_path / "derivatives/mne-bids-pipeline"
    stems = [f"{root}/sub-0{index}/eeg/sub-0{index}" for index in range(3)]
    for index, stem in enumerate(stems):
        Path(stem).parent.mkdir(parents=True)
        average, kinds = stand_in.average(), {"tone/low": 1, "tone/high": 2, "face": 3}
        events = np.c_[np.arange(5), np.zeros(5, int), [1, 2, 3, 3, 1 + index % 2]]
        epochs = mne.EpochsArray([average.data] * 5, average.info, events, average.tmin, kinds)
        epochs.save(f"{stem}_task-a_proc-clean{'_split-01' * (index == 2)}_epo.fif")
        average.save(f"{stem}_task-a_proc-ica+eog_ave.fif")
        means = [epochs[name].average() for name in ("tone", "face")]
        if index < 2:
            weights = [1, -1], [-1, 1], [0.5, -0.5], [1, 1], "equal"
            contrasts = [mne.combine_evoked(means, own) for own in weights]
            mne.write_evokeds(f"{stem}_task-a_ave.fif", [*means, *contrasts], verbose="error")
        Path(f"{stem}_proc-{'adhoc' if index else 'clean'}_cov.fif").touch()
    fits = track_study(root, tmp_path / "out", verbose="error").fits
    assert fits["condition"].tolist() == ["tone", "face"] * 2 + list(kinds)
    assert [options.cov and options.cov.name for _, options in calls[:3:2]] == [
        "sub-00_proc-clean_cov.fif",
        None,
    ]


def test_two_versions_of_a_run_are_not_joined(tmp_path, calls):
    (folder := tmp_path / "sub-01/meg").mkdir(parents=True)
    for version in ("", "_proc-sss"):
        (folder / f"sub-01_task-a_run-1{version}_meg.fif").touch()
    with pytest.raises(megjax.InputError, match="not runs of one"):
        track_study(tmp_path, tmp_path / "derivatives/megjax", verbose="error")


def cluster(folder, n_workers, **env):
    return pytest.importorskip("distributed").LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0", "allowed_failures": 0},
        local_directory=folder,
        env=env,
        preload=["from tests.study import stand_in\nstand_in.install()"],
    )


def test_a_cluster_that_loses_a_worker_gives_the_same_result(tmp_path, calls):
    files, fuse = write_people(tmp_path, "abcd"), tmp_path / "fuse"
    track_study(files, tmp_path / "here")
    fuse.touch()
    with cluster(tmp_path, 2, STAND_IN_FUSE=str(fuse)) as running:
        track_study(files, tmp_path / "there", scheduler=running.scheduler_address)
    assert not fuse.exists()
    assert len(calls) == 8
    assert tables(tmp_path / "there") == tables(tmp_path / "here")


def test_someone_who_kills_every_worker_costs_nobody_else(tmp_path, calls):
    files = write_people(tmp_path, "abcd")
    stand_in.average(nam=1e3).save(files[0], overwrite=True)
    with (
        cluster(tmp_path, 1, STAND_IN_KILLER="1") as running,
        pytest.warns(RuntimeWarning, match="a is left out"),
    ):
        fits = track_study(files, tmp_path / "out", scheduler=running.scheduler_address).fits
    assert set(fits.query("error == ''")["person"]) == set("bcd")


def test_a_refused_run_changes_nothing(tmp_path, calls):
    files, out = write_people(tmp_path, "abc"), tmp_path / "out"
    track_study(files, out)
    before = {path: path.read_bytes() for path in out.glob("*.*")}
    with pytest.raises(megjax.InputError, match="Nobody could be fitted"):
        track_study(files, out, conditions="C", verbose="error")
    assert {path: path.read_bytes() for path in out.glob("*.*")} == before


def test_each_person_counts_once(tmp_path, calls):
    files = write_people(tmp_path, "ab")
    for name in ("a-ave.fif.bak", "a-ave.fif~", "._a-ave.fif"):
        shutil.copy(files[0], tmp_path / name)
    assert set(track_study(tmp_path, tmp_path / "out").fits["person"]) == set("ab")
    shutil.copy(files[0], tmp_path / "a copy-ave.fif")
    with pytest.warns(RuntimeWarning, match="a copy, a are copies"):
        track_study(tmp_path, tmp_path / "out")


@pytest.mark.parametrize("has_template", [True, False])
def test_the_pipelines_forward_solution_names_the_subject(tmp_path, calls, has_template):
    root, subjects = tmp_path / "derivatives/mne-bids-pipeline", tmp_path / "derivatives/freesurfer/subjects"
    for name in ["sub-01", "fsaverage"][: 1 + has_template]:
        (subjects / name / "mri").mkdir(parents=True)
        (subjects / name / "mri/T1.mgz").touch()
    (folder := root / "sub-01/eeg").mkdir(parents=True)
    (average := stand_in.average()).save(folder / "sub-01_task-a_ave.fif")
    (folder / "sub-01_trans.fif").touch()
    with mne.use_log_level("error"):
        sphere = mne.make_sphere_model("auto", "auto", average.info)
        (space,) = spaces = mne.setup_volume_source_space(pos=30.0, sphere=sphere)
        space["subject_his_id"] = "fsaverage"
        mne.make_forward_solution(average.info, None, spaces, sphere).save(folder / "sub-01_fwd.fif")
    track_study(root, tmp_path / "out")
    assert calls[0][1].subject == ("fsaverage" if has_template else None)


@pytest.mark.parametrize(
    ("old", "new", "cause"), [(",", ";", "with commas"), (",-", ",−", "Unable to parse")]
)
def test_a_table_that_a_spreadsheet_saved_anew_is_refused_by_name(tmp_path, old, new, cause):
    shutil.unpack_archive(Path(__file__).with_name("study-4258284.tar.xz"), tmp_path, filter="data")
    path = tmp_path / "out/group.csv"
    path.write_text(path.read_text(encoding="utf-8-sig").replace('"', "").replace(old, new), encoding="utf-8")
    with pytest.raises(megjax.InputError, match=f"group.csv.*({cause}|tokenizing)"):
        megjax.read_study(tmp_path / "out")
