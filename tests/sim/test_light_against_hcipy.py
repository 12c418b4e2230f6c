"""The simulator's light beside HCIPy's, for the same aberrations and commands."""

import hcipy
import numpy as np
import pytest

from bench_tables import second_mirror
from fpws_sim import Planet, SimulatedBench, Truth

WAVELENGTH, DIAMETER, PITCH, DISTANCE = 600e-9, 4.2e-3, 400e-6, 0.15
LOD = 635e-9 / DIAMETER
SECOND_MIRROR = second_mirror(pitch_m=PITCH, distance_m=DISTANCE)
COMMANDS = 6e-9 * np.random.default_rng(0).normal(size=(2, 12, 12))


def disc(grid, diameter, centre=None):
    return hcipy.evaluate_supersampled(hcipy.make_circular_aperture(diameter, centre), grid, 8)


def spot(grid, radius_lod=2.0):
    focal = hcipy.make_uniform_grid([96, 96], [6 * LOD] * 2)
    return hcipy.LyotCoronagraph(grid, 1 - disc(focal, 2 * radius_lod * LOD))


def no_mask(wave):
    return wave


class Twin:
    """The tiny bench with two mirrors: in the simulator, and in HCIPy with the same aberrations."""

    def __init__(self, tiny_with, extra="", truth=None, band=None, **coronagraph):
        band = {"wavelength_m": WAVELENGTH} | (band or {})
        bench = tiny_with(SECOND_MIRROR + extra, band=band, coronagraph=coronagraph)
        self.sim = SimulatedBench(bench, Truth(amplitude_rms=0, **truth or {}))
        for name, command in zip(self.sim.mirrors, COMMANDS, strict=True):
            self.sim.apply(name, command)
        own = self.sim.optics.grid
        self.grid = grid = hcipy.make_pupil_grid(own.size, own.size * own.sample_m)
        self.aperture, self.stop = disc(grid, DIAMETER), disc(grid, 0.75 * DIAMETER)
        self.hops = {z: hcipy.FresnelPropagator(grid, z) for z in (DISTANCE, 0.2)}
        self.look((16, 16), 2.5)

    def look(self, star_px, px_per_lod):
        axes = [(np.arange(32) - centre) / px_per_lod * LOD for centre in star_px[::-1]]
        pixels = hcipy.CartesianGrid(hcipy.SeparatedCoords(axes))
        self.focus = hcipy.FraunhoferPropagator(self.grid, pixels)

    def star(self, wavelength=WAVELENGTH, y_lod=0.0, x_lod=0.0, **options):
        tilt = (self.grid.y * y_lod + self.grid.x * x_lod) * LOD
        field = self.aperture * np.exp(2j * np.pi / wavelength * tilt)
        return hcipy.Wavefront(field, wavelength, **options)

    def image(self, wave, mask, commands=COMMANDS):
        places = self.grid.separated_coords[0][:, None] / PITCH
        along = 0.15 ** ((places - np.arange(12) + 5.5) ** 2)
        first, second = (2 * along @ command @ along.T for command in commands)
        screens = self.sim.optics.screens
        paths = {place: sum(path for _, path in found) for place, found in screens.items()}
        wave, k = wave.copy(), 2 * np.pi / wave.wavelength
        for distance, path in [
            (0, paths["before_mirrors"] + first),
            (DISTANCE, second),
            (0.2, paths["before_mask"]),
        ]:
            wave = self.hops[distance](wave) if distance else wave
            wave.electric_field *= np.exp(1j * k * path.ravel())
            wave = self.hops[distance].backward(wave) if distance else wave
        wave = mask(wave)
        wave.electric_field *= self.stop * np.exp(1j * k * paths["lyot_plane"].ravel())
        return self.focus(wave)

    def field(self, mask, **place):
        peak = abs(self.image(self.star(), no_mask, 0 * COMMANDS).electric_field).max()
        return 1j * np.array(self.image(self.star(**place), mask).electric_field.shaped) / peak

    def light(self, states, mask):
        """Of waves that do not interfere, each with its share."""

        def total(mask, commands):
            return sum(share * self.image(w, mask, commands).I.shaped for share, w in states)

        return np.array(total(mask, COMMANDS) / total(no_mask, 0 * COMMANDS).max())


def error(ours, theirs):
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)


