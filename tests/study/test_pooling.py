"""The pooling and the tests, on posteriors that are drawn around a known truth."""

from dataclasses import replace
from itertools import combinations

import mne
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from experiments.benchmarks.made_up_study import PLACES, findings, made_up_study
from megjax.study.planning import design_of
from megjax.study.sharing import Fit, share
from megjax.study.statistics import cluster_test, holm, mean_difference, t_test
from megjax.study.tables import MNI, tabulate


def studied(fits, **arguments):
    return tabulate(share(fits, np.random.default_rng(0)), pd.DataFrame(), design_of(arguments), 0)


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


@pytest.mark.parametrize(
    ("sd", "moment", "n_sources"), [(9, (0, 0, 30), 1), (2, (0, 0, 30), 2), (9, (30, 0, 0), 2)]
)
def test_a_neighbour_is_a_source_of_its_own_only_if_a_fit_can_tell_the_two_apart(sd, moment, n_sources):
    places, moments = np.array([PLACES[0], PLACES[0] + [0, 0, 12]]), np.array([(0, 0, 30), moment])
    both = findings(places, np.tile(sd**2 * np.eye(3), (2, 1, 1)), np.ones(2), moments, np.full(2, 0.1))
    both.columns["name"] = np.array(["A1", ""])
    shared = share([Fit(f"{i}", "", "A", both) for i in range(12)], np.random.default_rng(0))
    assert shared.names == ["A1", "G1"][:n_sources]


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
    np.testing.assert_allclose(at_peak, study.people["amplitude_nAm"] * np.tile([-1, 1], 8))
    assert study.group["direction_z"].item() > 0.9


@pytest.mark.parametrize("moment", [(20, 5, -21), (-21, 5, 20), (3, -20, -20)])
def test_left_and_right_plot_the_same_way_up(moment):
    """Each is nearly as much along one axis as along another, and the other side's leans the other way."""
    moments = np.array([moment, np.multiply(moment, [-1.1, 1.1, 1])])
    fits = [fit(i, PLACES[:2]) for i in range(5)]
    for one in fits:
        one.findings.moment[:] = one.findings.moment[..., 2:] * moments[:, None] / 30
    left, right = studied(fits).measures.groupby("source")["mean_nAm"].mean()
    assert left == pytest.approx(right, rel=0.15)


def with_two_waves(person, n1, p2, **labels):
    """An N1 at 80 ms and a P2 at 180 ms."""
    one, second = (
        fit(person, PLACES[0], moment=(0, 0, -n1), peak=0.08, **labels),
        fit(0, PLACES[0], moment=(0, 0, p2), peak=0.18),
    )
    one.findings.moment[:] += second.findings.moment
    return one


def test_one_persons_n1_is_not_set_against_anothers_p2():
    fits = [with_two_waves(i, 40, 10 + 40 * (i % 2), group="ab"[i % 2]) for i in range(8)]
    assert studied(fits).measures["peak_ms"].tolist() == [80] * 8
    measures = studied(fits, windows={"N1": (0.06, 0.1), "P2": (0.16, 0.2)}).measures
    assert measures["peak_ms"].tolist() == [80, 180] * 8
    np.testing.assert_allclose(measures["half_area_ms"], [80, 180] * 8, atol=0.5)
    np.testing.assert_allclose(measures["peak_nAm"], [-40, 10, -40, 50] * 4, atol=0.05)


def test_only_the_planned_tests_are_made_and_they_are_scipys():
    rng, fits = np.random.default_rng(0), []
    for person, second in np.ndindex(12, 2):
        n1 = rng.normal(30, 2) + 10 * second * (person % 2)
        fits.append(with_two_waves(person, n1, 20, group="ab"[person % 2], condition="AB"[second]))
    contrasts = [("A", "B", "b"), ("a", "b", "A"), ("A", "B", "a", "b")]
    study = studied(fits, windows={"N1": (0.06, 0.1)}, contrasts=contrasts, measures="amplitude")
    a, b = (
        study.measures.query("group == @group").pivot(index="person", columns="condition", values="mean_nAm")
        for group in "ab"
    )
    expected = [
        stats.ttest_rel(b["B"], b["A"]),
        stats.ttest_ind(b["A"], a["A"], equal_var=False),
        stats.ttest_ind(b["B"] - b["A"], a["B"] - a["A"], equal_var=False),
    ]
    np.testing.assert_allclose(study.tests["p"], [one.pvalue for one in expected], rtol=1e-6)
    np.testing.assert_allclose(
        study.tests[["low", "high"]], [one.confidence_interval() for one in expected], rtol=1e-6
    )
    assert study.tests["significant"].tolist() == [True, False, True]
    assert study.tests["p_corrected"].min() == pytest.approx(3 * study.tests["p"].min())


@pytest.mark.parametrize(("baseline", "is_found"), [(None, True), ((None, 0.15), False)])
def test_the_baseline_is_never_searched(baseline, is_found):
    fits = [with_two_waves(i, 20 + 20 * k + i * k, 30, condition="AB"[k]) for i, k in np.ndindex(8, 2)]
    for one in fits:
        one.findings.moment[:, one.findings.times > 0.15] = fits[0].findings.moment[
            :, one.findings.times > 0.15
        ]
    assert studied(fits, baseline=baseline, measures="waveform").tests["significant"].item() == is_found


def test_few_people_have_the_least_p_that_relabelling_allows():
    first, second = np.random.default_rng(0).normal([[[0]], [[9]]], 1, (2, 6, 20))
    assert cluster_test([first, second], 0)[0] == 2 / len([*combinations(range(12), 6)])
    assert cluster_test([second], 0)[0] == 2 / 2**6


@pytest.mark.parametrize("n", [10, 18])
def test_the_cluster_test_is_mnes(n):
    values = np.random.default_rng(1).standard_normal((n, 40)).cumsum(axis=1)
    values = values - values.mean(axis=1, keepdims=True) + 2 / n**0.5 * np.hanning(40)
    t, clusters, p, _ = mne.stats.permutation_cluster_1samp_test(values, n_permutations=2000, verbose="error")
    ours, cluster = cluster_test([values], 0)
    assert 0.005 < p.min() < 0.5
    assert ours == pytest.approx(p.min(), abs=4 * np.sqrt(p.min() / 2000))
    assert cluster.tolist() == np.arange(len(t))[clusters[p.argmin()]].tolist()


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
    assert t_test([values[:2, 0]]) is None
    np.testing.assert_allclose(holm(np.array([0.04, np.nan, 0.01, 0.03])), [0.06, np.nan, 0.03, 0.06])


def test_a_weighted_test_of_places_keeps_its_level():
    rng, p = np.random.default_rng(0), []
    for sd in rng.uniform(3, 15, (1000, 10, 1)):
        p.append(mean_difference([sd * rng.standard_normal((10, 3))], [sd[:, 0] ** -2]).p)
    assert 0.03 < np.mean(np.array(p) < 0.05) < 0.07
