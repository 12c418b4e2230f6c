"""The EAE's filter: the shared unknowns θ, and each band's field E at the anchor m₀.

The model predicts only changes of field, u(m) = E + f(m; θ) − f(m₀; θ), so it has to be right to
1% and not to 0.01%. After every update θ is folded into the known optics.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from fpws_rt.arrays import Arrays, ComplexArray, FloatArray
from fpws_rt.estimation.dense import DenseFilter, Projection
from fpws_rt.estimation.disturbance import Disturbance, variance_likelihood
from fpws_rt.estimation.eae_noise import NoiseLevels
from fpws_rt.estimation.eae_rows import Rows, compress, white_innovations
from fpws_rt.estimation.measurements import (
    UNKNOWN_FIELD,
    Measurements,
    cosmic_rays,
    error_kernel,
)
from fpws_rt.estimation.modal import as_complex, as_real, in_pixels, sensed_amplitudes
from fpws_rt.estimation.sensing import sense_field
from fpws_rt.estimation.unknowns import Unknowns
from fpws_rt.optics.hole import HoleModes

# A block is linearised again while the square of its correction to the field is above this share
# of the noise in an intensity, but no more often than this.
LINEAR_ENOUGH = 0.3
MAX_LINEARISATIONS = 3


@dataclass(frozen=True)
class Digest:
    """What one band's probes said about the filter."""

    squares: float  # νᵀ S⁻¹ ν
    rows: int
    gated_pixels: int
    surprise: float  # variance that the field gained beyond what was expected


