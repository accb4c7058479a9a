import os
import shutil
from base64 import b64decode
from dataclasses import replace
from io import BytesIO

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import sync_playwright

import megjax
from megjax import InputError
from megjax.anatomy.registration import locate_head
from megjax.feedback.problems import Remarks
from megjax.report.frame import picture_html
from megjax.report.questions import save_conditions_report, save_maps_report, save_rhythm_report
from megjax.results.conditions import Conditions
from megjax.results.fields import PER_SAMPLE
from tests.made_up import (
    LEFT,
    ORIGIN,
    RIGHT,
    Burst,
    as_format_1,
    cap,
    helmet,
    made_up_track,
    made_up_trans,
    with_name,
    write_subject,
)

OFFLINE = "--disable-gpu --disable-quic --disable-background-networking --disable-component-update"
HOSTILE = "</script><img src=x onerror=\"document.title='run'\"> $\\frac{ {{7*7}} & é"


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium")
    if chromium is None:
        if os.environ.get("CI") == "true":
            pytest.fail("There is no chromium on PATH.")
        pytest.skip("There is no chromium on PATH.")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=OFFLINE.split())


def opened(browser, path):
    """The page, offline, and a list that gathers its errors and its requests for anything else."""
    page, faults = browser.new_page(offline=True), []
    page.on("pageerror", faults.append)
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("request", lambda sent: sent.url.startswith(("data:", path.as_uri())) or faults.append(sent.url))
    page.goto(path.as_uri())
    return page, faults


@pytest.fixture(scope="module")
def full_report(tmp_path_factory):
    """Made from a saved result, with an MRI, and with hostile text wherever a user's text goes."""
    folder, info = tmp_path_factory.mktemp("report"), helmet()
    info.rename_channels({info.ch_names[0]: "<b>$\\frac{$"})
    bursts = [LEFT, RIGHT, Burst(2, 92, 98, (0, -0.05, 0.07), firm=False)]
    track = made_up_track(
        bursts, info=info, missing=[33, 34], notes=[HOSTILE], warnings=[HOSTILE, "Too noisy."]
    )
    track.settings.update(condition=HOSTILE, file="<i>\udcff-ave.fif", priors={HOSTILE: [HOSTILE, 0.123456]})
    track.noise["from"] = track.versions["megjax"] = HOSTILE
    with_name(replace(track, alternative=2 * (track.source > 0)), 2, HOSTILE).save(folder / "track.h5")
    write_subject(folder, (0, 0, 0))
    anatomy = {"trans": made_up_trans(), "subject": "someone", "subjects_dir": folder}
    megjax.save_report(megjax.read_track(folder / "track.h5"), folder / "report.html", **anatomy)
    return folder / "report.html"


@pytest.fixture(scope="module")
def shown(browser, full_report):
    return opened(browser, full_report)


def test_the_page_loads_offline_with_the_answer_first(shown, full_report):
    page, faults = shown
    titles = page.locator("#toc-navbar a").all_inner_texts()
    assert titles[:5] == ["Sources", "Warnings", "Not firm", "Signals and field maps", "Waveforms"]
    assert page.locator(".verdict").inner_text() == "2 firm sources. 2 warnings below."
    assert page.locator("#sources td b").all_inner_texts() == ["S1", "S2"]
    assert page.locator("#not-firm td b").all_inner_texts() == ["S3"]
    assert "Slices of the MRI" in page.locator("#sources img").get_attribute("alt")
    assert "approximate" not in page.locator("#content").inner_text()
    headings = page.locator("#sources th").all_inner_texts()
    cells = page.locator(".megjax-sources tbody tr").first.locator("td").all_inner_texts()
    row = {heading.split("\n")[0]: cell for heading, cell in zip(headings, cells, strict=True)}
    assert (row["Peak"], row["Head x, y, z"], row["Moment"]) == ("30", "−50.0, 0.0, 60.0", "30 ± 4")
    mni = made_up_track().to_mni(made_up_trans(), "someone", full_report.parent)[50, 0]
    assert np.allclose(np.array(row["MNI x, y, z"].replace("−", "-").split(","), float), mni, atol=0.5)
    assert page.locator("#sources .areas").first.inner_text().strip().startswith("In: left ")
    widths = page.locator("#content img").evaluate_all("images => images.map(image => image.naturalWidth)")
    assert len(widths) >= 10
    assert min(widths) > 1000
    page.locator("#toc-navbar a").last.click()
    assert faults == []


