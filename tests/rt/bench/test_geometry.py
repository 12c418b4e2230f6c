"""Flips, turns, half pixels and factors of two, in the model and in the simulator."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from fpws_rt.optics.grid import Grid
from fpws_rt.optics.mirror import MirrorSurface
from fpws_rt.optics.model import Optics
from fpws_sim import PRESETS, SimulatedBench

PITCH_M = 400e-6
# Actuator [3, 9] of 12 x 12 is at (y, x) = (−2.5, 3.5) pitches. A turn takes +x toward +y.
LANDINGS = {
    ("none", 0): (-2.5, 3.5),
    ("none", 1): (3.5, 2.5),
    ("none", 2): (2.5, -3.5),
    ("none", 3): (-3.5, -2.5),
    ("x", 0): (-2.5, -3.5),
    ("x", 1): (-3.5, 2.5),
    ("x", 2): (2.5, 3.5),
    ("x", 3): (3.5, -2.5),
    ("y", 0): (2.5, 3.5),
    ("y", -1): (-3.5, 2.5),
}
POKE = np.zeros((12, 12))
POKE[3, 9] = 1e-8


def centroid(image, axis):
    return np.array([image.sum(1) @ axis, image.sum(0) @ axis]) / image.sum()


def pokes(bench, grid=None):
    """Where the poke lands, in pitches: in the model, and in the simulator."""
    grid, sim = grid or Grid(64, 1e-4), SimulatedBench(bench, PRESETS["perfect"])
    sim.apply("dm1", POKE)
    drawn = MirrorSurface(bench.mirrors[0], grid).heights(POKE.ravel())
    simulated = sim.mirrors["dm1"].surface_m
    places = centroid(drawn, grid.axis_m), centroid(simulated, sim.optics.grid.axis_m)
    return np.array(places) / PITCH_M


def simulated_field(sim, command):
    sim.apply("dm1", command.reshape(12, 12))
    return sim.field()


@pytest.mark.parametrize(("flip", "turns"), LANDINGS)
def test_a_poke_lands_where_the_orientation_says(tiny_with, flip, turns):
    bench = tiny_with(mirror={"flip": flip, "quarter_turns": turns})
    np.testing.assert_allclose(pokes(bench), [LANDINGS[flip, turns]] * 2, atol=2e-3)


def test_rotation_follows_the_turns_and_the_shift_comes_last(tiny_with):
    keys = {"flip": "x", "rotation_deg": 90, "shift_m": [0.25 * PITCH_M, -0.5 * PITCH_M]}
    np.testing.assert_allclose(pokes(tiny_with(mirror=keys)), [(-3.25, 2.0)] * 2, atol=2e-3)


@pytest.mark.parametrize("grid_samples", [63, 64])
@pytest.mark.parametrize(
    ("samples", "peak", "cards"),
    [(41, 20, {}), (40, 19.5, {}), (40, 20, {}), (41, 20, {"CX_PIX": 21, "CY_PIX": 21})],
    ids=["odd", "even", "even, peak on a sample", "centre counted from 1"],
)
def test_a_pokes_centroid_is_right_for_odd_and_even_sampling(
    tiny_with, tmp_path, grid_samples, samples, peak, cards
):
    profile = 0.15 ** (((np.arange(samples) - peak) / 8) ** 2)
    header = fits.Header({"C2CDX_M": 8e-4, "P2PDX_M": 1e-4} | cards)
    fits.writeto(tmp_path / "influence.fits", np.outer(profile, profile), header)
    bench = tiny_with(mirror={"influence": "influence.fits"})
    np.testing.assert_allclose(pokes(bench, Grid(grid_samples, 1e-4)), [(-2.5, 3.5)] * 2, atol=2e-3)


@pytest.mark.parametrize(("flip", "turns"), list(LANDINGS)[:8])
def test_the_jacobian_matches_finite_differences_and_the_simulator(
    tiny_with, tmp_path, flip, turns
):
    """The influence function is lopsided, so it too must turn with the mirror."""
    y, x = np.mgrid[-24:25, -24:25] / 8
    np.save(tmp_path / "bump.npy", np.exp(-1.5 * x**2 - 2.3 * y**2 - x * y) * (1 + 0.1 * x**3))
    influence = {"file": "bump.npy", "samples_per_pitch": 8}
    bench = tiny_with(mirror={"flip": flip, "quarter_turns": turns, "influence": influence})
    optics, sim = Optics(bench), SimulatedBench(bench, PRESETS["perfect"])
    rng = np.random.default_rng(0)
    command, nudges = 5e-9 * rng.normal(size=144), 1e-12 * rng.normal(size=(4, 144))
    predicted = nudges @ optics.jacobian(command, 0).T
    for field, tolerance in [
        (lambda c: optics.field(c, 0), 3e-4),
        (lambda c: simulated_field(sim, c)[bench.hole], 0.02),
    ]:
        differences = [(field(command + n) - field(command - n)) / 2 for n in nudges]
        assert np.linalg.norm(predicted - differences) < tolerance * np.linalg.norm(differences)


def test_a_rising_surface_moves_the_star_by_twice_its_slope(tiny_with, tmp_path):
    """A rise of λ/2 across the beam is one wave of tilt: 1 λ/D toward higher columns."""
    np.save(tmp_path / "clear.npy", np.ones((8, 8)))
    clear = {"kind": "mask", "focal_mask": "clear.npy", "focal_mask_px_per_lod": 4}
    bench = tiny_with(
        coronagraph=clear | {"mask_radius_lod": None},
        camera={"px_per_lod": 3},
        mirror={"stroke_m": 1e-6},
    )
    # Gaussians with this coupling add up to this many times their common height.
    overlap = np.sum(0.15 ** (np.arange(-4, 5) ** 2)) ** 2
    ramp = np.tile((np.arange(12) - 5.5) * PITCH_M / bench.diameter_m, 12) * 635e-9 / 2 / overlap
    sim = SimulatedBench(bench, PRESETS["perfect"])
    for field in (Optics(bench).image(ramp, 0), simulated_field(sim, ramp)):
        core = np.maximum(abs(field) ** 2 - 0.2, 0)
        np.testing.assert_allclose(ndimage.center_of_mass(core), (16, 19), atol=0.1)


def test_one_step_with_the_models_jacobian_darkens_the_simulator(tiny):
    sim = SimulatedBench(tiny)
    jacobian, field = Optics(tiny).jacobian(np.zeros(144), 0), sim.field()[tiny.hole]
    rows = np.concatenate([jacobian.real, jacobian.imag])
    step = np.linalg.lstsq(rows, -np.concatenate([field.real, field.imag]), rcond=0.03)[0]
    simulated_field(sim, step)
    assert sim.contrast() < sim.raw_contrast / 10


@pytest.mark.parametrize(("flip", "turns"), LANDINGS)
def test_a_spot_is_right_with_a_window_and_a_flip_together(tiny_with, flip, turns):
    """The star and the window are off the frame's centre, and off each other's."""
    keys = {"shape": [50, 60], "window": [3, 20, 36, 33], "star_px": [19.5, 35.5]}
    bench = tiny_with(camera=keys | {"flip": flip, "quarter_turns": turns})
    raw = np.full((50, 60), 200)
    raw[17, 39] = 900  # (−2.5, 3.5) pixels from the star
    electrons = bench.camera.calibrate(raw, 1.0)
    row, column = np.unravel_index(electrons.argmax(), electrons.shape)
    seen = np.array([bench.camera.y_lod[row], bench.camera.x_lod[column]]) * 2.5
    np.testing.assert_allclose(seen, LANDINGS[flip, turns])
    sim = SimulatedBench(bench)
    taken = bench.camera.calibrate(sim.expose("635nm", 0.05), 0.05)
    assert np.corrcoef(taken.ravel(), abs(sim.field().ravel()) ** 2)[0, 1] > 0.99


NO_RADII = {"inner_lod": None, "outer_lod": None}
HOLES = [
    ({"side": "-y"}, lambda x, y: (y <= -2.7) & (np.hypot(x, y) <= 4.7)),
    ({"side": "-x"}, lambda x, y: (x <= -2.7) & (np.hypot(x, y) <= 4.7)),
    ({"shape": "annulus"}, lambda x, y: abs(np.hypot(x, y) - 3.7) <= 1),
    (
        NO_RADII | {"shape": "rectangle", "x_lod": [4.5, 2.5], "y_lod": [-1, 3]},
        lambda x, y: (abs(x - 3.5) <= 1) & (abs(y - 1) <= 2),
    ),
    (NO_RADII | {"shape": "map", "weights": "w.npy"}, lambda x, y: (y == 4) * (abs(x) < 1)),
]


@pytest.mark.parametrize(("keys", "inside"), HOLES)
def test_each_shape_of_hole_holds_its_pixels(tiny_with, tmp_path, keys, inside):
    y, x = (np.indices((32, 32)) - 16) / 2.5
    np.save(tmp_path / "w.npy", 7 * inside(x, y))
    np.testing.assert_array_equal(tiny_with(dark_hole=keys).hole_weights, inside(x, y))


def test_a_padded_mask_is_centred_and_scaled_as_stated(tiny_with, tmp_path):
    y, x = np.indices((150, 150))
    np.save(tmp_path / "pupil.npy", np.hypot(y - 75, x - 70) < 50)
    mask = {"file": "pupil.npy", "diameter_px": 100, "centre_px": [75, 70]}
    optics = Optics(tiny_with(pupil={"mask": mask}))
    pupil, grid = optics.stops["pupil"], optics.grid
    np.testing.assert_allclose(centroid(pupil, grid.axis_m), 0, atol=1e-9)
    assert pupil.sum() * grid.sample_m**2 == pytest.approx(np.pi * 2.1e-3**2, rel=0.01)


def test_lopsided_masks_act_alike_in_the_model_and_the_simulator(tiny_with, tmp_path):
    y, x = (np.indices((128, 128)) - 63.5) / 128

    def soft(radius):
        return np.exp(-((np.hypot(y, x) / radius) ** 12))

    masks = {"pupil": soft(0.46) * (0.7 + x / 2), "apodiser": 0.6 + y / 2, "stop": soft(0.35)}
    masks["stop"] *= 0.6 + (x - 2 * y) / 3
    for name, values in masks.items():
        fits.writeto(tmp_path / f"{name}.fits", values)
    files = {"apodiser": "apodiser.fits", "lyot_stop": "stop.fits", "lyot_stop_fraction": None}
    bench = tiny_with(pupil={"mask": "pupil.fits"}, coronagraph=files)
    np.testing.assert_array_equal(bench.coronagraph.apodiser.values, masks["apodiser"])
    command = 1e-8 * np.random.default_rng(0).normal(size=144)
    simulated = simulated_field(SimulatedBench(bench, PRESETS["perfect"]), command)[bench.hole]
    error = Optics(bench).field(command, 0) - simulated
    assert np.linalg.norm(error) < 0.02 * np.linalg.norm(simulated)
