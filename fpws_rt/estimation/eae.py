"""The explicit aberration expansion: an estimator that learns every surface and every actuator."""

from dataclasses import dataclass, replace

import numpy as np

from fpws_rt.arrays import Arrays, BoolArray
from fpws_rt.bench.model import Bench
from fpws_rt.estimation.contrast import contrast_of, pixel_weights
from fpws_rt.estimation.eae_filter import Digest, EaeFilter
from fpws_rt.estimation.measurements import Measurements, cosmic_rays, intensity_covariance
from fpws_rt.estimation.sensing import probe_mismatch
from fpws_rt.estimation.sky import Sky
from fpws_rt.estimation.unknowns import ACTUATOR_GAIN_SIGMA, LAYOUT, Unknowns
from fpws_rt.optics.model import Optics
from fpws_rt.records import Belief, Block, Findings

# A gain this many prior sigmas from 1 is no ordinary error, and its prior becomes this wide.
ODD_GAIN_SIGMAS, ODD_GAIN_SIGMA = 3.0, 0.5
# An actuator is stuck if its gain is below this with three sigmas to spare.
STUCK_GAIN = 0.35
# The filter has diverged if the field changed unforeseen by this many times its own intensity.
DIVERGED = 10.0
# If one block raises the model's error by this factor, the optics themselves have changed, and
# this share of the prior's variance is given back to every unknown.
CHANGED_OPTICS, SHAKEN = 3.0, 0.1
# The share of the prior's variance that an idle bench regains each second: 1% a day.
AGEING_PER_S = 0.01 / 86400


@dataclass(frozen=True)
class _Tally:
    blocks: int = 0
    exposure_s: float = 0.0
    raw_contrast: float = 0.0  # of the first block of the run that first learnt these optics
    consistency: float = 1.0
    measured: float = 0.0
    gated_pixels: int = 0
    diverged: bool = False


