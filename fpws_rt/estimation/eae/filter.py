"""The EAE in two rates: each band's field E on every block, and the optics θ on some.

After every update θ is folded into the known optics, so the paper's first-order limit falls away.
"""

import copy
from dataclasses import replace
from functools import partial

import numpy as np

from fpws_rt.arrays import Arrays, ComplexArray, FloatArray
from fpws_rt.bench.model import Bench
from fpws_rt.estimation.core import Innovation
from fpws_rt.estimation.eae import errors, stored
from fpws_rt.estimation.eae.cadence import Cadence
from fpws_rt.estimation.eae.drift import Drift
from fpws_rt.estimation.eae.field import FieldFilter, FieldRows
from fpws_rt.estimation.eae.model import Anchor, Model, Taught
from fpws_rt.estimation.eae.probing import Probe, probes_of
from fpws_rt.estimation.eae.refresh import Refresh, Refreshed
from fpws_rt.estimation.eae.region import Region, survey_pixels
from fpws_rt.estimation.eae.rows import Noise, field_rows, sum_rows
from fpws_rt.estimation.eae.update import (
    Disturb,
    Evidence,
    update_field,
    update_optics,
    widen_as_likeliest,
)
from fpws_rt.estimation.filters.dense import DenseFilter
from fpws_rt.estimation.noise.disturbance import Disturbance
from fpws_rt.estimation.noise.levels import NoiseLevels
from fpws_rt.estimation.noise.measurements import UNKNOWN_FIELD, Measurements
from fpws_rt.optics.hole import WEAKEST_MODE
from fpws_rt.parallel import each
from fpws_rt.records import Block, Refreshing
from fpws_rt.unknowns.unknowns import Unknowns

# No more probes than this teach θ in one update, and this many in a survey.
MOST_TAUGHT, SURVEY_TAUGHT = 4, 2
# The coarse model serves for this many updates.
COARSE_UPDATES = 2
# A survey's modes go down to this share of the strongest: they hold only the model's error.
SURVEY_WEAKEST = 1e-2
# A linear update is trusted to explain all but this share of the light that a survey finds amiss.
SURVEY_NONLINEARITY = 0.01


