"""The starlight left in the hole, and how well it is known."""

import numpy as np

from fpws_rt.arrays import ComplexArray, FloatArray
from fpws_rt.bench.model import Bench

# What no filter here can see, as a share of the contrast: the calibration of the star's peak, and
# light in modes too weak to model.
UNSEEN_SHARE = 0.1


def pixel_weights(bench: Bench) -> FloatArray:
    """[hole pixels], summing to 1 over all pixels and bands."""
    weights = bench.hole_weights[bench.hole]
    return np.asarray(weights / weights.sum() / len(bench.bands))


def speckle_count(bench: Bench) -> float:
    """About how many independent speckles the hole holds in one band."""
    stop_area = np.pi / 4 * bench.coronagraph.lyot_stop_fraction**2
    return max(float(bench.hole.sum() / bench.camera.px_per_lod**2 * stop_area), 1.0)


def contrast_of(bench: Bench, field: ComplexArray, variance: FloatArray) -> tuple[float, float]:
    """The expected mean of |E|² and its sigma, for a field [bands, pixels] and its variance."""
    weights = pixel_weights(bench)
    known, unknown = np.sum(weights * abs(field) ** 2), np.sum(weights * variance)
    scatter = (2 * known * unknown + unknown**2) / speckle_count(bench)
    contrast = float(known + unknown)
    return contrast, float(np.sqrt(scatter + (UNSEEN_SHARE * contrast) ** 2))
