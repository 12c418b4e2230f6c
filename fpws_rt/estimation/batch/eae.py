"""The EAE as a batch: Gauss-Newton over all the blocks, each held to the model's whole field.

A block's field may differ from the model's by an unknown speckle field and by a pointing error,
each of the likeliest size. While θ is far off these are large, and so they damp the first rounds.
"""

import copy
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from fpws_rt.arrays import ComplexArray, FloatArray
from fpws_rt.bench.model import Bench
from fpws_rt.estimation.eae import errors
from fpws_rt.estimation.eae.field import FieldFilter
from fpws_rt.estimation.eae.filter import MOST_TAUGHT, SURVEY_WEAKEST, EaeFilter
from fpws_rt.estimation.eae.model import Anchor, Taught
from fpws_rt.estimation.eae.probing import Probe, probes_of
from fpws_rt.estimation.eae.region import Region, survey_pixels
from fpws_rt.estimation.eae.rows import Noise, field_rows, sum_rows
from fpws_rt.estimation.eae.update import through, widen_as_likeliest
from fpws_rt.estimation.filters.dense import ROUNDING_GUARD, add_symmetric
from fpws_rt.estimation.learning import LearningEstimator
from fpws_rt.estimation.noise.levels import FIRST_FLICKER, NoiseLevels
from fpws_rt.estimation.noise.measurements import Measurements
from fpws_rt.optics.zernikes import TILTS
from fpws_rt.parallel import shared_cores, spans
from fpws_rt.records import Block

# The blocks are cut into this many tasks whatever runs them, so the result is the same too.
TASKS = 8
# A frame with no probes about it has no other frame to tell its brightness by, to this share.
LONE_FLICKER = 0.05

Blocks = Callable[[range], Iterable[Block]]


@dataclass(frozen=True, eq=False)
class Normal:
    """Hᵀ R⁻¹ H and Hᵀ R⁻¹ ν of some blocks, and the probes' relative error in each that has any."""

    information: FloatArray
    evidence: FloatArray
    errors: list[float]
    misfits: list[float]  # of each block: the model's rms residual, over the frames' rms light


class EaePasses:
    """`blocks` reads a range of a recording's blocks. A pass holds one of them at a time."""

    def __init__(self, bench: Bench, blocks: Blocks) -> None:
        self.bench, self.blocks, self.core = bench, blocks, EaeFilter(bench)
        self.core.refine()

    def normal(self, coefficients: FloatArray, numbers: range) -> Normal:
        size, model = len(coefficients), self.core.model
        total = Normal(np.zeros((size, size), np.float32), np.zeros(size), [], [])
        model.fold(coefficients)
        with shared_cores():
            for block in self.blocks(numbers):
                for band in sorted({frame.band for frame in block.frames}):
                    self._add(total, block, band)
                model.forget()
        return total

    @cached_property
    def _regions(self) -> list[Region]:
        pixels = survey_pixels(self.bench) | self.bench.hole
        return [
            self.core.region(band, pixels, SURVEY_WEAKEST) for band in range(len(self.bench.bands))
        ]

    def _add(self, total: Normal, block: Block, band: int) -> None:
        model, region, anchor = (
            self.core.model,
            self._regions[band],
            Anchor(block.centre, block.centre),
        )
        frames = Measurements.of(self.bench, block, band).over(self.bench, region.pixels)
        field = FieldFilter(region, model.fields(region, anchor.command[None], anchor.lag)[0], 0.0)
        probes = probes_of(
            region, frames, anchor.command, model.changes(region, frames.commands, anchor)
        )
        total.misfits.extend(_misfits(probes, field.mean))
        taught = [probe for probe in probes[:MOST_TAUGHT] if probe.power]
        adu_e, flicker = self.bench.camera.gain_e_per_adu, FIRST_FLICKER if taught else LONE_FLICKER
        error = errors.FIRST_ERROR
        point, unsure = field.sensed(probes, Noise(error, error, flicker, adu_e))
        for _ in range(2 if len(taught) > 1 else 0):
            error = errors.whole_error(probes, point, unsure, error)
        noise = Noise(error / 2, error, flicker, adu_e, steady_sky=False)
        parts = [field_rows(probes, point, unsure, noise, len(taught))]
        parts += [sum_rows(probe, i, point, unsure, noise) for i, probe in enumerate(taught)]

        by_field = np.vstack([part.by_field for part in parts])
        innovations = np.concatenate([part.residuals for part in parts])
        innovations += by_field @ region.amplitudes(point - field.mean)
        known = by_field[: region.size], innovations[: region.size], 0.0
        pointing = model.zernike_fields(region, anchor)[TILTS].T
        widen_as_likeliest(field, known, root=pointing)
        widen_as_likeliest(field, known)
        root = linalg.cholesky(
            by_field @ field.covariance @ by_field.T + np.eye(len(by_field)), lower=True
        )
        slopes = model.slopes(region, Taught(taught, anchor, None))
        rows = np.vstack([through(part, slopes) for part in parts])
        white = linalg.lapack.dtrtri(root, lower=True)[0]
        rows = np.ascontiguousarray((white.astype(np.float32) @ rows).T)
        add_symmetric(total.information, rows, rows)
        total.evidence[:] += rows @ (white @ innovations).astype(np.float32)
        total.errors.extend([error] * (len(taught) > 1))


