"""A deformable mirror's surface on the grid, and its derivatives."""

import math

import numpy as np
from scipy import ndimage, sparse

from fpws_rt.arrays import ComplexArray, FloatArray, IntArray
from fpws_rt.bench.model import Bench, Mirror
from fpws_rt.compiling import cached
from fpws_rt.optics.errors import NEIGHBOURS, MirrorErrors
from fpws_rt.optics.grid import Grid
from fpws_rt.parallel import each, spans

# Zeros around the influence function, in its own samples, over which its spline dies away.
SPLINE_PADDING = 6
# Tails of the influence function below this share of its peak are not drawn.
TAIL = 1e-5
ACTUATORS_AT_ONCE = 128  # that one thread draws


def mirror_phase(surface_m: FloatArray, wavelength_m: float) -> FloatArray:
    """Phase in radians that a surface adds on reflection (the paper's ζ)."""
    return 4 * np.pi * surface_m / wavelength_m


def phase_variances(bench: Bench) -> FloatArray:
    """[actuators]: about what each adds to the phase's variance over the pupil, for a metre²."""
    area_m2, parts = np.pi / 4 * bench.diameter_m**2, []
    for mirror in bench.mirrors:
        shape = mirror.influence
        volume_m2 = np.sum(shape.values**2) * (mirror.pitch_m / shape.samples_per_pitch) ** 2
        peak = mirror_phase(np.array(mirror.gain), bench.reference_wavelength_m)
        parts.append(np.full(mirror.size, peak**2 * volume_m2 / area_m2))
    return np.concatenate(parts)