class EaeFilter:
    """Does what `Core` describes."""

    def __init__(self, bench: Bench) -> None:
        self.bench, self.model = bench, Model(bench)
        self.colours, self.optics = self.model.colours, self.model.optics
        flat = np.zeros(bench.command_size)
        self.held = self._last = Anchor(flat, flat)
        self.lag: FloatArray = flat  # at the end of the last block
        self.noise, self.whole_error = NoiseLevels(), errors.FIRST_ERROR
        self.drift, self.cadence = Drift(len(bench.bands)), Cadence()
        self._beside = False  # whether the block in hand leaves its update to run beside later ones
        self._refresh: Refresh | None = None
        self._teaching: int | None = None
        self._surveys: dict[int, Region] = {}
        regions = each(
            lambda b: self.region(b, self.optics.pixels, WEAKEST_MODE), range(len(bench.bands))
        )
        self.fields = [
            FieldFilter(
                region, np.zeros((len(region.colours), bench.hole.sum()), complex), UNKNOWN_FIELD
            )
            for region in regions
        ]
        self.measured = np.zeros(len(regions), bool)  # whether each field has been
        colour, readout = regions[0].colours[0], regions[0].modes[0].readout
        jacobian = self.optics.by_command(readout, self.optics.trace(flat, colour), flat, colour)
        # The mean light in the hole for each actuator's metre squared.
        self.reach = np.sum(abs(jacobian).astype(float) ** 2, axis=0) / readout.shape[1]
        self.model.lay_out(self.model.layout(self.reach, coarse=True))
        self.filter, self.coarse = DenseFilter(self.unknowns.size), True

    @property
    def unknowns(self) -> Unknowns:
        return self.model.unknowns

    @property
    def anchor(self) -> FloatArray:
        return self.held.command

    @property
    def disturbance(self) -> Disturbance:
        return self.drift.rest

    @property
    def drift_per_s(self) -> float:
        return self.drift.per_s

    @property
    def model_error(self) -> float:
        extra = self.noise.model_error**2 * (self.disturbance.step_factor - 1)
        return float(np.sqrt(self.whole_error**2 + extra))

    def field(self, band: int) -> tuple[ComplexArray, FloatArray]:
        return self.fields[band].mean, self.fields[band].variance

    def changes(self, commands: FloatArray, band: int) -> ComplexArray:
        return self.model.changes(self.fields[band].region, commands, self.held)

    def probe_images(self, commands: FloatArray, band: int) -> FloatArray:
        colour = self.colours.central[band]
        settings = self.model.settings(np.vstack([self.anchor, commands]), self.held.lag, colour)
        beams = np.array([setting.fields[-1] for setting in settings], np.complex64)
        light = abs(self.optics.cameras[colour].whole_frame.forward(beams)) ** 2
        return np.asarray(light[1:] - light[0])

    def peak(self, band: int) -> float:
        return self.optics.peak(self.colours.central[band])

    def own_model(self) -> Arrays:
        return {"lag": self.held.lag.copy()}

    def pending(self) -> Refresh | None:
        return self._refresh

    def move_anchor(self, command: FloatArray, elapsed_s: float, optics: Refreshing) -> list[float]:
        if optics in ("adopt", "renew"):
            self._adopt()
        self.model.forget()
        if not self.measured.any():
            self.lag = command
        mean_lag, self.lag = self.model.crept(self.lag, command, elapsed_s)
        self._last, self.held = self.held, Anchor(np.array(command), mean_lag)
        steps = each(
            lambda f: self.model.step(f.region, self._last, self.held, self.reach), self.fields
        )
        for field, (change, _) in zip(self.fields, steps, strict=True):
            field.mean = field.region.field(field.region.amplitudes(field.mean + change))
        self._steps = [variance for _, variance in steps]
        self.cadence.blocks_since += 1
        known = sum(float(field.variance.mean()) for field in self.fields)
        share = self.whole_error**2 * sum(self._steps) / max(known, 1e-300)
        due = optics in ("now", "begin", "renew") and self.cadence.due(self.whole_error, share)
        self._teaching = self.cadence.updates % len(self.fields) if due else None
        self._beside = optics != "now"
        if due and not self._beside:
            self._refresh = None
            self._refine_if_due()
        return [self._step_variance(band) for band in range(len(self.fields))]

    def as_held(self, block: Block) -> Block:
        return replace(block, frames=self.model.with_creep(block))

    def widen_field(self, band: int, variance: float) -> None:
        self.fields[band].widen(variance)

    def absorb(
        self, frames: Measurements, band: int, step_variance: float, elapsed_s: float
    ) -> Innovation:
        field = self.fields[band]
        expected = self.disturbance.expected(step_variance, elapsed_s)

        def disturb(field: FieldFilter, rows: FieldRows) -> float:
            if not self.measured[band]:
                return widen_as_likeliest(field, rows)
            zernikes = self.model.zernike_fields(field.region, self.held)
            return self.drift.widen(field, zernikes, rows, step_variance, elapsed_s)

        evidence = None
        if band == self._teaching:
            if self._beside:
                self._begin(frames, band, elapsed_s)
            elif self.cadence.surveying or not self.measured[band]:
                self._survey(frames, band)
            else:
                evidence = self._update_optics(field, frames, self._last, MOST_TAUGHT, disturb)
        if evidence is None:
            if not self.measured[band]:
                self.start_from_model(field)
            probes, point, unsure = self._linearise(field, frames)
            rows = field_rows(probes, point, unsure, self._noise(), 0)
            evidence = update_field(field, rows, point, disturb)
        if band == self._teaching:
            self.cadence.updated(self.whole_error)
        self.cadence.probed_s += float(frames.exposures_s[~frames.is_science].sum())
        surprise = max(evidence.added - expected, 0.0) if self.measured[band] else 0.0
        self.measured[band] = True
        return Innovation(evidence.squares, evidence.rows, 0, surprise)

    def begin_run(self) -> None:
        self.cadence = Cadence(updates=0 if self.coarse else COARSE_UPDATES)

    def adopt_fit(self, coefficients: FloatArray, covariance: FloatArray, error: float) -> None:
        """Take θ from a batch fit, which has left this relative error in the probes' fields."""
        self.filter.mean, self.filter.covariance = coefficients, covariance.astype(np.float32)
        self.model.fold(coefficients)
        self.whole_error, self.noise = error, replace(self.noise, model_error=error / 2)

    def state(self) -> Arrays:
        return stored.state(self)

    def restore(self, state: Arrays) -> None:
        stored.restore(self, state)
        self._refresh = None

    def _step_variance(self, band: int) -> float:
        """A step that teaches has θ's error as a state, and any other has it as noise."""
        teaches = band == self._teaching and not (self._beside or self.cadence.surveying)
        return self._steps[band] * (self._noise().unexplained if teaches else self.whole_error) ** 2

    def _begin(self, frames: Measurements, band: int, elapsed_s: float) -> None:
        """Leave this block's update of the optics to a copy of the filter."""
        shared = {
            id(each): each for each in (self.bench, self._surveys, *(f.region for f in self.fields))
        }
        self._refresh, twin = None, copy.copy(self)
        twin.filter, twin.drift, twin.cadence, twin.fields, twin.measured = copy.deepcopy(
            (self.filter, self.drift, self.cadence, self.fields, self.measured), shared
        )
        layout, twin._beside = self.unknowns.layout, False

        def work() -> Refreshed:
            twin.model = Model(twin.bench)
            twin.model.lay_out(layout, twin.filter.mean)
            twin.optics = twin.model.optics
            twin._refine_if_due()
            twin.absorb(frames, band, twin._step_variance(band), elapsed_s)
            return Refreshed(twin.unknowns.layout, twin.filter, twin.noise.model_error)

        self._refresh = Refresh(work, self.filter.variances)

    def _adopt(self) -> None:
        """Take in the update that was last begun. The fields are anchored, and stay as they are."""
        refresh, self._refresh = self._refresh, None
        if refresh is not None:
            result, earlier = refresh(), self.unknowns
            added = self.filter.variances - refresh.variances
            self.model.lay_out(result.layout, result.filter.mean)
            self.filter, self.coarse = result.filter, self.coarse and earlier.has(result.layout)
            self.filter.widen(self.unknowns.places_of(earlier), added)
            self.noise = replace(self.noise, model_error=result.model_error)

    def _noise(self) -> Noise:
        """The second order of θ's error is beyond a linear update, and so counts as unexplained."""
        whole, camera = self.whole_error, self.bench.camera
        unexplained = min(float(np.hypot(self.noise.model_error, whole**2 / 2)), whole)
        return Noise(unexplained, whole, self.noise.flicker, camera.gain_e_per_adu)

    def _linearise(
        self, field: FieldFilter, frames: Measurements
    ) -> tuple[list[Probe], ComplexArray, FloatArray]:
        """The block's probes, and the field that they show, with its variance."""
        changes = self.model.changes(field.region, frames.commands, self.held)
        probes = probes_of(field.region, frames, self.anchor, changes)
        point, unsure = field.sensed(probes, self._noise())
        if field in self.fields:
            # All bands have the same probes, so those after the one that taught θ would flatter it.
            if self.cadence.blocks_since:
                self.whole_error = errors.whole_error(probes, point, unsure, self.whole_error)
            self.noise = replace(
                self.noise, flicker=errors.flicker(probes, point, self.noise.flicker)
            )
        return probes, point, unsure

    def _update_optics(
        self,
        field: FieldFilter,
        frames: Measurements,
        start: Anchor | None,
        most: int,
        disturb: Disturb,
    ) -> Evidence:
        probes, point, unsure = self._linearise(field, frames)
        noise, taught = self._noise(), [probe for probe in probes[:most] if probe.power]
        parts = [field_rows(probes, point, unsure, noise, len(taught))]
        parts += (
            sums := each(lambda i: sum_rows(taught[i], i, point, unsure, noise), range(len(taught)))
        )
        model, changes = self.model, (field.region, Taught(taught, self.held, start))
        before = model.amplitudes(*changes)

        def refold(coefficients: FloatArray) -> FloatArray:
            model.fold(coefficients)
            return np.asarray(model.amplitudes(*changes) - before)

        evidence = update_optics(
            self.filter, field, parts, model.slopes(*changes), refold, point, disturb
        )
        if start and sums:
            share = float(np.mean([rows.model_share for rows in sums]))
            error = errors.unexplained_error(noise.unexplained, evidence.noise_ratio, share)
            self.noise = replace(self.noise, model_error=error)
        return evidence

    def _survey(self, frames: Measurements, band: int) -> None:
        """Hold the model's whole field to the frames, in the hole and around it."""
        if band not in self._surveys:
            self._surveys[band] = self.region(band, survey_pixels(self.bench), SURVEY_WEAKEST)
        region = self._surveys[band]
        anew = self.unknowns.relearnt
        self.filter.widen(anew, (1 - self.filter.variances[anew]).clip(0))
        around = frames.over(self.bench, region.pixels)
        (modelled,) = self.model.fields(region, self.anchor[None], self.held.lag)
        field = FieldFilter(region, modelled, 0.0)
        _, point, _ = self._linearise(field, around)
        least = SURVEY_NONLINEARITY * float(region.light(point - modelled).mean())
        self._update_optics(
            field, around, None, SURVEY_TAUGHT, partial(widen_as_likeliest, least=least)
        )

    def start_from_model(self, field: FieldFilter) -> None:
        """Before a field is first measured, the optics say how its colours differ."""
        (modelled,) = self.model.fields(field.region, self.anchor[None], self.held.lag)
        field.mean = field.region.field(field.region.amplitudes(modelled))
        field.covariance = (
            self.noise.model_error**2 * field.region.light(modelled).mean() * field.region.speckle
        )

    def _refine_if_due(self) -> None:
        if self.coarse and self.cadence.updates >= COARSE_UPDATES:
            self.refine()

    def refine(self) -> None:
        """Go from the coarse model to the whole one, whose new terms start at their prior."""
        coarse = self.unknowns
        self.model.lay_out(self.model.layout(self.reach, coarse=False))
        self.filter = self.filter.grown(self.unknowns.size, self.unknowns.places_of(coarse))
        self.model.fold(self.filter.mean)
        self.coarse = False

    def region(self, band: int, pixels: np.ndarray, weakest: float) -> Region:
        own = self.colours.of_band[band]
        return Region.over(self.optics, pixels, own, self.colours.shares[own], weakest)
