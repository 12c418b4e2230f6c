"""The EGF's belief as optics: the learnt propagator U is added to the known one."""

import numpy as np

from fpws_rt.arrays import ComplexArray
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
            mixing = series.mixing(coefficients[band]).astype(np.complex64).toarray()
            kernels = series.kernels(self.modes(band).readout @ mixing)
            self._unknown.append(kernels.astype(np.complex64))

    def observe(self, fields: list[ComplexArray], band: int) -> ComplexArray:
        amplitudes = np.tensordot(
            fields[self.last_mirror_plane], self._unknown[band], ((-2, -1),) * 2
        )
        return np.asarray(super().observe(fields, band) + amplitudes @ self.modes(band).basis.T)

    def kernels_behind(self, weights: ComplexArray, band: int) -> dict[int, ComplexArray]:
        known, plane = super().kernels_behind(weights, band), self.last_mirror_plane
        on_modes = (weights @ self.modes(band).basis).astype(np.complex64)
        return known | {plane: known[plane] + np.tensordot(on_modes, self._unknown[band], 1)}


class EgfPredictor(OpticsPredictor):
    optics: _LearntOptics

    def __init__(self, bench: Bench) -> None:
        super().__init__(bench, resolved=False)

    def load(self, belief: Belief | None) -> None:
        assert belief is not None, "the EGF's optics are never as drawn"
        self.optics.set_series(belief.model["series"])
        super().load(belief)

    def _make_optics(self) -> Optics:
        return _LearntOptics(self.bench)
