"""A block's exposures: unprobed frames at the centre, then opposite pairs of probes about it."""

import math

import numpy as np

from fpws_rt.control.probes import FULLEST_WELL, MOST_PAIRS, PAIRS, Probes
from fpws_rt.control.schedule import Timing
from fpws_rt.control.step import Step
from fpws_rt.parallel import shared_cores
from fpws_rt.records import Belief, Shot

# The fewest pairs that give a complex field.
FEWEST_PAIRS = 2
# A block has no more unprobed frames than this in a band.
MOST_SCIENCE_FRAMES = 16
# Where the camera's longest exposure or its well is too small, up to this many reads make a frame.
MOST_READS = 1000
# A probe outshines the read noise's variance, and the light already in the hole, by this factor.
OUTSHINE = 10.0
# Before anything is known of that light, a probe has this share of its greatest height.
FIRST_HEIGHT = 0.4
# A probe's error need not be below this share of the light that the next step is to remove.
NEGLIGIBLE = 0.01


@shared_cores()
def block_shots(
    probes: Probes, step: Step, belief: Belief, timing: Timing, remaining_s: float, memory_s: float
) -> tuple[Shot, ...]:
    """The shots nearest to this timing that the camera allows; none if the budget is too small.

    `memory_s` is the probing time over which the estimator averages. A probe's own error repeats
    in each block, so it must be below the noise of all that time.
    """
    bench, camera = probes.stepper.bench, probes.stepper.bench.camera
    fluxes = belief.flux * np.array([band.peak_e_per_s for band in bench.bands])
    field, incoherent = probes.stepper.predictor.field(step.command), max(belief.incoherent, 0.0)
    unsure = belief.field_variance + step.added_variance if belief.blocks else 0.0
    brightest = float(np.max(abs(field) + 2 * np.sqrt(unsure))) ** 2 + incoherent
    filling_s = FULLEST_WELL * camera.saturation_e / fluxes.max() / max(brightest, 1e-300)

    # A probe as bright as the brightest speckle can quadruple it.
    frame_s = camera.allowed_exposure(
        min(timing.probing_s / len(fluxes) / (2 * PAIRS), filling_s / 4)
    )
    wanted_reads = min(timing.probing_s, remaining_s) / (2 * len(fluxes) * frame_s)
    reads, pairs = max(int(wanted_reads / PAIRS + 1e-9), 1), PAIRS
    if belief.estimator.startswith("egf"):  # it is quick, and learns from every new probe
        reads, pairs = 1, int(np.clip(wanted_reads, PAIRS, MOST_PAIRS))
    reads = min(reads, MOST_READS)
    pairs = int(min(pairs, remaining_s / (2 * len(fluxes) * reads * frame_s)))
    if pairs < FEWEST_PAIRS:
        return ()
    light = probes.stepper.light(step.states)
    photon_variance = (
        camera.excess_noise_factor**2
        * len(fluxes)
        / (fluxes.mean() * max(memory_s, timing.probing_s))
    )
    read_light = camera.read_variance_e2 / (fluxes.min() * frame_s)
    least_light = OUTSHINE * max(read_light, light + incoherent)
    if not belief.blocks and not light:
        least_light = max(least_light, probes.light(FIRST_HEIGHT * probes.tallest_m))
    height_m = probes.height_m(
        field,
        belief.model_error,
        tolerable_variance=max(photon_variance, NEGLIGIBLE * light),
        least_light=least_light,
        full_well=camera.saturation_e / (fluxes.max() * frame_s),
        held_s=len(fluxes) * reads * frame_s,
    )
    commands = [
        bench.enforce(step.command + sign * shape)
        for shape in probes.shapes(height_m)[:pairs]
        for sign in (1, -1)
    ]
    bands, shot_s = range(len(fluxes)), reads * frame_s
    probing = [
        Shot(command, band, shot_s, "probe", reads) for command in commands for band in bands
    ]
    spare_s = (remaining_s - len(probing) * shot_s) / len(fluxes)
    # Probes that had to be cut short keep their share of the time.
    science_s = timing.science_s * min(len(probing) * shot_s / timing.probing_s, 1) / len(fluxes)
    return (*science_shots(probes, min(science_s, spare_s), spare_s, filling_s), *probing)


def science_shots(probes: Probes, wanted_s: float, spare_s: float, longest_s: float) -> list[Shot]:
    """Unprobed frames for about `wanted_s` in each band, and never more than `spare_s`."""
    bench = probes.stepper.bench
    longest_s = bench.camera.allowed_exposure(longest_s)
    count = min(max(math.ceil(wanted_s / longest_s), 1), MOST_SCIENCE_FRAMES * MOST_READS)
    frame_s = bench.camera.allowed_exposure(min(wanted_s / count, longest_s))
    reads = math.ceil(count / MOST_SCIENCE_FRAMES)
    count = int(min(count, spare_s / frame_s + 1e-9)) // reads
    bands = range(len(bench.bands))
    return [
        Shot(probes.centre, band, reads * frame_s, "science", reads)
        for _ in range(count)
        for band in bands
    ]
