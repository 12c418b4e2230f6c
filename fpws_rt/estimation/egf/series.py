"""Each pixel's row of the unknown propagator U, as a complex series (the paper's ψ).

A pixel's row of the known propagator is nearly its own carrier wave across the Lyot stop. Its
series is that carrier times cosines and sines, so one transform of the field that leaves the
mirrors, the *spectrum*, gives every term of every pixel. The star's plane wave, which the
coronagraph rejects, is taken out of the transform and has a term of its own.

A pixel's *coefficients* are complex: first the anchored field E, then the terms.
"""

import math

import numpy as np
from scipy import sparse

from fpws_rt.arrays import ComplexArray, FloatArray, IntArray
from fpws_rt.compiling import kernel_threads
from fpws_rt.estimation.filters.series_rows import series_rows, series_sums
from fpws_rt.optics.grid import hole_positions_lod
from fpws_rt.optics.model import Optics
from fpws_rt.optics.propagators import Fraunhofer, fresnel_step
from fpws_rt.unknowns.series import SPECTRUM_EXPONENT

# Where a spectrum keeps the weight of E (1 for a change from the anchor), and the plane wave.
FIELD, PLANE_WAVE, FIRST_FREQUENCY = 0, 1, 2
# A phase error away from the pupil is partly an amplitude error there. Its rms, for each radian.
AMPLITUDE_PER_RADIAN = 0.5