def drawn_mask(folder):
    focal = hcipy.make_uniform_grid([96, 96], [6 * LOD] * 2)
    bump = np.exp(-4 * ((focal.x / LOD - 2) ** 2 + (focal.y / LOD - 1) ** 2))
    mask = (1 - disc(focal, 4 * LOD)) * np.exp(2j * bump)
    mask[0] = 1
    np.save(folder / "amplitude.npy", abs(mask.shaped))
    np.save(folder / "phase.npy", np.degrees(np.angle(mask.shaped)))
    keys = {"focal_mask": "amplitude.npy", "focal_mask_px_per_lod": 16}
    keys["focal_mask_phase"] = {"file": "phase.npy", "unit": "degrees"}
    return keys, lambda grid: hcipy.LyotCoronagraph(grid, mask)


def everywhere(transmission, per_lod):
    """A mask on a focal plane that reaches the pupil grid's Nyquist frequency."""

    def make(grid):
        count = 2 * round(per_lod * WAVELENGTH / grid.delta[0] / LOD / 2)
        focal = hcipy.make_uniform_grid([count] * 2, [count / per_lod * LOD] * 2)
        return hcipy.LyotCoronagraph(grid, hcipy.Field(transmission(focal) + 0j, focal))

    return make


def knife_edge(sign, axis):
    make = everywhere(lambda focal: int(f"{sign}1") * getattr(focal, axis) > 1.5 * LOD, 16)
    return {"edge_lod": 1.5, "side": sign + axis}, make


def ramp(focal):
    return np.exp(4j * 635e-9 / WAVELENGTH * np.arctan2(focal.y, focal.x))


MASKS = {
    "lyot": lambda _: ({"mask_radius_lod": 2.0}, spot),
    "vortex": lambda _: ({"charge": 4}, lambda g: hcipy.VortexCoronagraph(g, charge=4, q=32)),
    "mask": drawn_mask,
    "fqpm": lambda _: ({}, lambda grid: hcipy.FQPMCoronagraph(grid, q=64)),
    "scalar_vortex": lambda _: ({"charge": 4}, everywhere(ramp, 48)),
    "knife_edge +x": lambda _: knife_edge("+", "x"),
    "knife_edge -y": lambda _: knife_edge("-", "y"),
    "none": lambda _: ({}, lambda _: no_mask),
}


@pytest.mark.parametrize("name", MASKS)
def test_the_star_and_a_planet_agree_with_hcipy(tiny_with, tmp_path, name):
    keys, make = MASKS[name](tmp_path)
    planets = [Planet(x_lod=3.3, y_lod=-2.4, flux_ratio=1e-6)]
    keys = {"kind": name.split()[0], "mask_radius_lod": None} | keys
    twin = Twin(tiny_with, truth={"planets": planets}, **keys)
    mask = make(twin.grid)
    assert error(twin.sim.field(), twin.field(mask)) < 0.01
    planet = 1e-6 * abs(twin.field(mask, y_lod=-2.4, x_lod=3.3)) ** 2
    assert error(twin.sim.incoherent(), planet) < 0.01


def test_a_misaligned_bench_agrees_with_hcipy(tiny_with):
    truth = {"mask_offset_lod": (0.2, -0.1), "mask_size_error": 0.1, "low_order_rms_m": 15e-9}
    truth |= {"lyot_stop_shift": (0.03, -0.05), "lyot_stop_size_error": 0.04}
    truth |= {"star_offset_px": (0.4, -0.3), "plate_scale_error": 0.04}
    twin = Twin(tiny_with, truth=truth)
    twin.stop = disc(twin.grid, 0.78 * DIAMETER, np.array([-0.05, 0.03]) * DIAMETER)
    twin.look((16.4, 15.7), 2.6)
    focal = hcipy.make_uniform_grid([96, 96], [6 * LOD] * 2)
    mask = 1 - disc(focal, 4.4 * LOD, np.array([-0.1, 0.2]) * LOD)
    assert error(twin.sim.field(), twin.field(hcipy.LyotCoronagraph(twin.grid, mask))) < 0.01


@pytest.mark.parametrize("sloped", [False, True])
def test_a_wide_filter_is_the_sum_of_its_wavelengths(tiny_with, tmp_path, sloped):
    wavelengths = WAVELENGTH + 120e-9 * (np.arange(16) - 7.5) / 16
    band, shares = {"bandwidth_m": 120e-9}, np.ones(16)
    if sloped:
        np.savetxt(tmp_path / "spectrum.txt", [[540, 1], [660, 5]])
        band, shares = (
            {"spectrum": "spectrum.txt"},
            np.interp(wavelengths, [540e-9, 660e-9], [1, 5]),
        )
    twin = Twin(tiny_with, band=band)
    states = [(share, twin.star(w)) for share, w in zip(shares, wavelengths, strict=True)]
    theirs = twin.light(states, spot(twin.grid))
    assert (
        error(twin.sim.starlight(), theirs) < 0.01 < error(abs(twin.sim.field()) ** 2, theirs) / 3
    )


