"""The optics as a model of changes: u(m) = E + f(m; θ) − f(m₀; θ), where m₀ is the anchor.

A model of the field itself would have to be right to 0.01%. This one has to be right to 1%.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fpws_rt.arrays import Arrays, ComplexArray, FloatArray
from fpws_rt.bench.model import Bench
from fpws_rt.estimation.eae.probing import Probe
from fpws_rt.estimation.eae.region import Region
from fpws_rt.estimation.noise.measurements import CURVATURE_ERROR
from fpws_rt.optics.colours import Colours
from fpws_rt.optics.model import Optics
from fpws_rt.optics.response import Change, Setting
from fpws_rt.optics.zernikes import zernikes
from fpws_rt.parallel import each
from fpws_rt.records import Block, Frame
from fpws_rt.unknowns.unknowns import FAMILIES, Unknowns, choose_layout

# An update costs the square of the number of unknowns. The surfaces get this many terms for each
# actuator that is lit on the largest mirror, and never more than the cap.
TERMS_PER_ACTUATOR = 5.0
MAX_TERMS = 3200
# The first decades need a model that is right to 10%, for which this share of them is enough.
COARSE_SHARE = 0.3
# Modes weaker than this share of the strongest feel too little of θ to be worth their derivative.
WEAKEST_TAUGHT = 1e-3


@dataclass(frozen=True, eq=False)
class Anchor:
    """A command, and how far the slow part of creeping mirrors had followed it."""

    command: FloatArray
    lag: FloatArray


class Taught(NamedTuple):
    """The changes of field that teach θ: some probes', and the step's from `start` to `anchor`.
    With no start, it is the anchor's whole field."""

    probes: list[Probe]
    anchor: Anchor
    start: Anchor | None