class EaeEstimator:
    """`name` is "eae" for the listed surfaces alone; "auto" adds spare ones for unlisted optics."""

    def __init__(self, bench: Bench, name: str = "eae"):
        self.bench, self.name, self.bands = bench, name, range(len(bench.bands))
        self.core = EaeFilter(Unknowns.choose(Optics(bench)))
        self.sky, self.tally, self.mismatch = Sky(bench), _Tally(), ""
        self.odd_gains: BoolArray = np.zeros(len(self.core.unknowns.actuators), bool)

    def belief(self) -> Belief:
        core, tally = self.core, self.tally
        field, variance = (
            np.array(part) for part in zip(*map(core.field, self.bands), strict=True)
        )
        detected = np.array([self.sky.light(core.anchor, band) for band in self.bands])
        model = {
            "coefficients": core.filter.mean[core.shared].copy(),
            "draws": core.filter.draws[core.shared].T.copy(),
        }
        return Belief(
            self.name,
            tally.blocks,
            tally.exposure_s,
            core.anchor.copy(),
            field,
            variance,
            *contrast_of(self.bench, field, variance),
            consistency=tally.consistency,
            model_error=core.noise.model_error * float(np.sqrt(core.disturbance.step_factor)),
            model=model | core.unknowns.layout,
            measured=tally.measured,
            incoherent=float(np.sum(pixel_weights(self.bench) * detected)),
            drift_per_s=core.disturbance.drift_per_s,
            stuck=self._stuck(),
            gated_pixels=tally.gated_pixels,
            flicker=core.noise.flicker,
            diverged=tally.diverged,
            mismatch=self.mismatch,
        )

    def update(self, block: Block) -> Belief:
        core, tally = self.core, self.tally
        elapsed_s = sum(frame.exposure_s for frame in block.frames)
        model_error, diverged, gated = core.noise.model_error, False, 0
        digests: list[Digest] = []
        measured = []
        self._widen_unknowns(self._drifted_share(elapsed_s))
        for band, step_variance in enumerate(core.move_anchor(block.centre)):
            frames = Measurements.of(self.bench, block, band)
            probes = frames.select(~frames.is_science)
            field, variance = core.field(band)
            if len(probes):
                if not tally.blocks and not self.mismatch:
                    changes = core.changes(probes.commands, band) @ core.optics.modes(band).basis.T
                    self.mismatch = probe_mismatch(probes, changes)
                starlight = probes.less(self.sky.light(probes.commands, band))
                digests.append(core.digest(starlight, band, step_variance, elapsed_s))
                expected = np.mean(abs(field) ** 2 + variance) + step_variance
                diverged |= bool(digests[-1].surprise > DIVERGED * expected)
            else:
                core.widen_field(band, core.disturbance.expected(step_variance, elapsed_s))
            if len(frames) and not diverged:
                gated += self._observe_sky(frames, band, elapsed_s)
            measured.append(frames.dimmest())
        if tally.blocks > 2 and core.noise.model_error > CHANGED_OPTICS * model_error:
            self._widen_unknowns(SHAKEN)
        self._release_odd_gains()
        rows = sum(digest.rows for digest in digests)
        self.tally = replace(
            tally,
            blocks=tally.blocks + 1,
            exposure_s=tally.exposure_s + elapsed_s,
            consistency=sum(d.squares for d in digests) / rows if rows else tally.consistency,
            measured=float(np.mean([m for m in measured if np.isfinite(m)] or [0.0])),
            gated_pixels=tally.gated_pixels + gated + sum(d.gated_pixels for d in digests),
            diverged=diverged,
        )
        belief = self.belief()
        self.tally = replace(self.tally, raw_contrast=tally.raw_contrast or belief.contrast)
        return belief

    def findings(self) -> Findings:
        unknowns = self.core.unknowns
        mirrors = unknowns.mirror_maps(self.core.filter.variances)
        return Findings(unknowns.surface_maps(), mirrors, self.sky.map(), self.sky.incoherent())

    def state(self) -> Arrays:
        tally = {f"tally_{name}": np.array(value) for name, value in vars(self.tally).items()}
        return self.core.state() | self.sky.state() | tally | {"odd_gains": self.odd_gains.copy()}

    def restore(self, state: Arrays) -> None:
        self._restore_optics(state)
        self.sky.restore(state)

    def inherit(self, state: Arrays, elapsed_s: float) -> None:
        self._restore_optics(state)
        idle_s = max(elapsed_s, 0.0)
        self._widen_unknowns(min(AGEING_PER_S * idle_s + self._drifted_share(idle_s), 1.0))
        for band in self.bands:
            self.core.forget_field(band)
        self.tally = _Tally(raw_contrast=self.tally.raw_contrast)

    def _restore_optics(self, state: Arrays) -> None:
        layout = {name: np.array(state[name]) for name in LAYOUT}
        self.core = EaeFilter.restored(Unknowns(self.core.optics, layout), state)
        self.odd_gains = np.array(state["odd_gains"])
        self.tally = _Tally(**{name: state[f"tally_{name}"].item() for name in vars(self.tally)})

    def _drifted_share(self, elapsed_s: float) -> float:
        """Drift that would restore the raw contrast has redrawn the surfaces."""
        raw = self.tally.raw_contrast
        return self.core.disturbance.drift_per_s * elapsed_s / raw if raw else 0.0

    def _widen_unknowns(self, share: float) -> None:
        """Give back a share of the prior's variance, without going beyond the prior."""
        if share:
            dense, shared = self.core.filter, self.core.shared
            dense.widen(np.arange(shared.stop), share * (1 - dense.variances[shared]).clip(0))

    def _release_odd_gains(self) -> None:
        """A normal prior would take many frames to let a dead actuator's gain reach zero."""
        dense, at = self.core.filter, self.core.unknowns.gains
        odd = (abs(dense.mean[at]) > ODD_GAIN_SIGMAS) & ~self.odd_gains
        if odd.any():
            wider = (ODD_GAIN_SIGMA / ACTUATOR_GAIN_SIGMA) ** 2
            dense.widen(at.start + np.flatnonzero(odd), np.full(odd.sum(), wider))
            self.odd_gains |= odd

    def _stuck(self) -> tuple[tuple[str, int, int], ...]:
        return tuple(
            (mirror.name, row, column)
            for mirror in self.core.unknowns.mirror_maps(self.core.filter.variances)
            for row, column in np.argwhere(
                abs(mirror.gains) + 3 * mirror.gain_sigmas < STUCK_GAIN
            ).tolist()
        )

    def _observe_sky(self, frames: Measurements, band: int, elapsed_s: float) -> int:
        """Give the sky what starlight does not explain. Returns the pixels gated."""
        core, dark = self.core, bool(frames.is_science.any())
        if dark:
            frames = frames.select(frames.is_science)
        field, variance = core.field(band)
        changes = core.changes(frames.commands, band)
        fields = field + changes @ core.optics.modes(band).basis.T
        variance = variance + core.disturbance.drift_per_s * elapsed_s / 2
        kernel = variance[:, None, None] + np.zeros((len(frames),) * 2)
        if not dark:
            kernel += core.noise.model_error**2 * core.kernel(frames.commands, changes, band)
        starlight = abs(fields) ** 2 + kernel.diagonal(axis1=1, axis2=2).T
        known = self.sky.light(frames.commands, band)
        noise = frames.variance(starlight + known)
        covariance = intensity_covariance(fields, kernel, noise)
        residuals = frames.intensities - starlight
        hit = cosmic_rays(
            self.bench.hole, residuals - known, covariance.diagonal(axis1=1, axis2=2).T
        )
        self.sky.update(frames.commands, band, np.where(hit, np.nan, residuals), covariance, noise)
        return int(hit.sum()) if dark else 0
