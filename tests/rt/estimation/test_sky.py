"""The sky alone, on light from the simulator's own optics."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fpws_rt.bench import load_bench
from fpws_rt.estimation.sky import Sky
from fpws_rt.optics.errors import OpticalErrors
from fpws_rt.optics.model import Optics
from fpws_sim import PRESETS, Disc, Planet, SimulatedBench

NOISE = 1e-10


@pytest.fixture(scope="module")
def wide(tiny, tmp_path_factory):
    """The tiny bench with a ring for a hole: room for several sources."""
    path = tmp_path_factory.mktemp("wide") / "bench.toml"
    path.write_text(tiny.text.replace('shape = "d"', 'shape = "annulus"'), encoding="utf-8")
    return load_bench(path)


def light_of(bench, *planets, command=None, truth="perfect", **more):
    sources = tuple(Planet(x_lod=x, y_lod=y, flux_ratio=flux) for x, y, flux in planets)
    sim = SimulatedBench(bench, PRESETS[truth].but(planets=sources, **more), 0)
    if command is not None:
        sim.apply("dm1", bench.split(command)[0])
    return sim.incoherent(0)[bench.hole]


def show(sky, bench, light, seed=0, speckle=0.0, command=None):
    """One frame of this light, with white noise. `speckle` is the stated sigma of the starlight."""
    residuals = light + np.random.default_rng(seed).normal(0, NOISE, (1, bench.hole.sum()))
    noise = np.full(residuals.shape, NOISE**2)
    commands = np.zeros((1, bench.command_size)) if command is None else command[None]
    sky.update(commands, 0, residuals, noise.T[..., None] + speckle**2, noise)
    sky.revise(0)
    return sky


@settings(max_examples=6)
@given(st.floats(3.0, 4.4), st.floats(0, 2 * np.pi), st.floats(-8.3, -5))
def test_one_planet_is_found_once_where_it_is_however_bright(wide, radius, angle, decades):
    x, y, flux = radius * np.cos(angle), radius * np.sin(angle), 10**decades
    (planet,) = show(Sky(wide), wide, light_of(wide, (x, y, flux))).map().planets
    assert np.hypot(planet.x_lod - x, planet.y_lod - y) < 0.05
    assert planet.flux_ratio == pytest.approx(flux, rel=0.05)


def test_a_planets_flux_and_place_follow_the_learnt_mirror(wide):
    """A mirror that is a third stronger than its file says, with a ripple and a tilt on it."""
    rows, columns = np.indices(wide.mirrors[0].actuators)
    command = (12e-9 * np.cos(1.2 * rows) + 5e-9 * (columns - columns.mean())).ravel()
    light = light_of(wide, (3.6, 0.4, 1e-6), command=command, mean_gain_error=1 / 3)
    sky, learnt = show(Sky(wide), wide, light, command=command), Optics(wide)
    errors = OpticalErrors.none(wide)
    errors.mirrors[0].gains[:] = 4 / 3
    learnt.set_errors(errors)
    drawn, found = sky.map().planets[0], sky.map(learnt).planets[0]
    assert (found.flux_ratio, found.x_lod) == pytest.approx((1e-6, 3.6), rel=0.01)
    assert abs(drawn.flux_ratio / 1e-6 - 1) > 0.03 and abs(drawn.x_lod - 3.6) > 0.05


def test_aberrated_rings_of_a_bright_companion_are_no_planets(wide):
    light = light_of(wide, (3.6, 1.0, 1e-4), truth="rough")
    assert len(show(Sky(wide), wide, light).map().planets) == 1


def test_several_planets_and_a_background_are_told_apart(wide):
    sources = [(3.7, 0.3, 6e-8), (-2.5, 2.6, 2e-8), (0.4, -3.8, 5e-9)]
    light = light_of(wide, *sources, incoherent=3e-9)
    sky = show(Sky(wide), wide, light)
    found = [(planet.x_lod, planet.y_lod, planet.flux_ratio) for planet in sky.map().planets]
    assert np.array(found) == pytest.approx(np.array(sources), rel=0.1, abs=0)
    assert abs(sky.light(np.zeros(wide.command_size), 0) - light).max() < 0.02 * light.max()


def test_the_noise_on_a_faint_ghost_seldom_passes_for_a_planet(wide):
    x, y = np.meshgrid(wide.camera.x_lod, wide.camera.y_lod)
    ghost = 3.5 * NOISE * np.exp(-((x - 3.7) ** 2 + y**2) / 2)[wide.hole]
    maps = [show(Sky(wide), wide, ghost, seed).map() for seed in range(30)]
    assert sum(len(found.planets) for found in maps) <= 1
    assert sum(len(found.extended) > 0 for found in maps) > 25


def test_a_planet_near_the_limit_of_detection_is_not_taken_for_a_ghost(wide):
    light = light_of(wide, (3.7, 0.3, 3e-10))  # seven sigmas
    maps = [show(Sky(wide), wide, light, seed).map() for seed in range(20)]
    assert sum(len(found.planets) for found in maps) >= 18


def test_two_close_planets_are_not_taken_for_a_ghost(wide):
    light = light_of(wide, (3.6, 0.9, 4e-9), (3.6, -0.9, 4e-9))
    found = show(Sky(wide), wide, light).map()
    assert sorted(planet.y_lod for planet in found.planets) == pytest.approx([-0.9, 0.9], abs=0.1)


def test_an_empty_sky_has_nothing_to_subtract(tiny):
    sky = Sky(tiny)
    assert sky.map() is None
    for seed in range(5):
        show(sky, tiny, 0.0, seed)
        assert not sky.light(np.zeros((2, tiny.command_size)), 0).any()
    assert sky.map().planets == ()


@pytest.mark.parametrize("flux", [1e-8, 3e-8, 1e-6])
def test_a_disc_is_imaged_and_gives_no_planet(wide, flux):
    light = light_of(wide, disc=Disc(radius_lod=3.8, flux_ratio=flux, inclination_deg=20))
    sky = show(Sky(wide), wide, light)
    found = sky.map()
    assert found.planets == ()
    radius = np.hypot(found.x_lod, found.y_lod[:, None])
    assert np.nansum(found.image) == pytest.approx(flux, rel=0.25)
    on_ring = np.nanmean(found.image[abs(radius - 3.7) < 0.3])
    assert on_ring > 1.5 * np.nanmean(found.image[abs(radius - 3.7) > 0.8])
    if flux > 1e-7:
        assert np.std(sky.light(np.zeros(wide.command_size), 0) - light) < 0.02 * light.mean()


def test_the_throughput_follows_the_mirror(tiny):
    command = np.random.default_rng(0).normal(0, 25e-9, tiny.command_size)
    source = (3.6, 0.5, 1e-7)
    light, flat_light = light_of(tiny, source, command=command), light_of(tiny, source)
    assert light.max() < 0.9 * flat_light.max()
    sky = show(show(Sky(tiny), tiny, flat_light), tiny, light, 1, command=command)
    assert sky.map().planets[0].flux_ratio == pytest.approx(1e-7, rel=0.02)


def test_sigmas_are_honest_under_speckles_that_persist(tiny):
    """Each trial's starlight is off by one speckle pattern, the same in all its blocks."""
    rng, speckle = np.random.default_rng(1), 5e-10
    stop = np.hypot(*np.mgrid[-16:17, -16:17]).ravel() < 16
    pupil = np.mgrid[-16:17, -16:17].reshape(2, -1)[:, stop] * 0.75 / 32
    rows, columns = np.nonzero(tiny.hole)
    pixels = np.column_stack([tiny.camera.y_lod[rows], tiny.camera.x_lod[columns]])
    waves = np.exp(2j * np.pi * pixels @ pupil) / np.sqrt(2 * stop.sum())
    light, sky, pulls = light_of(tiny, (3.6, 0.5, 2e-8)), Sky(tiny), []
    empty = sky.state()
    for trial in range(40):
        sky.restore(empty)
        field = waves @ rng.normal(size=(stop.sum(), 2)) @ [1, 1j]
        for block in range(3):
            show(sky, tiny, light + speckle * (abs(field) ** 2 - 1), 3 * trial + block, speckle)
        (planet,) = sky.map().planets
        pulls.append((planet.flux_ratio - 2e-8) / planet.flux_ratio_sigma)
    assert 0.6 < np.sqrt(np.mean(np.square(pulls))) < 1.4


def test_the_error_maps_describe_the_noise(tiny):
    sky, pulls = Sky(tiny), []
    empty = sky.state()
    for seed in range(30):
        sky.restore(empty)
        found = show(sky, tiny, 0.0, seed).map()
        pulls.append([found.image / found.image_sigma, found.point_flux / found.point_flux_sigma])
    assert np.nanstd(pulls, axis=(0, 2, 3)) == pytest.approx([1, 1], abs=0.2)


def test_missing_pixels_are_left_out_and_the_state_carries_on(tiny):
    light = light_of(tiny, (3.6, 0.5, 1e-7))
    light[::3] = np.nan
    first = show(show(Sky(tiny), tiny, np.nan), tiny, light)
    second = Sky(tiny)
    second.restore(first.state())
    ours, theirs = (show(sky, tiny, light, 1).map() for sky in (first, second))
    assert ours.planets == theirs.planets
    assert ours.planets[0].flux_ratio == pytest.approx(1e-7, rel=0.03)
