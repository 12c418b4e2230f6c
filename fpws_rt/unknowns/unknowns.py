"""Every family as one vector θ, in units of the priors' standard deviations."""

from collections.abc import Callable, Sequence

import numpy as np

from fpws_rt.arrays import Arrays, ComplexArray, FloatArray, IntArray
from fpws_rt.optics.errors import OpticalErrors
from fpws_rt.optics.model import Optics
from fpws_rt.optics.response import Change, Response
from fpws_rt.parallel import each
from fpws_rt.records import Adjustment, MirrorMap
from fpws_rt.unknowns import alignment
from fpws_rt.unknowns.family import Family
from fpws_rt.unknowns.flux import Flux
from fpws_rt.unknowns.gains import GAIN_SIGMA, Gains, lit_actuators
from fpws_rt.unknowns.habits import Habits
from fpws_rt.unknowns.low_orders import LowOrders
from fpws_rt.unknowns.registration import Registration
from fpws_rt.unknowns.surfaces import TERMS, Surfaces, choose_terms

# A layout takes the first so many of these, so a new family goes at the end.
FAMILIES: tuple[type[Family], ...] = (
    *(Surfaces, Gains, Registration, Flux),
    *(LowOrders, Habits, alignment.Mask, alignment.LyotStop, alignment.Camera),
)
# Those that a layout has if it does not say: the EGF's, and any of format 1.
BASIC_FAMILIES = 4
LAYOUT = (*TERMS, "actuators", "families", "colour_bands")
# Coefficients are held within this many prior sigmas, so that a wrong bench file overflows nothing.
FARTHEST = 30.0
# What is reported errs by this many times its posterior's sigma. The filter takes the model's error
# as new in each block, but much of it repeats, and the first updates were linearised far away.
OVERCONFIDENCE = 2.0


def choose_layout(
    optics: Optics, reach: FloatArray, planes: list[int], per_actuator: float, most: int
) -> Arrays:
    """The gains and the surfaces' terms that matter most: so many terms for each actuator that is
    lit on the largest mirror. `reach` is each actuator's light in the hole."""
    actuators = lit_actuators(optics, reach)
    lit = max(
        int(np.sum((actuators >= own.start) & (actuators < own.stop))) for own in optics.slices
    )
    return choose_terms(optics, planes, min(int(per_actuator * lit), most)) | {
        "actuators": actuators
    }


def _reported(variances: FloatArray, prior: FloatArray | float) -> FloatArray:
    """Widened for overconfidence, but not from within the prior to beyond it."""
    return np.asarray(np.clip(prior, variances, OVERCONFIDENCE**2 * variances))


class Unknowns:
    """The layout is a table of arrays, so a checkpoint or a message can carry its own."""

    def __init__(self, optics: Optics, layout: Arrays) -> None:
        self.optics = optics
        self.layout = {name: np.array(layout[name]) for name in LAYOUT if name in layout}
        kinds = FAMILIES[: int(layout.get("families", BASIC_FAMILIES))]
        self.families = [kind(optics, self.layout) for kind in kinds]
        self.sigmas = np.concatenate([family.sigmas for family in self.families])
        ends = np.cumsum([len(family.sigmas) for family in self.families]).tolist()
        self.slices = list(map(slice, [0, *ends], ends))
        self.size, (self.surfaces, self.gains) = len(self.sigmas), self.slices[:2]
        self.folded: FloatArray = np.full(self.size, np.nan)  # the coefficients now in the optics

    def has(self, layout: Arrays) -> bool:
        return all(np.array_equal(self.layout.get(n, ()), layout.get(n, ())) for n in LAYOUT)

    @property
    def relearnt(self) -> IntArray:
        pairs = zip(self.slices, self.families, strict=True)
        return np.concatenate([at.start + family.relearnt for at, family in pairs])

    def places_of(self, fewer: "Unknowns") -> IntArray:
        """Where each of another layout's unknowns is in this one."""
        pairs = zip(self.slices, self.families, fewer.families, strict=False)
        return np.concatenate([at.start + np.searchsorted(a.keys, b.keys) for at, a, b in pairs])

    def fold(self, coefficients: FloatArray) -> None:
        """Make these coefficients part of the known optics."""
        self.folded = coefficients.clip(-FARTHEST, FARTHEST)
        errors, values = OpticalErrors.none(self.optics.bench), self.folded * self.sigmas
        for family, at in zip(self.families, self.slices, strict=True):
            family.apply(values[at], errors)
        self.optics.set_errors(errors)

    def slopes(self, changes: Sequence[Change], readout: ComplexArray) -> ComplexArray:
        """[changes, modes, unknowns] about the coefficients last folded in, for changes in one
        band. The modes' `readout` is [modes, pixels]."""
        optics, band = changes[0].optics, changes[0].band
        prepared = each(lambda change: [f.slopes(change) for f in self.families], changes)
        slopes = np.empty((len(changes), len(readout), self.size), np.complex64)
        sigmas = self.sigmas.astype(np.float32)

        def fill(modes: slice) -> None:
            kernels = optics.kernels_behind(readout[modes], band)
            for change, families, own in zip(changes, prepared, slopes, strict=True):
                response = Response(change, readout[modes], kernels)
                for family, at in zip(families, self.slices, strict=True):
                    own[modes, at] = family(response) * sigmas[at]

        each(fill, optics.batches(len(readout)))
        return slopes

    def errors_of(self, kind: type[Family], variances: FloatArray) -> FloatArray:
        """One family's standard deviations, in its own units."""
        at = self.slices[FAMILIES.index(kind)]
        return np.asarray(np.sqrt(_reported(variances[at], 1.0)) * self.sigmas[at])

    def adjustments(
        self, variances_of: Callable[[FloatArray], FloatArray]
    ) -> tuple[Adjustment, ...]:
        """From the coefficients last folded in, given the variances of [combinations, θ]."""
        entries = [entry for family in self.families for entry in family.entries()]
        rows = {entry.key: np.zeros((np.size(entry.stated), self.size)) for entry in entries}
        for family, at in zip(self.families, self.slices, strict=True):
            for key, slopes in family.effects():
                if key in rows:
                    rows[key][:, at] += slopes * family.sigmas
        return tuple(
            entry.adjustment(own @ self.folded, _reported(variances_of(own), np.sum(own**2, 1)))
            for entry, own in zip(entries, rows.values(), strict=True)
        )

    def mirror_maps(self, variances: FloatArray) -> tuple[MirrorMap, ...]:
        sigmas = np.full(self.optics.bench.command_size, GAIN_SIGMA)
        sigmas[self.layout["actuators"]] *= np.sqrt(variances[self.gains])
        maps, pupil_m = [], np.multiply(self.optics.errors.pupil, self.optics.bench.diameter_m)
        for surface, own in zip(self.optics.mirrors, self.optics.slices, strict=True):
            mirror, (shift_y, shift_x, rotation, *_) = surface.mirror, surface.errors.geometry
            # The grid is the Lyot stop's, and shifts are given from the pupil.
            y_m, x_m = np.multiply((shift_y, shift_x), mirror.pitch_m) - pupil_m
            maps.append(
                MirrorMap(
                    mirror.name,
                    surface.errors.gains.reshape(mirror.actuators),
                    sigmas[own].reshape(mirror.actuators),
                    (float(y_m), float(x_m)),
                    float(np.degrees(rotation)),
                )
            )
        return tuple(maps)
