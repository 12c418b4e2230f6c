"""The camera's loss of signal near full well, from the bright pixels outside the hole.

Such a pixel holds nearly the same light in a block's unprobed frames as in the mean of its
opposite probes, but the two are exposed for different times. With w the share of the well that is
filled, its rate r reads as r·(1 − droop·w). So the two rates differ by a term in r·w, which no
flicker, flat field or error of the optics resembles.
"""

from dataclasses import replace

import numpy as np

from fpws_rt.arrays import Arrays, FloatArray, IntArray
from fpws_rt.bench.model import Bench
from fpws_rt.estimation.contrast import pixels_per_speckle
from fpws_rt.estimation.noise.measurements import GATE_SIGMAS, MEDIAN_DEVIATION, Measurements
from fpws_rt.records import Adjustment, Block
from fpws_rt.unknowns.family import adjustment

# What a camera may lose at full scale beyond its bench file's figure, and the most in all.
PRIOR_SIGMA, LARGEST = 0.05, 0.2
# Frames are left as the bench file calibrates them until the droop is this many sigmas from its.
CLEAR_SIGMAS = 3.0
# The pixels used fill this much of the well in the longest read. Emptier ones say nothing, and
# fuller ones saturate whenever their noise is upwards.
EMPTIEST, FULLEST = 0.02, 0.9
# A block with fewer such pixels cannot tell its own scatter.
FEWEST_PIXELS = 20


class Droop:
    def __init__(self, bench: Bench) -> None:
        self.bench, self.camera = bench, bench.camera
        # Over the blocks' own estimates d: their number, Σ weight, Σ weight·d and Σ weight·d².
        self.sums = np.zeros(4)

    def estimate(self) -> tuple[float, float]:
        """The droop and its sigma, which grows if the blocks disagree."""
        blocks, information, pull, squares = self.sums
        scatter = max((squares - pull**2 / information) / (blocks - 1), 1.0) if blocks > 1 else 1.0
        variance = 1 / (information / scatter + PRIOR_SIGMA**-2)
        found = variance * (pull / scatter + self.camera.droop * PRIOR_SIGMA**-2)
        return float(np.clip(found, -LARGEST, LARGEST)), float(np.sqrt(variance))

    @property
    def used(self) -> float:
        (found, sigma), stated = self.estimate(), self.camera.droop
        return found if abs(found - stated) > CLEAR_SIGMAS * sigma else stated

    def undone(self, block: Block, band: int) -> Block:
        """With one band's frames as if the bench file had stated the droop that is used."""
        camera, droop = self.camera, self.used
        if droop == camera.droop:
            return block
        frames = []
        for frame in (frame for frame in block.frames if frame.band == band):
            wells = (frame.electrons * camera.flat / (frame.reads * camera.saturation_e)).clip(0)
            kept = 1 - camera.droop * wells.clip(None, 1 / (1 - LARGEST) ** 2)
            gain = 2 * kept / (1 + np.sqrt(1 - 4 * droop * (wells * kept).clip(0, 1)))
            frames.append(replace(frame, electrons=frame.electrons * gain))
        return replace(block, frames=tuple(frames))

    def add(
        self, frames: Measurements, added: FloatArray, mirrored: IntArray, error: float
    ) -> None:
        """From frames that `undone` has given. `added[frames, rows, columns]` is the light of each
        one's probe, `mirrored` is its opposite, and `error` is that of a probe's field."""
        camera, outside, seconds = self.camera, ~self.bench.hole, frames.exposures_s
        paired = (mirrored >= 0) & (mirrored != np.arange(len(frames))) & ~frames.is_science
        if not (paired.any() and frames.is_science.any()):
            return
        unprobed = seconds * frames.is_science
        contrast = unprobed / unprobed.sum() - paired / paired.sum()
        reads = np.array([frame.reads for frame in frames.whole_frames])
        rates = np.array([f.electrons[outside] / f.exposure_s for f in frames.whole_frames])
        added = added[:, outside] * frames.electrons_per_unit / seconds[:, None]
        # The mean over all frames shares none of its noise with a difference between them.
        light = np.average(rates - added, 0, seconds) + added
        flat = np.broadcast_to(camera.flat, camera.shape)[outside]
        wells = light * flat * (seconds / reads / camera.saturation_e)[:, None]
        usable = (wells.max(axis=0) > EMPTIEST) & (wells.max(axis=0) < FULLEST)
        if usable.sum() < FEWEST_PIXELS:
            return
        rates, added, light, wells = (each[:, usable] for each in (rates, added, light, wells))
        photons = frames.excess_variance * light.clip(0) * seconds[:, None]
        noise = (contrast / seconds) ** 2 @ (photons + camera.read_variance_e2 * reads[:, None])
        probes, used = contrast @ added, self.used
        by_droop = -contrast @ (light * wells / (1 - 2 * used * wells))
        # The source's flicker, the scale of the probes' light, and the frames' bias.
        others = [light.mean(axis=0), probes, np.ones(len(probes))]
        columns = np.array([*others, by_droop, contrast @ rates - probes])
        change, weight = self._slope((columns / np.sqrt(noise + (error * probes) ** 2)).T)
        self.sums += [weight > 0, *weight * (used + change) ** np.arange(3)]

    def adjustment(self) -> Adjustment:
        return adjustment("camera.droop", self.camera.droop, *self.estimate())

    def state(self) -> Arrays:
        return {"droop": self.sums.copy()}

    def restore(self, state: Arrays) -> None:
        self.sums = np.array(state.get("droop", self.sums))

    def _slope(self, white: FloatArray) -> tuple[float, float]:
        """Of the last column on the one before it, beside the others; and its inverse variance."""
        white = white / np.append(np.linalg.norm(white[:, :-2], axis=0).clip(1e-300), [1, 1])
        kept = np.ones(len(white), bool)
        for _ in range(2):  # the second time without cosmic rays
            left = (
                white[:, -1] - white[:, :-1] @ np.linalg.lstsq(white[kept, :-1], white[kept, -1])[0]
            )
            kept = abs(left) <= GATE_SIGMAS * max(np.median(abs(left)) / MEDIAN_DEVIATION, 1.0)
        others, both = np.hsplit(white[kept], [-2])
        lever, seen = (both - others @ np.linalg.lstsq(others, both)[0]).T
        information = float(lever @ lever)
        if not information > np.finfo(float).eps:
            return 0.0, 0.0
        slope = float(lever @ seen) / information
        # Scatter beyond the noise is of the light itself, and so is shared across a speckle.
        excess = max(float(np.mean((seen - slope * lever) ** 2)) - 1, 0.0)
        return slope, information / (1 + pixels_per_speckle(self.bench) * excess)
