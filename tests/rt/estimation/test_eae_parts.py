import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fpws_rt.estimation.dense import DenseFilter
from fpws_rt.estimation.disturbance import Disturbance, variance_likelihood
from fpws_rt.estimation.eae import rows as eae_rows
from fpws_rt.estimation.measurements import Measurements, cosmic_rays
from fpws_rt.estimation.modal import as_complex
from fpws_rt.estimation.noise_levels import NoiseLevels
from fpws_rt.estimation.sensing import sense_field
from fpws_rt.estimation.unknowns import Unknowns
from fpws_rt.optics.model import Optics
from fpws_rt.records import Block, Frame

MORE_OPTICS = """
[[mirror]]
name = "dm2"
actuators = [10, 14]
pitch_m = 450e-6
distance_m = 0.3
stroke_m = 400e-9
quarter_turns = 1
flip = "x"
gain = -0.8
[[band]]
name = "red"
wavelength_m = 670e-9
peak_e_per_s = 1e8
[[surface]]
name = "upstream"
place = "before_mirrors"
distance_m = -0.1
[[surface]]
name = "before the stop"
place = "lyot_plane"
distance_m = -0.1
"""


def noise(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def test_every_derivative_agrees_with_finite_differences(tiny_with):
    optics = Optics(tiny_with(extra=MORE_OPTICS))
    unknowns, rng = Unknowns.choose(optics), np.random.default_rng(0)
    point, command = rng.normal(size=unknowns.size), 1e-8 * rng.normal(size=284)
    unknowns.fold(point)
    derivatives = optics.modes(1).basis @ unknowns.derivatives(command, 1)
    groups = [unknowns.gains, slice(unknowns.size - 1, unknowns.size)]
    for part in unknowns.parts:
        middle = part.at.start + part.phase_terms
        groups += [slice(part.at.start, middle), slice(middle, part.at.stop)]
    groups += [slice(i, i + 1) for at in unknowns.mirrors for i in range(at.start, at.stop)]
    assert len(groups) == 2 + 2 * 5 + 2 * 6
    for at in groups:
        nudge = np.zeros(unknowns.size)
        nudge[at] = 1e-4 * rng.normal(size=at.stop - at.start)
        fields = []
        for sign in (1, -1):
            unknowns.fold(point + sign * nudge)
            fields.append(optics.field(command, 1))
        difference = (fields[0] - fields[1]) / 2
        assert np.linalg.norm(derivatives @ nudge - difference) < 1e-3 * np.linalg.norm(difference)


@given(seed=st.integers(0, 2**32), states=st.integers(3, 12), count=st.integers(1, 15))
def test_dense_filter_equals_the_textbook(seed, states, count):
    rng = np.random.default_rng(seed)
    prior = rng.uniform(0.1, 3, states)
    ours, mean, covariance = DenseFilter(prior), np.zeros(states), np.diag(prior)
    for _ in range(3):
        rows, root = rng.normal(size=(count, states)), rng.normal(size=(count, count))
        noise, innovations = root @ root.T + np.eye(count), rng.normal(size=count)
        spread = rows @ covariance @ rows.T + noise
        gain = covariance @ rows.T @ np.linalg.inv(spread)
        mean, covariance = mean + gain @ innovations, covariance - gain @ rows @ covariance
        squares = ours.update(ours.project(rows), noise, innovations)
        assert squares == pytest.approx(innovations @ np.linalg.solve(spread, innovations))

        transition = np.eye(states)
        transition[1:3] = rng.normal(size=(2, states))
        covariance = transition @ covariance @ transition.T + np.diag(prior)
        ours.replace(slice(1, 3), transition[1:3])
        ours.widen(np.arange(states), prior)
        stored, ours = ours.state(), DenseFilter(prior)
        ours.restore(stored)
    np.testing.assert_allclose(ours.mean, mean, atol=1e-9)
    np.testing.assert_allclose(ours.covariance(slice(None)), covariance, atol=1e-9)


def test_the_draws_scatter_as_the_posterior_says():
    rng, dense = np.random.default_rng(0), DenseFilter(np.ones(400))
    dense.update(dense.project(rng.normal(size=(300, 400))), 20 * np.eye(300), np.zeros(300))
    distances = dense.draws * np.linalg.solve(dense.covariance(slice(None)), dense.draws)
    assert distances.mean() == pytest.approx(1, abs=0.12)


def test_compressed_rows_hold_the_pixels_information(monkeypatch):
    monkeypatch.setattr(eae_rows, "WEAKEST_ROW", 1e-12)
    rng = np.random.default_rng(0)
    basis, fields = np.linalg.qr(noise(rng, 40, 6))[0], noise(rng, 1, 40)
    variance, change = rng.uniform(0.5, 2, (1, 40)), 1e-6 * rng.normal(size=12)
    residuals = abs(fields + basis @ as_complex(change)) ** 2 - abs(fields) ** 2
    residuals[0, 3] = np.nan
    rows = eae_rows.compress(basis, fields, residuals, variance)
    np.testing.assert_allclose(rows.by_mode @ change, rows.residuals, rtol=1e-4)
    assert rows.residuals @ rows.residuals == pytest.approx(
        np.nansum(residuals**2 / variance), rel=1e-4
    )


def test_noise_levels_find_the_sizes_that_made_the_innovations():
    rng = np.random.default_rng(0)
    shape, by_flux = 30 * rng.normal(size=(300, 100)), 30 * rng.normal(size=(300, 30))
    levels = NoiseLevels()
    for _ in range(8):
        innovations = shape @ rng.normal(0, 0.01, 100) + by_flux @ rng.normal(0, 0.05, 30)
        innovations += rng.normal(size=300)
        levels = levels.refitted(np.zeros((300, 300)), shape @ shape.T, by_flux, innovations)
    assert levels.model_error == pytest.approx(0.01, rel=0.2)
    assert levels.flicker == pytest.approx(0.05, rel=0.3)


@pytest.mark.parametrize("drift", [0.0, 1e-11, 1e-9])
def test_drift_is_told_from_steps_and_from_a_bump(drift):
    rng, disturbance, gains = np.random.default_rng(0), Disturbance(), np.full(100, 1e10)
    for block in range(20):
        step, elapsed_s = 10 ** rng.uniform(-12, -8), 10.0
        true = step + drift * elapsed_s + 1e-6 * (block == 17)
        evidence = rng.normal(size=100) * np.sqrt(gains * (1 + true * gains))
        added = disturbance.observe(variance_likelihood(gains, evidence), step, elapsed_s)
        assert block != 17 or added == pytest.approx(true, rel=0.5)
    assert disturbance.drift_per_s == pytest.approx(drift, rel=0.4, abs=1e-13)


@given(seed=st.integers(0, 2**32))
def test_sensing_is_exact_under_mixed_exposures_and_incoherent_light(tiny, seed):
    rng, pixels = np.random.default_rng(seed), int(tiny.hole.sum())
    field, probes = 1e-4 * noise(rng, pixels), 1e-3 * noise(rng, 3, pixels)
    changes, frames = np.concatenate([probes, -probes]), []
    for change, exposure_s in zip(changes, rng.uniform(0.01, 5, 6), strict=True):
        electrons = np.zeros(tiny.hole.shape)
        electrons[tiny.hole] = (abs(field + change) ** 2 + 3e-7) * 1e8 * exposure_s
        frames.append(Frame(np.zeros(144), 0, exposure_s, electrons))
    sensed = sense_field(
        Measurements.of(tiny, Block(np.zeros(144), tuple(frames)), 0), changes, 0.1
    )
    found = np.linalg.solve(sensed.information, sensed.evidence[..., None])[..., 0] @ [1, 1j]
    np.testing.assert_allclose(found, field, atol=1e-10)


def test_a_drift_too_slow_for_one_block_to_show_is_found():
    """A scalar Kalman filter on each of 60 modes, with 300 times more noise than drift."""
    rng, disturbance, drift, noise = np.random.default_rng(0), Disturbance(), 1e-11, 3e-9
    errors, variance, trace = rng.normal(0, noise**0.5, 60), noise, []
    for _ in range(400):
        errors += rng.normal(0, drift**0.5, 60)
        innovations = errors + rng.normal(0, noise**0.5, 60)
        gains = np.full(60, 1 / (variance + noise))
        variance += disturbance.observe(variance_likelihood(gains, innovations * gains), 0.0, 1.0)
        left = noise / (variance + noise)
        errors, variance = errors - (1 - left) * innovations, variance * left
        disturbance.measured(1.0, left)
        trace.append((disturbance.drift_per_s / drift, np.mean(errors**2) / variance))
    rate, overconfidence = np.mean(trace[100:], axis=0)
    assert 1 / 3 < rate < 3
    assert 1 / 3 < overconfidence < 3


def test_a_cosmic_ray_is_gated_and_a_planet_is_not():
    y, x = np.indices((15, 15))
    residuals = np.random.default_rng(0).normal(size=(15, 15))
    residuals += 200 * np.exp(-((y - 4) ** 2 + (x - 4) ** 2) / 2.5)
    residuals[11, 10] += 30
    hit = cosmic_rays(np.ones((15, 15), bool), residuals.reshape(1, -1), np.ones((1, 225)))
    assert np.argwhere(hit.reshape(15, 15)).tolist() == [[11, 10]]
