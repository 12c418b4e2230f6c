"""The optics with a belief's coefficients folded in, anchored at its field."""

import numpy as np

from fpws_rt.arrays import ComplexArray, FloatArray
from fpws_rt.bench.model import Bench
from fpws_rt.estimation.unknowns import LAYOUT, Unknowns
from fpws_rt.optics.model import Optics
from fpws_rt.records import Belief


class OpticsPredictor:
    """Serves any belief whose `model` is empty, or holds a layout, "coefficients" and "draws"."""

    def __init__(self, bench: Bench) -> None:
        self.optics, self.bands = Optics(bench), range(len(bench.bands))
        self.unknowns: Unknowns | None = None

    def load(self, belief: Belief) -> None:
        self.belief = belief
        if "coefficients" in belief.model:
            layout = {name: belief.model[name] for name in LAYOUT}
            if self.unknowns is None or not all(
                np.array_equal(self.unknowns.layout[name], layout[name]) for name in LAYOUT
            ):
                self.unknowns = Unknowns(self.optics, layout)
            self._fold(self.unknowns, belief.model["coefficients"])
        self._offset = belief.field - self._modelled(belief.command)

    def field(self, command: FloatArray) -> ComplexArray:
        return np.asarray(self._offset + self._modelled(command))

    def jacobian(self, command: FloatArray) -> ComplexArray:
        return np.array([self.optics.jacobian(command, band) for band in self.bands])

    def bases(self) -> list[ComplexArray]:
        return [self.optics.modes(band).basis for band in self.bands]

    def mode_jacobians(self, command: FloatArray) -> list[ComplexArray]:
        return [self.optics.mode_jacobian(command, band) for band in self.bands]

    def jacobian_errors(self, command: FloatArray) -> list[list[ComplexArray]]:
        draws, errors = self.belief.model.get("draws", ()), []
        if self.unknowns is not None and len(draws):
            coefficients, here = self.unknowns.folded, self.mode_jacobians(command)
            for draw in draws:
                self.unknowns.fold(coefficients + draw)
                errors.append(list(map(np.subtract, self.mode_jacobians(command), here)))
            self.unknowns.fold(coefficients)
        return errors

    def _fold(self, unknowns: Unknowns, coefficients: FloatArray) -> None:
        """Most beliefs of a settled filter repeat its coefficients, and cost nothing here."""
        if not np.array_equal(unknowns.folded, coefficients):
            unknowns.fold(coefficients)

    def _modelled(self, command: FloatArray) -> ComplexArray:
        return np.array([self.optics.field(command, band) for band in self.bands])
