"""The pooling and the tests, on posteriors that are drawn around a known truth."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from experiments.benchmarks.made_up_study import PLACES, findings, made_up_study
from megjax.study.sharing import Fit, share
from megjax.study.statistics import holm, mean_difference
from megjax.study.tables import MNI, tabulate


def studied(fits):
    return tabulate(share(fits, np.random.default_rng(0)), pd.DataFrame(), Path(), 0)


def fit(person, places, sd=2.0, p=1.0, moment=(0, 0, 30), peak=0.1, condition="A", group=""):
    places = np.reshape(places, (-1, 3)).astype(float)
    n = len(places)
    cov = np.tile(sd**2 * np.eye(3), (n, 1, 1))
    found = findings(places, cov, np.full(n, p), np.tile(moment, (n, 1)), np.full(n, peak))
    return Fit(f"{person:02}", group, condition, found)


def test_shared_sources_are_found_with_who_has_them():
    fits, has = made_up_study(0, 24, conditions=("A",))
    study = studied(fits)
    distances = np.linalg.norm(study.group[list(MNI)].to_numpy() - PLACES[:, None], axis=2)
    assert len(study.group) == 3
    assert distances.min(axis=1).max() < 8
    assert study.group["scatter_mm"].between(5.5, 11).all()
    found = study.people.pivot(index="person", columns="source", values="has")
    assert (found[study.group["source"][distances.argmin(axis=1)]].to_numpy() == has).mean() > 0.9


@pytest.mark.parametrize("seed", range(3))
def test_sources_that_are_each_persons_own_make_no_group_source(seed):
    assert studied(made_up_study(seed, prevalences=(0, 0, 0)).fits).group.empty


def test_someone_who_lacks_it_counts_as_lacking_it():
    study = studied([fit(i, PLACES[0] + i if i < 7 else []) for i in range(12)])
    (row,) = study.group.itertuples()
    assert (row.n_people, row.n_fitted) == (7, 12)
    assert (row.prevalence_low, row.prevalence_high) == pytest.approx(
        stats.beta.interval(0.95, 8, 6), abs=0.01
    )
    assert study.people["has"].tolist() == [True] * 7 + [False] * 5
    assert not study.waveforms.query("~has")["moment_nAm"].any()


def test_a_vague_posterior_counts_for_less():
    fits = [fit(i, PLACES[0]) for i in range(6)] + [fit(i, PLACES[0] + [0, 18, 0], 18) for i in range(6, 12)]
    (row,) = studied(fits).group.itertuples()
    sharp, vague = 1 / (2**2 + row.scatter_mm**2), 1 / (18**2 + row.scatter_mm**2)
    assert row.n_people == 12
    assert row.mni_y_mm - PLACES[0, 1] == pytest.approx(18 * vague / (sharp + vague), abs=0.4)


def test_a_persons_second_condition_is_not_a_second_person():
    once = made_up_study(1, prevalences=(1, 0, 0), conditions=("A",)).fits
    first, second = studied(once).group, studied(once + [one._replace(condition="B") for one in once]).group
    columns = ["radius_mm", "prevalence_low", "log_evidence"]
    np.testing.assert_allclose(first[columns], second[columns], rtol=0.1)


def test_named_sources_are_matched_by_name():
    fits = [fit(i, [PLACES[0], PLACES[0] + 1]) for i in range(4)]
    for index, one in enumerate(fits):
        one.findings.columns["name"] = np.roll(["G1", "deep"], index)
    people = studied(fits).people
    assert people.query("source == 'deep'")["row"].tolist() == [2, 1, 2, 1]
    assert set(people["source"]) == {"G1", "deep"}


def test_signs_agree_across_people_and_a_reversal_between_conditions_shows():
    rng, fits = np.random.default_rng(0), []
    for person, moment in enumerate(rng.normal([0, 0, -30], 8, (8, 3))):
        fits += [
            fit(person, PLACES[0], moment=moment),
            fit(person, PLACES[0], moment=-moment / 2, condition="B"),
        ]
    study = studied(fits)
    at_peak = study.waveforms.query("abs(time_ms - 100) < 1")["moment_nAm"].to_numpy()
    np.testing.assert_allclose(at_peak, study.people["amplitude_nAm"] * np.tile([1, -1], 8))
    assert study.group["direction_z"].item() < -0.9


@pytest.mark.parametrize("between", ["conditions", "groups"])
def test_true_differences_are_found_and_measured(between):
    rng, fits = np.random.default_rng(0), []
    for person, second in np.ndindex(12, 2):
        label = {between[:-1]: "AB"[second]}
        one = fit(
            person + 12 * second * (between == "groups"),
            rng.normal(PLACES[0] + [0, 10 * second, 0], 2),
            moment=(0, 0, rng.normal(20, 2) * (1 + second)),
            peak=rng.normal(0.1 + 0.02 * second, 0.004),
            **label,
        )
        fits.append(one)
    tests = studied(fits).tests.set_index("measure")
    assert tests["significant"].tolist() == [False, True, True, True, True]
    assert set(tests["between"]) == {between}
    assert tests.loc["place", "shift_y_mm"] == pytest.approx(10, abs=2)
    assert tests.loc["size", "low"] < 2 < tests.loc["size", "high"]
    assert tests.loc["latency", "low"] < 20 < tests.loc["latency", "high"]
    assert tests.loc["waveform", "start_ms"] < 130 < tests.loc["waveform", "end_ms"]
    assert tests.loc["waveform", "effect"] > 0


def test_a_source_of_one_condition_alone_differs_in_presence():
    fits = [fit(i, PLACES[0] if name == "B" else [], condition=name) for i in range(10) for name in "AB"]
    study = studied(fits)
    tests = study.tests.set_index("measure")
    assert study.subgroups["n_people"].tolist() == [0, 10]
    assert tests.loc["presence", "p"] == pytest.approx(2 / 2**10)
    assert np.isnan(tests.loc["place", "p"])


def test_no_difference_is_claimed_where_there_is_none():
    tests = studied(made_up_study(2, groups=("a", "b")).fits).tests
    assert tests["p"].count() > 30
    assert not tests["significant"].any()


def test_people_may_have_other_sampling_rates():
    fits = [fit(i, PLACES[0]) for i in range(4)]
    found = fits[0].findings
    fits[0] = fits[0]._replace(findings=replace(found, times=found.times[2::2], moment=found.moment[:, 2::2]))
    waveforms = studied(fits).waveforms.pivot(index="time_ms", columns="person", values="moment_nAm")
    np.testing.assert_allclose(waveforms.index, 1e3 * found.times[2::2])
    np.testing.assert_allclose(waveforms["00"], waveforms["01"], atol=1e-9)


def test_the_statistics_are_the_textbooks():
    values = np.random.default_rng(0).normal(0.5, 1, (9, 1))
    assert mean_difference([values], [np.ones(9)]).p == pytest.approx(stats.ttest_1samp(values, 0).pvalue[0])
    np.testing.assert_allclose(holm(np.array([0.04, np.nan, 0.01, 0.03])), [0.06, np.nan, 0.03, 0.06])


def test_a_weighted_test_of_places_keeps_its_level():
    rng, p = np.random.default_rng(0), []
    for sd in rng.uniform(3, 15, (1000, 10, 1)):
        p.append(mean_difference([sd * rng.standard_normal((10, 3))], [sd[:, 0] ** -2]).p)
    assert 0.03 < np.mean(np.array(p) < 0.05) < 0.07