class Model:
    """`unknowns` has whatever θ was last folded in."""

    def __init__(self, bench: Bench) -> None:
        self.colours = Colours(bench)
        self.optics = Optics(self.colours.bench)
        self.creep_times_s = np.concatenate(
            [np.full(m.size, m.creep_time_s) for m in bench.mirrors]
        )
        self._zernikes = zernikes(self.optics.grid, bench.diameter_m)
        self._settings: dict[tuple[int, bytes, bytes], Setting] = {}

    def lay_out(self, layout: Arrays, coefficients: FloatArray | None = None) -> None:
        self.unknowns = Unknowns(self.optics, layout)
        self.fold(np.zeros(self.unknowns.size) if coefficients is None else coefficients)

    def layout(self, reach: FloatArray, coarse: bool) -> Arrays:
        planes = [index for index, plane in enumerate(self.optics.planes) if plane.surfaces]
        share = COARSE_SHARE if coarse else 1.0
        layout = choose_layout(
            self.optics, reach, planes, share * TERMS_PER_ACTUATOR, int(share * MAX_TERMS)
        )
        return layout | {"families": np.array(len(FAMILIES)), "colour_bands": self.colours.bands}

    def fold(self, coefficients: FloatArray) -> None:
        self.unknowns.fold(coefficients)
        self.forget()

    def forget(self) -> None:
        """Drop the traces, which are kept while one block is in hand."""
        self._settings.clear()

    def settings(self, commands: FloatArray, lag: FloatArray, colour: int) -> list[Setting]:
        def trace(command: FloatArray) -> Setting:
            key = colour, command.tobytes(), lag.tobytes()
            if key not in self._settings:
                self._settings[key] = Setting(self.optics, colour, command, lag)
            return self._settings[key]

        return each(trace, commands)

    def fields(self, region: Region, commands: FloatArray, lag: FloatArray) -> ComplexArray:
        """[commands, colours, pixels]: f(m)."""
        optics = self._looking_at(region)
        return np.array(
            [
                [
                    optics.observe(each.fields, colour)
                    for each in self.settings(commands, lag, colour)
                ]
                for colour in region.colours
            ]
        ).swapaxes(0, 1)

    def changes(self, region: Region, commands: FloatArray, anchor: Anchor) -> ComplexArray:
        """[commands, colours, pixels]: f(m) − f(m₀)."""
        fields = self.fields(region, np.vstack([anchor.command, commands]), anchor.lag)
        return np.asarray(fields[1:] - fields[0])

    def step(
        self, region: Region, start: Anchor, end: Anchor, reach: FloatArray
    ) -> tuple[ComplexArray, float]:
        """The change of field between two anchors, and its variance for a relative error of 1.

        The linear part errs with the step's size, and the rest in proportion to itself.
        """
        middle = Anchor((start.command + end.command) / 2, (start.lag + end.lag) / 2)
        before, half, after = (
            self.fields(region, each.command[None], each.lag)[0] for each in (start, middle, end)
        )
        curved = region.light(2 * (before + after) - 4 * half).mean()
        linear = reach @ (end.command - start.command) ** 2
        return after - before, float(linear + CURVATURE_ERROR**2 * curved)

    def zernike_fields(self, region: Region, anchor: Anchor) -> FloatArray:
        """[zernikes.NAMES, amplitudes]: what each does to the field, before the mirrors."""
        by_colour = []
        for colour in region.colours:
            beams = self.optics.trace(anchor.command, colour, anchor.lag, 1j * self._zernikes)
            by_colour.append(self._looking_at(region).observe(beams, colour))
        return np.array([region.amplitudes(fields) for fields in np.swapaxes(by_colour, 0, 1)])

    def slopes(self, region: Region, taught: Taught) -> FloatArray:
        """[probes + 1, amplitudes, unknowns]: the derivative of `amplitudes`."""
        slopes = np.zeros((len(taught.probes) + 1, region.size, self.unknowns.size), np.float32)
        for colour, modes, at in zip(region.colours, region.modes, region.slices, strict=True):
            strong = int(np.sum(modes.strengths > WEAKEST_TAUGHT * modes.strengths[0]))
            own = self.unknowns.slopes(
                self._changes(region, taught, colour), modes.readout[:strong]
            )
            middle = (at.start + at.stop) // 2
            slopes[:, at.start : at.start + strong], slopes[:, middle : middle + strong] = (
                own.real,
                own.imag,
            )
        return slopes

    def amplitudes(self, region: Region, taught: Taught) -> FloatArray:
        """[probes + 1, amplitudes]: of each probe's change of field, and then of the step's."""
        changes = zip(*(self._changes(region, taught, c) for c in region.colours), strict=True)
        return np.array([region.amplitudes(np.array([c.field for c in each])) for each in changes])

    def crept(
        self, lag: FloatArray, command: FloatArray, seconds: float
    ) -> tuple[FloatArray, FloatArray]:
        """The lag's mean while a command is held, and the lag after it."""
        spans = max(seconds, 1e-12) / self.creep_times_s
        closed = -np.expm1(-spans)
        return command + (lag - command) * closed / spans, command + (lag - command) * (1 - closed)

    def with_creep(self, block: Block) -> tuple[Frame, ...]:
        """A block is modelled at one lag, but each probe pulls the slow part after it, and so
        spoils its opposite. These frames have the commands that do as much at that one lag."""
        creep = np.concatenate([np.full(m.mirror.size, m.creep) for m in self.optics.mirrors])
        pulled, frames = 0 * block.centre, []
        for frame in block.frames:
            offset = frame.command - block.centre
            mean, pulled = self.crept(pulled, offset, frame.exposure_s)
            extra = offset.any() * creep / (1 - creep) * mean
            frames.append(replace(frame, command=frame.command + extra))
        return tuple(frames)

    def _changes(self, region: Region, taught: Taught, colour: int) -> list[Change]:
        optics, (probes, anchor, start) = self._looking_at(region), taught
        commands = np.vstack([anchor.command, *(probe.frames.commands for probe in probes)])
        here, *others = self.settings(commands, anchor.lag, colour)
        changes = []
        for probe in probes:
            first = others.pop(0)
            terms = (
                [(0.5, first), (-0.5, others.pop(0))] if probe.paired else [(1, first), (-1, here)]
            )
            changes.append(Change(optics, *terms))
        before = self.settings(start.command[None], start.lag, colour) if start else []
        return [*changes, Change(optics, (1, here), *((-1, each) for each in before))]

    def _looking_at(self, region: Region) -> Optics:
        own = np.array_equal(region.pixels, self.optics.pixels)
        return self.optics if own else self.optics.looking_at(region.pixels)
