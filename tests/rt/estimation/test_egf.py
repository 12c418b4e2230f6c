from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bench_tables import second_band, second_mirror
from fpws_rt import Block, FpwsError, Frame, close_loop, make_estimator
from fpws_rt.estimation.egf.filter import FRAMES_AT_ONCE, in_parts
from fpws_rt.estimation.egf.model import EgfModel
from fpws_rt.estimation.egf.shared import SharedRegression
from fpws_rt.estimation.noise.measurements import Measurements
from fpws_rt.estimation.registry import check_name, make_predictor
from fpws_sim import PRESETS, Planet, SimulatedBench

SECOND_MIRROR_AND_BAND = second_mirror(actuators=[8, 8], pitch_m=600e-6, distance_m=0.2)
SECOND_MIRROR_AND_BAND += second_band("660nm")


def probed(sim, bench, centre, seed, pairs=4, seconds=1.0, height_m=4e-9):
    probes = np.random.default_rng(seed).choice([-height_m, height_m], (pairs, len(centre)))
    frames = []
    for command in (centre + sign * probe for probe in probes for sign in (1, -1)):
        for mirror, surface in zip(bench.mirrors, bench.split(command), strict=True):
            sim.apply(mirror.name, surface)
        for index, band in enumerate(bench.bands):
            electrons = bench.camera.calibrate(sim.expose(band.name, seconds), seconds)
            frames.append(Frame(command, index, seconds, electrons))
    return Block(centre, tuple(frames))


def true_field(sim, bench, command):
    sim.apply("dm1", bench.split(command)[0])
    return sim.field(0)[bench.hole]


@pytest.fixture(scope="module")
def dug(tiny):
    planet = Planet(x_lod=3.7, y_lod=-1.0, flux_ratio=1e-6)
    sim = SimulatedBench(tiny, PRESETS["unruly"].but(planets=(planet,)), 1)
    estimator = make_estimator("egf", tiny)
    return close_loop(tiny, sim.apply, sim.expose, 60.0, estimator), sim, estimator


def test_it_digs_an_unruly_bench_and_knows_how_deep(dug):
    result, sim, _ = dug
    assert sim.contrast() < 5e-9
    assert 0.5 < result.outcome.contrast / sim.contrast() < 2
    assert 0.4 < result.belief.consistency < 1.6
    assert result.belief.flicker == pytest.approx(0.01, rel=0.5)
    assert result.belief.gated_pixels > 10


def test_it_finds_the_planet_and_the_mirror_errors(dug):
    result, sim, _ = dug
    (planet,) = result.findings.sky.planets
    assert np.hypot(planet.x_lod - 3.7, planet.y_lod + 1) < 0.15
    assert (
        abs(planet.flux_ratio - 1e-6) < 3 * planet.flux_ratio_sigma < 4.5e-7
    )  # with the flux's own
    learnt = result.findings.mirrors[0]
    lit = learnt.gain_sigmas < 0.06
    assert lit.sum() > 30
    assert np.corrcoef(learnt.gains[lit], sim.mirrors["dm1"].gains.reshape(12, 12)[lit])[0, 1] > 0.9


def test_a_restored_estimator_carries_on_alike(dug, tiny):
    result, sim, estimator = dug
    state = estimator.state()
    block = probed(sim, tiny, result.outcome.command, 0)
    copy = make_estimator("egf", tiny)
    copy.restore(state)
    ours, theirs = estimator.update(block), copy.update(block)
    estimator.restore(state)
    np.testing.assert_allclose(theirs.field, ours.field, rtol=1e-6)
    assert (theirs.blocks, theirs.model_error) == (ours.blocks, pytest.approx(ours.model_error))


def test_inherited_optics_shorten_the_next_dig(dug, tiny):
    result, _, estimator = dug
    heir = make_estimator("egf", tiny)
    heir.inherit(estimator.state(), 86400.0)
    assert heir.belief().blocks == 0 and heir.findings().sky is None
    assert np.array_equal(heir.belief().command, result.belief.command)
    sim = SimulatedBench(tiny, PRESETS["unruly"], 1)
    close_loop(tiny, sim.apply, sim.expose, 6.0, heir)
    assert sim.contrast() < 2e-8


