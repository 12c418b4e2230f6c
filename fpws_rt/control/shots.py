"""A block's exposures: unprobed frames at the centre, then opposite pairs of probes about it."""

import math

import numpy as np

from fpws_rt.control.probes import FULLEST_WELL, MOST_PAIRS, PAIRS, Probes
from fpws_rt.control.schedule import Timing
from fpws_rt.control.step import Step
from fpws_rt.records import Belief, Shot

# The fewest pairs that give a complex field.
FEWEST_PAIRS = 2
# A block has no more unprobed frames than this in a band, however short they have to be.
MOST_SCIENCE_FRAMES = 16
# A probe outshines the read noise's variance, and the light already in the hole, by this factor.
OUTSHINE = 10.0
# Before anything is known of that light, a probe has this share of its greatest height.
FIRST_HEIGHT = 0.4
# A probe's error need not be below this share of the light that the next step is to remove.
NEGLIGIBLE = 0.01


def block_shots(
    probes: Probes, step: Step, belief: Belief, timing: Timing, remaining_s: float, memory_s: float
) -> tuple[Shot, ...]:
    """The shots nearest to this timing that the camera allows; none if the budget is too small.

    `memory_s` is the probing time over which the estimator averages. A probe's own error repeats
    in each block, so it must be below the noise of all that time.
    """
    bench, camera = probes.stepper.bench, probes.stepper.bench.camera
    fluxes = np.array([band.peak_e_per_s for band in bench.bands])
    unsure = belief.field_variance + step.added_variance if belief.blocks else 0.0
    brightest = float(np.max(abs(step.field) + 2 * np.sqrt(unsure))) ** 2 + belief.incoherent
    filling_s = FULLEST_WELL * camera.saturation_e / fluxes.max() / max(brightest, 1e-300)

    # A probe as bright as the brightest speckle can quadruple it.
    frame_s = camera.allowed_exposure(
        min(timing.probing_s / len(fluxes) / (2 * PAIRS), filling_s / 4)
    )
    longest_pair_s = 2 * len(fluxes) * camera.allowed_exposure(np.inf)
    wanted_pairs = np.clip(timing.probing_s / longest_pair_s, PAIRS, MOST_PAIRS)
    pairs = int(min(wanted_pairs, remaining_s / (2 * len(fluxes) * frame_s)))
    if pairs < FEWEST_PAIRS:
        return ()
    light = probes.stepper.light(step.field)
    photon_variance = len(fluxes) / (fluxes.mean() * max(memory_s, timing.probing_s))
    read_light = camera.read_variance_e2 / (fluxes.min() * frame_s)
    least_light = OUTSHINE * max(read_light, light + belief.incoherent)
    if not belief.blocks and not light:
        least_light = max(least_light, probes.light(FIRST_HEIGHT * probes.tallest_m))
    height_m = probes.height_m(
        step.field,
        tolerable_variance=max(photon_variance, NEGLIGIBLE * light),
        least_light=least_light,
        full_well=camera.saturation_e / (fluxes.max() * frame_s),
    )
    commands = [
        bench.enforce(step.command + sign * shape)
        for shape in probes.shapes(height_m)[:pairs]
        for sign in (1, -1)
    ]
    probing = [Shot(command, band, frame_s) for command in commands for band in range(len(fluxes))]
    spare_s = (remaining_s - len(probing) * frame_s) / len(fluxes)
    # Probes that had to be cut short keep their share of the time.
    science_s = timing.science_s * min(len(probing) * frame_s / timing.probing_s, 1) / len(fluxes)
    return (*science_shots(probes, min(science_s, spare_s), spare_s, filling_s), *probing)


def science_shots(probes: Probes, wanted_s: float, spare_s: float, longest_s: float) -> list[Shot]:
    """Unprobed frames for about `wanted_s` in each band, and never more than `spare_s`."""
    bench = probes.stepper.bench
    longest_s = bench.camera.allowed_exposure(longest_s)
    count = min(max(math.ceil(wanted_s / longest_s), 1), MOST_SCIENCE_FRAMES)
    frame_s = bench.camera.allowed_exposure(min(wanted_s / count, longest_s))
    count = int(min(count, spare_s / frame_s + 1e-9))
    bands = range(len(bench.bands))
    return [Shot(probes.centre, band, frame_s, "science") for _ in range(count) for band in bands]
