"""The field from differences between probed frames, pixel by pixel: pairwise probing's core."""

from dataclasses import dataclass

import numpy as np

from fpws_rt.arrays import ComplexArray, FloatArray
from fpws_rt.estimation.measurements import Measurements

# The first frames contradict the bench file if the probes' light, against the model's, has a
# correlation below this, or is off by more than this factor. Benches within the priors stay
# above 0.65, and within a factor of 1.5.
MIN_PROBE_CORRELATION = 0.5
MAX_PROBE_RATIO = 5.0
# The verdict needs the probes' light to vary by this many times the noise's variance.
MIN_PROBE_SIGNAL = 4.0
# Variations beyond this quantile may be cosmic rays.
RAY_QUANTILE = 0.97


@dataclass(frozen=True, eq=False)
class SensedField:
    """Normal equations for (Re E, Im E) in each pixel."""

    information: FloatArray  # [pixels, 2, 2]
    evidence: FloatArray  # [pixels, 2]


def sense_field(frames: Measurements, changes: ComplexArray, model_error: float) -> SensedField:
    """Fit I = |E + change|² + offset, where the offset takes |E|² and any incoherent light.

    For opposite probes this is the usual difference of a pair. `changes` is [frames, pixels].
    """
    probe_light = abs(changes) ** 2
    usable = ~np.isnan(frames.intensities)
    excess = np.where(usable, frames.intensities - probe_light, 0.0)
    # Opposite probes get one weight, so that an error in their light cancels exactly.
    floor = (excess.sum(axis=0) / usable.sum(axis=0).clip(1)).clip(0)
    mirrored = _opposites(changes)
    light = (probe_light + probe_light[mirrored]) / 2
    lone = (mirrored == np.arange(len(changes)))[:, None] | ~usable[mirrored]
    variance = frames.variance(light + floor) + lone * (2 * model_error * light.mean()) ** 2
    weights = usable / variance
    rows = 2 * np.stack([changes.real, changes.imag], axis=-1)
    total = weights.sum(axis=0).clip(np.finfo(float).tiny)
    rows -= np.einsum("fp,fpi->pi", weights, rows) / total[:, None]
    return SensedField(
        np.einsum("fp,fpi,fpj->pij", weights, rows, rows),
        np.einsum("fp,fpi,fp->pi", weights, rows, excess),
    )


def probe_mismatch(frames: Measurements, changes: ComplexArray) -> str:
    """Why the probes' light cannot have come from the bench described; empty if it can."""
    mirrored = _opposites(changes)
    paired = mirrored > np.arange(len(changes))
    if paired.sum() < 2:
        return ""
    light = abs(changes) ** 2
    expected, seen = ((x + x[mirrored])[paired] / 2 for x in (light, frames.intensities))
    usable = ~np.isnan(seen).any(axis=0)
    if usable.mean() < 0.5:
        return ""
    noise = np.sum(frames.variance(np.nan_to_num(frames.intensities))[paired][:, usable]) / 2
    expected, seen = expected[:, usable], seen[:, usable]
    speckles = np.median(seen, axis=0)
    expected, seen = (_varying_part(light, speckles) for light in (expected, seen))
    power = np.sum(expected**2)
    if power < MIN_PROBE_SIGNAL * noise:
        return ""
    ratio = np.sum(expected * seen) / power
    correlation = ratio * np.sqrt(power) / max(np.linalg.norm(seen), 1e-300)
    if correlation < MIN_PROBE_CORRELATION:
        return f"the probes' speckles are in the wrong places (correlation {correlation:.2f})"
    if not 1 / MAX_PROBE_RATIO < ratio < MAX_PROBE_RATIO:
        return f"the probes are {ratio:.2g} times as bright as the model says"
    return ""


def _varying_part(light: FloatArray, speckles: FloatArray) -> FloatArray:
    """[pairs, pixels] less what all pairs share, less flicker, and with cosmic rays cut down."""
    varying = light - np.median(light, axis=0)
    for _ in range(2):  # a ray spoils the fit of the flicker, and flicker raises the ceiling
        ceiling = np.quantile(abs(varying), RAY_QUANTILE)
        flicker = varying.clip(-ceiling, ceiling) @ speckles / max(speckles @ speckles, 1e-300)
        varying = varying - np.outer(flicker, speckles)
    varying = varying.clip(-ceiling, ceiling)
    return np.asarray(varying - varying.mean(axis=0))


def _opposites(changes: ComplexArray) -> np.ndarray:
    """For each frame, the frame with the opposite probe; or itself, if there is none."""
    products = (changes @ changes.conj().T).real
    norms = np.sqrt(products.diagonal()).clip(np.finfo(float).tiny ** 0.25)
    cosines = products / np.outer(norms, norms)
    best, own = cosines.argmin(axis=1), np.arange(len(changes))
    return np.where((best[best] == own) & (cosines[own, best] < -0.5), best, own)
