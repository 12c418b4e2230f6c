"""One band's probes into the filter: an iterated Kalman update, a few pairs at a time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from fpws_rt.arrays import BoolArray, FloatArray
from fpws_rt.estimation.core import Digest
from fpws_rt.estimation.dense import DenseFilter, Projection
from fpws_rt.estimation.disturbance import variance_likelihood
from fpws_rt.estimation.eae.anchored import AnchoredBand
from fpws_rt.estimation.eae.rows import Rows, compress, white_innovations
from fpws_rt.estimation.measurements import Measurements, cosmic_rays
from fpws_rt.estimation.modal import as_complex
from fpws_rt.estimation.noise_levels import NoiseLevels

# Frames are linearised again while the square of their correction to the field is above this share
# of the noise in an intensity, but no more often than this.
LINEAR_ENOUGH = 0.3
MAX_LINEARISATIONS = 3
# An update has about this many states for each row, and a frame this many rows for each mode. With
# more rows, the products among them would cost more than those with the covariance.
STATES_PER_ROW, ROWS_PER_MODE = 3.5, 1.5
# This many rows are cheap with any number of states. Drift is judged from the first update alone.
CHEAP_ROWS = 700
# While the model errs by more than this, twice as many are taken: too few pairs would fit a wrong
# θ, and the covariance would freeze it in.
ROUGH_MODEL = 0.1

Likelihood = Callable[[FloatArray], FloatArray]


@dataclass
class ProbeUpdate:
    """`dense` holds the band's field `at` some states; before them θ, if that is to be learnt."""

    dense: DenseFilter
    at: slice
    model: AnchoredBand
    noise: NoiseLevels
    # Of a change of field: what θ's uncertainty and the model's error leave together.
    relative_error: float

    def run(self, probes: Measurements, disturb: Callable[[Likelihood], float]) -> Digest:
        """`disturb` gives the variance to add to the field, from the likelihood of each amount."""
        self._refresh(probes)
        self._kernel = self.model.kernel(probes.commands, self._changes)
        light = abs((as_complex(self._field) + self._changes) @ self.model.basis.T) ** 2
        unsure = self.relative_error**2 * self._kernel.diagonal().mean()
        spread = probes.variance(light) + 2 * unsure * light + unsure**2
        hit = cosmic_rays(self.model.optics.bench.hole, probes.intensities - light, spread)
        if hit.any():
            self._refresh(probes := probes.without(hit))
        rows_per_pair = 2 * ROWS_PER_MODE * self.model.basis.shape[1]
        most_rows = max(len(self.dense.mean) / STATES_PER_ROW, CHEAP_ROWS)
        pairs = max(int(most_rows / rows_per_pair), 1)
        if self._learning and self.relative_error > ROUGH_MODEL:
            pairs *= 2
        groups = np.arange(len(probes)) // (2 * pairs)
        digest = Digest(gated_pixels=int(hit.sum()))
        for group in range(groups[-1] + 1):
            if group and self._learning:
                self._refresh(probes)
            digest += self._absorb(probes, groups == group, None if digest.rows else disturb)
        return digest

    @property
    def _learning(self) -> bool:
        return bool(self.at.start)

    def _refresh(self, probes: Measurements) -> None:
        """Where to linearise: the changes that θ predicts, and the field that all probes show."""
        self._changes = self.model.changes(probes.commands)
        mean = self.dense.mean[self.at]
        self._field = self.model.sensed(probes, self._changes, mean, self.relative_error)

    def _absorb(
        self, probes: Measurements, chosen: BoolArray, disturb: Callable[[Likelihood], float] | None
    ) -> Digest:
        dense, model, frames = self.dense, self.model, probes.select(chosen)
        shared = slice(0, model.unknowns.size if self._learning else 0)
        kernel, point = self._kernel[np.ix_(chosen, chosen)], dense.mean.copy()
        slopes = np.zeros((len(frames), len(model.speckle), 0), np.float32)
        for turn in range(MAX_LINEARISATIONS):
            if self._learning:
                slopes = model.slopes(frames.commands)
            point[self.at] = self._field
            amplitudes = as_complex(self._field) + self._changes[chosen]
            fields = amplitudes @ model.basis.T
            light = abs(fields) ** 2
            variance = frames.variance(light + self.relative_error**2 * kernel.diagonal().mean())
            rows = compress(model.basis, fields, frames.intensities - light, variance)
            if not len(rows.frames):
                return Digest()
            matrix = self._matrix(rows, slopes)
            if self._learning:
                dense.choose_precision(matrix)
            seen = dense.project(matrix)
            innovations = rows.residuals + seen.rows @ (point - dense.mean)
            shapes = rows.correlated(kernel, model.speckle), rows.by_flux(amplitudes)
            if disturb and not turn:
                self._disturb(seen, rows, self.noise.covariance(*shapes), innovations, disturb)
            if not self._learning or turn == MAX_LINEARISATIONS - 1:
                break
            factor = linalg.cho_factor(seen.covariance + self.noise.covariance(*shapes))
            weights = linalg.cho_solve(factor, innovations).astype(seen.cross.dtype)
            shift = dense.mean + seen.cross @ weights - point
            if len(frames) < 4:  # one pair leaves half of the field to the other pairs
                shift[self.at] = 0
            moved = model.mean_light(slopes @ shift[shared].astype(np.float32) + shift[self.at])
            tolerance = np.sqrt(variance.mean() + (self.noise.model_error * light.mean()) ** 2)
            if moved < LINEAR_ENOUGH * tolerance:
                break
            point += shift
            model.unknowns.fold(point)
            self._changes, self._field = model.changes(probes.commands), point[self.at].copy()
        self.noise = self.noise.refitted(seen.covariance, *shapes, innovations)
        squares = dense.update(seen, self.noise.covariance(*shapes), innovations)
        unsure = model.mean_light(slopes @ dense.draws[shared].astype(np.float32))
        share = unsure / max(kernel.diagonal().mean(), 1e-300)
        self.relative_error = float(np.sqrt(self.noise.model_error**2 + share))
        if self._learning:
            model.unknowns.fold(dense.mean)
        return Digest(squares, len(innovations))

    def _matrix(self, rows: Rows, slopes: FloatArray) -> FloatArray:
        matrix = np.zeros((len(rows.frames), len(self.dense.mean)), np.float32)
        matrix[:, self.at] = rows.by_mode
        for frame, slope in enumerate(slopes):
            own = rows.frames == frame
            matrix[own, : slope.shape[1]] = rows.by_mode[own].astype(np.float32) @ slope
        return matrix

    def _disturb(
        self,
        seen: Projection,
        rows: Rows,
        noise: FloatArray,
        innovations: FloatArray,
        disturb: Callable[[Likelihood], float],
    ) -> None:
        """Add the field's process noise to the covariance, and to what was projected from it."""
        speckle = self.model.speckle
        columns = rows.by_mode * speckle
        white = white_innovations(seen.covariance + noise, columns, innovations)
        added = disturb(variance_likelihood(*white))
        self.dense.widen(np.arange(self.at.start, self.at.stop), added * speckle**2)
        seen.cross[self.at] += added * (columns * speckle).T
        seen.covariance[:] += added * columns @ columns.T