class MirrorSurface:
    """Turns one mirror's command into heights on the grid.

    A command m, which the mirror's slow part has followed as far as `lag`, drives an actuator to
    x = m + creep·(lag − m). That pushes with gain·(x + curvature·x²), and its neighbours take a
    share of the push. What is left is the peak of its influence function.
    """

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
        self.errors = MirrorErrors(np.ones(mirror.size))
        self.rings = [_ring(mirror.actuators, *offset) for offset in NEIGHBOURS]
        self._coupling: sparse.csr_array | None = None
        self._draw()

    def set_errors(self, errors: MirrorErrors) -> None:
        moved = not np.array_equal(errors.geometry, self.errors.geometry)
        self.errors = errors
        self._coupling = None
        if errors.coupling.any():
            shared = sum(
                share * ring for share, ring in zip(errors.coupling, self.rings, strict=True)
            )
            self._coupling = sparse.csr_array(sparse.eye_array(self.mirror.size) + shared)
        if moved:
            self._draw()

    @property
    def gains(self) -> FloatArray:
        """Peak height for each metre commanded."""
        return self.mirror.gain * self.errors.gains

    @property
    def creep(self) -> float:
        return self.mirror.creep + self.errors.creep

    @property
    def curvature_per_m(self) -> float:
        return self.mirror.curvature_per_m + self.errors.curvature_per_m

    def drives(self, commands: FloatArray, lags: FloatArray) -> FloatArray:
        return np.asarray(commands + self.creep * (lags - commands))

    def pushes(self, commands: FloatArray, lags: FloatArray) -> FloatArray:
        drives = self.drives(commands, lags)
        return np.asarray(self.gains * drives * (1 + self.curvature_per_m * drives))

    def coupled(self, values: np.ndarray) -> np.ndarray:
        """Pushes to peaks, along the last axis. It is symmetric, and so its own adjoint."""
        if self._coupling is None:
            return values
        flat = self._coupling @ values.reshape(-1, self.mirror.size).T
        return np.asarray(flat.T, values.dtype).reshape(values.shape)

    def heights(self, commands: FloatArray, lags: FloatArray | None = None) -> FloatArray:
        """[..., actuators] to [..., samples, samples], in metres."""
        peaks = self.coupled(self.pushes(commands, commands if lags is None else lags))
        rows = np.ascontiguousarray(peaks.reshape(-1, self.mirror.size), float)
        heights = _add_patches(self._patches, self._corners, rows, self.grid.samples)
        return np.asarray(heights.reshape(*commands.shape[:-1], *heights.shape[1:]))

    def by_peak(self, by_height: ComplexArray) -> ComplexArray:
        """A derivative by height, [samples², rows], as one by each peak: [rows, actuators]."""
        real = by_height.view(by_height.real.dtype)
        matrix = self._influences
        return np.asarray(
            _gather(matrix.indptr, matrix.indices, matrix.data, real).view(by_height.dtype).T
        )

    def by_drive(self, command: FloatArray, lag: FloatArray) -> FloatArray:
        """The derivative of each push."""
        return np.asarray(self.gains * (1 + 2 * self.curvature_per_m * self.drives(command, lag)))

    def by_command(
        self, by_peak: ComplexArray, command: FloatArray, lag: FloatArray
    ) -> ComplexArray:
        """Before the slow part has followed."""
        slopes = (1 - self.creep) * self.by_drive(command, lag)
        return np.asarray(self.coupled(by_peak) * slopes.astype(by_peak.real.dtype))

    def geometry_slopes(self, command: FloatArray, lag: FloatArray) -> FloatArray:
        """[GEOMETRY, samples²]: the derivative of `heights` with respect to each error."""
        peaks, pitch_m = self.coupled(self.pushes(command, lag)), self.mirror.pitch_m
        along_y, along_x, widening = self._slopes
        y, x = self._from_centre.T
        weights = np.column_stack([peaks, peaks * y, peaks * x])
        (by_y, y_by_y, x_by_y), (by_x, y_by_x, x_by_x) = (weights.T @ s for s in (along_y, along_x))
        moves = -pitch_m * by_y, -pitch_m * by_x, y_by_x - x_by_y, -(y_by_y + x_by_x)
        return np.array([*moves, peaks @ widening, y_by_y - x_by_x])

    def _draw(self) -> None:
        shift_y, shift_x, rotation, magnification, width, stretch = self.errors.geometry
        grid, mirror, patch = self.grid, self.mirror, self._patch
        cos, sin = np.cos(rotation), np.sin(rotation)
        turn = np.exp(magnification) * np.array([[cos, sin], [-sin, cos]])  # +x towards +y
        self._from_centre = (mirror.positions_m - mirror.shift_m) @ turn.T
        self._from_centre *= np.exp([-stretch, stretch])
        centres = self._from_centre + mirror.shift_m + np.array([shift_y, shift_x]) * mirror.pitch_m
        nearest = np.rint((centres - grid.axis_m[0]) / grid.sample_m).astype(np.int64)
        corners = (nearest - patch // 2).clip(0, grid.samples - patch)
        to_samples = self._to_samples * np.exp(-width)
        drawn = np.empty((4, mirror.size, patch, patch))

        def draw(at: slice) -> None:
            drawn[:, at] = _draw_patches(
                self._spline, self._centre, to_samples, grid.axis_m, centres[at], corners[at], patch
            )

        each(draw, spans(mirror.size, ACTUATORS_AT_ONCE))
        self._patches, self._corners = drawn[0], corners
        within = np.add.outer(np.arange(patch) * grid.samples, np.arange(patch)).ravel()
        columns = np.add.outer(corners @ [grid.samples, 1], within).ravel().astype(np.int32)
        starts = (np.arange(mirror.size + 1) * patch**2).astype(np.int32)
        influences, *self._slopes = (
            sparse.csr_array((values.ravel(), columns, starts), (mirror.size, grid.samples**2))
            for values in drawn
        )
        influences = influences.copy()  # it shares its indices with the slopes
        influences.eliminate_zeros()  # the margins of the patches
        self._influences = influences


def _ring(shape: tuple[int, int], near: int, far: int) -> sparse.csr_array:
    """The mean over the four actuators this far from each, less that one's own value."""
    offsets = (near, far), (far, -near), (-near, -far), (-far, near)
    shifts = (
        sparse.kron(sparse.eye_array(shape[0], k=down), sparse.eye_array(shape[1], k=right))
        for down, right in offsets
    )
    return sparse.csr_array(sum(shifts) / 4 - sparse.eye_array(shape[0] * shape[1]))


@cached
def _add_patches(
    patches: FloatArray, corners: IntArray, peaks: FloatArray, samples: int
) -> FloatArray:
    """[rows, samples, samples]: the sum of the actuators' patches, for `peaks[rows, actuators]`."""
    heights, side = np.zeros((len(peaks), samples, samples)), patches.shape[1]
    for row in range(len(peaks)):
        for a in range(len(patches)):
            # Unsigned indices spare numba its test for negative ones, so the loop is vectorised.
            peak, left = peaks[row, a], np.uint64(corners[a, 1])
            for i in range(side):
                line = np.uint64(corners[a, 0] + i)
                for j in range(side):
                    heights[row, line, left + np.uint64(j)] += peak * patches[a, i, j]
    return heights


@cached
def _gather(
    starts: IntArray, columns: IntArray, values: FloatArray, dense: FloatArray
) -> FloatArray:
    """A sparse matrix of rows times a dense one, in the dense one's precision.

    Eight entries go into each pass over a row's totals, which would otherwise take all the time.
    """
    product = np.zeros((len(starts) - 1, dense.shape[1]), dense.dtype)
    w = np.zeros(8, dense.dtype)
    for row in range(len(product)):
        total, last = product[row], starts[row + 1] - 1
        for at in range(starts[row], last + 1, 8):
            for i in range(8):
                w[i] = values[at + i] if at + i <= last else 0.0
            w0, w1, w2, w3, w4, w5, w6, w7 = w[0], w[1], w[2], w[3], w[4], w[5], w[6], w[7]
            a, b = dense[columns[at]], dense[columns[min(at + 1, last)]]
            c, d = dense[columns[min(at + 2, last)]], dense[columns[min(at + 3, last)]]
            e, f = dense[columns[min(at + 4, last)]], dense[columns[min(at + 5, last)]]
            g, h = dense[columns[min(at + 6, last)]], dense[columns[min(at + 7, last)]]
            for k in range(len(total)):
                near = (w0 * a[k] + w1 * b[k]) + (w2 * c[k] + w3 * d[k])
                total[k] += near + (w4 * e[k] + w5 * f[k]) + (w6 * g[k] + w7 * h[k])
    return product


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
