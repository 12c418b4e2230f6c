"""The EGF's filters: one for each pixel, in alternation with the unknowns that all share.

A pixel's state is its field E at the anchor, and its series. In each block the shared unknowns are
solved first, with the pixels' uncertainty as noise; then the pixels, with what is left of the
shared uncertainty as noise.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fpws_rt.arrays import Arrays, ComplexArray, FloatArray
from fpws_rt.estimation.core import Innovation
from fpws_rt.estimation.egf import levels
from fpws_rt.estimation.egf.linearise import Linearised
from fpws_rt.estimation.egf.model import EgfModel
from fpws_rt.estimation.egf.pooling import pooled
from fpws_rt.estimation.egf.series import series_error
from fpws_rt.estimation.egf.shared import SharedRegression, normal_equations
from fpws_rt.estimation.filters.pixel_filters import PixelFilters
from fpws_rt.estimation.noise.disturbance import Disturbance
from fpws_rt.estimation.noise.levels import MAX_REFITS, REFIT_FACTOR, NoiseLevels
from fpws_rt.estimation.noise.measurements import Measurements
from fpws_rt.optics.colours import Colours
from fpws_rt.records import Block, Refreshing

# The pixels' update is quickest at about this many frames at a time, and in multiples of this.
FRAMES_AT_ONCE, TILE_FRAMES = 40, 8
# A frame costs the shared unknowns several times what it costs all the pixels. They, and the sizes
# of the noises, learn from this many frames at a time...
LEADING_FRAMES = 12
# ...and the shared unknowns only once the probing time has grown by this share, or by this many
# seconds, since they last did. That is every block of a dig, unless the camera is very fast.
SHARED_GROWTH, SHARED_INTERVAL_S = 0.12, 10.0


class EgfFilter:
    """Does what `Core` describes, with one colour for each band."""

    def __init__(self, model: EgfModel) -> None:
        self.model, self.bench = model, model.bench
        self.optics, self.unknowns = model.optics, model.unknowns
        self.colours = Colours(self.bench, resolved=False)
        bands = range(len(self.bench.bands))
        self.pixels = [PixelFilters(model.prior_variances(band)) for band in bands]
        self.filter, self.shared = (
            SharedRegression(self.unknowns.size),
            slice(0, self.unknowns.size),
        )
        self.anchor: FloatArray = np.zeros(self.bench.command_size)
        self._last_anchor: FloatArray = self.anchor
        self.noise, self.disturbance = NoiseLevels(), Disturbance(len(self.bench.bands))
        self._steps = np.zeros((len(bands), self.pixels[0].pixels), complex)
        # The last is the relative error of a predicted change that the shared unknowns leave.
        self._probed_s, self._shared_due_s, self._shared_errors = np.zeros((3, len(bands)))
        self.unknowns.fold(self.filter.mean)

    @property
    def states(self) -> FloatArray:
        """[bands, pixels, real states]."""
        return np.array([each.means for each in self.pixels])

    @property
    def series_error(self) -> float:
        return series_error(np.array([each.variances for each in self.pixels]))

    @property
    def model_error(self) -> float:
        stepping = self.noise.model_error * np.sqrt(self.disturbance.step_factor)
        return math.hypot(stepping, self.series_error, self._shared_errors.max())

    def field(self, band: int) -> tuple[ComplexArray, FloatArray]:
        variance = self.pixels[band].variances[:, :2].sum(axis=1)
        field, variance = pooled(self.optics.modes(band), self._own_field(band), variance)
        return field[None], variance[None]

    def changes(self, commands: FloatArray, band: int) -> ComplexArray:
        changes = self.model.changes(commands, self.anchor, band)
        fields = self.model.fields(changes, self.pixels[band].means, band) - self._own_field(band)
        basis = self.optics.modes(band).basis
        return np.asarray(fields @ basis.conj() @ basis.T)[:, None]

    def probe_images(self, commands: FloatArray, band: int) -> FloatArray:
        light = self.model.images(np.vstack([self.anchor, commands]), band)
        return np.asarray(light[1:] - light[0])

    @property
    def drift_per_s(self) -> float:
        return self.disturbance.drift_per_s

    def pending(self) -> None:
        """The shared unknowns are few, and are always updated at once."""

    def peak(self, band: int) -> float:
        """As the bench file has it. Probes alone cannot tell a bright star from a strong mirror."""
        return 1.0

    def own_model(self) -> Arrays:
        return {"series": self.states.view(complex).astype(np.complex64)}

    def move_anchor(self, command: FloatArray, elapsed_s: float, optics: Refreshing) -> list[float]:
        self._last_anchor, self.anchor = self.anchor, np.array(command)
        self._steps[:] = 0
        self.model.forget_lights()  # so that no rounding depends on what a checkpoint lacks
        if np.array_equal(command, self._last_anchor):
            return [0.0] * len(self.pixels)
        variances = []
        for band, pixels in enumerate(self.pixels):
            step = self.model.changes(command[None], self._last_anchor, band)
            both_parts = np.array([[1], [1j]], complex).repeat(pixels.pixels, axis=1)
            rows = self.model.series[band].rows(step.spectra[[0, 0]], both_parts)
            cross, spread = pixels.project(rows)
            cross[:, :2] = spread
            pixels.set_leading(cross)
            self._own_field(band)[:] = self.model.fields(step, pixels.means, band)[0]
            self._steps[band] = step.known[0]
            kernel = self.model.kernel(command[None], step.known, self._last_anchor, band)
            variances.append(self.noise.model_error**2 * kernel.item())
        return variances

    def as_held(self, block: Block) -> Block:
        return block

    def widen_field(self, band: int, variance: float | FloatArray) -> None:
        self.pixels[band].variances[:, :2] += np.asarray(variance)[..., None] / 2

    def begin_run(self) -> None:
        self._probed_s[:] = self._shared_due_s[:] = 0

    def absorb(
        self, frames: Measurements, band: int, step_variance: float, elapsed_s: float
    ) -> Innovation:
        probes = frames.select(~frames.is_science)
        results: list[Innovation] = []
        while len(probes):
            stepped = not results and not np.array_equal(self.anchor, self._last_anchor)
            due = self._shared_is_due(band, probes.exposures_s[:LEADING_FRAMES].sum(), stepped)
            part, probes = _split(probes, LEADING_FRAMES if due else _even_part(len(probes)))
            self._probed_s[band] += part.exposures_s.sum()
            if due:
                self._shared_due_s[band] = self._probed_s[band] + self._shared_interval_s(band)
            since_last = None if results else (step_variance, elapsed_s)
            results.append(self._absorb(part, band, due, since_last))
        return Innovation(
            sum(result.squares for result in results),
            sum(result.rows for result in results),
            sum(result.gated_pixels for result in results),
            results[0].surprise,
        )

    def adopt_fit(
        self,
        shared: SharedRegression,
        states: FloatArray,
        variances: FloatArray,
        anchor: FloatArray,
        noise: NoiseLevels,
    ) -> None:
        """Take a batch fit's result. `states` and `variances` are [bands, pixels, real states]."""
        self.filter, self.anchor, self.noise = shared, anchor, noise
        for pixels, means, own in zip(self.pixels, states, variances, strict=True):
            pixels.means[:], pixels.variances[:] = means, own
        self.unknowns.fold(shared.mean)

    def state(self) -> Arrays:
        state = self.filter.state() | self.unknowns.layout | self.disturbance.state()
        state |= {f"covariances_{band}": each.packed() for band, each in enumerate(self.pixels)}
        return state | {
            "states": self.states,
            "anchor": self.anchor.copy(),
            "noise_levels": np.array([self.noise.model_error, self.noise.flicker]),
            "by_band": np.array([self._probed_s, self._shared_due_s, self._shared_errors]),
        }

    def restore(self, state: Arrays) -> None:
        self.model.adopt(state)
        self.unknowns, self.shared = self.model.unknowns, slice(0, self.model.unknowns.size)
        self.filter.restore(state)
        self.disturbance.restore(state)
        for band, pixels in enumerate(self.pixels):
            pixels.means[:] = state["states"][band]
            pixels.unpack(state[f"covariances_{band}"])
        self.anchor, self.noise = (
            np.array(state["anchor"]),
            NoiseLevels(*state["noise_levels"].tolist()),
        )
        self._probed_s, self._shared_due_s, self._shared_errors = np.array(state["by_band"])
        self.unknowns.fold(self.filter.mean)

    def _own_field(self, band: int) -> ComplexArray:
        """A writable view of E."""
        return self.pixels[band].means.view(complex)[:, 0]

    def _shared_interval_s(self, band: int) -> float:
        return float(min(SHARED_GROWTH * self._probed_s[band], SHARED_INTERVAL_S))

    def _shared_is_due(self, band: int, leading_s: float, stepped: bool) -> bool:
        """The turn comes early or late to meet a step, since only then is the error that the shared
        unknowns leave in that step added to the field's."""
        slack_s = self._shared_interval_s(band) * (0.5 if stepped else -0.5)
        return bool(self._probed_s[band] + leading_s + slack_s >= self._shared_due_s[band])

    def _absorb(
        self, probes: Measurements, band: int, shared: bool, since_last: tuple[float, float] | None
    ) -> Innovation:
        """`since_last` is the step's variance and the time elapsed, for a block's first part."""
        model, pixels = self.model, self.pixels[band]
        changes = model.changes(probes.commands, self.anchor, band)
        unit_kernel = model.kernel(probes.commands, changes.known, self.anchor, band)
        if shared:
            slopes = self._shared_slopes(probes.commands, band, stepped=since_last is not None)
            errors = self._through(slopes, self.filter.errors, band)
            self._note_shared_error(errors, unit_kernel, band)
        centre, variance = self._own_field(band), pixels.variances[:, :2].sum(axis=1)
        moves = model.fields(changes, pixels.means, band) - centre
        kernel = self._whole_error(band) ** 2 * unit_kernel
        linear = Linearised(self.bench.hole, probes, centre, variance, moves, kernel)
        design = pixels.blank_design(len(probes))
        model.series[band].rows(changes.spectra, 2 * linear.fields, out=design)
        cross, spread = pixels.project(design)
        spread += linear.curvature
        by_model = linear.overlap * unit_kernel
        if shared:
            from_shared = _covariance(linear.response(errors[1:]))
        else:
            from_shared = self._shared_errors[band] ** 2 * by_model

        added, surprise = np.zeros(pixels.pixels), 0.0
        if since_last is not None:
            gained = self._learn_noises(linear, spread + from_shared, by_model, *since_last)
            added, surprise = added + gained, gained - self.disturbance.expected(*since_last)
        spread += added[:, None, None] * linear.overlap + self.noise.model_error**2 * by_model
        self._remove_flicker(linear, spread + from_shared)
        if shared:
            errors = self._solve_shared(linear, spread, slopes, band)
            self._note_shared_error(errors, unit_kernel, band)
            from_step = np.sum(abs(errors[0]) ** 2, axis=1)
            from_shared = _covariance(linear.response(errors[1:] - errors[0]))
            from_shared += from_step[:, None, None] * linear.overlap
            added += from_step
        self.widen_field(band, added)
        cross[:, :2] += added[:, None, None] / 2 * linear.by_field.mT
        normalised = pixels.absorb(cross, spread + from_shared + linear.photons, linear.innovations)
        rows = int(np.sum(~np.isnan(normalised)))
        return Innovation(float(np.nansum(normalised**2)), rows, linear.gated_pixels, surprise)

    def _whole_error(self, band: int) -> float:
        """The relative error of a predicted change of field, from every cause."""
        return math.hypot(self.noise.model_error, self.series_error, self._shared_errors[band])

    def _shared_slopes(self, commands: FloatArray, band: int, stepped: bool) -> ComplexArray:
        """For the anchor and then each command, from before any step: so the step teaches too."""
        self.filter.settle()
        start = self._last_anchor if stepped else self.anchor
        if stepped:  # other bands may have changed the shared unknowns since this one's step
            before, after = self.optics.field(np.array([start, self.anchor]), band)
            self._own_field(band)[:] += after - before - self._steps[band]
        return self.model.shared_slopes(np.vstack([self.anchor, commands]), start, band)

    def _solve_shared(
        self, linear: Linearised, spread: FloatArray, slopes: ComplexArray, band: int
    ) -> ComplexArray:
        """Update the shared unknowns, and take what they explain out of E and the innovations.

        Returns what the errors that are left do to the fields.
        """
        # An error of the model is the same across a speckle, but photons are not.
        whitened = linear.whitened(linear.photons + self.model.pixels_per_speckle * spread)
        basis = self.optics.modes(band).basis
        move = self.filter.add(*normal_equations(basis, slopes[1:], linear.fields, whitened))
        self.unknowns.fold(self.filter.mean)
        moved = self._through(slopes, move[:, None], band)
        self._own_field(band)[:] += moved[0, :, 0]
        linear.innovations -= linear.response(moved[1:])[..., 0]
        return self._through(slopes, self.filter.errors, band)

    def _through(self, slopes: ComplexArray, moves: FloatArray, band: int) -> ComplexArray:
        """[commands, pixels, k]: what shared `moves[unknowns, k]` do to the fields."""
        basis = self.optics.modes(band).readout.conj().T
        return np.asarray(basis @ (slopes @ moves.astype(np.float32)))

    def _note_shared_error(self, errors: ComplexArray, unit_kernel: FloatArray, band: int) -> None:
        if unit_kernel.any():
            light = np.sum(abs(errors[1:] - errors[0]) ** 2) / errors.shape[1]
            self._shared_errors[band] = np.sqrt(light / unit_kernel.trace())

    def _learn_noises(
        self,
        linear: Linearised,
        spread: FloatArray,
        by_model: FloatArray,
        step_variance: float,
        elapsed_s: float,
    ) -> float:
        """Refit ε. Returns the variance that the field has gained since the last block."""
        leading = np.s_[:, :LEADING_FRAMES, :LEADING_FRAMES]
        flicker = linear.independent((self.noise.flicker * linear.light[leading[:2]]) ** 2)
        others, by_model = spread[leading] + linear.photons[leading] + flicker, by_model[leading]
        likelihood = levels.field_change_likelihood(
            linear.whitened(others + self.noise.model_error**2 * by_model),
            linear.by_field[leading[:2]],
            self.model.pixels_per_speckle,
        )
        added = self.disturbance.observe(likelihood, step_variance, elapsed_s)
        others += added * linear.overlap[leading]
        for _ in range(MAX_REFITS):
            before = self.noise.model_error
            evidence = levels.model_error_evidence(
                linear.whitened(others + before**2 * by_model), by_model
            )
            self.noise = replace(
                self.noise, model_error=levels.refitted_model_error(before, evidence)
            )
            if self.noise.model_error**2 < REFIT_FACTOR * before**2:
                break
        return added

    def _remove_flicker(self, linear: Linearised, spread: FloatArray) -> None:
        evidence = levels.remove_flicker(
            linear, linear.photons + self.model.pixels_per_speckle * spread, self.noise.flicker
        )
        self.noise = replace(
            self.noise, flicker=levels.refitted_flicker(self.noise.flicker, evidence)
        )


def in_parts(frames: Measurements) -> Iterator[Measurements]:
    """Even parts of a size that suits the pixels' update."""
    while len(frames):
        part, frames = _split(frames, _even_part(len(frames)))
        yield part


def _even_part(frames: int) -> int:
    """A whole number of tiles, which splits no pair of probes."""
    tiles = math.ceil(frames / math.ceil(frames / FRAMES_AT_ONCE) / TILE_FRAMES)
    return TILE_FRAMES * tiles


def _split(frames: Measurements, count: int) -> tuple[Measurements, Measurements]:
    first = np.arange(len(frames)) < count
    return frames.select(first), frames.select(~first)


def _covariance(columns: FloatArray) -> FloatArray:
    return np.asarray(columns @ columns.mT)
