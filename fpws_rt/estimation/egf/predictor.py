"""The EGF's belief as optics: the learnt propagator U is added to the known one."""

import numpy as np

from fpws_rt.arrays import ComplexArray, FloatArray
from fpws_rt.bench.model import Bench
from fpws_rt.estimation.egf.model import without_later_surfaces
from fpws_rt.estimation.egf.series import PixelSeries
from fpws_rt.estimation.predictor import OpticsPredictor
from fpws_rt.optics.model import Optics
from fpws_rt.records import Belief


class _LearntOptics(Optics):
    """K + U. The pixels' rows of U are projected on the hole's modes, which pools their noise."""

    def __init__(self, bench: Bench) -> None:
        super().__init__(without_later_surfaces(bench))
        self._series: list[PixelSeries] = []
        self._unknown: list[ComplexArray] = []
        self._shape: tuple[int, ...] = ()

    def set_series(self, coefficients: ComplexArray) -> None:
        """[bands, pixels, 1 + terms]."""
        bands, _, size = coefficients.shape
        if coefficients.shape != self._shape:
            self._series = [PixelSeries(self, band, size - 1) for band in range(bands)]
        self._shape, self._unknown = coefficients.shape, []
        for band, series in enumerate(self._series):
            mixing = self.modes(band).basis.conj().T @ series.mixing(coefficients[band])
            self._unknown.append(
                series.kernels(mixing.astype(np.complex64, order="C")).astype(np.complex64)
            )

    def field(self, commands: FloatArray, band: int) -> ComplexArray:
        fields = self.trace(commands, band)
        amplitudes = np.tensordot(
            fields[self.last_mirror_plane], self._unknown[band], ((-2, -1),) * 2
        )
        return np.asarray(
            self.cameras[band].forward(fields[-1]) + amplitudes @ self.modes(band).basis.T
        )

    def _downstream_kernels(self, band: int) -> dict[int, ComplexArray]:
        known, plane = super()._downstream_kernels(band), self.last_mirror_plane
        return known | {plane: known[plane] + self._unknown[band]}


class EgfPredictor(OpticsPredictor):
    """Its Jacobian's errors are the shared unknowns'; the series' are in `Belief.model_error`."""

    optics: _LearntOptics

    def __init__(self, bench: Bench) -> None:
        self.optics, self.bands = _LearntOptics(bench), range(len(bench.bands))
        self.unknowns = None

    def load(self, belief: Belief) -> None:
        self.optics.set_series(belief.model["series"])
        super().load(belief)
