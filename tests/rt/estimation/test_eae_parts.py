from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from bench_tables import second_band, second_mirror, table
from fpws_rt.estimation.eae.field import FieldFilter
from fpws_rt.estimation.eae.model import Anchor, Model
from fpws_rt.estimation.eae.probing import probes_of
from fpws_rt.estimation.eae.region import Region
from fpws_rt.estimation.eae.rows import Noise, Rows
from fpws_rt.estimation.eae.update import update_optics
from fpws_rt.estimation.filters import dense
from fpws_rt.estimation.filters.dense import DenseFilter
from fpws_rt.estimation.filters.sensing import sense_field
from fpws_rt.estimation.noise.disturbance import Disturbance, variance_likelihood
from fpws_rt.estimation.noise.measurements import Measurements, cosmic_rays
from fpws_rt.optics.model import Optics
from fpws_rt.optics.response import Change, Setting
from fpws_rt.parallel import shared_cores
from fpws_rt.records import Block, Frame
from fpws_rt.unknowns.alignment import Mask
from fpws_rt.unknowns.unknowns import FAMILIES
from fpws_sim import SimulatedBench, Truth

MORE_OPTICS = (
    second_mirror(actuators=[10, 14], pitch_m=450e-6, quarter_turns=1, flip="x", gain=-0.8)
    + second_band(wavelength_m=670e-9)
    + table("surface", name="upstream", place="before_mirrors", distance_m=-0.1)
    + table("surface", name="before the stop", place="lyot_plane", distance_m=-0.1)
)