class PixelSeries:
    """The series of one band's pixels. `terms` is even."""

    def __init__(self, optics: Optics, band: int, terms: int) -> None:
        bench, stops = optics.bench, optics.stops
        self.optics, self.band = optics, band
        wavelength_m = bench.bands[band].wavelength_m
        distance_m = optics.planes[optics.last_mirror_plane].distance_m
        self._to_pupil = (
            [fresnel_step(optics.grid, wavelength_m, -distance_m)] if distance_m else []
        )
        self._window = stops["lyot_stop"] * stops.get("apodiser", 1.0) + 0j
        if (mask := bench.coronagraph.focal_mask) is not None:
            self._window *= mask[band, 0, 0]
        star = self._window * stops["pupil"]
        self._star, self._star_peak = (
            star / np.linalg.norm(star),
            abs(star.sum() / np.linalg.norm(star)),
        )

        # Terms are whole pixels apart, and no further than would leave gaps across the stop.
        self._cycles_per_px = bench.reference_wavelength_m / wavelength_m / bench.camera.px_per_lod
        width = np.count_nonzero(star.any(axis=0)) * optics.grid.sample_m / bench.diameter_m
        self._step_px = max(math.floor(1 / (width * self._cycles_per_px)), 1)
        self._offsets_px = self._step_px * _nearest_orders(terms // 2 - 1)
        self._lay_out()

    def spectra(self, leaving: ComplexArray) -> ComplexArray:
        """[frames, samples, samples] just after the last mirror, to [frames, frequencies]."""
        for step in self._to_pupil:
            leaving = step.forward(leaving)
        seen = leaving * self._window
        plane_wave = np.tensordot(seen, self._star.conj(), 2)
        seen -= plane_wave[:, None, None] * self._star
        transform = self._transform.forward(seen).reshape(len(seen), -1)
        return np.column_stack([np.zeros(len(seen)), plane_wave * self._star_peak, transform])

    def kernels(self, mixing: ComplexArray) -> ComplexArray:
        """The transpose of `spectra`: [rows, frequencies] to U's [rows, samples, samples]."""
        shape = (len(mixing), len(self._transform.rows), len(self._transform.columns))
        seen = self._transform.adjoint(mixing[:, FIRST_FREQUENCY:].conj().reshape(shape))
        plane_wave = mixing[:, PLANE_WAVE].conj() * self._star_peak
        plane_wave -= np.tensordot(seen, self._star.conj(), 2)
        seen = (seen + plane_wave[:, None, None] * self._star) * self._window.conj()
        for step in self._to_pupil:
            seen = step.adjoint(seen)
        return np.asarray(seen.conj())

    def mixing(self, coefficients: ComplexArray) -> sparse.csr_array:
        """[pixels, frequencies]: what takes a spectrum to each pixel's field."""
        values = coefficients[:, :, None] * self._weights
        starts = np.arange(len(values) + 1) * values[0].size
        return sparse.csr_array(
            (values.ravel(), self._index.ravel(), starts), (len(values), self._frequencies)
        )

    def fields(self, spectra: ComplexArray, coefficients: ComplexArray) -> ComplexArray:
        """[frames, pixels], for `coefficients[pixels, 1 + terms]`."""
        if spectra.shape[1] != self._frequencies or coefficients.shape != self._index.shape[:2]:
            raise ValueError(
                f"spectra {spectra.shape} and terms {coefficients.shape} do not fit the series"
            )
        coefficients = np.ascontiguousarray(coefficients, complex)
        sums = np.zeros((len(coefficients), 2, len(spectra)))
        with kernel_threads():
            series_sums(_frames_last(spectra), self._index, self._weights, coefficients, sums)
        return np.asarray(sums[:, 0] + 1j * sums[:, 1]).T

    def rows(
        self,
        spectra: ComplexArray,
        along: ComplexArray,
        pixels: slice = slice(None),
        out: FloatArray | None = None,
    ) -> FloatArray:
        """[pixels, frames, real states]: derivatives of Re(conj(along[frames, pixels]) · field)."""
        index, along = self._index[pixels], along[:, pixels]
        if spectra.shape != (len(along), self._frequencies) or along.shape[1] != len(index):
            raise ValueError(
                f"spectra {spectra.shape} and fields {along.shape} do not fit the series"
            )
        shape = len(index), 2 * len(self._weights), len(spectra)
        rows = np.empty(shape) if out is None else out.mT
        if rows.shape != shape:
            raise ValueError(f"the rows need room of shape {shape}, not {rows.shape}")
        with kernel_threads():
            series_rows(_frames_last(spectra), index, self._weights, _frames_last(along), rows)
        return rows.mT

    def prior_variances(self, phase_rad: float, field_variance: float) -> FloatArray:
        """[pixels, real states], for aberrations of this rms with a polished optic's spectrum."""
        bench, step = self.optics.bench, self._step_px * self._cycles_per_px

        def phase_variance(cycles: FloatArray) -> FloatArray:
            per_area = (
                (SPECTRUM_EXPONENT - 2) / (2 * np.pi) * (1 + cycles**2) ** (-SPECTRUM_EXPONENT / 2)
            )
            return np.asarray(phase_rad**2 * step**2 * per_area)

        # A vortex turns each frequency by its own angle, which mixes phase and amplitude fully.
        amplitude = 1.0 if bench.coronagraph.kind == "vortex" else AMPLITUDE_PER_RADIAN
        cycles = np.r_[0, np.repeat(np.hypot(*self._offsets_px.T), 2)] * self._cycles_per_px
        own_cycles = (
            np.hypot(*hole_positions_lod(bench)) * bench.camera.px_per_lod * self._cycles_per_px
        )
        variances = np.empty((*self._index.shape[:2], 2))
        variances[:, FIELD] = field_variance / 2
        variances[:, PLANE_WAVE] = phase_variance(own_cycles)[:, None]
        variances[:, FIRST_FREQUENCY:] = np.outer(phase_variance(cycles), [amplitude**2, 1])
        return variances.reshape(len(variances), -1)

    def _lay_out(self) -> None:
        """The frequencies to transform to, and the two of them that make each term."""
        bench, camera = self.optics.bench, self.optics.bench.camera
        pixels = np.argwhere(bench.hole)
        reach = abs(self._offsets_px).max(initial=0)
        first, shape = pixels.min(axis=0) - reach, np.ptp(pixels, axis=0) + 2 * reach + 1
        y, x = (
            (axis[0] * camera.px_per_lod + start + np.arange(count))
            * self._cycles_per_px
            / bench.diameter_m
            for axis, start, count in zip((camera.y_lod, camera.x_lod), first, shape, strict=True)
        )
        self._transform = Fraunhofer(self.optics.grid, y, x)
        self._frequencies = FIRST_FREQUENCY + int(shape.prod())
        strides = np.array([shape[1], 1])
        own = FIRST_FREQUENCY + (pixels - first) @ strides
        apart = np.r_[0, np.repeat(self._offsets_px @ strides, 2)]
        self._index = np.empty((len(own), FIRST_FREQUENCY + len(apart), 2), np.int32)
        self._index[:, FIELD], self._index[:, PLANE_WAVE] = FIELD, PLANE_WAVE
        self._index[:, FIRST_FREQUENCY:] = own[:, None, None] + np.outer(apart, [-1, 1])
        cosine_and_sine = np.array([[1, 1], [-1j, 1j]]) / np.sqrt(2)
        alone = np.tile([1.0, 0.0], (FIRST_FREQUENCY + 1, 1))
        self._weights = np.vstack([alone, np.tile(cosine_and_sine, (len(self._offsets_px), 1))])


def series_error(variances: FloatArray) -> float:
    """The relative error of a predicted change of field, from variances [..., real states]."""
    return float(np.sqrt(variances[..., 2 * FIRST_FREQUENCY :].sum(axis=-1).mean()))


def _frames_last(values: ComplexArray) -> FloatArray:
    """[frames, n] to [n, real and imaginary part, frames]."""
    parts = np.empty((values.shape[1], 2, len(values)))
    parts[:, 0], parts[:, 1] = values.real.T, values.imag.T
    return parts


def _nearest_orders(count: int) -> IntArray:
    """[count, 2]: the points of a square lattice nearest its origin, one of each opposite pair."""
    reach = math.ceil(math.sqrt(count)) + 1
    orders = np.indices((2 * reach + 1,) * 2).reshape(2, -1).T - reach
    half = orders[len(orders) // 2 + 1 :]
    return half[np.argsort(np.hypot(*half.T), kind="stable")[:count]]