def test_a_doubt_is_explained_and_no_table_is_clipped(shown):
    page, _ = shown
    assert "also fit two sources instead" in page.locator("#not-firm .why").inner_text()
    assert "Dipole 1" not in page.locator("#content").inner_text()
    page.set_viewport_size({"width": 1200, "height": 900})
    assert (
        page.locator(".wide").evaluate_all("all => all.map(one => one.scrollWidth - one.clientWidth)")
        == [0] * 3
    )


def test_the_slider_moves_the_cloud_and_plays(shown):
    page, faults = shown
    slider, label = page.locator("#megjax-cloud input"), page.locator("#megjax-cloud output")

    def dots_from_above():
        """Whether there is blue on the left, and whether there is orange on the right."""
        return page.locator("#megjax-cloud canvas").evaluate("""canvas => {
            const count = (from, sign) => canvas.getContext("2d").getImageData(from, 0, 300, 660).data
                .filter((red, i, data) => i % 4 == 0 && sign * (data[i + 2] - red) > 60).length;
            return [count(0, 1) > 0, count(300, -1) > 0];
        }""")

    assert label.inner_text() == "30 ms"
    for value, time, dots in (
        (10, "−10", [False, False]),
        (40, "20", [True, False]),
        (80, "60", [False, True]),
    ):
        slider.fill(str(value))
        assert (label.inner_text(), dots_from_above()) == (f"{time} ms", dots)
    slider.press("ArrowRight")
    assert label.inner_text() == "61 ms"
    page.get_by_role("button", name="Play").click()
    page.wait_for_function("document.querySelector('#megjax-cloud output').textContent != '61 ms'")
    page.get_by_role("button", name="Pause").click()
    assert faults == []


def test_a_users_text_stays_text(shown):
    page, faults = shown
    assert page.locator(".alert").all_inner_texts() == [HOSTILE, "Too noisy."]
    text = page.locator("#content").inner_text()
    # Of these, the name is in two tables and the settings, and the methods repeat three texts.
    assert text.count(HOSTILE) == 14
    assert "<i>?-ave.fif" in text
    assert (page.title(), faults) == ("megjax dipole report", [])


def test_a_users_text_stays_text_in_the_pages_of_conditions_maps_and_rhythms(browser, tmp_path):
    track = made_up_track([], info=cap(), warnings=[HOSTILE], notes=[HOSTILE])
    result = Conditions({"a": track, HOSTILE: track}, [])
    save_conditions_report(result, track.sources().reset_index(), tmp_path / "conditions.html", ["1", "2"])
    table = made_up_track([LEFT], info=cap()).sources().assign(areas=HOSTILE, peak_hz=10.0, power_ratio=2.0)
    table.attrs = {"warnings": [HOSTILE], "notes": [HOSTILE]}
    save_rhythm_report(table, (8, 12), tmp_path / "rhythm.html")
    maps = table.assign(map=0, n_dipoles=1, p_pair=0.1, brain=True, why_not_brain="")
    save_maps_report(maps, tmp_path / "maps.html")
    for name, count in ("conditions", 4), ("rhythm", 3), ("maps", 3):
        page, faults = opened(browser, tmp_path / f"{name}.html")
        assert (page.locator("#content").inner_text().count(HOSTILE), faults) == (count, [])


def test_a_picture_holds_the_pixels_that_were_drawn():
    figure = megjax.plot_tracks(made_up_track())
    encoded = picture_html(figure, "").partition("data:image/png;base64,")[2].partition('"')[0]
    picture = Image.open(BytesIO(b64decode(encoded)))
    np.testing.assert_array_equal(picture, np.asarray(figure.canvas.buffer_rgba())[..., :3])


@pytest.fixture
def undrawn(monkeypatch):
    """The figures are made but not drawn, which takes most of the time. test_plots.py draws them."""
    monkeypatch.setattr("megjax.report.page.picture_html", lambda figure, caption: caption)


