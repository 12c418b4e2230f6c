"""A simulated bench in this process. Time is simulated too: an exposure returns at once."""

from array import array
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpws_rt.arrays import ComplexArray, FloatArray
from fpws_rt.bench.model import Bench
from fpws_sim.detector import check_exposure, read_out
from fpws_sim.optics import Optics
from fpws_sim.truth import Disc, Truth

DISC_SPACING_LOD = 0.5  # between the point sources that make up a ring
# A ring's image costs a field for each point, so it is kept until the mirrors have moved by this
# much phase. Its brightness has then changed by about 2%.
DISC_REFRESH_RAD = 0.15
HELD_QUANTILE = 0.8


class SimulatedBench:
    """A controller may use `apply` and `expose`. All else is the truth, for judging it."""

    def __init__(self, bench: Bench, truth: Truth | None = None, seed: int = 0) -> None:
        self.bench, self.truth = bench, truth or Truth()
        optics_rng, self._noise, self._weather = np.random.default_rng(seed).spawn(3)
        self.optics = Optics(bench, self.truth, optics_rng)
        self.mirrors = {mirror.name: mirror for mirror in self.optics.mirrors}
        self.refused_commands = 0
        self._bands = {band.name: number for number, band in enumerate(bench.bands)}
        self._fields: dict[int, ComplexArray] = {}
        self._discs: dict[int, tuple[FloatArray, FloatArray]] = {}
        self._seconds, self._contrasts = array("d"), array("d")
        self.raw_contrast = self.contrast()

    def apply(self, mirror: str, levels: FloatArray) -> None:
        """Set a mirror, in its device's unit. `ValueError` refuses a command past its limits."""
        try:
            if mirror not in self.mirrors:
                raise ValueError(f"there is no mirror {mirror!r}")
            self.mirrors[mirror].apply(np.asarray(levels))
        except ValueError:
            self.refused_commands += 1
            raise
        self._fields.clear()

    def expose(self, band: str, seconds: float, transmission: float = 1.0) -> NDArray[Any]:
        """A raw frame, with this share of the source's light."""
        if band not in self._bands:
            raise ValueError(f"there is no band {band!r}")
        check_exposure(self.bench.camera, seconds)
        number, truth = self._bands[band], self.truth
        self.wait(seconds)
        light = abs(self.field(number)) ** 2
        self._seconds.append(seconds)
        self._contrasts.append(self._over_hole(light))
        light += self.incoherent(number)
        flux = self.bench.bands[number].peak_e_per_s * truth.flux_scale * transmission
        flux *= 1 + truth.flicker * self._noise.standard_normal()
        return read_out(
            self.bench.camera, light * flux, seconds, truth.cosmic_rays_per_frame, self._noise
        )

    def wait(self, seconds: float) -> None:
        """Let the bench drift."""
        if self.truth.drift_m_per_sqrt_s:
            self.bump(self.truth.drift_m_per_sqrt_s * seconds**0.5)

    def bump(self, rms_m: float) -> None:
        """Change the wavefront before the mirrors at once."""
        self.optics.disturb(rms_m, self._weather)
        self._fields.clear()

    def field(self, band: int = 0) -> ComplexArray:
        """The star's field on the calibrated frame, in square roots of normalised intensity."""
        if band not in self._fields:
            self._fields[band] = self.optics.field(band)
        return self._fields[band]

    def incoherent(self, band: int = 0) -> FloatArray:
        """All that is not starlight, on the calibrated frame, in normalised intensity."""
        light = np.full(self.bench.camera.shape, self.truth.incoherent)
        for planet in self.truth.planets:
            place = (planet.y_lod, planet.x_lod)
            light += planet.flux_ratio * abs(self.optics.field(band, place)) ** 2
        if self.truth.disc:
            light += self._disc_light(band, self.truth.disc)
        return light

    def contrast(self) -> float:
        """The starlight in the hole now, free of noise, as a mean over the bands."""
        fields = map(self.field, self._bands.values())
        return float(np.mean([self._over_hole(abs(field) ** 2) for field in fields]))

    def history(self) -> tuple[FloatArray, FloatArray]:
        """For each frame, the exposure spent by its end and the starlight in its hole."""
        return np.cumsum(self._seconds), np.array(self._contrasts)

    def report(self) -> dict[str, Any]:
        """`held_contrast` is not passed for 80% of the second half of the exposure."""
        spent, contrasts = self.history()
        held = None
        if len(spent):
            weights = np.diff(np.maximum(spent, spent[-1] / 2), prepend=spent[-1] / 2)
            order = np.argsort(contrasts)
            reached = np.cumsum(weights[order]) >= HELD_QUANTILE * weights.sum()
            held = float(contrasts[order][reached.argmax()])
        return {
            "raw_contrast": self.raw_contrast,
            "contrast": self.contrast(),
            "held_contrast": held,
            "exposure_s": float(spent[-1]) if len(spent) else 0.0,
            "frames": len(spent),
            "refused_commands": self.refused_commands,
        }

    def _over_hole(self, light: FloatArray) -> float:
        return float(np.average(light, weights=self.bench.hole_weights))

    def _disc_light(self, band: int, disc: Disc) -> FloatArray:
        per_m = 4 * np.pi / self.bench.bands[band].wavelength_m
        phase = per_m * np.array([m.surface_m[self.optics.lit] for m in self.optics.mirrors])
        if band not in self._discs or np.std(phase - self._discs[band][0]) > DISC_REFRESH_RAD:
            count = int(np.ceil(2 * np.pi * disc.radius_lod / DISC_SPACING_LOD))
            along = np.linspace(0, 2 * np.pi, count, endpoint=False)
            places = np.cos(along) + 1j * np.sin(along) * np.cos(np.radians(disc.inclination_deg))
            places *= disc.radius_lod * np.exp(1j * np.radians(disc.angle_deg))
            light = sum(abs(self.optics.field(band, (p.imag, p.real))) ** 2 for p in places)
            self._discs[band] = phase, np.asarray(light) * disc.flux_ratio / count
        return self._discs[band][1]
