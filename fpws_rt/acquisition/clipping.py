"""A camera that clips below the saturation that its bench file states."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpws_rt.bench.camera import Camera

# Light makes no two bright pixels equal. A ceiling is a top value that this many pixels hold, and
# this many times as many as hold the next.
CEILING_PIXELS, CEILING_RATIO = 12, 6
LEAST_CEILING_ADU = 20.0  # above the bias; a quiet camera's darks pile up too


def ceiling(counts: NDArray[Any]) -> float | None:
    """The count at which these pixels are clipped, if they pile up at one."""
    counts = counts[np.isfinite(counts)]
    if not counts.size:
        return None
    top = counts.max()
    if (at_top := np.count_nonzero(counts == top)) < CEILING_PIXELS:
        return None
    below = counts[counts < top]
    at_next = np.count_nonzero(below == below.max()) if below.size else 0
    return float(top) if at_top >= CEILING_RATIO * at_next else None


def unstated_ceiling(camera: Camera, counts: NDArray[Any]) -> float | None:
    """`counts` are those of the pixels that the bench file lets through."""
    top = ceiling(counts)
    return None if top is None or top < np.median(camera.bias_adu) + LEAST_CEILING_ADU else top


def clipping_message(camera: Camera, counts: NDArray[Any], top: float) -> str:
    return (
        f"the camera clips: {np.count_nonzero(counts == top)} pixels read exactly {top:g} ADU, "
        f"but camera.saturation_adu is {camera.saturation_adu:g}. Write saturation_adu = "
        f"{top:g}, or measure it with `fpws calibrate`."
    )
