import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import megjax
from megjax import InputError
from megjax.results.fields import PER_SAMPLE
from tests.made_up import LEFT, ORIGIN, Burst, helmet, made_up_track, made_up_trans, write_subject

HOSTILE = "</script><img src=x onerror=\"document.title='run'\"> $\\frac{ {{7*7}} & é"


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium")
    if chromium is None:
        if os.environ.get("CI") == "true":
            pytest.fail("There is no chromium on PATH.")
        pytest.skip("There is no chromium on PATH.")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu", "--disable-quic"])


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
    track = made_up_track(info=info, missing=[33, 34], notes=[HOSTILE], warnings=[HOSTILE, "Too noisy."])
    track.settings.update(condition=HOSTILE, file="<i>\udcff-ave.fif", priors={HOSTILE: [HOSTILE, 0.123456]})
    track.noise["from"] = track.versions["megjax"] = HOSTILE
    track.save(folder / "track.h5")
    write_subject(folder, (0, 0, 0))
    anatomy = {"trans": made_up_trans(), "subject": "someone", "subjects_dir": folder}
    megjax.save_report(megjax.read_track(folder / "track.h5"), folder / "report.html", **anatomy)
    return folder / "report.html"


def test_the_page_loads_offline_with_the_answer_first(browser, full_report):
    page, faults = opened(browser, full_report)
    titles = page.locator("#toc-navbar a").all_inner_texts()
    assert titles[:4] == ["Sources", "Warnings", "Tracks", "On the MRI"]
    headings = page.locator(".megjax-sources th").all_inner_texts()
    cells = page.locator(".megjax-sources tbody tr").first.locator("td").all_inner_texts()
    row = {heading.split("\n")[0]: cell for heading, cell in zip(headings, cells, strict=True)}
    assert (row["Peak"], row["Head x, y, z"], row["Moment"]) == ("30", "−50.0, 0.0, 60.0", "30 ± 4")
    mni = made_up_track().to_mni(made_up_trans(), "someone", full_report.parent)[50, 0]
    assert np.allclose(np.array(row["MNI x, y, z"].replace("−", "-").split(","), float), mni, atol=0.05)
    widths = page.locator("#content img").evaluate_all("images => images.map(image => image.naturalWidth)")
    assert len(widths) >= 10
    assert min(widths) > 1000
    page.locator("#toc-navbar a").last.click()
    assert faults == []


def test_the_slider_moves_the_cloud_and_plays(browser, full_report):
    page, faults = opened(browser, full_report)
    slider, label = page.locator("#megjax-cloud input"), page.locator("#megjax-cloud output")

    def dots_from_above():
        """Whether there is blue on the left, and whether there is orange on the right."""
        return page.locator("#megjax-cloud canvas").evaluate("""canvas => {
            const count = (from, sign) => canvas.getContext("2d").getImageData(from, 0, 300, 660).data
                .filter((red, i, data) => i % 4 == 0 && sign * (data[i + 2] - red) > 60).length;
            return [count(0, 1) > 0, count(300, -1) > 0];
        }""")

    assert label.inner_text() == "30 ms"
    for value, time, shown in (
        (10, "−10", [False, False]),
        (40, "20", [True, False]),
        (80, "60", [False, True]),
    ):
        slider.fill(str(value))
        assert (label.inner_text(), dots_from_above()) == (f"{time} ms", shown)
    slider.press("ArrowRight")
    assert label.inner_text() == "61 ms"
    page.get_by_role("button", name="Play").click()
    page.wait_for_function("document.querySelector('#megjax-cloud output').textContent != '61 ms'")
    assert faults == []


def test_a_users_text_stays_text(browser, full_report):
    page, faults = opened(browser, full_report)
    assert page.locator(".alert").all_inner_texts() == [HOSTILE, "Too noisy."]
    text = page.locator("#content").inner_text()
    assert text.count(HOSTILE) == 8
    assert "<i>?-ave.fif" in text
    assert (page.title(), faults) == ("megjax dipole report", [])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("story", "answer"),
    [
        ({"bursts": []}, "No dipole was found"),
        ({"bursts": [], "n_dipoles": 1, "noise": {}}, "No dipole was found"),
        ({"bursts": [LEFT._replace(first=0, last=0)], "n_samples": 1}, "1 source localised"),
    ],
)
def test_a_bare_result_is_reported_in_words(story, answer, tmp_path, capsys):
    megjax.save_report(made_up_track(**story, info=helmet("ctf151")), tmp_path / "report.html")
    assert answer in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert capsys.readouterr().out == ""


def test_a_long_recording_with_thousands_of_sources_stays_small(tmp_path):
    rng = np.random.default_rng(0)
    bursts = [
        Burst(i % 8, 9 * i, 9 * i + 50, ORIGIN + rng.uniform(-0.04, 0.04, 3), rng.normal(0, 2e-8, 3))
        for i in range(2200)
    ]
    bursts[1234] = bursts[1234]._replace(moment=(0, 5e-7, 0))
    track = made_up_track(bursts, n_samples=20_000, n_columns=8, info=helmet("ctf151"))
    megjax.save_report(
        replace(track, times=30 * track.times, draw_times=30 * track.draw_times), tmp_path / "a.html"
    )
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert len(page) < 4e6
    assert page.count("<td><b>S") == 10
    for words in "<b>S1235</b>", "the other 2,190", "one sample in 30":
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
    with pytest.raises(InputError, match="no samples"):
        megjax.save_report(replace(track, **{name: getattr(track, name)[:0] for name in PER_SAMPLE}), path)
    with pytest.raises(InputError, match="html"):
        megjax.save_report(track, tmp_path / "track.h5")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]
