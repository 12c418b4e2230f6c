"""One band's field over some pixels, in the few modes that can come through the Lyot stop.

A *field* here is [colours, pixels]. Its *amplitudes* are one real vector: for each colour, the real
parts of its modes and then the imaginary ones.
"""

from functools import cached_property

import numpy as np
from scipy import linalg

from fpws_rt.arrays import BoolArray, ComplexArray, FloatArray
from fpws_rt.bench.model import Bench
from fpws_rt.estimation.contrast import pixels_per_speckle
from fpws_rt.estimation.filters.dense import product
from fpws_rt.estimation.filters.modal import as_complex, as_real
from fpws_rt.optics.hole import HoleModes, hole_modes
from fpws_rt.optics.model import Optics
from fpws_rt.optics.stops import lyot_stop
from fpws_rt.unknowns.series import SPECTRUM_EXPONENT

# The modes are those of a stop this much larger, so they also hold a misaligned one's light.
STOP_MARGIN = 0.05
# Besides moving with the wavelength, a speckle's field changes by about this share for each share
# of the wavelength: phase goes as 1/λ, and the amplitude that it turns into does not.
DISPERSION = 1.5
# The share of a speckle field's light that is each colour's own, which keeps them independent.
OWN_SHARE = 1e-6
# A survey reaches this many λ/D from the star, or this far beyond the hole's inner edge. The light
# of the mask's and the stop's edges is brightest there.
SURVEY_LOD, SURVEY_BEYOND_LOD = 8.0, 3.0


class Region:
    def __init__(
        self,
        optics: Optics,
        pixels: BoolArray,
        colours: list[int],
        shares: FloatArray,
        modes: list[HoleModes],
    ) -> None:
        self.pixels, self.colours, self.shares, self.modes = pixels, colours, shares, modes
        self.pixels_per_speckle = pixels_per_speckle(optics.bench)
        self._radii_lod = _radii_lod(optics.bench)[pixels]
        ends = np.cumsum([2 * len(own.strengths) for own in modes]).tolist()
        self.slices, self.size = list(map(slice, [0, *ends], ends)), ends[-1]
        # The amplitudes' covariance in a speckle field of mean intensity 1, and its root.
        self.strengths = np.concatenate([np.tile(own.strengths, 2) for own in modes]) / np.sqrt(2)
        self.speckle = np.diag(self.strengths**2)
        self.root = np.diag(self.strengths)
        if len(colours) > 1:
            correlation = self._correlation(optics.looking_at(pixels))
            self.root = self.strengths[:, None] * linalg.cholesky(correlation, lower=True)
            self.speckle = self.root @ self.root.T

    @classmethod
    def over(
        cls,
        optics: Optics,
        pixels: BoolArray,
        colours: list[int],
        shares: FloatArray,
        weakest: float,
    ) -> "Region":
        """With modes down to this share of the strongest."""
        cameras, opening = optics.looking_at(pixels).cameras, _opening(optics)
        modes = [hole_modes(cameras[colour], opening, weakest) for colour in colours]
        return cls(optics, pixels, colours, shares, modes)

    @cached_property
    def steep_root(self) -> FloatArray:
        """Like `root`, for speckles that fade with distance from the star as a surface's do."""
        power = (1 + self._radii_lod**2) ** (-SPECTRUM_EXPONENT / 2)
        rows = []
        for modes, at in zip(self.modes, self.slices, strict=True):
            fading = modes.basis.conj().T * np.sqrt(power / power.mean()) @ modes.basis
            rows.append(as_real(fading @ as_complex(self.root[at].T).T, 0))
        return np.vstack(rows)

    def amplitudes(self, field: ComplexArray) -> FloatArray:
        pairs = zip(field, self.modes, strict=True)
        return np.concatenate([as_real((own.conj() @ modes.basis).conj()) for own, modes in pairs])

    def field(self, amplitudes: FloatArray) -> ComplexArray:
        pairs = zip(self.modes, self.slices, strict=True)
        return np.array([modes.basis @ as_complex(amplitudes[at]) for modes, at in pairs])

    def variance(self, covariance: FloatArray) -> FloatArray:
        """[colours, pixels], from the amplitudes' covariance."""
        variances = []
        for modes, at in zip(self.modes, self.slices, strict=True):
            (rr, ri), (ir, ii) = (np.hsplit(half, 2) for half in np.vsplit(covariance[at, at], 2))
            weighed = product((rr + ii + 1j * (ir - ri)).astype(np.complex64), modes.readout)
            variances.append(
                np.sum(weighed * modes.readout.conj(), axis=0).real.clip(0).astype(float)
            )
        return np.array(variances)

    def light(self, field: ComplexArray) -> FloatArray:
        """[..., colours, pixels] to the band's intensity."""
        return np.asarray(self.shares @ abs(field) ** 2)

    def beat(self, field: ComplexArray) -> FloatArray:
        """[pixels, amplitudes]: the derivative of 2·Re(field*·e) for the amplitudes of e."""
        rows = np.empty((field.shape[1], self.size), np.float32)
        for own, share, modes, at in zip(field, self.shares, self.modes, self.slices, strict=True):
            weighed = modes.readout.T * (2 * share * own).astype(np.complex64)[:, None]
            middle = (at.start + at.stop) // 2
            rows[:, at.start : middle], rows[:, middle : at.stop] = weighed.real, weighed.imag
        return rows

    def _correlation(self, optics: Optics) -> FloatArray:
        """Of the amplitudes, for a white field in the Lyot plane that all colours share."""
        opening, kernels = _opening(optics), []
        for colour, modes in zip(self.colours, self.modes, strict=True):
            kernel = optics.cameras[colour].adjoint(np.ascontiguousarray(modes.basis.T)).conj()
            lit = kernel[:, opening > 0] * opening[opening > 0]
            lit /= np.linalg.norm(lit, axis=1, keepdims=True)
            kernels += [as_real(lit.conj()), as_real(1j * lit.conj())]
        rows = np.vstack(kernels)
        logs = np.log([optics.bench.bands[colour].wavelength_m for colour in self.colours])
        logs = np.repeat(logs, [at.stop - at.start for at in self.slices])
        alike = np.exp(-((DISPERSION * (logs - logs[:, None])) ** 2) / 2)
        return np.asarray(alike * (rows.astype(float) @ rows.T) + OWN_SHARE * np.eye(len(rows)))


def survey_pixels(bench: Bench) -> BoolArray:
    """The good pixels around the star, in the hole or not."""
    radii = _radii_lod(bench)
    near = radii <= max(SURVEY_LOD, radii[bench.hole].min() + SURVEY_BEYOND_LOD)
    return np.asarray(near & np.logical_not(bench.camera.bad_pixels))


def _radii_lod(bench: Bench) -> FloatArray:
    return np.asarray(np.hypot(bench.camera.y_lod[:, None], bench.camera.x_lod))


def _opening(optics: Optics) -> FloatArray:
    """The stop, grown by the margin on all sides."""
    sizes = (-STOP_MARGIN, 0.0, STOP_MARGIN)
    return np.asarray(
        np.max([lyot_stop(optics.bench, optics.grid, 0, 0, s) for s in sizes], axis=0)
    )
