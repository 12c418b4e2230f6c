import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bench_tables import second_mirror
from fpws_rt.bench.model import Mask
from fpws_rt.optics.grid import Grid
from fpws_rt.optics.hole import HoleCamera
from fpws_rt.optics.masks import edges
from fpws_rt.optics.masks.finite import FiniteMask, spot
from fpws_rt.optics.masks.vortex import vortex
from fpws_rt.optics.mirror import mirror_phase
from fpws_rt.optics.model import Optics
from fpws_rt.optics.planes import merged_surfaces
from fpws_rt.optics.propagators import Centrosymmetric, Fraunhofer, Ramp, fresnel_step

GRID = Grid(48, 1e-4)


def noise(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


PROPAGATORS = {
    "fresnel": lambda bench, rng: fresnel_step(GRID, 640e-9, 0.3),
    "fraunhofer": lambda bench, rng: Fraunhofer(
        GRID, rng.normal(size=5) * 1e3, np.arange(7) * 90.0
    ),
    "lyot": lambda bench, rng: spot(bench, GRID, 0, 1.1),
    "quadrants": lambda bench, rng: edges.four_quadrants(bench, GRID, 0, 1.0),
    "knife": lambda bench, rng: edges.knife_edge(bench, GRID, 0, 1.0),
    "ramp": lambda bench, rng: Ramp(GRID, 300.0, -70.0),
    "complex mask": lambda bench, rng: FiniteMask(GRID, noise(rng, 9, 12), 0.6 + 0.3j, 70.0),
    "vortex": lambda bench, rng: vortex(GRID.samples, 4),
    "camera": lambda bench, rng: HoleCamera(bench, GRID, 0, bench.hole, (0.3, -0.2, 0.02)),
}


@pytest.mark.parametrize("name", PROPAGATORS)
@given(seed=st.integers(0, 2**32), batch=st.lists(st.integers(1, 2), max_size=2))
def test_each_adjoint_passes_a_dot_product_test(tiny, name, seed, batch):
    rng = np.random.default_rng(seed)
    propagator = PROPAGATORS[name](tiny, rng)
    x = noise(rng, *batch, GRID.samples, GRID.samples)
    forward = propagator.forward(x)
    y = noise(rng, *forward.shape)
    assert np.vdot(y, forward) == pytest.approx(np.vdot(propagator.adjoint(y), x), rel=1e-9)
    assert propagator.forward(x.astype(np.complex64)).dtype == np.complex64


def test_fresnel_step_gives_a_gaussian_beams_closed_form():
    wavelength, waist, distance = 640e-9, 3e-4, 0.4
    r2 = GRID.axis_m[:, None] ** 2 + GRID.axis_m**2
    spread = 1 + 1j * distance * wavelength / (np.pi * waist**2)
    moved = fresnel_step(GRID, wavelength, distance).forward(np.exp(-r2 / waist**2) + 0j)
    np.testing.assert_allclose(moved, np.exp(-r2 / waist**2 / spread) / spread, atol=1e-8)


@given(seed=st.integers(0, 2**32), half=st.integers(1, 9), batch=st.integers(1, 3))
def test_even_and_odd_parts_give_the_whole_matrix_products(seed, half, batch):
    rng = np.random.default_rng(seed)
    matrix, fields = noise(rng, 2 * half, 2 * half), noise(rng, batch, 2 * half, 2 * half)
    matrix += matrix[::-1, ::-1].copy()
    found = Centrosymmetric(matrix).forward(fields)
    np.testing.assert_allclose(found, matrix @ fields @ matrix.T, atol=1e-10)


def test_a_height_adds_four_pi_over_lambda_of_phase():
    assert mirror_phase(np.array(160e-9), 640e-9) == pytest.approx(np.pi)


def test_a_ripple_makes_the_speckle_that_bessel_functions_predict(tiny_with):
    """At half a radian a linearised phase would be 3% too bright in amplitude."""
    from scipy.special import j1

    optics = Optics(tiny_with(coronagraph={"lyot_stop_fraction": 0.6}))
    cycles = 4 / optics.bench.diameter_m
    ripple = np.tile(np.cos(2 * np.pi * cycles * optics.bench.mirrors[0].positions_m[:12, 1]), 12)
    pixel = np.argmin(np.hypot(*(np.argwhere(optics.bench.hole) - [16, 26]).T))

    def speckle(height):
        return abs(np.diff(optics.field(np.outer([1, -1], ripple * height), 0)[:, pixel])[0]) / 2

    radians_per_m = 2 * speckle(1e-12) / 1e-12
    assert speckle(0.5 / radians_per_m) == pytest.approx(j1(0.5), rel=0.01)


@pytest.mark.parametrize("samples", [15, 16, 97])
def test_resampling_keeps_a_masks_area_and_centroid(samples):
    values = np.zeros((samples, samples))
    values[2 : samples // 2, samples // 3 : -1] = 1
    mask = Mask(values, 4e-3 / samples)
    theirs, ours = Grid(samples, mask.sample_m), GRID.resample(mask)
    assert ours.sum() * GRID.sample_m**2 == pytest.approx(values.sum() * mask.sample_m**2)
    for axis in (0, 1):
        expected = values.sum(axis) @ theirs.axis_m / values.sum()
        assert ours.sum(axis) @ GRID.axis_m / ours.sum() == pytest.approx(expected, abs=2e-6)


SECOND_MIRROR = second_mirror(actuators=[10, 14], pitch_m=450e-6)


def test_jacobian_matches_finite_differences_far_from_flat(tiny_with):
    optics = Optics(tiny_with(extra=SECOND_MIRROR))
    rng = np.random.default_rng(0)
    command, nudges = 3e-8 * rng.normal(size=284), 1e-12 * rng.normal(size=(4, 284))
    differences = (optics.field(command + nudges, 0) - optics.field(command - nudges, 0)) / 2
    error = nudges @ optics.jacobian(command, 0).T - differences
    assert np.linalg.norm(error) < 3e-4 * np.linalg.norm(differences)


def test_an_off_axis_source_lands_at_its_place_and_on_axis_is_the_star(tiny):
    optics = Optics(tiny)
    command = 1e-8 * np.random.default_rng(1).normal(size=144)
    fields = optics.off_axis_fields(command, 0, np.array([0.0, -1.2]), np.array([0.0, 3.6]))
    np.testing.assert_allclose(fields[:, 0, 0], optics.field(command, 0), atol=2e-5)
    assert np.argwhere(tiny.hole)[abs(fields[:, 1, 1]).argmax()].tolist() == [13, 25]
    assert 0.7 < abs(fields[:, 1, 1]).max() < 1.05


def test_only_conjugate_surfaces_are_merged(tiny, tiny_with):
    fold = '[[surface]]\nname = "fold"\nplace = "before_mask"\ndistance_m = {}\n'
    assert merged_surfaces(tiny) == []
    assert merged_surfaces(tiny_with(extra=fold.format(0.0))) == [("source", "fold")]
    assert merged_surfaces(tiny_with(extra=fold.format(0.2))) == [("relay", "fold")]
    assert merged_surfaces(tiny_with(extra=fold.format(0.0) + SECOND_MIRROR)) == []
