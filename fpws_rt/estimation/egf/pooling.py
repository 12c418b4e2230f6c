"""The field in the hole from pixels that were each estimated alone."""

import numpy as np

from fpws_rt.arrays import ComplexArray, FloatArray
from fpws_rt.optics.hole import HoleModes


def pooled(
    modes: HoleModes, field: ComplexArray, variance: FloatArray
) -> tuple[ComplexArray, FloatArray]:
    """The field and its variance, without the noise that no light through the Lyot stop could be.

    What lies outside the modes measures the noise that is independent from pixel to pixel. The rest
    of the variance is shared by neighbours, and stays.
    """
    pixels, count = modes.basis.shape
    inside = modes.basis @ (field @ modes.basis.conj())
    if count == pixels:
        return inside, variance
    independent = np.sum(abs(field - inside) ** 2) / (pixels - count) / variance.mean()
    return inside, variance * (1 - min(independent, 1) * (1 - count / pixels))
