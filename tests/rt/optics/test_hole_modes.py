"""The hole's modes, against the dense matrix's singular vectors."""

import numpy as np
import pytest

from fpws_rt.optics import hole
from fpws_rt.optics.model import Optics
from fpws_rt.optics.stops import lyot_stop


def test_the_modes_are_the_singular_vectors(tiny):
    optics = Optics(tiny)
    camera, stop = optics.cameras[0], lyot_stop(tiny, optics.grid, 0, 0, 0)
    modes = hole.hole_modes(camera, stop, 1e-3)
    pixels = int(tiny.hole.sum())
    dense = (camera.adjoint(np.eye(pixels, dtype=complex)).conj() * stop).reshape(pixels, -1)
    singular = np.linalg.svd(dense, compute_uv=False)
    expected = singular[:10] * np.sqrt(pixels / np.sum(singular**2))
    assert modes.strengths[:10] == pytest.approx(expected, rel=1e-4)
    missed = dense - modes.basis @ (modes.basis.conj().T @ dense)
    assert np.linalg.norm(missed, 2) < 1.1e-3 * singular[0]
