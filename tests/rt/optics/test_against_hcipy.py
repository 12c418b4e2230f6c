"""The Jacobian beside that of the same bench written in HCIPy, at twice the sampling."""

import hcipy
import numpy as np
import pytest
from astropy.io import fits

from fpws_rt.bench import load_bench
from fpws_rt.optics.model import Optics

DIAMETER, PITCH, ACTUATORS, COUPLING = 7.2e-3, 400e-6, 20, 0.15
REFERENCE, WAVELENGTH, DISTANCE, STOP = 640e-9, 610e-9, 0.4, 0.85
LOD = REFERENCE / DIAMETER
MIRROR = f"actuators = [20, 20]\npitch_m = {PITCH}\ncoupling = {COUPLING}\nstroke_m = 3e-7"
BENCH = f"""
format = 1
reference_wavelength_m = {REFERENCE}
pupil.diameter_m = {DIAMETER}
band = [{{name = "blue", wavelength_m = {WAVELENGTH}, peak_e_per_s = 1e8}}]
camera = {{shape = [49, 49], star_px = [24, 24], px_per_lod = 2.5}}
dark_hole = {{shape = "d", inner_lod = 3.9, outer_lod = 8.0}}
[[mirror]]
name = "pupil"
{MIRROR}
[[mirror]]
name = "downstream"
distance_m = {DISTANCE}
{MIRROR}
[coronagraph]
lyot_stop_fraction = {STOP}
"""


def disc(grid, diameter):
    return hcipy.evaluate_supersampled(hcipy.make_circular_aperture(diameter), grid, 8)


def lyot(grid, folder):
    focal = hcipy.make_focal_grid(12, 3.5, spatial_resolution=LOD)
    keys = 'kind = "lyot"\nmask_radius_lod = 2.9'
    return keys, hcipy.LyotCoronagraph(grid, 1 - disc(focal, 5.8 * LOD))


def vortex(charge):
    keys = f'kind = "vortex"\ncharge = {charge}'
    return lambda grid, folder: (keys, hcipy.VortexCoronagraph(grid, charge=charge, q=32))


def mask_from_fits(grid, folder):
    """A grey spot with an off-centre phase dimple: a flip, a turn or a conjugate would show."""
    focal = hcipy.make_uniform_grid([64, 64], [64 / 6 * LOD] * 2)
    dimple = np.exp(-((focal.x / LOD - 2.5) ** 2 + (focal.y / LOD - 1) ** 2) * 2)
    mask = (1 - 0.9 * disc(focal, 5.6 * LOD)) * np.exp(2j * dimple)
    fits.writeto(folder / "real.fits", np.array(mask.shaped.real))
    fits.writeto(folder / "imaginary.fits", np.array(mask.shaped.imag))
    keys = 'kind = "mask"\nfocal_mask = "real.fits"\nfocal_mask_imaginary = "imaginary.fits"\n'
    return keys + "focal_mask_px_per_lod = 6", hcipy.LyotCoronagraph(grid, mask)


@pytest.mark.parametrize(
    "design", [lyot, vortex(2), vortex(6), mask_from_fits], ids=["lyot", "2", "6", "fits"]
)
def test_jacobian_agrees_with_hcipy_to_one_percent(design, tmp_path):
    grid = hcipy.make_pupil_grid(150, DIAMETER * 150 / 108)
    keys, coronagraph = design(grid, tmp_path)
    (tmp_path / "bench.toml").write_text(BENCH + keys)
    bench = load_bench(tmp_path / "bench.toml")
    camera = hcipy.make_uniform_grid([49, 49], [49 / 2.5 * LOD] * 2)
    focus, hop = hcipy.FraunhoferPropagator(grid, camera), hcipy.FresnelPropagator(grid, DISTANCE)
    aperture, stop = disc(grid, DIAMETER), disc(grid, STOP * DIAMETER)
    centres = (np.arange(ACTUATORS) - (ACTUATORS - 1) / 2) * PITCH
    along = COUPLING ** (((grid.separated_coords[0][:, None] - centres) / PITCH) ** 2)
    peak = focus(hcipy.Wavefront(aperture * stop, WAVELENGTH)).electric_field[24 * 49 + 24]

    def field(command):
        first, second = (
            np.exp(4j * np.pi / WAVELENGTH * (along @ part @ along.T).ravel())
            for part in command.reshape(2, ACTUATORS, ACTUATORS)
        )
        wave = hop(hcipy.Wavefront(aperture * first, WAVELENGTH))
        wave.electric_field *= second
        wave = coronagraph(hop.backward(wave))
        wave.electric_field *= stop
        return np.array(focus(wave).electric_field.shaped)[bench.hole] / peak

    rng = np.random.default_rng(0)
    command, nudges = 5e-9 * rng.normal(size=800), 1e-12 * rng.normal(size=(5, 800))
    theirs = np.array([field(command + nudge) for nudge in nudges]) - field(command)
    ours = nudges @ Optics(bench).jacobian(command, 0).T
    assert np.linalg.norm(ours - theirs) < 0.01 * np.linalg.norm(theirs)
