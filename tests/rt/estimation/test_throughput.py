"""The planet's throughput, as the controller is told it."""

import numpy as np
import pytest

from bench_tables import second_mirror
from fpws_rt.estimation.registry import make_predictor


@pytest.mark.parametrize("mirrors", [1, 2])
def test_the_slope_agrees_with_finite_differences(tiny_with, mirrors):
    bench = tiny_with(second_mirror() * (mirrors - 1))
    predictor = make_predictor("eae", bench)
    predictor.load(None)
    command, way = np.random.default_rng(0).normal(0, 15e-9, (2, bench.command_size))
    ahead, behind = (predictor.throughput(command + side * way) for side in (1e-3, -1e-3))
    slope = predictor.throughput_slope(command) @ way
    assert slope == pytest.approx((ahead - behind) / 2e-3, rel=1e-3)
    assert abs(slope) > 1e-4
