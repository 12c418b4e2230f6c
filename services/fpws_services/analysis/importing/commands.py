"""Another tool's mirror commands, as metres of surface from the flat."""

from collections.abc import Sequence

import numpy as np

from fpws_rt.arrays import BoolArray, FloatArray
from fpws_rt.bench.model import Bench, Mirror
from fpws_rt.bench.tables import quoted
from fpws_rt.bench.units import LENGTHS_M, is_unit, quantity_in, spelling
from fpws_services.analysis.importing.sources import InputError, Part, Source

UNITS = (*LENGTHS_M, "v")
# Another tool may have had wider limits than the bench file's, but not this many times wider.
MOST_TIMES_THE_LIMITS = 10.0
# A probe smaller than this lights nothing, so commands that all lie so close are in another unit.
LEAST_MOVE_M = 1e-13


def read_commands(
    bench: Bench, sources: Sequence[Source], unit: str | None, with_flat: bool
) -> FloatArray:
    """[commands, actuators], from one source for all the mirrors or from one for each."""
    if unit is not None and spelling(unit) not in UNITS:
        raise InputError(f"--unit {quoted(unit)} is not one of {', '.join(LENGTHS_M)} or V")
    if len(sources) not in (1, len(bench.mirrors)):
        raise InputError(
            f"there are {len(sources)} sets of commands: give one, or one for each of the bench's "
            f"{len(bench.mirrors)} mirrors. Put a pattern such as 'dm_*.fits' in quotes"
        )
    groups = [bench.mirrors] if len(sources) == 1 else [(mirror,) for mirror in bench.mirrors]
    columns = [
        np.concatenate([_surfaces(part, mirrors, unit, with_flat) for part in source.parts()])
        for source, mirrors in zip(sources, groups, strict=True)
    ]
    if len({len(column) for column in columns}) > 1:
        counts = (f"{len(c)} in {s.name}" for c, s in zip(columns, sources, strict=True))
        raise InputError(f"the mirrors' commands differ in number: {', '.join(counts)}")
    commands = np.hstack(columns)
    if 0 < (move_m := np.ptp(commands, axis=0).max()) < LEAST_MOVE_M:
        raise InputError(f"no actuator moves by more than {move_m:.2g} m: is the unit right?")
    return commands


def _surfaces(
    part: Part, mirrors: Sequence[Mirror], given: str | None, with_flat: bool
) -> FloatArray:
    present = np.concatenate([mirror.limits.rules.present.ravel() for mirror in mirrors])
    values = _on_grids(part, mirrors, present)
    if not (finite := np.isfinite(values[:, present]).all(axis=1)).all():
        raise InputError(f"{part.path}: command {finite.argmin()}, from 0, is not finite")
    (unit, share), ends = _unit(part, given), np.cumsum([mirror.size for mirror in mirrors])
    pieces = zip(
        mirrors, np.split(np.where(present, share * values, 0), ends[:-1], axis=1), strict=True
    )
    return np.hstack([_in_metres(part, m, piece, unit, with_flat) for m, piece in pieces]) * present


def _on_grids(part: Part, mirrors: Sequence[Mirror], present: BoolArray) -> FloatArray:
    """[commands, cells], from maps, from flat lists of cells, or from lists of real actuators."""
    grids = {mirror.actuators for mirror in mirrors}
    maps = (len(mirrors), *grids.pop()) if len(grids) == 1 else present.shape
    listed = (int(present.sum()),)
    for shape in maps, present.shape, listed:
        if count := part.count(shape):
            stored = part.load()
            if stored.dtype.kind not in "iuf":
                raise InputError(f"{part.path} holds {stored.dtype}, not real numbers")
            values = np.zeros((count, present.size))
            values[:, present if shape == listed else slice(None)] = stored.reshape(count, -1)
            return values
    shapes = dict.fromkeys(str([n for n in s if n > 1]) for s in (maps, present.shape, listed))
    raise InputError(
        f"{part.path} has shape {list(part.shape)}, but a command for "
        f"{' and '.join(mirror.name for mirror in mirrors)} is {' or '.join(shapes)}"
    )


def _unit(part: Part, given: str | None) -> tuple[str, float]:
    """The unit, and the share of a value that is surface: a half, if it is of wavefront."""
    stated = part.unit
    if given is None and spelling(stated) not in UNITS:
        said = f"gives its unit as {quoted(stated)}" if stated else "states no unit"
        raise InputError(f"{part.path} {said}: give --unit, such as m or nm of surface, or V")
    given = given or stated
    quantities = {quantity_in(given), quantity_in(stated)} - {None}
    if (stated and is_unit(stated) and spelling(stated) != spelling(given)) or len(quantities) > 1:
        raise InputError(f"--unit is {given}, but the header of {part.path} says {quoted(stated)}")
    return spelling(given), 0.5 if "wavefront" in quantities else 1.0


def _in_metres(
    part: Part, mirror: Mirror, values: FloatArray, unit: str, with_flat: bool
) -> FloatArray:
    rules = mirror.limits.rules
    metres, flat = rules.metres_per_level.ravel(), rules.flat.ravel()
    if unit == "v" and rules.unit != "V":
        raise InputError(f"{part.path} is in volts, but mirror {mirror.name} has no gain for them")
    flat_m = rules.straightened(flat) * metres
    if unit == "v":
        surfaces = rules.straightened(values if with_flat else flat + values) * metres - flat_m
    else:
        surfaces = values * LENGTHS_M[unit] - with_flat * flat_m
    if (worst_m := abs(surfaces).max()) > MOST_TIMES_THE_LIMITS * mirror.limits.reach_m:
        raise InputError(
            f"{part.path} moves mirror {mirror.name} by {worst_m:.3g} m, far past its limit of "
            f"{mirror.limits.reach_m:.3g} m: is the unit right, and is --with-flat needed?"
        )
    return np.asarray(surfaces)
