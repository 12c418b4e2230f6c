"""How wrong the model is, and how much the source flickers, as each new block shows."""

import numpy as np

from fpws_rt.arrays import ComplexArray, FloatArray
from fpws_rt.estimation.eae.probing import Probe
from fpws_rt.estimation.noise.levels import FLICKER_INERTIA, FLICKER_RANGE, MODEL_ERROR_RANGE

# The relative error of a predicted change of field that the priors allow.
FIRST_ERROR = 0.4
# From block to block, the square of that error may change by this share of itself.
ERROR_CHANGE = 1.0
# That square is at least this share of its own sigma. Noise may hide the whole error from one
# block's probes, and a step that believed them would be far too bold.
RESOLVED = 0.7
# A share of the sums' noise below this says little of ε.
TELLING_SHARE = 0.2


def whole_error(probes: list[Probe], field: ComplexArray, unsure: FloatArray, last: float) -> float:
    """The relative error of the probes' predicted fields, from light that θ has not yet seen.

    Each pixel's mean over the probes is left out: it holds |E|², and any light that is no field.
    """
    seen = [probe.sums(field, unsure) for probe in probes if probe.power]
    if len(seen) < 2:
        return last
    values = np.array([each.values for each in seen])
    usable = ~np.isnan(values).any(axis=0)
    values, shape = values[:, usable], np.mean([s.probe + s.rest for s in seen], axis=0)[usable]
    photons = np.mean([each.photons for each in seen], axis=0)[usable]
    weights = 1 / (photons + last**2 * shape)
    light = np.mean([probe.light(field) for probe in probes], axis=0)[usable]
    values = values - values.mean(axis=0)
    values -= np.outer(values @ (weights * light), light) / max(weights @ light**2, 1e-300)
    excess = np.sum(values**2, axis=0) / (len(seen) - 1) - photons
    leverage = float(np.sum((shape * weights) ** 2))
    if not leverage:
        return last
    found = float(np.sum(excess * shape * weights**2)) / leverage
    variance = 2 / (len(seen) - 1) / leverage
    gain = 1 / (1 + variance / (ERROR_CHANGE * max(last**2, found)) ** 2)
    square = max(last**2 + gain * (found - last**2), RESOLVED * np.sqrt(gain * variance))
    return float(np.clip(np.sqrt(square), *MODEL_ERROR_RANGE))


def unexplained_error(last: float, noise_ratio: float, model_share: float) -> float:
    """ε, once the sums have shown this many times the noise of which it had this share."""
    change = (noise_ratio - 1) * model_share / (model_share**2 + TELLING_SHARE**2)
    return float(np.clip(last * np.sqrt(max(1 + change, 0.25)), *MODEL_ERROR_RANGE))


def flicker(probes: list[Probe], field: ComplexArray, last: float) -> float:
    """From the brightness of each pair's two frames, which the model's error leaves equal."""
    held = due = 0.0
    for probe in (probe for probe in probes if probe.paired):
        seen, light = probe.differences(field, 0.0), probe.light(field)
        weights = ~np.isnan(seen.values) / seen.photons
        information = float(weights @ light**2) / 2
        pull = float(np.nan_to_num(seen.values) * weights @ light) / np.sqrt(2)
        held += (last * pull / (1 + last**2 * information)) ** 2
        due += last**2 * information / (1 + last**2 * information)
    scale = np.sqrt((held + FLICKER_INERTIA) / (due + FLICKER_INERTIA))
    return float(np.clip(last * scale, *FLICKER_RANGE))