def _misfits(probes: list[Probe], field: ComplexArray) -> list[float]:
    """One, or none if the frames show nothing."""
    light = sum(np.nansum(probe.frames.intensities.mean(axis=0) ** 2) for probe in probes)
    missed = sum(np.nansum(probe.sums(field, 0.0).values ** 2) for probe in probes)
    return [float(np.sqrt(missed / light))] if light else []


def fit_eae(
    passes: EaePasses,
    block_count: int,
    iterations: int,
    run: Callable[[Sequence[Any]], Iterable[Any]] | None = None,
    on_iteration: Callable[[NoiseLevels], object] = lambda _: None,
) -> LearningEstimator:
    """Fit the first `block_count` blocks from the bench file's priors. `run` is as for the EGF.

    `on_iteration` hears how far the frames were from the model with which that round began. The
    probes' own error would mislead: two probes that are alike hide it while the field is far off.
    The estimator that comes back has then measured each block's field, and ends at the darkest.
    """
    run = run or (lambda tasks: (task(passes) for task in tasks))
    core, numbers = passes.core, range(block_count)
    coefficients = np.zeros(core.unknowns.size)
    for _ in range(iterations):
        parts = spans(block_count, -(-block_count // TASKS))
        information, evidence = np.eye(len(coefficients)), -coefficients
        seen: list[float] = []
        misfits: list[float] = []
        for normal in run(
            [operator.methodcaller("normal", coefficients, numbers[p]) for p in parts]
        ):
            information += normal.information
            misfits += normal.misfits
            evidence, seen = evidence + normal.evidence, seen + normal.errors
        information[np.diag_indices_from(information)] *= 1 + ROUNDING_GUARD
        factor = linalg.cho_factor(information, overwrite_a=True)
        coefficients = coefficients + linalg.cho_solve(factor, evidence)
        error = float(np.median(seen)) if seen else errors.FIRST_ERROR
        on_iteration(NoiseLevels(float(np.median(misfits)) if misfits else error))
    upper = linalg.lapack.dpotri(factor[0], overwrite_c=True)[0]
    core.adopt_fit(coefficients, np.triu(upper) + np.triu(upper, 1).T, error)
    return _measured(passes, numbers)


def _measured(passes: EaePasses, numbers: range) -> LearningEstimator:
    estimator, core = (
        LearningEstimator(passes.bench, "auto", passes.core, diagnosing=False),
        passes.core,
    )
    lowest, darkest = np.inf, None
    for block in passes.blocks(numbers):
        # A frame at its block's centre has no probe, whatever it is called, and measures no field.
        frames = (
            replace(f, role="science") if np.array_equal(f.command, block.centre) else f
            for f in block.frames
        )
        contrast = estimator.update(Block(block.centre, tuple(frames), "keep")).contrast
        if contrast <= lowest:
            lowest, darkest = contrast, (core.held, core.lag, [copy.copy(f) for f in core.fields])
    if darkest is not None:
        core.held, core.lag, core.fields = darkest
    for band in np.flatnonzero(~core.measured):  # no frame had a probe
        core.start_from_model(core.fields[band])
    return estimator