def test_the_series_learns_what_g_cannot(tiny):
    """Long blocks at one centre: the prediction for a new, large command improves with terms."""
    sim = SimulatedBench(tiny, PRESETS["nominal"], 2)
    flat = np.zeros(tiny.command_size)
    blocks = [probed(sim, tiny, flat, seed, 4 if seed < 6 else 60, 0.3, 5e-9) for seed in range(10)]
    command = np.random.default_rng(99).normal(0, 5e-9, tiny.command_size)
    truth = abs(true_field(sim, tiny, command)) ** 2
    errors = {}
    for name in "egf:2", "egf:64":
        estimator, predictor = make_estimator(name, tiny), make_predictor(name, tiny)
        for block in blocks:
            estimator.update(block)
        predictor.load(estimator.belief())
        errors[name] = (
            np.std(estimator.belief().flux * abs(predictor.field(command)[0]) ** 2 - truth)
            / truth.mean()
        )
    assert errors["egf:64"] < min(0.75 * errors["egf:2"], 0.03)


def test_the_predictor_is_the_estimators_model_and_its_jacobian_is_its_slope(tiny_with):
    bench, rng = tiny_with(SECOND_MIRROR_AND_BAND), np.random.default_rng(0)
    sim, estimator = SimulatedBench(bench, PRESETS["nominal"], 0), make_estimator("egf:20", bench)
    centre, step = rng.normal(0, 5e-9, (2, bench.command_size))
    belief = estimator.update(probed(sim, bench, centre, 0, seconds=0.1))
    assert belief.contrast < 10 * sim.contrast() and not belief.mismatch
    series = 0.05 * rng.normal(size=(*belief.model["series"].shape, 2)) @ [1, 1j]
    predictor = make_predictor("egf:20", bench)
    predictor.load(replace(belief, model=belief.model | {"series": series}))
    np.testing.assert_allclose(predictor.field(centre), belief.field, atol=1e-9)

    model, change = estimator.core.model, predictor.field(centre + step) - belief.field
    for band in range(2):
        changes = model.changes((centre + step)[None], centre, band)
        own = model.fields(changes, series[band].view(float), band)[0] - series[band, :, 0]
        basis = model.optics.modes(band).basis
        assert np.linalg.norm(own - changes.known) > 0.1 * np.linalg.norm(own)
        assert np.linalg.norm(basis @ (own @ basis.conj()) - change[band]) < 1e-3 * np.linalg.norm(
            own
        )
    slope = (predictor.field(centre + step / 100) - predictor.field(centre - step / 100)) * 50
    assert np.linalg.norm(predictor.jacobian(centre) @ step - slope) < 1e-3 * np.linalg.norm(slope)


def test_the_design_is_the_derivative_of_the_intensity(tiny):
    model, rng = EgfModel(tiny, 12), np.random.default_rng(1)
    commands = rng.normal(0, 2e-8, (4, tiny.command_size))
    changes = model.changes(commands[1:], commands[0], 0)
    states, direction = rng.normal(0, 0.01, (2, *model.prior_variances(0).shape))
    up, here, down = (model.fields(changes, states + k * direction, 0) for k in (1e-3, 0, -1e-3))
    rows = model.series[0].rows(changes.spectra, 2 * here)
    differences = (abs(up) ** 2 - abs(down) ** 2).T / 2e-3
    np.testing.assert_allclose((rows @ direction[..., None])[..., 0], differences, atol=1e-12)


