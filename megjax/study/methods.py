"""A study's paragraph for a paper. It stands alone, and is read from its tables and its people's results."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from megjax.results.anatomy import is_approximate
from megjax.results.methods import SENSORS, model_text
from megjax.results.summary import counted, series
from megjax.results.track import DipoleTrack, read_track
from megjax.study.fitting import REPORT, TRACK
from megjax.study.measuring import FOOT, MAIN_WAVE
from megjax.study.pooling import LEAST_EVIDENCE, TYPICAL_SCATTER
from megjax.study.statistics import ALPHA, N_PERMUTATIONS
from megjax.study.tables import Tables

HEADS = {
    "template": "a boundary element model of the template fsaverage, fitted to each head",
    "sphere": "a sphere",
    "BEM": "each person's boundary element model [state the MRI and its surfaces]",
    "forward solution": "a given forward solution [state its head model]",
}
TESTS = {
    "amplitude": "mean amplitudes by t tests",
    "size": "the logs of the mean amplitudes' sizes by t tests",
    "latency": "peak latencies by t tests",
    "waveform": "waveforms by a cluster permutation test over time, without the baseline (Maris and "
    f"Oostenveld 2007), with all relabellings up to {N_PERMUTATIONS:,} and else that many random ones",
    "presence": "presence by McNemar's or Fisher's exact test",
    "place": "places by Hotelling's test",
}


def _range(values: pd.Series, form: str = "g") -> str:
    return " to ".join(dict.fromkeys(f"{end:z{form}}" for end in (values.min(), values.max())))


def _either(texts: pd.Series) -> str:
    return " or ".join(filter(None, dict.fromkeys(texts)))


def _facts(track: DipoleTrack) -> dict[str, object]:
    kinds, head = track.info.get_channel_types(), track.settings.get("head") or {}
    return {
        **{kind: kinds.count(kind) for kind in SENSORS},
        **{name: track.info[name] for name in ("sfreq", "highpass", "lowpass")},
        "first": track.times[0],
        "last": track.times[-1],
        "nave": track.settings.get("nave") or 1,
        "head": HEADS.get(head.get("kind", ""), "[state the head model]"),
        "conductivities": "/".join(f"{value:.3g}" for value in head.get("conductivities", [])),
        "covariance": track.noise.get("covariance_from", "unknown"),
        "mni": "a template fitted to the head" if is_approximate(track) else "the person's MRI",
    }


def _fits(study: Tables, folder: Path) -> Iterator[str]:
    done = study.fits[study.fits["error"] == ""]
    paths = [folder / (report.removesuffix(REPORT) + TRACK) for report in done["report"]]
    facts, people = pd.DataFrame([_facts(read_track(path)) for path in paths]), done.drop_duplicates("person")
    software, model = model_text(read_track(paths[0]))
    groups = [f"{count} {name}" for name, count in people["group"].value_counts(sort=False).items() if name]
    sensors = series(f"{_range(facts[kind])} {name}" for kind, name in SENSORS.items() if facts[kind].any())
    yield software
    yield (
        f"The data were the averages of {len(people)} {'person' if len(people) == 1 else 'people'}"
        f"{f' ({series(groups)})' if groups else ''} in {counted(done['condition'].nunique(), 'condition')} "
        f"({series(dict.fromkeys(done['condition']))}), of {_range(facts['nave'])} trials each, from "
        f"{facts['first'].max():z.3f} to {facts['last'].min():z.3f} s, on {sensors}, sampled at "
        f"{_range(facts['sfreq'], '.5g')} Hz, with a recorded high-pass of "
        f"{_range(facts['highpass'], '.3g')} Hz and low-pass of {_range(facts['lowpass'], '.4g')} Hz "
        "[state how they were recorded and cleaned]."
    )
    if n_failed := len(study.fits) - len(done):
        yield f"We left out {counted(n_failed, 'further fit')} that failed [state why]."
    layers = _either(facts["conductivities"])
    yield f"The head was {_either(facts['head'])}{f' (conductivities {layers} S/m)' * bool(layers)}."
    yield f"The data were whitened with each person's noise covariance ({_either(facts['covariance'])})."
    yield f"Each person and condition was first fitted alone. {model}"
    yield (
        f"Those sources were brought to MNI305 space by {_either(facts['mni'])}, and pooled "
        "with a hierarchical model, in which a shared source has a place, a prevalence and a scatter between "
        f"people (a priori about {TYPICAL_SCATTER:g} mm along each axis). Each counted by its probability "
        "and its credible region. Shared sources were added while their Bayes factor was at least "
        f"{LEAST_EVIDENCE:g}, without regard to group or condition. Of any two that a typical fit could not "
        f"tell apart, one was kept. There were {len(study.group) or 'none'}."
    )


def _measures(study: Tables) -> Iterator[str]:
    yield (
        "Each person's conditions were then fitted together, with the shared sources' places as the prior. "
        "So every person had every source's waveform, along one orientation for all conditions, whose prior "
        "was the group's. A current was positive if it flowed outward from the midline, forward or up."
    )
    windows = study.measures.drop_duplicates("window")
    spans = series(
        f"{row.window} ({row.start_ms:z.0f} to {row.end_ms:z.0f} ms)" for row in windows.itertuples()
    )
    if MAIN_WAVE in [*windows["window"]]:
        spans = f"each source's main wave, where its grand average was over {FOOT:.0%} of its peak"
    yield f"Mean amplitudes and peak latencies were measured in {spans}."


def _contrast(between: str, first: str, second: str, within: str) -> str:
    if between == "interaction":
        return f"the interaction ({within}, in {second} against {first})"
    return f"{second} against {first}{f' in {within}' * bool(within)}"


def _tests(study: Tables) -> Iterator[str]:
    tested = study.tests.dropna(subset="p")
    contrasts = tested[["between", "first", "second", "within"]].drop_duplicates().to_numpy()
    yield (
        f"The contrasts were {series(_contrast(*labels) for labels in contrasts)}. We compared "
        f"{series(TESTS[name] for name in dict.fromkeys(tested['measure']))}. Tests were two-sided, paired "
        "between conditions, and allowed unequal variances between groups. Holm's method corrected for all "
        f"{counted(len(tested), 'test')}, at a level of {ALPHA}."
    )


def study_methods(study: Tables, folder: Path) -> str:
    """An earlier megjax's study has no measures, and its tests were others."""
    sentences = [*_fits(study, folder)]
    if len(study.measures):
        sentences += [*_measures(study), *(_tests(study) if study.tests["p"].notna().any() else ())]
    elif len(study.tests):
        sentences.append("[State the waveforms and tests as this study's report.html does.]")
    return " ".join(sentences)
