"""What a few frames say of the camera and the source, with no model of the optics."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import ndimage, special

from fpws_rt.acquisition.clipping import clipping_message, unstated_ceiling
from fpws_rt.arrays import BoolArray, FloatArray
from fpws_rt.bench.model import Bench
from fpws_rt.records import Frame

MARGIN_PX = 16  # about the hole and the star; the rest of a large frame is not looked at
DIM_SHARE = 0.25  # of the pixels: the dimmest, in which the camera's own noise shows best
HOLE_LOST = 0.05  # of the hole's pixels in a block: past this, clipping spoils the field's estimate
HOLE_BLANK = 0.75  # past this, too little of the hole is left to dig with
# The file is grossly wrong when the rms noise is this many times what it explains.
NOISE_RATIO = 4.0
# Noise is white, so two filters agree on it to this factor in variance. Starlight is not.
WHITE = 1.5
# A bias is grossly wrong past both of these. Real ones wander by a few counts.
BIAS_ADU, BIAS_SIGMAS = 20.0, 5.0
# A pedestal is not made of photons if it has less than this share of their noise's variance.
QUIET_PEDESTAL = 0.25
LIGHT_SIGMAS = 3.0  # of one pixel's noise, in a smoothed frame: noise alone reaches half of this
MAD_TO_SIGMA = 1.4826


def lit_box(bench: Bench) -> tuple[slice, ...]:
    """The part of a calibrated frame about the hole and the star."""
    star = [np.argmin(abs(axis)) for axis in (bench.camera.y_lod, bench.camera.x_lod)]
    corners = np.vstack([np.argwhere(bench.hole), star])
    first, last = (corners.min(axis=0) - MARGIN_PX).clip(0), corners.max(axis=0) + MARGIN_PX
    return tuple(map(slice, first, last + 1))


def white_variance(images: FloatArray, where: BoolArray, order: int = 4) -> float:
    """The variance of the noise that neighbouring pixels do not share; NaN if none can be seen.

    The optics pass no light to the highest spatial frequencies, which this filter keeps.
    """
    taps = special.comb(order, np.arange(order + 1)) * (-1.0) ** np.arange(order + 1)
    for axis in (-1, -2):
        images = ndimage.convolve1d(
            images, taps / np.linalg.norm(taps), axis, None, "constant", np.nan
        )
    values = images[..., where]
    values = abs(values[np.isfinite(values)])
    return float(MAD_TO_SIGMA * np.median(values)) ** 2 if values.size else np.nan


class Readout:
    """One band's frames about the hole. Each `*_fault` is a message, or empty if all is well."""

    def __init__(self, bench: Bench, frames: Sequence[Frame]) -> None:
        self._camera, self._frames = bench.camera, frames
        self._box = lit_box(bench)
        self._hole = bench.hole[self._box]
        self._usual = sorted(frames, key=lambda frame: frame.exposure_s)[len(frames) // 2]
        self._electrons = np.array([frame.electrons[self._box] for frame in frames])

    def ceiling_fault(self, hole_share: float = 0.0) -> str:
        """Clipping below the stated saturation, if it spoils at least this share of the hole."""
        camera, counts = self._camera, self._counts
        top = unstated_ceiling(camera, counts)
        if top is None or np.mean(counts[:, self._hole] == top) < hole_share:
            return ""
        return clipping_message(camera, counts, top)

    def clipping_fault(self) -> str:
        if fault := self.ceiling_fault(HOLE_LOST):
            return fault
        camera = self._camera
        blank = np.isnan(self._electrons[:, self._hole]).mean()
        longest_s = max(frame.exposure_s / frame.reads for frame in self._frames)
        if blank > HOLE_BLANK and longest_s < 2 * camera.exposure_range_s[0]:
            return (
                f"{blank:.0%} of the hole's pixels are saturated or not finite, and the camera has "
                f"no exposure much below {longest_s:.3g} s. Dim the source, and check "
                f"that the mask is in, camera.saturation_adu ({camera.saturation_adu:g}) and the "
                "band's peak_e_per_s."
            )
        return ""

    def noise_fault(self) -> str:
        camera, seen = self._camera, self._noise_e2
        explained = float(self.variance_e2(self._smooth[self._dim]).mean())
        rougher = white_variance(self._differences, self._dim, order=2)
        if not (seen > NOISE_RATIO**2 * explained and rougher < WHITE * seen):
            return ""
        return (
            f"the dimmest pixels have {seen**0.5:.3g} e rms of noise, but their light and "
            f"camera.read_noise_e = {camera.read_noise_e:g} explain {explained**0.5:.3g} e. "
            "Correct that key or camera.gain_e_per_adu; `fpws calibrate` measures both."
        )

    def bias_fault(self) -> str:
        camera = self._camera
        floor_e = float(np.median(self._smooth[self._dim]))
        floor_adu, stated = (
            floor_e / camera.gain_e_per_adu / self._usual.reads,
            float(np.median(camera.bias_adu)),
        )
        if not (abs(floor_adu) > BIAS_ADU and floor_e**2 > BIAS_SIGMAS**2 * self._noise_e2):
            return ""
        if floor_e > 0:  # light has shot noise, and speckles are never even
            even = np.std(self._smooth[self._dim]) < QUIET_PEDESTAL * floor_e
            if not (even and self._noise_e2 < QUIET_PEDESTAL * floor_e):
                return ""
        key = "bias_map's median" if np.ndim(camera.bias_adu) else "bias_adu"
        return (
            f"the dimmest pixels read {stated + floor_adu:.0f} ADU, but camera.{key} is "
            f"{stated:g}, and light cannot explain the difference. Correct it, or measure it with "
            "`fpws calibrate`."
        )

    def shows_light(self) -> bool:
        """Whether the bright pixels stand further above the dim ones than noise would put them."""
        low, high = np.quantile(self._smooth, [DIM_SHARE / 2, 0.99])
        grain = white_variance(self._mean, self._dim)  # with any pattern in the bias
        return not (high - low) ** 2 <= LIGHT_SIGMAS**2 * grain

    def count_step(self) -> int:
        """What all the counts are multiples of."""
        counts = self._counts[np.isfinite(self._counts)]
        return int(np.gcd.reduce(np.rint(counts).astype(int)))

    def variance_e2(self, electrons: FloatArray) -> FloatArray:
        """Of pixels that hold this much, by the bench file."""
        camera, reads = self._camera, self._usual.reads
        unlit = camera.dark_e_per_s * self._usual.exposure_s + reads * camera.clock_induced_charge_e
        shot = camera.excess_noise_factor**2 * (np.maximum(electrons, 0) + unlit)
        return np.asarray(shot + reads * camera.read_variance_e2)

    @cached_property
    def _counts(self) -> FloatArray:
        counts = np.array(
            [
                self._camera.counts(f.electrons / f.reads, f.exposure_s / f.reads)[self._box]
                for f in self._frames
            ]
        )
        return counts.round(2)  # undoes the calibration's rounding errors

    @cached_property
    def _alike(self) -> FloatArray:
        """The frames that have the usual exposure, less any that are wholly blank."""
        seconds = np.array([frame.exposure_s for frame in self._frames])
        alike = self._electrons[np.isclose(seconds, self._usual.exposure_s, rtol=0.05, atol=0)]
        shown = np.isfinite(alike).any(axis=(1, 2))
        return np.asarray(alike[shown] if shown.any() else alike)

    @cached_property
    def _mean(self) -> FloatArray:
        return np.asarray(self._alike.mean(axis=0))

    @cached_property
    def _smooth(self) -> FloatArray:
        """With no hot pixel or cosmic ray. Saturated pixels count as bright."""
        usable = np.isfinite(self._mean)
        known = self._mean[usable] if usable.any() else np.zeros(1)
        bad = np.broadcast_to(self._camera.bad_pixels, self._camera.shape)[self._box]
        unknown = np.where(bad, np.median(known), known.max())
        return np.asarray(ndimage.median_filter(np.where(usable, self._mean, unknown), 3))

    @cached_property
    def _dim(self) -> BoolArray:
        around = ndimage.uniform_filter(self._smooth, 5)
        return np.asarray(around <= np.quantile(around, DIM_SHARE))

    @cached_property
    def _differences(self) -> FloatArray:
        steps = [(b - a) / np.sqrt(2) for a, b in pairwise(self._alike)]
        return np.array(steps).reshape(-1, *self._hole.shape)

    @cached_property
    def _noise_e2(self) -> float:
        return white_variance(self._differences, self._dim)
