"""The EAE's filter: the shared unknowns θ, then each band's field E at the anchor.

After every update θ is folded into the known optics, so the paper's first-order limit falls away.
"""

from dataclasses import replace

import numpy as np

from fpws_rt.arrays import Arrays, ComplexArray, FloatArray
from fpws_rt.bench.model import Bench
from fpws_rt.estimation.core import Digest
from fpws_rt.estimation.dense import DenseFilter
from fpws_rt.estimation.disturbance import Disturbance
from fpws_rt.estimation.eae.anchored import AnchoredBand
from fpws_rt.estimation.eae.lessons import Lessons
from fpws_rt.estimation.eae.update import Likelihood, ProbeUpdate
from fpws_rt.estimation.measurements import UNKNOWN_FIELD, Measurements
from fpws_rt.estimation.modal import as_real, in_pixels
from fpws_rt.estimation.noise_levels import NoiseLevels
from fpws_rt.estimation.unknowns import LAYOUT, Unknowns
from fpws_rt.optics.hole import HoleModes
from fpws_rt.optics.model import Optics


class EaeFilter:
    """Does what `Core` describes."""

    def __init__(self, bench: Bench) -> None:
        self.optics = Optics(bench)
        self.anchor: FloatArray = np.zeros(bench.command_size)
        self.noise, self.disturbance, self.lessons = NoiseLevels(), Disturbance(), Lessons()
        # While θ is not being learnt, its error is part of the model's error.
        self.frozen_error = self.lessons.error
        self._teaching: int | None = 0
        self._lay_out(Unknowns.choose(self.optics))
        fields = (UNKNOWN_FIELD * model.speckle**2 for model in self.models)
        self.filter = DenseFilter(np.concatenate([np.ones(self.unknowns.size), *fields]))
        self.unknowns.fold(self.filter.mean)

    def field(self, band: int) -> tuple[ComplexArray, FloatArray]:
        at = self.fields[band]
        return in_pixels(self.models[band].basis, self.filter.mean[at], self.filter.covariance(at))

    def changes(self, commands: FloatArray, band: int) -> ComplexArray:
        return self.models[band].changes(commands)

    def kernel(self, commands: FloatArray, changes: ComplexArray, band: int) -> FloatArray:
        widening = (self.frozen_error / self.noise.model_error) ** 2
        return widening * self.models[band].kernel(commands, changes)

    def move_anchor(self, command: FloatArray) -> list[float]:
        self._teaching = self.lessons.teaching_band(len(self.fields), self.frozen_error)
        if np.array_equal(command, self.anchor):
            return [0.0] * len(self.fields)
        before, variances = self.anchor[None], []
        self._anchor_at(command)
        for model, at in zip(self.models, self.fields, strict=True):
            back, error = model.changes(before), self.frozen_error
            self.filter.mean[at] -= as_real(back[0])
            if model.band == self._teaching:
                rows = np.eye(at.stop - at.start, len(self.filter.mean), at.start)
                rows[:, : self.unknowns.size] = -model.slopes(before)[0]
                self.filter.replace(at, rows)
                error = self.noise.model_error
            variances.append(error**2 * model.kernel(before, back).item())
        return variances

    def widen_field(self, band: int, variance: float) -> None:
        at = self.fields[band]
        self.filter.widen(np.arange(at.start, at.stop), variance * self.models[band].speckle ** 2)

    def digest(
        self, probes: Measurements, band: int, step_variance: float, elapsed_s: float
    ) -> Digest:
        at, model, added = self.fields[band], self.models[band], []

        def disturb(likelihood: Likelihood) -> float:
            added.append(self.disturbance.observe(likelihood, step_variance, elapsed_s))
            return added[0]

        if band == self._teaching:
            update = ProbeUpdate(self.filter, at, model, self.noise, self.frozen_error)
            digest = update.run(probes, disturb)
            self.noise = update.noise
            self.lessons.taught(update.relative_error)
        else:
            with self.filter.alone(at) as field:
                noise = replace(self.noise, model_error=self.frozen_error)
                update = ProbeUpdate(
                    field, slice(0, len(field.mean)), model, noise, self.frozen_error
                )
                digest = update.run(probes, disturb)
            self.noise = replace(self.noise, flicker=update.noise.flicker)
        self.frozen_error = update.relative_error
        self.lessons.probed_s += float(probes.exposures_s.sum())
        expected = self.disturbance.expected(step_variance, elapsed_s)
        if not added:  # no pixel was usable
            self.widen_field(band, expected)
        return replace(digest, surprise=added[0] - expected if added else 0.0)

    def begin_run(self) -> None:
        self.lessons = Lessons(self.lessons.error)

    def state(self) -> Arrays:
        state = self.filter.state() | self.unknowns.layout | self.disturbance.state()
        for band in range(len(self.fields)):
            modes = self.optics.modes(band)
            state |= {f"basis_{band}": modes.basis, f"strengths_{band}": modes.strengths}
        return state | {
            "anchor": self.anchor.copy(),
            "noise_levels": np.array(
                [self.noise.model_error, self.noise.flicker, self.frozen_error]
            ),
            "lessons": self.lessons.as_array(),
        }

    def restore(self, state: Arrays) -> None:
        for band in range(len(self.fields)):
            modes = (np.array(state[f"{name}_{band}"]) for name in ("basis", "strengths"))
            self.optics.set_modes(band, HoleModes(*modes))
        self.anchor = np.array(state["anchor"])
        self._lay_out(Unknowns(self.optics, {name: np.array(state[name]) for name in LAYOUT}))
        self.filter.restore(state)
        self.disturbance.restore(state)
        model_error, flicker, self.frozen_error = state["noise_levels"].tolist()
        self.noise, self.lessons = (
            NoiseLevels(model_error, flicker),
            Lessons.from_array(state["lessons"]),
        )
        self.unknowns.fold(self.filter.mean)

    def _lay_out(self, unknowns: Unknowns) -> None:
        self.unknowns, size = unknowns, unknowns.size
        self._anchor_at(self.anchor)
        self.fields = [slice(size, size := size + len(model.speckle)) for model in self.models]

    def _anchor_at(self, command: FloatArray) -> None:
        self.anchor = np.array(command)
        bands = range(len(self.optics.bench.bands))
        self.models = [AnchoredBand(self.unknowns, band, self.anchor) for band in bands]