class EaeFilter:
    def __init__(self, unknowns: Unknowns):
        self.unknowns, self.optics, self.bench = unknowns, unknowns.optics, unknowns.optics.bench
        self.anchor = np.zeros(self.bench.command_size)
        self.noise, self.disturbance = NoiseLevels(), Disturbance()
        strengths = [self.optics.modes(band).strengths for band in range(len(self.bench.bands))]
        # Each real amplitude's sigma in a white speckle field of mean intensity 1.
        self.speckle = [np.tile(each, 2) / np.sqrt(2) for each in strengths]
        self.shared = slice(0, size := unknowns.size)
        self.fields = [slice(size, size := size + len(each)) for each in self.speckle]
        prior = [np.ones(unknowns.size), *(UNKNOWN_FIELD * each**2 for each in self.speckle)]
        self.filter = DenseFilter(np.concatenate(prior))
        unknowns.fold(self.filter.mean)

    def field(self, band: int) -> tuple[ComplexArray, FloatArray]:
        """Each pixel's field at the anchor, and its variance."""
        at = self.fields[band]
        return in_pixels(
            self.optics.modes(band).basis, self.filter.mean[at], self.filter.covariance(at)
        )

    def changes(self, commands: FloatArray, band: int) -> ComplexArray:
        """[commands, modes]: f(m) − f(m₀)."""
        fields = self.optics.field(np.vstack([self.anchor, commands]), band)
        return np.asarray((fields[1:] - fields[0]) @ self.optics.modes(band).basis.conj())

    def kernel(self, commands: FloatArray, changes: ComplexArray, band: int) -> FloatArray:
        jacobian = self.optics.mode_jacobian(self.anchor, band)
        return error_kernel(jacobian, commands - self.anchor, changes, int(self.bench.hole.sum()))

    def move_anchor(self, command: FloatArray) -> list[float]:
        """Carry each field and its covariance to a new command.

        Returns the variance that model error adds in each band, which is the caller's to add.
        """
        if np.array_equal(command, self.anchor):
            return [0.0] * len(self.fields)
        variances = []
        for band, at in enumerate(self.fields):
            change = self.changes(command, band)
            rows = np.eye(at.stop - at.start, len(self.filter.mean), at.start)
            (rows[:, self.shared],) = self._slopes(command[None], band)
            self.filter.replace(at, rows)
            self.filter.mean[at] += as_real(change[0])
            variances.append(
                self.noise.model_error**2 * self.kernel(command[None], change, band).item()
            )
        self.anchor = np.array(command)
        return variances

    def widen_field(self, band: int, variance: float) -> None:
        at = self.fields[band]
        self.filter.widen(np.arange(at.start, at.stop), variance * self.speckle[band] ** 2)

    def forget_field(self, band: int) -> None:
        at = self.fields[band]
        self.filter.replace(at, np.zeros((at.stop - at.start, len(self.filter.mean))))
        self.filter.mean[at] = 0
        self.widen_field(band, UNKNOWN_FIELD)

    def digest(
        self, probes: Measurements, band: int, step_variance: float, elapsed_s: float
    ) -> Digest:
        """An iterated update on one band's probes, from which incoherent light has been taken."""
        dense, at, speckle = self.filter, self.fields[band], self.speckle[band]
        basis = self.optics.modes(band).basis
        changes, slopes = self.changes(probes.commands, band), self._slopes(probes.commands, band)
        kernel = self.kernel(probes.commands, changes, band)
        unsure = self._mean_light(slopes @ dense.draws[self.shared].astype(np.float32))
        unsure += self.noise.model_error**2 * kernel.diagonal().mean()
        point, probes, gated = self._first_guess(probes, changes, band, unsure)
        surprise = 0.0
        for turn in range(MAX_LINEARISATIONS):
            amplitudes = as_complex(point[at]) + changes
            fields = amplitudes @ basis.T
            light = abs(fields) ** 2
            variance = probes.variance(light + unsure)
            rows = compress(basis, fields, probes.intensities - light, variance)
            if not len(rows.frames):
                self.widen_field(band, self.disturbance.expected(step_variance, elapsed_s))
                return Digest(0.0, 0, gated, 0.0)
            seen = dense.project(self._matrix(rows, slopes, at))
            innovations = rows.residuals + seen.rows @ (point - dense.mean)
            shapes = rows.correlated(kernel, speckle), rows.by_flux(amplitudes)
            noise = self.noise.covariance(*shapes)
            if turn == 0:
                surprise = self._disturb(
                    seen, rows, noise, innovations, band, step_variance, elapsed_s
                )
            factor = linalg.cho_factor(seen.covariance + noise, check_finite=False)
            shift = dense.mean + seen.cross @ linalg.cho_solve(factor, innovations) - point
            moved = self._mean_light(
                (slopes @ shift[self.shared].astype(np.float32) + shift[at])[..., None]
            )
            tolerance = np.sqrt(variance.mean() + (self.noise.model_error * light.mean()) ** 2)
            if moved < LINEAR_ENOUGH * tolerance or turn == MAX_LINEARISATIONS - 1:
                break
            point, unsure = point + shift, 0.0
            self.unknowns.fold(point)
            changes, slopes = (
                self.changes(probes.commands, band),
                self._slopes(probes.commands, band),
            )
        self.noise = self.noise.refitted(seen.covariance, *shapes, innovations)
        squares = dense.update(seen, self.noise.covariance(*shapes), innovations)
        self.unknowns.fold(dense.mean)
        return Digest(squares, len(innovations), gated, surprise)

    def state(self) -> Arrays:
        state = self.filter.state() | self.unknowns.layout | self.disturbance.state()
        for band in range(len(self.fields)):
            modes = self.optics.modes(band)
            state |= {f"basis_{band}": modes.basis, f"strengths_{band}": modes.strengths}
        noise = np.array([self.noise.model_error, self.noise.flicker])
        return state | {"anchor": self.anchor.copy(), "noise_levels": noise}

    @classmethod
    def restored(cls, unknowns: Unknowns, state: Arrays) -> "EaeFilter":
        for band in range(len(unknowns.optics.bench.bands)):
            modes = HoleModes(
                np.array(state[f"basis_{band}"]), np.array(state[f"strengths_{band}"])
            )
            unknowns.optics.set_modes(band, modes)
        restored = cls(unknowns)
        restored.filter.restore(state)
        restored.disturbance.restore(state)
        restored.anchor, restored.noise = (
            np.array(state["anchor"]),
            NoiseLevels(*state["noise_levels"].tolist()),
        )
        unknowns.fold(restored.filter.mean)
        return restored

    def _slopes(self, commands: FloatArray, band: int) -> FloatArray:
        """[commands, 2 × modes, unknowns]: the derivative of f(m) − f(m₀)."""
        here = self.unknowns.derivatives(self.anchor, band)
        return np.array([as_real(self.unknowns.derivatives(m, band) - here, 0) for m in commands])

    def _mean_light(self, errors: FloatArray) -> float:
        """The mean intensity in a pixel of errors [frames, 2 × modes, draws]."""
        return float(np.sum(errors**2, axis=1).mean() / self.bench.hole.sum())

    def _first_guess(
        self, probes: Measurements, changes: ComplexArray, band: int, unsure: float
    ) -> tuple[FloatArray, Measurements, int]:
        """Where to linearise, the probes less their cosmic rays, and the count of those.

        Pairwise sensing is linear in E, so it cannot pick the wrong branch of a square.
        """
        at, basis, point = self.fields[band], self.optics.modes(band).basis, self.filter.mean.copy()
        in_hole = changes @ basis.T
        error = np.sqrt(unsure / max(np.mean(abs(in_hole) ** 2), 1e-300))
        prior = np.diag(UNKNOWN_FIELD * self.speckle[band] ** 2)

        def sense(frames: Measurements) -> FloatArray:
            sensed = sense_field(frames, in_hole, error)
            return sensed_amplitudes(basis, sensed, self.filter.mean[at], prior)[0]

        point[at] = sense(probes)
        light = abs(basis @ as_complex(point[at]) + in_hole) ** 2
        spread = probes.variance(light) + 2 * unsure * light + unsure**2
        hit = cosmic_rays(self.bench.hole, probes.intensities - light, spread)
        if hit.any():
            point[at] = sense(probes := probes.without(hit))
        return point, probes, int(hit.sum())

    def _matrix(self, rows: Rows, slopes: FloatArray, at: slice) -> FloatArray:
        matrix = np.zeros((len(rows.frames), len(self.filter.mean)))
        matrix[:, at] = rows.by_mode
        for frame, slope in enumerate(slopes):
            own = rows.frames == frame
            matrix[own, self.shared] = rows.by_mode[own].astype(np.float32) @ slope
        return matrix

    def _disturb(
        self,
        seen: Projection,
        rows: Rows,
        noise: FloatArray,
        innovations: FloatArray,
        band: int,
        step_variance: float,
        elapsed_s: float,
    ) -> float:
        """Add the field's process noise, as much as the innovations ask for, to P and to `seen`."""
        speckle = self.speckle[band]
        columns = rows.by_mode * speckle
        white = white_innovations(seen.covariance + noise, columns, innovations)
        added = self.disturbance.observe(variance_likelihood(*white), step_variance, elapsed_s)
        self.widen_field(band, added)
        seen.cross[self.fields[band]] += added * (columns * speckle).T
        seen.covariance[:] += added * columns @ columns.T
        return added - self.disturbance.expected(step_variance, elapsed_s)