def noise(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def laid_out(bench):
    model = Model(bench)
    model.lay_out(model.layout(np.ones(bench.command_size), coarse=True))
    return model


def test_every_derivative_agrees_with_finite_differences(tiny_with):
    model, rng = laid_out(tiny_with(extra=MORE_OPTICS)), np.random.default_rng(0)
    unknowns, optics = model.unknowns, model.optics
    point, (up, down, lag) = 0.5 * rng.normal(size=unknowns.size), 1e-8 * rng.normal(size=(3, 284))

    def change(coefficients):
        unknowns.fold(coefficients)
        return Change(optics, (1, Setting(optics, 1, up, lag)), (-1, Setting(optics, 1, down, lag)))

    (slopes,) = unknowns.slopes([change(point)], np.eye(optics.pixels.sum(), dtype="c8"))
    surfaces = unknowns.families[0].parts
    groups = [
        np.arange(p.at.start, p.at.stop)[p.is_phase == phase] for p in surfaces for phase in (0, 1)
    ]
    groups += [
        np.arange(unknowns.size)[unknowns.gains],
        *np.arange(unknowns.size)[unknowns.gains.stop :, None],
    ]
    placements = unknowns.slices[FAMILIES.index(Mask)].start
    assert len(surfaces) == 5 and len(groups) > 60
    for at in filter(len, groups):
        # A placement's own derivative is a difference, over an edge that is drawn in steps.
        size, tolerance = (0.3, 0.2) if at[0] >= placements else (1e-4, 5e-3)
        nudge = np.zeros(unknowns.size)
        nudge[at] = size * rng.choice([-1, 1], len(at))
        difference = (change(point + nudge).field - change(point - nudge).field) / 2
        assert np.linalg.norm(slopes @ nudge - difference) <= tolerance * np.linalg.norm(
            difference
        ), at


@given(seed=st.integers(0, 2**32), states=st.integers(3, 12), count=st.integers(1, 15))
def test_dense_filter_equals_the_textbook(seed, states, count):
    rng, ours = np.random.default_rng(seed), DenseFilter(states)
    mean, covariance = np.zeros(states), np.eye(states)
    with mock.patch.object(dense, "TILE", 4), shared_cores():
        for _ in range(3):
            rows, innovations = rng.normal(size=(count, states)), rng.normal(size=count)
            spread = rows @ covariance @ rows.T + np.eye(count)
            gain = covariance @ rows.T @ np.linalg.inv(spread)
            mean, covariance = mean + gain @ innovations, covariance - gain @ rows @ covariance
            seen = ours.project(rows.astype("f4"))
            whitener = np.linalg.inv(np.linalg.cholesky(seen.covariance + np.eye(count)))
            ours.mean = ours.mean + ours.absorb(seen, whitener) @ whitener @ innovations

            covariance += np.diag(added := rng.uniform(0.1, 1, states))
            ours.widen(np.arange(states), added)
            stored, ours = ours.state(), DenseFilter(1)
            ours.restore(stored)
    np.testing.assert_allclose(ours.mean, mean, atol=5e-4)
    np.testing.assert_allclose(ours.covariance, covariance, atol=1e-4)


@pytest.fixture(scope="module")
def region(tiny):
    optics = Optics(tiny)
    return Region.over(optics, optics.pixels, [0], np.ones(1), 1e-2)


def test_the_update_in_two_stages_equals_one_joint_kalman_filter(region):
    rng, size, unknowns = np.random.default_rng(0), region.size, 20
    optics, field = DenseFilter(unknowns), FieldFilter(region, region.field(np.zeros(size)), 0.3)
    slopes = 0.3 * rng.normal(size=(2, size, unknowns)).astype("f4")
    parts = [
        Rows(
            0.5 * rng.normal(size=n),
            0.3 * rng.normal(size=(n, size)),
            {0: rng.normal(size=(n, size)).astype("f4")},
        )
        for n in (size, 15)
    ]
    by_field = np.vstack([part.by_field for part in parts])
    by_optics = np.vstack([part.by_change[0] for part in parts]) @ slopes[0] + by_field @ slopes[1]
    rows, prior = (
        np.hstack([by_optics, by_field]),
        linalg.block_diag(np.eye(unknowns), field.covariance),
    )
    posterior = np.linalg.inv(np.linalg.inv(prior) + rows.T @ rows)
    joint = posterior @ rows.T @ np.concatenate([part.residuals for part in parts])

    with mock.patch("fpws_rt.estimation.eae.update._mean_variance", return_value=0.0):
        update_optics(
            optics, field, parts, slopes, lambda x: slopes @ x, field.mean, lambda *_: 0.0
        )
    np.testing.assert_allclose(optics.mean, joint[:unknowns], atol=1e-4)
    np.testing.assert_allclose(optics.covariance, posterior[:unknowns, :unknowns], atol=1e-4)
    moved = joint[unknowns:] + slopes[1] @ joint[:unknowns]
    np.testing.assert_allclose(region.amplitudes(field.mean), moved, atol=1e-3)


@given(seed=st.integers(0, 2**32), paired=st.booleans())
def test_exact_frames_give_the_exact_field_whatever_the_probes(tiny, region, seed, paired):
    rng = np.random.default_rng(seed)
    field, *probes = (
        s * region.field(region.root @ rng.normal(size=region.size)) for s in (1e-4, *[2e-3] * 6)
    )
    commands = rng.normal(size=(6, 144))
    if paired:
        probes[3:], commands[3:] = [-probe for probe in probes[:3]], -commands[:3]
    frames = []
    for command, probe, exposure_s in zip(commands, probes, rng.uniform(20, 50, 6), strict=True):
        electrons = np.zeros(tiny.hole.shape)
        electrons[tiny.hole] = region.light(field + probe) * 1e8 * exposure_s
        frames.append(Frame(command, 0, exposure_s, electrons))
    measured = Measurements.of(tiny, Block(np.zeros(144), tuple(frames)), 0)
    found = probes_of(region, measured, np.zeros(144), np.array(probes))
    assert len(found) == (3 if paired else 6)
    sensed, _ = FieldFilter(region, 0 * field, 1e-6).sensed(found, Noise(0.01, 0.01, 1e-4, 1.0))
    assert np.linalg.norm(sensed - field) < 0.03 * np.linalg.norm(field)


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


def test_a_bump_that_every_band_sees_counts_once():
    gains = np.full(100, 1e10)
    bump = variance_likelihood(gains, np.sqrt(gains * (1 + 1e-8 * gains)))
    one, three = Disturbance(), Disturbance(bands=3)
    one.observe(bump, 1e-12, 10.0)
    for _ in range(3):
        three.observe(bump, 1e-12, 10.0)
    assert three.drift_per_s == one.drift_per_s == 0


def test_steep_speckles_fade_outwards_as_those_of_a_drifting_bench_do(tiny):
    sim, optics = SimulatedBench(tiny, Truth(drift_m_per_sqrt_s=1e-10)), Optics(tiny)
    region, fields = Region.over(optics, optics.pixels, [0], np.ones(1), 1e-3), []
    for _ in range(100):
        sim.wait(1)
        fields.append(sim.field(0)[tiny.hole])
    radii = np.hypot(tiny.camera.y_lod[:, None], tiny.camera.x_lod)[tiny.hole]
    inner = radii < np.median(radii)
    true, even, steep = (
        light[inner].mean() / light[~inner].mean()
        for light in (
            np.mean(abs(np.diff(fields, axis=0)) ** 2, axis=0),
            *(region.variance(root @ root.T)[0] for root in (region.root, region.steep_root)),
        )
    )
    assert even < 1.1 < 1.4 < true
    assert steep == pytest.approx(true, rel=0.25)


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


def test_the_probes_of_a_creeping_mirror_are_taken_as_it_held_them(tiny, tiny_with):
    creep = 0.2
    bench = tiny_with(mirror={"creep": creep, "creep_time_s": 3.0})
    sim, model, flat = SimulatedBench(bench, Truth()), laid_out(bench), np.zeros(144)
    probe = np.random.default_rng(0).normal(0, 1e-8, 144)
    block = Block(
        flat, tuple(Frame(m, 0, 2.0, np.zeros(bench.hole.shape)) for m in (probe, -probe))
    )
    (mirror,), (drawn,) = sim.optics.mirrors, SimulatedBench(tiny, Truth()).optics.mirrors
    for frame, held in zip(block.frames, model.with_creep(block), strict=True):
        mirror.apply(frame.command.reshape(12, 12))
        drawn.apply((1 - creep) * held.command.reshape(12, 12))
        with mirror.during(frame.exposure_s):
            np.testing.assert_allclose(mirror.surface_m, drawn.surface_m, atol=1e-11)


def test_speckles_of_near_colours_are_as_alike_as_the_optics_make_them(tiny_with):
    bench = tiny_with(band={"bandwidth_m": 60e-9})
    model, rng = laid_out(bench), np.random.default_rng(0)
    colours, shares = list(range(len(model.colours.shares))), model.colours.shares
    region = Region.over(model.optics, model.optics.pixels, colours, shares, 1e-2)
    flat, pokes = np.zeros(144), rng.normal(0, 2e-9, (20, 144))
    fields = model.changes(region, pokes, Anchor(flat, flat))
    white = linalg.solve_triangular(
        region.root, np.transpose([region.amplitudes(field) for field in fields]), lower=True
    )
    # What the first colour leaves unknown of the others is neither far more nor far less.
    first, others = np.split(white, [region.slices[0].stop])
    assert 0.3 < np.mean(others**2) / np.mean(first**2) < 3
