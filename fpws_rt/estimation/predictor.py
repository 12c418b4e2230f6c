"""The optics with a belief's coefficients folded in, anchored at its field."""

from dataclasses import dataclass

import numpy as np

from fpws_rt.arrays import ComplexArray, FloatArray
from fpws_rt.bench.model import Bench
from fpws_rt.optics.colours import Colours
from fpws_rt.optics.grid import cycles_per_lod, hole_positions_lod
from fpws_rt.optics.model import Optics
from fpws_rt.optics.propagators import Ramp
from fpws_rt.optics.spread import CAUSES, Spread, stated_amounts
from fpws_rt.parallel import each
from fpws_rt.records import Belief
from fpws_rt.unknowns.unknowns import Unknowns


@dataclass(frozen=True, eq=False)
class _State:
    """One of the fields that add in intensity."""

    optics: Optics
    colour: int
    scale: float  # the root of its share, in the belief's units
    incoming: ComplexArray | None = None


class OpticsPredictor:
    """Does what `Predictor` describes, for any belief whose `model` is empty or holds a layout and
    "coefficients"."""

    def __init__(self, bench: Bench, resolved: bool = True) -> None:
        self.bench, self.colours = bench, Colours(bench, resolved)
        self.optics = self._make_optics()
        self.causes = Spread(bench, self.optics.grid)
        self.unknowns: Unknowns | None = None

    def load(self, belief: Belief | None) -> None:
        model, colours = belief.model if belief else {}, self.colours
        if "coefficients" in model:
            if self.unknowns is None or not self.unknowns.has(model):
                self.unknowns = Unknowns(self.optics, model)
            # Most beliefs of a settled filter repeat its coefficients, and cost nothing here.
            if not np.array_equal(self.unknowns.folded, model["coefficients"]):
                self.unknowns.fold(model["coefficients"])
        self._lag = model.get("lag")
        self._scales = model.get("peaks", np.ones(len(self.bench.bands)))[colours.bands] ** -0.5
        roots = np.sqrt(colours.shares)
        self._states = [
            _State(self.optics, c, scale) for c, scale in enumerate(roots * self._scales)
        ]
        self.parts = ["field"] * len(colours)
        for cause, amount in zip(
            CAUSES, model.get("spread", stated_amounts(self.bench)), strict=True
        ):
            for colour in colours.central if amount else ():
                for optics, incoming in self.causes.sources(self.optics, cause, colour):
                    scale = float(np.sqrt(amount) * self._scales[colour])
                    self._states.append(_State(optics, colour, scale, incoming))
                    self.parts.append(cause.part)
        self._offsets = np.zeros((len(self._states), int(self.bench.hole.sum())), complex)
        if belief is not None:
            fields = roots[:, None] * model.get("fields", belief.field[colours.bands])
            self._offsets[: len(fields)] = fields - self.states(belief.command)[: len(fields)]

    def frame(self, command: FloatArray, band: int) -> FloatArray:
        light, hole = np.zeros(self.bench.camera.shape), self.bench.hole
        for state, offset in zip(self._states, self._offsets, strict=True):
            if self.colours.bands[state.colour] == band:
                optics, colour = state.optics, state.colour
                fields = optics.trace(command, colour, None, state.incoming)
                image = state.scale * optics.cameras[colour].whole_frame.forward(fields[-1])
                image[hole] = state.scale * optics.observe(fields, colour) + offset
                light += abs(image) ** 2
        return light

    def field(self, command: FloatArray) -> ComplexArray:
        central = self.colours.central
        fields = [self._modelled(self._states[c], command) + self._offsets[c] for c in central]
        return np.asarray(fields / np.sqrt(self.colours.shares[central])[:, None])

    def jacobian(self, command: FloatArray) -> ComplexArray:
        return np.array(
            [self._scales[c] * self.optics.jacobian(command, c) for c in self.colours.central]
        )

    def states(self, command: FloatArray) -> ComplexArray:
        return np.asarray(each(lambda s: self._modelled(s, command), self._states) + self._offsets)

    def bases(self) -> list[ComplexArray]:
        return [self.optics.modes(state.colour).basis for state in self._states]

    def mode_jacobians(self, command: FloatArray) -> list[ComplexArray]:
        jacobians = []
        for state in self._states:
            optics, colour = state.optics, state.colour
            fields, readout = (
                optics.trace(command, colour, self._lag, state.incoming),
                self.optics.modes(colour).readout,
            )
            jacobians.append(
                np.float32(state.scale)
                * optics.by_command(readout, fields, command, colour, self._lag)
            )
        return jacobians

    def creeps(self) -> FloatArray:
        return np.array([mirror.creep for mirror in self.optics.mirrors])

    def throughput(self, command: FloatArray) -> float:
        return float(abs(self._planet(command)[0]).max() ** 2)

    def throughput_slope(self, command: FloatArray) -> FloatArray:
        image, fields, colour = self._planet(command)
        at_peak = 2 * image.conj() * (np.arange(len(image)) == abs(image).argmax())
        return np.asarray(self.optics.by_command(at_peak[None], fields, command, colour)[0].real)

    def _planet(self, command: FloatArray) -> tuple[ComplexArray, list[ComplexArray], int]:
        """Its field in the hole, which peaks at 1 with flat mirrors; its trace; and its colour."""
        y, x = hole_positions_lod(self.bench)
        radii, places = np.hypot(y, x), x + 1j * y
        # A hole that surrounds the star has no middle, and there the planet is put along +x.
        towards = places.mean() if abs(places.mean()) > radii.mean() / 10 else 1
        middle = (radii.min() + radii.max()) / 2 * towards / abs(towards)
        planet = places[abs(places - middle).argmin()]
        colour = self.colours.central[len(self.colours.central) // 2]
        per_m = cycles_per_lod(self.optics.bench, colour)
        tilt = Ramp(self.optics.grid, planet.imag * per_m, planet.real * per_m).phasor
        fields = self.optics.trace(np.array([command, 0 * command]), colour, None, tilt)
        now, flat = self.optics.observe(fields, colour)
        peak = abs(flat).max()
        return now / peak, [(f[0] if f.ndim > 2 else f) / peak for f in fields], colour

    def _make_optics(self) -> Optics:
        return Optics(self.colours.bench)

    def _modelled(self, state: _State, command: FloatArray) -> ComplexArray:
        fields = state.optics.trace(command, state.colour, self._lag, state.incoming)
        return np.asarray(state.scale * state.optics.observe(fields, state.colour))
