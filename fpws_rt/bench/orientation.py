"""The eight ways in which a square grid can be mounted: a flip, then quarter turns.

A turn takes +x (columns) toward +y (rows). A flip in "x" reverses the columns.
"""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from fpws_rt.arrays import FloatArray

Flip = Literal["none", "x", "y"]

ORIENTATIONS: tuple[tuple[Flip, int], ...] = (
    *(("none", turns) for turns in range(4)),
    *(("x", turns) for turns in range(4)),
)


def orientation_axes(flip: Flip, quarter_turns: int, rotation_deg: float = 0.0) -> FloatArray:
    """The matrix that takes (y, x) on the grid to (y, x) in the beam."""
    mirrored = np.diag([-1.0 if flip == "y" else 1.0, -1.0 if flip == "x" else 1.0])
    turned = np.linalg.matrix_power(np.array([[0.0, 1.0], [-1.0, 0.0]]), quarter_turns % 4)
    cosine, sine = np.cos(np.radians(rotation_deg)), np.sin(np.radians(rotation_deg))
    return np.asarray(np.array([[cosine, sine], [-sine, cosine]]) @ turned @ mirrored)


def orient(image: NDArray[Any], flip: Flip, quarter_turns: int) -> NDArray[Any]:
    """A view of an image with each pixel moved as `orientation_axes` says."""
    return np.rot90(_flipped(image, flip), -quarter_turns)


def unorient(image: NDArray[Any], flip: Flip, quarter_turns: int) -> NDArray[Any]:
    """The inverse of `orient`."""
    return _flipped(np.rot90(image, quarter_turns), flip)


def _flipped(image: NDArray[Any], flip: Flip) -> NDArray[Any]:
    return image if flip == "none" else np.flip(image, 1 if flip == "x" else 0)
