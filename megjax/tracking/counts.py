"""Comparing numbers of dipoles."""

import numbers
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from jaxtyping import Float
from scipy.special import logit, softmax

from megjax.feedback.checks import check_range, checked
from megjax.feedback.problems import InputError
from megjax.feedback.progress import bar
from megjax.feedback.verbosity import Verbose, log_level
from megjax.files import Conductor, Instance, PathLike, Trans
from megjax.runtime.threads import one_blas_thread
from megjax.tracking.engine.chunks import Engine
from megjax.tracking.engine.plan import Plan
from megjax.tracking.engine.setup import with_limits
from megjax.tracking.feeding import stretches
from megjax.tracking.options.arguments import Options
from megjax.tracking.options.settings import MOST_DIPOLES
from megjax.tracking.request import open_request

if TYPE_CHECKING:
    import pandas as pd


def _sampled(plan: Plan, fewest: int, most: int) -> tuple[float, Float[np.ndarray, "windows slots+1"]]:
    """With these limits on the count: the evidence, and each count's share of the draws."""
    plan = replace(plan, setup=with_limits(plan.setup, plan.settings, fewest, most))
    parts = list(stretches(plan, Engine(plan, [0])))
    rows = [part.rows[0] for part in parts]
    shares = np.concatenate([row.numbers[np.unique(row.steps)] for row in rows])
    return parts[-1].checkpoint.totals[0].log_evidence, shares


def _log_evidence(plan: Plan, count: int, of_one_fewer: float) -> float:
    """By the odds of the two counts in their joint draws. Draws that lack either give no odds."""
    both, shares = _sampled(plan, count - 1, count)
    fewer, more = (
        float(np.asarray(with_limits(plan.setup, plan.settings, n, n).scene.prior.log_ahead)[0, 0, 0])
        for n in (count - 1, count)
    )
    if shares[:, count - 1 : count + 1].all():
        return of_one_fewer + float(np.sum(logit(shares[:, count].astype(float)) - (more - fewer)))
    if not shares[:, count - 1].any():
        return both + len(shares) * float(np.logaddexp(0, fewer - more))
    return _sampled(plan, count, count)[0]


@checked
def compare_counts(
    inst: Instance | PathLike,
    cov: mne.Covariance | PathLike | None = None,
    bem: Conductor | None = None,
    trans: Trans | None = None,
    *,
    max_dipoles: int = 5,
    verbose: Verbose = None,
    **options: Any,
) -> "pd.DataFrame":
    """The evidence for each number of dipoles in the window.

    Each number is sampled together with the one below it, and their shares of the draws give their odds.
    Where either is never drawn, the sampler's own estimate of the evidence serves.

    Parameters
    ----------
    inst, cov, bem, trans, verbose
        As in `track_dipoles`.
    max_dipoles
        The largest number, from 1 to 8.
    **options
        Those of `track_dipoles`.

    Returns
    -------
    pandas.DataFrame
        Indexed by ``n_dipoles``, from 0. It has ``log_evidence``, over no dipole, and ``probability``, if all
        numbers were equally likely beforehand.

    Examples
    --------
    >>> counts = megjax.compare_counts(evoked, cov, tmin=0.07, tmax=0.12, max_dipoles=3)
    >>> counts["probability"].idxmax()
    """
    import pandas as pd

    check_range("max_dipoles", max_dipoles, 1, MOST_DIPOLES, "", numbers.Integral)
    if options.get("sources") is not None:
        raise InputError("Named sources fix the count. Compare the log_evidence of two tracks instead.")
    with log_level(verbose), one_blas_thread():
        asked = Options(cov=cov, bem=bem, trans=trans, n_dipoles=max_dipoles, **options)
        plan = open_request(inst, asked).plan()
        log_evidence = [0.0]
        for count in bar(range(1, max_dipoles + 1), "Counts", max_dipoles):
            log_evidence.append(_log_evidence(plan, count, log_evidence[-1]))
    columns = {"log_evidence": log_evidence, "probability": softmax(log_evidence)}
    return pd.DataFrame(columns).rename_axis("n_dipoles")
