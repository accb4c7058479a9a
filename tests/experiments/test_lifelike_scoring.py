"""The judge of the lifelike simulation, on tracks whose faults are known."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from experiments.benchmarks.lifelike import TIMES, Lifelike, TrueSource, bump
from experiments.benchmarks.lifelike_scoring import figures, judge

A, B = np.array([[-0.05, 0.0, 0.06], [0.05, 0.0, 0.06]])


def case(*places, travels=False):
    source = TrueSource(None, bump(0.1, 0.02), None, None, 0.1, travels)
    return Lifelike(None, None, [source._replace(centre=np.tile(at, (len(TIMES), 1))) for at in places])


def track(*rows):
    """Each row is a place, its motion and whether it is firm. The standard deviation is 1 mm."""
    table = pd.DataFrame([row[1:] for row in rows], columns=["motion", "firm"]).astype({"firm": bool})
    return SimpleNamespace(
        times=TIMES,
        pos=np.tile([row[0] for row in rows], (len(TIMES), 1, 1)),
        pos_cov=np.tile(1e-6 * np.eye(3), (len(TIMES), len(rows), 1, 1)),
        p_active=np.ones((len(TIMES), len(rows))),
        sources=lambda: table.assign(dipole=np.arange(len(rows)) + 1, start_ms=60, end_ms=140),
    )


@pytest.mark.parametrize(
    ("rows", "truth", "lenient", "right"),
    [
        ([(B, "still", True), (A, "undecided", True)], case(A, B), True, True),
        ([(A, "still", True), (B, "still", False)], case(A), True, True),
        ([(A, "still", True), (B, "still", True)], case(A), False, False),
        ([(B, "still", True)], case(A), False, False),
        ([(A, "moving", True)], case(A), False, False),
        ([(A, "probably moving", True)], case(A, travels=True), True, False),
        ([(A, "moving", True)], case(A, travels=True), True, True),
        ([], case(), True, True),
        ([(A, "still", True)], case(), False, False),
    ],
)
def test_the_story(rows, truth, lenient, right):
    verdict = judge(track(*rows), truth)
    assert (verdict.lenient, verdict.right) == (lenient, right)


def test_a_missed_source_counts_against_every_figure():
    tracks = [track((A + np.array([off, 0, 0]), "still", True)) for off in (0.002, 0.003)] + [track()]
    found = figures([judge(each, case(A)) for each in tracks])
    assert found["holds"] == found["missed"] == found["still_called_moving_or_missed"] == 1 / 3
    assert found["median_error_mm"] == pytest.approx(3)
