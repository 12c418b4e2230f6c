from itertools import count

import numpy as np
import pytest

from fpws_rt.control.verdict import MOST_LOSSES, Verdict
from fpws_rt.errors import MismatchError

SHAPES = (np.array([number]) for number in count())


def cold():
    verdict = Verdict()
    verdict.begin()
    return verdict


def test_broken_promises_stop_a_cold_start():
    verdict = cold()
    for _ in range(3):
        verdict.stepped(next(SHAPES), 1e-4, 1e-7, promised=3e-5)
    with pytest.raises(MismatchError, match="first 3 steps"):
        verdict.stepped(next(SHAPES), 9e-5, 1e-7, promised=3e-5)


@pytest.mark.parametrize(
    ("verdict", "variance", "promised"),
    [(cold, 1e-7, 9.9e-5), (cold, 5e-5, 1e-6), (Verdict, 1e-7, 1e-6)],
    ids=["out of stroke", "too faint to tell", "a warm start"],
)
def test_a_hole_that_stays_bright_for_a_good_reason_stops_nothing(verdict, variance, promised):
    verdict = verdict()
    for _ in range(20):
        verdict.stepped(next(SHAPES), 1e-4, variance, promised)
    verdict.begin()
    with pytest.raises(MismatchError):  # it would have noticed
        for _ in range(5):
            verdict.stepped(next(SHAPES), 1e-4, 1e-7, 1e-6)


def test_more_frames_at_one_shape_are_no_step():
    verdict, shape = cold(), next(SHAPES)
    for _ in range(10):
        verdict.stepped(shape, 1e-4, 1e-7, promised=1e-6)
    for _ in range(2):
        verdict.stepped(next(SHAPES), 1e-4, 1e-7, promised=1e-6)
    with pytest.raises(MismatchError, match="first 3 steps"):
        verdict.stepped(next(SHAPES), 1e-4, 1e-7, promised=1e-6)


def test_only_losses_in_a_row_stop_the_run():
    verdict = cold()
    for _ in range(3 * MOST_LOSSES):
        verdict.lost()
        verdict.stepped(next(SHAPES), 1e-6, 1e-9, 1e-8)
        verdict.stepped(next(SHAPES), 1e-8, 1e-9, 1e-9)
    for _ in range(MOST_LOSSES - 1):
        verdict.lost()
        verdict.stepped(next(SHAPES), 1e-6, 1e-9, 1e-8)
    with pytest.raises(MismatchError, match="in a row"):
        verdict.lost()
