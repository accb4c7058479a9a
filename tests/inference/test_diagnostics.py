from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from megjax.inference import diagnostics

FOLDER = Path(__file__).parent / "coda"
CHAINS = pd.read_csv(FOLDER / "chains.csv")
REFERENCE = list(pd.read_csv(FOLDER / "reference.csv").itertuples())


@pytest.mark.parametrize("coda", REFERENCE, ids=lambda row: f"{row.name}-{row.draws}")
def test_equal_to_coda(coda):
    chain = CHAINS[coda.name].to_numpy()[: coda.draws]
    assert diagnostics.autocorrelation(chain, 3)[3] == pytest.approx(coda.lag_3)
    assert diagnostics.effective_size(chain) == pytest.approx(coda.ess)
    assert diagnostics.gelman_rubin(chain.reshape(3, -1)) == pytest.approx(coda.gelman_rubin)
    assert diagnostics.geweke(chain) == pytest.approx(coda.geweke)
    stationarity = diagnostics.heidelberger_welch(chain)
    assert stationarity.passed == coda.passed
    # coda cuts short the series for the p-value.
    assert stationarity.p_value == pytest.approx(coda.p_value, abs=1e-4)
    if coda.passed:
        assert stationarity.n_discarded == coda.start - 1
    run = diagnostics.raftery_lewis(chain, accuracy=0.01)
    assert run == (coda.burn_in, coda.total, coda.if_independent, coda.total / coda.if_independent)


def test_a_chain_far_from_stationary_fails():
    chain = CHAINS.white.to_numpy() + 50 * (np.arange(len(CHAINS)) < 700)
    assert diagnostics.heidelberger_welch(chain) == (False, 602, 0.0)


def test_a_stuck_chain_has_no_effective_draws_and_no_statistics():
    chain = np.full(1000, 0.1)
    assert diagnostics.effective_size(chain) == 0
    undefined = [
        diagnostics.autocorrelation(chain, 1)[1],
        diagnostics.geweke(chain),
        diagnostics.gelman_rubin([chain, chain]),
        diagnostics.heidelberger_welch(chain).p_value,
        diagnostics.raftery_lewis(chain, accuracy=0.01).dependence,
    ]
    assert np.all(np.isnan(undefined))


def test_shuffled_copies_fool_the_ess_but_not_the_count():
    rng = np.random.default_rng(0)
    draws = rng.choice(rng.normal(size=5), 2000)
    assert diagnostics.effective_size(draws) > 1500
    assert diagnostics.count_distinct(draws) == 5


def test_rank_statistics_see_a_difference_in_spread_and_autocorrelation():
    white, slow = (CHAINS[name].to_numpy().reshape(3, -1) for name in ("white", "slow"))
    uneven = white * [[1], [1], [5]]
    assert diagnostics.rank_rhat(white) < 1.01 < 1.1 < diagnostics.rank_rhat(uneven)
    assert diagnostics.rank_ess(np.exp(slow)) == pytest.approx(slow.size * 0.1 / 1.9, rel=0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: diagnostics.geweke(np.zeros(5)), "at least 20 draws"),
        (lambda: diagnostics.geweke(CHAINS.white, 0.6, 0.6), "overlap"),
        (lambda: diagnostics.effective_size(np.full(50, np.nan)), "NaN"),
        (lambda: diagnostics.gelman_rubin([CHAINS.white]), "at least two"),
        (lambda: diagnostics.raftery_lewis(CHAINS.white), "3746 draws"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
