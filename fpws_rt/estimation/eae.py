"""The explicit aberration expansion: one filter over every surface, every gain, and the field.

The field E at the current command m₀ is a state, and the model predicts only changes from it:
u(m) = E + f(m; θ) − f(m₀; θ). After every update θ is folded into the known optics.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from fpws_rt.arrays import Arrays, ComplexArray, FloatArray
from fpws_rt.bench.model import Bench
from fpws_rt.estimation.contrast import contrast_of
from fpws_rt.estimation.dense import DenseFilter
from fpws_rt.estimation.disturbance import Disturbance, variance_likelihood
from fpws_rt.estimation.eae_noise import NoiseLevels
from fpws_rt.estimation.eae_rows import (
    compress,
    white_innovations,
)
from fpws_rt.estimation.measurements import Measurements, cosmic_rays, error_kernel
from fpws_rt.estimation.modal import *
from fpws_rt.estimation.sensing import probe_mismatch, sense_field
from fpws_rt.estimation.unknowns import Unknowns
from fpws_rt.optics.model import Optics
from fpws_rt.records import Belief, Block, Findings

UNKNOWN_FIELD = 1e-2
MAX_LINEARISATIONS = 3
LINEAR_ENOUGH = 0.25
import os

DEBUG = os.environ.get("DBG")


class EaeEstimator:
    def __init__(self, bench: Bench, name: str = "eae"):
        self.bench, self.name = bench, name
        self.optics = Optics(bench)
        self.unknowns = Unknowns.choose(self.optics)
        modes = [self.optics.modes(band) for band in range(len(bench.bands))]
        self.sigmas = [np.tile(m.strengths, 2) / np.sqrt(2) for m in modes]
        size = self.unknowns.size
        self.fields = [slice(size, size := size + len(s)) for s in self.sigmas]
        prior = [np.ones(self.unknowns.size), *(UNKNOWN_FIELD * s**2 for s in self.sigmas)]
        self.filter = DenseFilter(np.concatenate(prior))
        self.unknowns.fold(self.filter.mean)
        self.anchor = np.zeros(bench.command_size)
        self.noise, self.disturbance = NoiseLevels(), Disturbance()
        self.blocks, self.exposure_s, self.consistency = 0, 0.0, 1.0
        self.gated = 0

    def belief(self) -> Belief:
        pixels = [self._pixel_field(band) for band in range(len(self.fields))]
        field, variance = (np.array(part) for part in zip(*pixels, strict=True))
        size = self.unknowns.size
        model = {
            "coefficients": self.filter.mean[:size],
            "draws": self.filter.draws[:size].T.copy(),
        }
        return Belief(
            self.name,
            self.blocks,
            self.exposure_s,
            self.anchor,
            field,
            variance,
            *contrast_of(self.bench, field, variance),
            self.consistency,
            self.noise.model_error * np.sqrt(self.disturbance.step_factor),
            model | self.unknowns.layout,
            drift_per_s=self.disturbance.drift_per_s,
            flicker=self.noise.flicker,
            gated_pixels=self.gated,
        )

    def update(self, block: Block) -> Belief:
        elapsed_s = sum(frame.exposure_s for frame in block.frames)
        steps = [self._carry(block.centre, band) for band in range(len(self.fields))]
        self.anchor = np.array(block.centre)
        for band, step in enumerate(steps):
            frames = Measurements.of(self.bench, block, band)
            self._digest(frames.select(~frames.is_science), band, step, elapsed_s)
        self.blocks += 1
        self.exposure_s += elapsed_s
        return self.belief()

    def _changes(self, commands, centre, band):
        fields = self.optics.field(np.vstack([centre, commands]), band)
        return (fields[1:] - fields[0]) @ self.optics.modes(band).basis.conj()

    def _carry(self, centre, band):
        if np.array_equal(centre, self.anchor):
            return 0.0
        at, size = self.fields[band], self.unknowns.size
        change = self._changes(centre, self.anchor, band)
        rows = np.eye(at.stop - at.start, len(self.filter.mean), at.start)
        slopes = self.unknowns.derivatives(centre, band) - self.unknowns.derivatives(
            self.anchor, band
        )
        rows[:, :size] = as_real(slopes, 0)
        self.filter.replace(at, rows)
        self.filter.mean[at] += as_real(change[0])
        return float(self._kernel(centre[None], change, band)[0, 0])

    def _kernel(self, commands, changes, band):
        jacobian = self.optics.mode_jacobian(self.anchor, band)
        return error_kernel(jacobian, commands - self.anchor, changes, int(self.bench.hole.sum()))

    def _pixel_field(self, band):
        basis, at = self.optics.modes(band).basis, self.fields[band]
        both = np.hstack([basis, 1j * basis])
        variance = np.sum((both @ self.filter.covariance(at)) * both.conj(), axis=1).real
        return both @ self.filter.mean[at], variance

    def _digest(self, frames, band, step, elapsed_s):
        at, size, sigmas = self.fields[band], self.unknowns.size, self.sigmas[band]
        basis, filt = self.optics.modes(band).basis, self.filter
        step_variance = step * self.noise.model_error**2
        point = filt.mean.copy()
        for turn in range(MAX_LINEARISATIONS):
            changes = self._changes(frames.commands, self.anchor, band)
            centre = self.unknowns.derivatives(self.anchor, band)
            slopes = [
                as_real(self.unknowns.derivatives(c, band) - centre, 0) for c in frames.commands
            ]
            if turn == 0:
                kernel = self._kernel(frames.commands, changes, band)
                unsure = (
                    np.mean([np.sum((s @ filt.draws[:size]) ** 2) for s in slopes])
                    / filt.draws.shape[1]
                    / len(basis)
                )
                unsure += self.noise.model_error**2 * kernel.diagonal().mean()
                sensed = sense_field(
                    frames, changes @ basis.T, np.sqrt(unsure / kernel.diagonal().mean())
                )
                point[at], spread = sensed_amplitudes(
                    basis, sensed, point[at], np.diag(UNKNOWN_FIELD * sigmas**2)
                )
            amplitudes = as_complex(point[at]) + changes
            fields = amplitudes @ basis.T
            light = abs(fields) ** 2
            residuals = frames.intensities - light
            variance = frames.variance(light + (unsure if turn == 0 else 0))
            if turn == 0:
                hit = cosmic_rays(
                    self.bench.hole, residuals, variance + 2 * unsure * light + unsure**2
                )
                self.gated += int(hit.sum())
                frames = frames.without(hit)
                residuals[hit] = np.nan
            rows = compress(basis, fields, residuals, variance)
            matrix = np.zeros((len(rows.frames), len(point)))
            matrix[:, at] = rows.by_mode
            for frame, slope in enumerate(slopes):
                own = rows.frames == frame
                matrix[own, :size] = rows.by_mode[own] @ slope
            innovations = rows.residuals + matrix @ (point - filt.mean)
            seen = filt.project(matrix)
            by_model, by_flux = rows.correlated(kernel, sigmas), rows.by_flux(amplitudes)
            noise = self.noise.covariance(by_model, by_flux)
            columns = rows.by_mode * sigmas
            if turn == 0:
                likelihood = variance_likelihood(
                    *white_innovations(seen.covariance + noise, columns, innovations)
                )
                added = (
                    self.disturbance.observe(likelihood, step_variance, elapsed_s)
                    if self.blocks
                    else 0.0
                )
                filt.widen(np.arange(at.start, at.stop), added * sigmas**2)
                seen.cross[at] += added * (columns * sigmas).T
                seen.covariance[:] += added * columns @ columns.T
            move = seen.cross @ linalg.cho_solve(
                linalg.cho_factor(seen.covariance + noise), innovations
            )
            shift = filt.mean + move - point
            moved = np.mean([np.sum((s @ shift[:size] + shift[at]) ** 2) for s in slopes]) / len(
                basis
            )
            tolerance = np.sqrt(variance.mean() + (self.noise.model_error * light.mean()) ** 2)
            if DEBUG:
                print(
                    f"     turn {turn} rows {matrix.shape} moved/tol {moved / tolerance:.2f} unsure {np.sqrt(unsure / kernel.diagonal().mean()):.3f} added {added:.1e} stepvar {step_variance:.1e} mu {self.disturbance.step_factor:.1f}"
                )
            if moved < LINEAR_ENOUGH * tolerance or turn == MAX_LINEARISATIONS - 1:
                break
            point += shift
            self.unknowns.fold(point)
        self.noise = self.noise.refitted(seen.covariance, by_model, by_flux, innovations)
        squares = filt.update(seen, self.noise.covariance(by_model, by_flux), innovations)
        self.consistency = squares / len(innovations)
        self.unknowns.fold(filt.mean)

    def findings(self) -> Findings:
        return Findings(
            self.unknowns.surface_maps(), self.unknowns.mirror_maps(self.filter.variances)
        )

    def state(self) -> Arrays:
        return self.filter.state() | {"anchor": self.anchor}

    def restore(self, state: Arrays) -> None:
        self.filter.restore(state)

    def inherit(self, state: Arrays, elapsed_s: float) -> None:
        self.filter.restore(state)