def page_of(track, folder):
    megjax.save_report(track, folder / "report.html")
    return (folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("contents", "answer"),
    [
        ({"bursts": []}, "No source found."),
        ({"bursts": [], "n_dipoles": 1, "noise": {}}, "No source found."),
        ({"bursts": [Burst(0, 5, 5, ORIGIN, sd=(0.02, 0.02, 0.02), firm=False)]}, "No firm source."),
        ({"bursts": [LEFT._replace(first=0, last=0)], "n_samples": 1}, "1 firm source."),
    ],
)
def test_a_bare_result_is_reported_in_words(contents, answer, tmp_path, capsys, undrawn):
    assert answer in page_of(made_up_track(**contents, info=helmet("ctf151")), tmp_path)
    assert capsys.readouterr().out == ""


def test_a_result_of_format_1_is_said_not_to_be_judged(tmp_path, undrawn):
    page = page_of(as_format_1(made_up_track(info=helmet("ctf151")), tmp_path / "old.h5"), tmp_path)
    assert "2 sources, not judged" in page
    assert page.count("<td><b>S") == 2
    assert not [words for words in ("No source", "No firm", "Not firm", "Waveforms", ">nan") if words in page]


@pytest.mark.filterwarnings("error")
def test_eeg_without_an_mri_opens_with_a_glass_brain_marked_approximate(tmp_path, undrawn):
    twin = LEFT._replace(column=2, first=60, last=90, pos=(-0.05, 0.002, 0.06))
    track = made_up_track([LEFT, twin], info=cap())
    page = page_of(replace(track, anatomy=locate_head(track.info, ORIGIN, Remarks())), tmp_path)
    opening = page[: page.index('id="warnings"')]
    for words in "(mm, approximate)", "<td>~ −", "standard brain", "places are approximate":
        assert words in opening
    assert "can hardly tell S1 and S2 apart" in page


def test_a_long_recording_with_thousands_of_sources_stays_small(tmp_path):
    rng = np.random.default_rng(0)
    bursts = [
        Burst(
            i % 8,
            9 * i,
            9 * i + 50,
            ORIGIN + rng.uniform(-0.04, 0.04, 3),
            rng.normal(0, 2e-8, 3),
            firm=i % 2 == 0,
        )
        for i in range(2200)
    ]
    bursts[1234] = bursts[1234]._replace(moment=(0, 5e-7, 0))
    track = made_up_track(bursts, n_samples=20_000, n_columns=8, info=cap())
    anatomy = locate_head(track.info, ORIGIN, Remarks())
    page = page_of(
        replace(track, times=30 * track.times, draw_times=30 * track.draw_times, anatomy=anatomy), tmp_path
    )
    assert len(page) < 3e6
    assert page.count("<td><b>S") == 20
    for words in "<b>S1235</b>", "the other 1,090", "one sample in 30", "cannot separate 2200":
        assert words in page


def test_a_report_that_cannot_be_made_leaves_what_was_there(tmp_path):
    track, path = made_up_track(), tmp_path / "report.html"
    path.write_text("earlier")
    with pytest.raises(FileExistsError):
        megjax.save_report(track, path)
    with pytest.raises(InputError, match="Give trans"):
        megjax.save_report(track, path, overwrite=True, subject="someone")
    with pytest.raises(FileNotFoundError, match="no MRI"):
        megjax.save_report(
            track, path, overwrite=True, trans=made_up_trans(), subject="x", subjects_dir=tmp_path
        )
    with pytest.raises(InputError, match="device's frame"):
        unplaced = replace(track, anatomy=locate_head(track.info, ORIGIN, Remarks(), device_frame=True))
        megjax.save_report(unplaced, path, overwrite=True, trans=made_up_trans(), subject="someone")
    with pytest.raises(InputError, match="no samples"):
        megjax.save_report(replace(track, **{name: getattr(track, name)[:0] for name in PER_SAMPLE}), path)
    with pytest.raises(InputError, match="html"):
        megjax.save_report(track, tmp_path / "track.h5")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]
