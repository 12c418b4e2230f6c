"""The optics as a model of changes: u(m) = E + f(m; θ) − f(m₀; θ), where m₀ is the anchor.

A model of the field itself would have to be right to 0.01%. This one has to be right to 1%.
"""

import numpy as np

from fpws_rt.arrays import ComplexArray, FloatArray
from fpws_rt.estimation.measurements import UNKNOWN_FIELD, Measurements, error_kernel
from fpws_rt.estimation.modal import as_real, sensed_amplitudes
from fpws_rt.estimation.sensing import sense_field
from fpws_rt.estimation.unknowns import Unknowns


class AnchoredBand:
    """One band about one anchor, with whatever θ is folded into the optics."""

    def __init__(self, unknowns: Unknowns, band: int, anchor: FloatArray) -> None:
        self.unknowns, self.optics, self.band, self.anchor = unknowns, unknowns.optics, band, anchor
        modes = self.optics.modes(band)
        self.basis = modes.basis
        # Each real amplitude's sigma in a white speckle field of mean intensity 1.
        self.speckle = np.tile(modes.strengths, 2) / np.sqrt(2)
        self._jacobian: ComplexArray | None = None

    def changes(self, commands: FloatArray) -> ComplexArray:
        """[commands, modes]: f(m) − f(m₀)."""
        fields = self.optics.field(np.vstack([self.anchor, commands]), self.band)
        return np.asarray((fields[1:] - fields[0]) @ self.basis.conj())

    def slopes(self, commands: FloatArray) -> FloatArray:
        """[commands, 2 × modes, unknowns]: the derivative of those changes."""
        here = self.unknowns.derivatives(self.anchor, self.band)
        return np.array(
            [as_real(self.unknowns.derivatives(m, self.band) - here, 0) for m in commands]
        )

    def kernel(self, commands: FloatArray, changes: ComplexArray) -> FloatArray:
        """The covariance of errors in those changes, for a model error ε of 1."""
        if self._jacobian is None:
            self._jacobian = self.optics.mode_jacobian(self.anchor, self.band)
        return error_kernel(self._jacobian, commands - self.anchor, changes, len(self.basis))

    def mean_light(self, errors: FloatArray) -> float:
        """The mean intensity in a pixel of errors [frames, 2 × modes, ...]."""
        return float(np.sum(errors**2, axis=1).mean() / len(self.basis))

    def sensed(
        self, probes: Measurements, changes: ComplexArray, mean: FloatArray, error: float
    ) -> FloatArray:
        """E by pairwise sensing, which is linear and so cannot pick the wrong branch of a square.

        `mean` fills in what the probes leave open, and `error` is the changes' relative error.
        """
        sensed = sense_field(probes, changes @ self.basis.T, error)
        prior = np.diag(UNKNOWN_FIELD * self.speckle**2)
        return sensed_amplitudes(self.basis, sensed, mean, prior)[0]
