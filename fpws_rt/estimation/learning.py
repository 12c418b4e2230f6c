"""An estimator around the EAE's or the EGF's filter.

The filter's intensities are normalised to the bench file's peak, times the source's level. A
belief's are normalised to the star's peak as the learnt optics give it.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace

import numpy as np

from fpws_rt.arrays import Arrays, BoolArray, FloatArray
from fpws_rt.bench.model import Bench
from fpws_rt.diagnosis.first_block import diagnose
from fpws_rt.estimation.actuators import release_odd_gains, stuck_actuators
from fpws_rt.estimation.contrast import contrast_of, scoring_weights
from fpws_rt.estimation.core import Core, Innovation
from fpws_rt.estimation.filters.sensing import opposites
from fpws_rt.estimation.incoherent import Incoherent
from fpws_rt.estimation.noise.droop import Droop
from fpws_rt.estimation.noise.flat import Flat
from fpws_rt.estimation.noise.measurements import Measurements, cosmic_rays
from fpws_rt.estimation.noise.source import Source
from fpws_rt.optics.colours import CentralColours
from fpws_rt.optics.zernikes import NAMES
from fpws_rt.parallel import shared_cores
from fpws_rt.records import Belief, Block, Findings
from fpws_rt.unknowns.family import adjustment, pupil_errors
from fpws_rt.unknowns.flux import Flux
from fpws_rt.unknowns.surfaces import surface_maps

# The filter has diverged if the field changed unforeseen by this many times its own intensity.
DIVERGED = 10.0
# That includes the variance which a step was expected to add, and which may be this many times it.
STEP_SCATTER = 3.0
# If one block raises the model's error by this factor, the optics themselves have changed, and
# this share of the prior's variance is given back to every unknown.
CHANGED_OPTICS, SHAKEN = 3.0, 0.1
# A bump gives the surfaces no more than this many times their prior's variance.
LARGEST_BUMP = 30.0
# The share of the prior's variance that an idle bench regains each second: 1% a day.
AGEING_PER_S = 0.01 / 86400
# The optics take this many blocks to find the star's brightness. Then the source is followed, and
# light that is found on the sky is taken from the frames.
SETTLING_BLOCKS = 3
# The operator is told if, after those, the model still errs by this much.
POOR_MODEL = 0.35


@dataclass(frozen=True)
class _Tally:
    blocks: int = 0
    exposure_s: float = 0.0
    raw_contrast: float = 0.0  # of the first block of the run that first learnt these optics
    consistency: float = 1.0
    measured: float = 0.0
    gated_pixels: int = 0
    diverged: bool = False


class LearningEstimator:
    def __init__(self, bench: Bench, name: str, core: Core, diagnosing: bool = True) -> None:
        self.diagnosing = diagnosing  # whether the first block is held to the bench file
        self.bench, self.name, self.core, self.bands = bench, name, core, range(len(bench.bands))
        self.incoherent, self.source = Incoherent(bench, core), Source(bench)
        self.flat, self.droop = Flat(bench), Droop(bench)
        self.tally, self.mismatch = _Tally(), ""
        self.events: list[str] = []
        self.peaks: FloatArray = np.ones(len(bench.bands))  # the star's, in the filter's units
        self.odd_gains: BoolArray = np.zeros(len(core.unknowns.layout["actuators"]), bool)

    def update(self, block: Block) -> Belief:
        core, self.events = self.core, []
        if self.diagnosing and not self.tally.blocks:
            self.mismatch = diagnose(
                self.bench, block, CentralColours(core.unknowns.optics, core.colours)
            )
        # Frames that cannot be of this bench are not worth the wait for an update of the optics.
        optics = "keep" if self.mismatch and not self.tally.blocks else block.optics
        elapsed_s, model_error = sum(frame.exposure_s for frame in block.frames), core.model_error
        with shared_cores():
            self._widen_unknowns(self._drifted_share(elapsed_s))
            steps = core.move_anchor(block.centre, elapsed_s, optics)
            block = core.as_held(block)
            results = [self._update_band(block, b, steps[b], elapsed_s) for b in self.bands]
            self.peaks = np.array([core.peak(band) for band in self.bands])
        innovations, diverged, measured = zip(*results, strict=True)
        total = sum(innovations, Innovation())
        self._adapt(model_error, total.surprise / len(self.bands) if any(diverged) else 0.0)
        tally, shown = self.tally, np.array(measured) / self.peaks
        self.tally = _Tally(
            tally.blocks + 1,
            tally.exposure_s + elapsed_s,
            tally.raw_contrast,
            total.squares / total.rows if total.rows else tally.consistency,
            float(shown[np.isfinite(shown)].mean()) if np.isfinite(shown).any() else 0.0,
            tally.gated_pixels + total.gated_pixels,
            any(diverged),
        )
        belief = self.belief()
        self.tally = replace(self.tally, raw_contrast=tally.raw_contrast or belief.contrast)
        return belief

    def belief(self) -> Belief:
        core, tally, colours, peaks = self.core, self.tally, self.core.colours, self.peaks[:, None]
        fields, variances = (
            np.concatenate(each) for each in zip(*map(core.field, self.bands), strict=True)
        )
        fields, to_bands = fields / np.sqrt(peaks[colours.bands]), colours.to_bands / peaks
        light, variance = colours.to_bands @ abs(fields) ** 2, to_bands @ variances
        glow, glow_sigma = np.divide(self.incoherent.glow.estimate(), peaks.mean()).tolist()
        model = {
            "coefficients": core.filter.mean.copy(),
            "fields": fields,
            "peaks": self.peaks.copy(),
        }
        model["spread"] = self.incoherent.regression.amounts.copy()
        return Belief(
            self.name,
            tally.blocks,
            tally.exposure_s,
            core.anchor.copy(),
            fields[colours.central],
            variance,
            *contrast_of(self.bench, light, variance, self.incoherent.spread / peaks),
            consistency=tally.consistency,
            model_error=core.model_error,
            model=model | core.unknowns.layout | core.own_model(),
            measured=tally.measured,
            incoherent=glow,
            incoherent_sigma=glow_sigma,
            drift_per_s=core.drift_per_s / float(peaks.mean()),
            stuck=stuck_actuators(core),
            gated_pixels=tally.gated_pixels,
            flicker=core.noise.flicker,
            diverged=tally.diverged,
            mismatch=self.mismatch,
            unexplained=self.incoherent.regression.unexplained,
            flux=float(np.mean(self.peaks * self.source.levels)),
            events=tuple(self.events),
        )

    def pending(self) -> Callable[[], object] | None:
        return self.core.pending()

    def findings(self) -> Findings:
        core, unknowns, sky = self.core, self.core.unknowns, self.incoherent.sky
        variances, optics = core.filter.variances, unknowns.optics
        # A peak goes as the fourth power of the beam's diameter.
        peak_errors = np.hypot(2 * unknowns.errors_of(Flux, variances), 4 * pupil_errors(optics)[1])
        adjustments = [
            *unknowns.adjustments(core.filter.variances_of),
            *self.incoherent.regression.adjustments(),
        ]
        adjustments.append(self.droop.adjustment())
        for band, flux, error in zip(
            self.bench.bands, self.peaks * self.source.levels, peak_errors, strict=True
        ):
            stated = band.peak_e_per_s
            adjustments.append(
                adjustment(
                    f"band.{band.name}.peak_e_per_s", stated, stated * flux, stated * flux * error
                )
            )
        with shared_cores():
            light = [
                self.incoherent.causes.sensitivities(optics, core.anchor, c)
                for c in core.colours.central
            ]
            image = sky.map(optics, float(self.peaks.mean()), float(peak_errors.mean()))
        sensitivities = np.tensordot(1 / self.peaks, light, 1) @ scoring_weights(self.bench)
        return Findings(
            surface_maps(optics),
            unknowns.mirror_maps(variances),
            image,
            sky.incoherent() / self.peaks[:, None],
            tuple(adjustments),
            dict(zip(NAMES, sensitivities.tolist(), strict=True)),
        )

    def state(self) -> Arrays:
        own = {f"tally_{name}": np.array(value) for name, value in asdict(self.tally).items()}
        own |= {"odd_gains": self.odd_gains.copy(), "peaks": self.peaks.copy()}
        return (
            own
            | self.core.state()
            | self.incoherent.state()
            | self.source.state()
            | self.flat.state()
            | self.droop.state()
        )

    def restore(self, state: Arrays) -> None:
        self._restore_optics(state)
        self.incoherent.restore(state)

    def inherit(self, state: Arrays, elapsed_s: float) -> None:
        # Jitter and the like are learnt afresh: their sums hold the earlier star's planets too.
        self._restore_optics(state)
        idle_s = max(elapsed_s, 0.0)
        share = min(AGEING_PER_S * idle_s + self._drifted_share(idle_s), 1.0)
        self._widen_unknowns(share)
        # The first block widens the field further, if it finds more change than this.
        for band in self.bands:
            self.core.widen_field(band, share * self.tally.raw_contrast)
        self.core.begin_run()
        self.tally = _Tally(raw_contrast=self.tally.raw_contrast)

    def _update_band(
        self, block: Block, band: int, step_variance: float, elapsed_s: float
    ) -> tuple[Innovation, bool, float]:
        """Predict, gate, and update. Returns the innovation, whether it was so large that the
        filter has diverged, and the hole's measured light."""
        core, frames = self.core, Measurements.of(self.bench, self.droop.undone(block, band), band)
        expected = core.disturbance.expected(step_variance, elapsed_s)
        innovation, diverged, before = Innovation(), False, core.field(band)
        if self.incoherent.regression.amounts.any():
            self.incoherent.follow(band)
        if len(frames):
            frames, innovation = self._screened(frames, band, expected)
        if not frames.is_science.all() and np.isfinite(frames.intensities).any():
            starlight = frames.less(self.incoherent.light(frames.commands, band))
            innovation += core.absorb(starlight, band, step_variance, elapsed_s)
            light = np.mean(abs(before[0]) ** 2 + before[1]) + STEP_SCATTER * expected
            diverged = self.tally.blocks > 0 and bool(innovation.surprise > DIVERGED * light)
            if band == self.bands[-1]:
                prior = before[1].mean() + expected + innovation.surprise
                core.disturbance.measured(elapsed_s, float(core.field(band)[1].mean() / prior))
        else:
            core.widen_field(band, expected)
        self.incoherent.follow(band)
        if len(frames) and not diverged:
            incoherent, settled = self.incoherent, self.tally.blocks >= SETTLING_BLOCKS
            faulty = incoherent.glow.bias_wanders or self.flat.is_uneven
            incoherent.regression.guarded = np.array(faulty)
            innovation += Innovation(
                gated_pixels=incoherent.observe(frames, band, elapsed_s, settled)
            )
            if settled:
                incoherent.sky.revise(band)
        return innovation, diverged, frames.dimmest()

    def _screened(
        self, frames: Measurements, band: int, added: float
    ) -> tuple[Measurements, Innovation]:
        """The frames without their cosmic rays, at a steady brightness and an even response."""
        core, shares = self.core, self.core.colours.shares[self.core.colours.of_band[band]]
        (field, variance), changes = core.field(band), core.changes(frames.commands, band)
        light = shares @ abs(field + changes) ** 2 + self.incoherent.light(frames.commands, band)
        unsure = (
            shares @ variance
            + added
            + core.model_error**2 * np.mean(abs(changes) ** 2, axis=(1, 2))[:, None]
        )
        spread = frames.variance(light) + 2 * unsure * light.clip(0) + unsure**2
        hit = cosmic_rays(self.bench.hole, frames.intensities - light, spread)
        frames = frames.without(hit)
        settled = self.tally.raw_contrast and not 0 < self.tally.blocks < SETTLING_BLOCKS
        mirrored = opposites(changes[:, 0]) if settled else None
        images = core.probe_images(frames.commands, band)
        frames, news = self.source.normalise(frames, band, light, images, mirrored)
        self.events += [news] if news else []
        if mirrored is not None:
            self.flat.add(frames, light, mirrored, core.model_error)
            self.droop.add(frames, images, mirrored, core.model_error)
        return replace(frames, intensities=frames.intensities / self.flat.responses), Innovation(
            gated_pixels=int(hit.sum())
        )

    def _adapt(self, earlier_error: float, bump: float) -> None:
        """Give variance back to the unknowns, where the block has shown that they have changed."""
        core, blocks = self.core, self.tally.blocks
        if blocks >= SETTLING_BLOCKS and core.model_error > CHANGED_OPTICS * earlier_error:
            self._widen_unknowns(SHAKEN)
        if bump:  # one that adds as much light as the raw hole held has redrawn the surfaces
            surfaces = np.arange(core.unknowns.surfaces.stop)
            share = min(bump / self.tally.raw_contrast, LARGEST_BUMP)
            core.filter.widen(surfaces, np.full(len(surfaces), share))
            core.disturbance.forget_steps()
            core.begin_run()
        if blocks == SETTLING_BLOCKS and core.model_error > POOR_MODEL:
            self.events.append(
                f"the model explains the probes' fields only to {core.model_error:.0%}, so steps "
                "will be small: check the bench file's geometry"
            )
        self.odd_gains = release_odd_gains(core, self.odd_gains)

    def _restore_optics(self, state: Arrays) -> None:
        self.core.restore(state)
        self.source.restore(state)
        self.flat.restore(state)
        self.droop.restore(state)
        self.odd_gains, self.peaks = (
            np.array(state["odd_gains"]),
            np.array(state.get("peaks", self.peaks)),
        )
        self.tally = _Tally(**{name: state[f"tally_{name}"].item() for name in asdict(self.tally)})

    def _drifted_share(self, elapsed_s: float) -> float:
        """Drift that would restore the raw contrast has redrawn the surfaces."""
        raw = self.tally.raw_contrast
        return self.core.drift_per_s * elapsed_s / raw if raw else 0.0

    def _widen_unknowns(self, share: float) -> None:
        """Give back a share of the prior's variance, without going beyond the prior."""
        if share:
            posterior = self.core.filter
            posterior.widen(
                np.arange(len(posterior.mean)), share * (1 - posterior.variances).clip(0)
            )