def test_kept_light_is_that_of_the_present_unknowns(tiny):
    model, fresh, rng = EgfModel(tiny, 12), EgfModel(tiny, 12), np.random.default_rng(2)
    anchor, *commands = rng.normal(0, 2e-8, (3, tiny.command_size))
    commands, unknowns = np.array(commands)[[0, 1, 0]], rng.normal(size=model.unknowns.size)
    model.changes(commands, anchor, 0)
    for each in model, fresh:
        each.unknowns.fold(unknowns)
    expected = fresh.optics.field(commands, 0) - fresh.optics.field(anchor, 0)
    np.testing.assert_allclose(model.changes(commands, anchor, 0).known, expected, atol=1e-13)
    np.testing.assert_allclose(
        model.images(commands, 0), abs(fresh.optics.image(commands, 0)) ** 2, atol=1e-15
    )


def test_the_series_transform_passes_a_dot_product_test(tiny_with):
    model, rng = EgfModel(tiny_with(SECOND_MIRROR_AND_BAND), 12), np.random.default_rng(2)
    field = rng.normal(size=(1, *(model.optics.grid.samples,) * 2, 2)) @ [1, 1j]
    spectrum = model.series[1].spectra(field)
    mixing = rng.normal(size=(*spectrum.shape, 2)) @ [1, 1j]
    assert np.sum(model.series[1].kernels(mixing) * field) == pytest.approx(
        np.sum(mixing * spectrum)
    )


def test_the_shared_regression_equals_a_kalman_filter_with_process_noise():
    rng = np.random.default_rng(3)
    shared, mean, covariance = SharedRegression(6), np.zeros(6), np.eye(6)
    for _ in range(3):
        rows, measured, drift = rng.normal(size=(9, 6)), rng.normal(size=9), rng.uniform(size=6)
        shared.widen(np.arange(6), drift)
        shared.settle()
        shared.add(np.tril(rows.T @ rows), rows.T @ (measured - rows @ shared.mean))
        covariance += np.diag(drift)
        gain = covariance @ rows.T @ np.linalg.inv(rows @ covariance @ rows.T + np.eye(9))
        mean, covariance = (
            mean + gain @ (measured - rows @ mean),
            covariance - gain @ rows @ covariance,
        )
    assert (shared.mean, shared.variances) == (
        pytest.approx(mean),
        pytest.approx(np.diag(covariance)),
    )


def test_blocks_with_little_in_them_leave_it_finite(tiny):
    sim, estimator = SimulatedBench(tiny, PRESETS["nominal"], 0), make_estimator("egf:8", tiny)
    flat = np.zeros(tiny.command_size)
    frames = probed(sim, tiny, flat, 0, seconds=0.1).frames
    blank = tuple(replace(frame, electrons=frame.electrons * np.nan) for frame in frames)
    unmoved = replace(frames[0], command=flat)
    for few in (
        blank,
        frames[:1],
        (unmoved,),
        (replace(unmoved, role="science"),),
        frames[:3],
        blank,
    ):
        belief = estimator.update(Block(flat, few))
        assert np.isfinite([belief.contrast, belief.model_error, belief.consistency]).all()
    for seed in range(3):
        belief = estimator.update(probed(sim, tiny, flat, seed, seconds=0.1))
    assert belief.contrast == pytest.approx(np.mean(abs(true_field(sim, tiny, flat)) ** 2), rel=0.2)


@settings(max_examples=40)
@given(st.integers(0, 200))
def test_parts_hold_every_frame_once_and_split_no_pair(count):
    column = np.arange(count)[:, None]
    frames = Measurements(column, column, column[:, 0], column, column, column[:, 0] < 0)
    parts = list(in_parts(frames))
    assert [int(c[0]) for part in parts for c in part.commands] == list(range(count))
    assert all(part.commands[0, 0] % 2 == 0 and len(part) <= FRAMES_AT_ONCE for part in parts)


@pytest.mark.parametrize("name", ["egf:", "egf:0", "egf:63", "egf:-2", "egf:1e2", "egf:99999998"])
def test_an_impossible_number_of_terms_is_refused(name):
    with pytest.raises(FpwsError, match="even number from 2"):
        check_name(name)
