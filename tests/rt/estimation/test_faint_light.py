"""Light that no probe sees, and the signs that a bench is not a tidy one."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

from fpws_rt.estimation.noise.flat import Flat
from fpws_rt.estimation.noise.measurements import Measurements
from fpws_rt.estimation.sky.glow import Glow
from fpws_rt.estimation.spread import USUAL_JITTER_LOD, SpreadRegression
from fpws_rt.optics import spread

USUAL = (spread.RADIANS_PER_LOD * USUAL_JITTER_LOD) ** 2


@given(seen=st.floats(-3, 3), sigma=st.floats(0.3, 30))
def test_the_expected_jitter_is_the_posteriors_mean(tiny, seen, sigma):
    regression, information = SpreadRegression(tiny), (sigma * USUAL) ** -2
    moments = np.zeros_like(regression.products)
    moments[spread.JITTER, [spread.JITTER, -1]] = information, information * seen * sigma * USUAL
    amounts = np.linspace(0, 40, 40001)
    posterior = np.exp(-amounts - (amounts / sigma - seen) ** 2 / 2)
    mean = integrate.simpson(amounts * posterior) / integrate.simpson(posterior)
    assert regression._expected_jitter(moments) == pytest.approx(USUAL * mean, rel=1e-4)


@pytest.mark.parametrize("guarded", [False, True])
def test_only_a_guarded_bench_expects_jitter_and_sharp_frames_take_it_away(tiny, guarded):
    regression, rng, pixels = SpreadRegression(tiny), np.random.default_rng(0), tiny.hole.sum()
    regression.guarded |= guarded

    def after_frames(noise):
        for _ in range(4):
            patterns = rng.exponential(size=(len(spread.CAUSES), pixels))
            light, variance = rng.normal(0, noise, pixels), np.full(pixels, noise**2)
            regression.add(0, patterns, light, variance, np.zeros(pixels))
        restored = SpreadRegression(tiny)
        restored.restore(regression.state())
        return restored.amounts[spread.JITTER] / USUAL

    assert after_frames(1000 * USUAL) == pytest.approx(float(guarded), abs=0.1)
    assert after_frames(0.1 * USUAL) < 0.03


@pytest.mark.parametrize("wander_adu", [0.0, 1.0])
def test_a_bias_that_wanders_is_told_from_noise(wander_adu):
    glow, rng = Glow(), np.random.default_rng(0)
    for _ in range(30):
        glow.add(5 + rng.normal(0, 0.2) + rng.normal(0, wander_adu), 0.2**2, 1.0, 0.0)
    assert glow.bias_wanders == bool(wander_adu)
    assert glow.estimate()[0] == pytest.approx(5, abs=3 * glow.estimate()[1])


@pytest.mark.parametrize("scatter", [0.0, 0.03])
def test_an_uneven_flat_is_told_from_noise(tiny, scatter):
    flat, rng, pixels = Flat(tiny), np.random.default_rng(0), tiny.hole.sum()
    responses, light = rng.normal(1, scatter, pixels), np.full((8, pixels), 2000.0)
    seen, ones = rng.poisson(light * responses).astype(float), np.ones((8, 1))
    frames = Measurements(np.zeros((8, 144)), seen, ones[:, 0], ones, 0 * ones, np.zeros(8, bool))
    flat.add(frames, light, np.arange(8) ^ 1, 0.0)
    assert flat.is_uneven == bool(scatter)
    assert np.std(flat.responses - responses) <= 2 / 3 * scatter + 0.002
