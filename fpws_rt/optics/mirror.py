"""A deformable mirror's surface on the grid, and its derivatives."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from fpws_rt.arrays import FloatArray, IntArray
from fpws_rt.bench.model import Mirror
from fpws_rt.compiling import cached
from fpws_rt.optics.grid import Grid

# Zeros around the influence function, in its own samples, over which its spline dies away.
SPLINE_PADDING = 6
# Tails of the influence function below this share of its peak are not drawn.
TAIL = 1e-5

GEOMETRY = ("shift_y", "shift_x", "rotation", "magnification", "influence_width")
"""Errors of a mirror's geometry: pitches, pitches, radians, and two relative sizes."""


def mirror_phase(surface_m: FloatArray, wavelength_m: float) -> FloatArray:
    """Phase in radians that a surface adds on reflection (the paper's ζ)."""
    return 4 * np.pi * surface_m / wavelength_m


@dataclass(frozen=True, eq=False)
class MirrorErrors:
    """How a mirror differs from its bench file."""

    gains: FloatArray  # [actuators]; 1 as drawn
    geometry: FloatArray  # in the order of GEOMETRY; 0 as drawn


class MirrorSurface:
    """Turns one mirror's command into heights on the grid."""

    def __init__(self, mirror: Mirror, grid: Grid) -> None:
        self.mirror, self.grid = mirror, grid
        shape = mirror.influence
        padded = np.pad(np.asarray(shape.values, float), SPLINE_PADDING)
        self._spline = ndimage.spline_filter(padded, 3, mode="mirror")
        self._centre = np.array(shape.centre, float) + SPLINE_PADDING
        self._to_samples = np.linalg.inv(mirror.axes) * shape.samples_per_pitch / mirror.pitch_m
        offsets = np.argwhere(abs(padded) > TAIL) - self._centre
        reach_m = (abs(offsets @ np.linalg.inv(self._to_samples).T)).max()
        self._patch = min(2 * math.ceil(reach_m / grid.sample_m) + 3, grid.samples)
        self.errors = MirrorErrors(np.ones(mirror.size), np.zeros(len(GEOMETRY)))
        self._draw()

    def set_errors(self, errors: MirrorErrors) -> None:
        moved = not np.array_equal(errors.geometry, self.errors.geometry)
        self.errors = errors
        if moved:
            self._draw()

    @property
    def gains(self) -> FloatArray:
        """Peak height for each metre commanded."""
        return self.mirror.gain * self.errors.gains

    def heights(self, commands: FloatArray) -> FloatArray:
        """[..., actuators] to [..., samples, samples], in metres."""
        flat = (commands * self.gains).reshape(-1, self.mirror.size)
        shape = (*commands.shape[:-1], self.grid.samples, self.grid.samples)
        return np.asarray(self._by_sample @ flat.T).T.reshape(shape)

    def geometry_slopes(self, command: FloatArray) -> FloatArray:
        """[GEOMETRY, samples²]: the derivative of `heights` with respect to each error."""
        peaks, pitch_m = command * self.gains, self.mirror.pitch_m
        along_y, along_x, widening = self._slopes
        y, x = self._from_centre.T
        return np.array(
            [
                -pitch_m * peaks @ along_y,
                -pitch_m * peaks @ along_x,
                (peaks * y) @ along_x - (peaks * x) @ along_y,
                -((peaks * y) @ along_y + (peaks * x) @ along_x),
                peaks @ widening,
            ]
        )

    def _draw(self) -> None:
        shift_y, shift_x, rotation, magnification, width = self.errors.geometry
        grid, mirror, patch = self.grid, self.mirror, self._patch
        cos, sin = np.cos(rotation), np.sin(rotation)
        turn = np.exp(magnification) * np.array([[cos, sin], [-sin, cos]])  # +x towards +y
        self._from_centre = (mirror.positions_m - mirror.shift_m) @ turn.T
        centres = self._from_centre + mirror.shift_m + np.array([shift_y, shift_x]) * mirror.pitch_m
        nearest = np.rint((centres - grid.axis_m[0]) / grid.sample_m).astype(np.int64)
        corners = (nearest - patch // 2).clip(0, grid.samples - patch)
        to_samples = self._to_samples * np.exp(-width)
        drawn = _draw_patches(
            self._spline, self._centre, to_samples, grid.axis_m, centres, corners, patch
        )
        within = np.add.outer(np.arange(patch) * grid.samples, np.arange(patch)).ravel()
        columns = np.add.outer(corners @ [grid.samples, 1], within).ravel().astype(np.int32)
        starts = (np.arange(mirror.size + 1) * patch**2).astype(np.int32)
        influences, *self._slopes = (
            sparse.csr_array((values.ravel(), columns, starts), (mirror.size, grid.samples**2))
            for values in drawn
        )
        influences = influences.copy()  # it shares its indices with the slopes
        influences.eliminate_zeros()  # the margins of the patches
        self._by_sample, self.single_influences = influences.T, influences.astype(np.float32)


@cached
def _draw_patches(
    spline: FloatArray,
    centre: FloatArray,
    to_samples: FloatArray,
    axis: FloatArray,
    centres: FloatArray,
    corners: IntArray,
    patch: int,
) -> FloatArray:
    """[4, actuators, patch, patch]: a cubic B-spline, and its slopes in y, x and log width."""
    drawn = np.zeros((4, len(centres), patch, patch))
    for a in range(len(centres)):
        for i in range(patch):
            y = axis[corners[a, 0] + i] - centres[a, 0]
            for j in range(patch):
                x = axis[corners[a, 1] + j] - centres[a, 1]
                u = centre[0] + to_samples[0, 0] * y + to_samples[0, 1] * x
                v = centre[1] + to_samples[1, 0] * y + to_samples[1, 1] * x
                if not (1 <= u < spline.shape[0] - 2 and 1 <= v < spline.shape[1] - 2):
                    continue
                row, column = int(u), int(v)
                weights_u, slopes_u = _cubic(u - row)
                weights_v, slopes_v = _cubic(v - column)
                value = by_u = by_v = 0.0
                for k in range(4):
                    along = slope = 0.0
                    for m in range(4):
                        along += weights_v[m] * spline[row - 1 + k, column - 1 + m]
                        slope += slopes_v[m] * spline[row - 1 + k, column - 1 + m]
                    value += weights_u[k] * along
                    by_u += slopes_u[k] * along
                    by_v += weights_u[k] * slope
                by_y = by_u * to_samples[0, 0] + by_v * to_samples[1, 0]
                by_x = by_u * to_samples[0, 1] + by_v * to_samples[1, 1]
                drawn[0, a, i, j] = value
                drawn[1, a, i, j] = by_y
                drawn[2, a, i, j] = by_x
                drawn[3, a, i, j] = -(y * by_y + x * by_x)
    return drawn


@cached
def _cubic(t: float) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The four B-spline weights at a fraction t past a sample, and their derivatives."""
    s = 1 - t
    weights = (s**3 / 6, t**3 / 2 - t**2 + 2 / 3, s**3 / 2 - s**2 + 2 / 3, t**3 / 6)
    return weights, (-(s**2) / 2, 1.5 * t**2 - 2 * t, 2 * s - 1.5 * s**2, t**2 / 2)