@pytest.mark.parametrize(("jitter", "diameter"), [(0.025, 0), (0.2, 0), (0, 0.8)])
def test_jitter_and_a_stars_disc_are_sums_over_the_sky(tiny_with, jitter, diameter):
    twin = Twin(tiny_with, f"[star]\njitter_lod = {jitter}\ndiameter_lod = {diameter}\n")
    if jitter:
        nodes, weights = np.polynomial.hermite_e.hermegauss(5)
        places, shares = jitter * (nodes + 1j * nodes[:, None]), np.outer(weights, weights)
    else:
        nodes, weights = np.polynomial.legendre.leggauss(4)
        places = np.outer(diameter / 4 * (nodes + 1), np.exp(2j * np.pi * np.arange(7) / 7))
        shares = weights[:, None] * abs(places)
    pairs = zip(shares.flat, places.flat, strict=True)
    states = [(share, twin.star(y_lod=p.imag, x_lod=p.real)) for share, p in pairs]
    mask = spot(twin.grid)
    added = twin.light(states, mask) - abs(twin.field(mask)) ** 2
    still = Twin(tiny_with).sim.starlight()
    assert error(twin.sim.starlight() - still, added) < 0.02


def test_polarisation_agrees_with_jones_calculus(tiny_with, tmp_path):
    y, x = (np.indices((256, 256)) - 127.5) / 100
    np.save(tmp_path / "half.npy", 10 * x * y + 5 * y)
    keys = 'polarisation_map = { file = "half.npy", unit = "nm", diameter_px = 200 }'
    twin = Twin(tiny_with, f"[star]\n{keys}\n")
    y, x = twin.grid.y / (DIAMETER / 2), twin.grid.x / (DIAMETER / 2)
    retardance = 2 * (10 * x * y + 5 * y) * 1e-9 * 2 * np.pi / WAVELENGTH
    retarder = hcipy.LinearRetarder(hcipy.Field(retardance, twin.grid), 0.4)
    unpolarised = retarder(twin.star(input_stokes_vector=[1, 0, 0, 0]))
    mask = spot(twin.grid)
    added = twin.light([(1, unpolarised)], mask) - abs(twin.field(mask)) ** 2
    assert error(twin.sim.starlight() - Twin(tiny_with).sim.starlight(), added) < 0.02


def test_leakage_adds_the_stars_own_image_in_intensity(tiny_with):
    twin = Twin(tiny_with, truth={"leakage": 0.002}, leakage=0.001)
    masked, unmasked = (abs(twin.field(mask)) ** 2 for mask in (spot(twin.grid), no_mask))
    assert error(twin.sim.starlight(), 0.997 * masked + 0.003 * unmasked) < 0.01


def test_throughput_is_a_planets_peak_over_that_with_flat_mirrors(tiny_with):
    twin = Twin(tiny_with)
    planet, mask = twin.star(x_lod=3.6), spot(twin.grid)
    now, flat = (twin.image(planet, mask, scale * COMMANDS).I.max() for scale in (1, 0))
    assert twin.sim.report()["throughput"] == pytest.approx(now / flat, abs=0.002)
    assert now / flat < 0.98


def test_the_low_orders_are_zernikes_of_the_stated_rms(tiny):
    own = SimulatedBench(tiny).optics.grid
    grid = hcipy.make_pupil_grid(own.size, own.size * own.sample_m)
    lit = hcipy.make_circular_aperture(DIAMETER)(grid) > 0
    basis = np.array(hcipy.make_zernike_basis(15, DIAMETER, grid))[:, lit].T
    path = own.low_orders(1.0, np.random.default_rng(0)).ravel()[lit]
    weights = np.linalg.lstsq(basis, path)[0]
    assert np.linalg.norm(weights[3:11]) == pytest.approx(1) == np.linalg.norm(weights)
    weights = np.linalg.lstsq(basis, own.astigmatism(1.0, 0.3).ravel()[lit])[0]
    assert np.linalg.norm(weights[4:6]) == pytest.approx(1) == np.linalg.norm(weights)
