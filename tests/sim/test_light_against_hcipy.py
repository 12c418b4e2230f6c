"""The simulator's fields beside HCIPy's, for the same aberrations and commands."""

import hcipy
import numpy as np
import pytest

from fpws_sim import Planet, SimulatedBench, Truth

WAVELENGTH, DIAMETER, PITCH, DISTANCE = 600e-9, 4.2e-3, 400e-6, 0.15
LOD = 635e-9 / DIAMETER
SECOND_MIRROR = f"""
[[mirror]]
name = "dm2"
actuators = [12, 12]
pitch_m = {PITCH}
distance_m = {DISTANCE}
stroke_m = 400e-9
"""


def disc(grid, diameter):
    return hcipy.evaluate_supersampled(hcipy.make_circular_aperture(diameter), grid, 8)


def coronagraph(kind, folder):
    """The bench file's keys, and what makes HCIPy's on a grid."""
    if kind == "vortex":
        return {"charge": 4}, lambda grid: hcipy.VortexCoronagraph(grid, charge=4, q=32)
    focal = hcipy.make_uniform_grid([96, 96], [6 * LOD] * 2)
    mask, keys = 1 - disc(focal, 4 * LOD), {"mask_radius_lod": 2.0}
    if kind == "mask":
        mask = mask * np.exp(
            2j * np.exp(-4 * ((focal.x / LOD - 2) ** 2 + (focal.y / LOD - 1) ** 2))
        )
        mask[0] = 1
        np.save(folder / "amplitude.npy", abs(mask.shaped))
        np.save(folder / "phase.npy", np.degrees(np.angle(mask.shaped)))
        phase = {"file": "phase.npy", "unit": "degrees"}
        keys = {"focal_mask": "amplitude.npy", "focal_mask_phase": phase}
        keys["focal_mask_px_per_lod"] = 16
    return keys, lambda grid: hcipy.LyotCoronagraph(grid, mask)


@pytest.mark.parametrize("kind", ["lyot", "vortex", "mask"])
def test_the_star_and_a_planet_agree_with_hcipy(tiny_with, tmp_path, kind):
    keys, make = coronagraph(kind, tmp_path)
    bench = tiny_with(
        SECOND_MIRROR,
        band={"wavelength_m": WAVELENGTH},
        coronagraph={"kind": kind, "mask_radius_lod": None} | keys,
    )
    planet = Planet(x_lod=3.3, y_lod=-1.4, flux_ratio=1e-6)
    sim = SimulatedBench(bench, Truth(amplitude_rms=0, planets=(planet,)))
    own = sim.optics.grid
    grid = hcipy.make_pupil_grid(own.size, own.size * own.sample_m)
    pixels = (np.arange(32) - 16) / 2.5 * LOD
    focus = hcipy.FraunhoferPropagator(
        grid, hcipy.CartesianGrid(hcipy.SeparatedCoords([pixels] * 2))
    )
    along = 0.15 ** ((grid.separated_coords[0][:, None] / PITCH - np.arange(12) + 5.5) ** 2)
    paths = {place: screens[0][1] for place, screens in sim.optics.screens.items()}

    def image(commands, mask, y_lod=0.0, x_lod=0.0):
        first, second = (2 * along @ command @ along.T for command in commands)
        tilt = (grid.y * y_lod + grid.x * x_lod).reshape(first.shape) * LOD
        wave = hcipy.Wavefront(disc(grid, DIAMETER), WAVELENGTH)
        for distance, path in [
            (0, paths["before_mirrors"] + tilt + first),
            (DISTANCE, second),
            (0.2, paths["before_mask"]),
        ]:
            hop = hcipy.FresnelPropagator(grid, distance)
            wave = hop(wave) if distance else wave
            wave.electric_field *= np.exp(2j * np.pi / WAVELENGTH * path.ravel())
            wave = hop.backward(wave) if distance else wave
        wave = mask(wave)
        wave.electric_field *= disc(grid, 0.75 * DIAMETER)
        wave.electric_field *= np.exp(2j * np.pi / WAVELENGTH * paths["lyot_plane"].ravel())
        return 1j * np.array(focus(wave).electric_field.shaped)

    commands = 6e-9 * np.random.default_rng(0).normal(size=(2, 12, 12))
    peak, mask = abs(image(0 * commands, lambda wave: wave)).max(), make(grid)
    for name, command in zip(sim.mirrors, commands, strict=True):
        sim.apply(name, command)
    star = image(commands, mask) / peak
    assert np.linalg.norm(sim.field() - star) < 0.01 * np.linalg.norm(star)
    light = 1e-6 * abs(image(commands, mask, -1.4, 3.3) / peak) ** 2
    assert np.linalg.norm(sim.incoherent() - light) < 0.01 * np.linalg.norm(light)
