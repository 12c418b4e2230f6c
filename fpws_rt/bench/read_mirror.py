"""A mirror from its table and its maps."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpws_rt.arrays import BoolArray, FloatArray, IntArray
from fpws_rt.bench.files import ArrayFile, Files
from fpws_rt.bench.keys import build_device, forbid, require
from fpws_rt.bench.limits import MirrorLimits, MirrorRules, neighbour_pairs
from fpws_rt.bench.model import Mirror
from fpws_rt.bench.orientation import orientation_axes
from fpws_rt.bench.read_curve import read_curve
from fpws_rt.bench.read_influence import build_influence
from fpws_rt.bench.read_layout import build_layout, mean_pitch_m, shortening_of, stretch_of
from fpws_rt.bench.schema import FileTable, MirrorTable
from fpws_rt.bench.units import LENGTHS_M
from fpws_rt.errors import BenchError

GAINS_M_PER_V = {f"{unit}/V": metres for unit, metres in LENGTHS_M.items()}
METRE_KEYS = ("dac_step_m", "neighbour_limit_m", "diagonal_limit_m")
VOLT_KEYS = (
    "bias_v",
    "gain_m_per_v",
    "voltage_curve",
    "dac_step_v",
    "neighbour_limit_v",
    "diagonal_limit_v",
)
# From the stiffest stacked ceramic mirrors to the softest magnetic ones.
PLAUSIBLE_GAIN_M_PER_V = (1e-11, 1e-4)
PLAUSIBLE_RELATIVE_GAIN = (0.05, 20.0)
SMALLEST_FLAT_M = 1e-12  # a flat map that stays below this is in metres, and said not to be
MANY_AT_A_LIMIT = 0.25  # of the actuators
DAC_STEPS = (16, 2**40)  # across the range


def build_mirror(key: str, table: MirrorTable, files: Files) -> Mirror:
    if abs(table.gain) < PLAUSIBLE_RELATIVE_GAIN[0]:
        raise BenchError(
            f"{key}.gain: {table.gain:g} is too small for metres obtained over metres commanded; "
            "a gain in metres a volt is gain_m_per_v"
        )
    limits = MirrorLimits(_rules(key, table, files))
    if limits.free.shape[1] == 0:
        raise BenchError(f"{key}: every actuator is dead or masked out")
    _check_room(key, limits, files)
    shortening = shortening_of(key, table)
    advised = ["gain", "rotation_deg", "pitch_m"] + ["coupling"] * (table.influence is None)
    mirror = Mirror(
        name=table.name,
        actuators=table.actuators,
        pitch_m=mean_pitch_m(table),
        influence=build_influence(key, table, files),
        distance_m=table.distance_m,
        axes=np.eye(2),
        shift_m=table.shift_m,
        gain=table.gain * math.prod(shortening),
        limits=limits,
        device=build_device(key, table, files),
        curvature_per_m=table.curvature_per_m,
        creep=table.creep,
        creep_time_s=table.creep_time_s,
        layout_m=build_layout(key, table, files),
        stretch=stretch_of(key, table),
        shortening=shortening,
        written={name: getattr(table, name) for name in advised},
    )
    return mirror.mounted(orientation_axes(table.flip, table.quarter_turns, table.rotation_deg))


def _check_room(key: str, limits: MirrorLimits, files: Files) -> None:
    _, lowest, highest = limits.constraints
    free = limits.free.sum(axis=1) > 0
    stuck = (np.minimum(-lowest, highest)[: len(free)] <= 0)[free].mean()
    if stuck > MANY_AT_A_LIMIT:
        rules = limits.rules
        keys = (
            "bias_v, flat_map and voltage_range_v" if rules.unit == "V" else "flat_map and stroke_m"
        )
        files.notes.append(
            f"{key}: {stuck:.0%} of its actuators rest at the end of their range, with no room "
            f"for a probe; check {keys}"
        )


def _rules(key: str, table: MirrorTable, files: Files) -> MirrorRules:
    present = np.ones(table.actuators, bool)
    if table.actuator_mask is not None:
        file, values = _map(key, "actuator_mask", table.actuator_mask, table, files, present)
        if not np.isin(values, (0, 1)).all() or not values.any():
            raise file.fault("must hold 1 for each actuator and 0 elsewhere")
        present = values > 0
    dead, ties = _dead_and_tied(key, table, files, present)
    gains = _gains(key, table, files, present & ~dead)
    typical = np.median(gains[present & ~dead]) if (present & ~dead).any() else 1.0
    weak = present & ~dead & (gains / typical < table.weak_gain_fraction)
    if weak.any():
        files.notes.append(
            f"{key}.gain_map: {weak.sum()} actuators have less than "
            f"{table.weak_gain_fraction:.0%} of the median gain, and are held as dead"
        )
    dead = present & (dead | weak)
    gains = np.where(present & ~dead, gains, typical)

    if table.voltage_range_v is None:
        forbid(key, table, VOLT_KEYS, "without voltage_range_v")
        require(key, table, ["stroke_m"], "unless voltage_range_v is given")
        assert table.stroke_m is not None
        span, suffix = (-table.stroke_m, table.stroke_m), "m"
    else:
        forbid(key, table, METRE_KEYS, "for a mirror in volts; use the key that ends in _v")
        span, suffix = table.voltage_range_v, "v"
        if not span[1] - span[0] >= 1e-3:
            raise BenchError(f"{key}.voltage_range_v: the lowest voltage must be below the highest")
    curve = None
    if table.voltage_curve is not None:
        curve, gain = read_curve(f"{key}.voltage_curve", table.voltage_curve, span, files)
        if not PLAUSIBLE_GAIN_M_PER_V[0] <= abs(gain) <= PLAUSIBLE_GAIN_M_PER_V[1]:
            raise BenchError(f"{key}.voltage_curve: gives {gain:.3g} m/V; is the unit right?")
        gains = gains * gain
    step = getattr(table, f"dac_step_{suffix}")
    if step and not DAC_STEPS[0] * step <= span[1] - span[0] <= DAC_STEPS[1] * step:
        raise BenchError(f"{key}.dac_step_{suffix}: {step:g} is not a plausible step for the range")
    for name in (f"neighbour_limit_{suffix}", f"diagonal_limit_{suffix}"):
        if (getattr(table, name) or np.inf) < 2 * step:
            raise BenchError(f"{key}.{name}: is less than two steps of the DAC")
    rules = MirrorRules(
        unit="m" if suffix == "m" else "V",
        level_range=span,
        flat=np.zeros(table.actuators),
        metres_per_level=gains,
        present=present,
        dead=dead,
        ties=ties,
        step=step,
        neighbour_limit=getattr(table, f"neighbour_limit_{suffix}") or np.inf,
        diagonal_limit=getattr(table, f"diagonal_limit_{suffix}") or np.inf,
        stroke_m=(table.stroke_m if suffix == "v" else None) or np.inf,
        curve=curve,
    )
    rules = replace(rules, flat=_flat(key, table, files, rules))
    _check_flat(f"{key}.flat_map" if table.flat_map else f"{key}.bias_v", rules)
    return rules


def _map(
    key: str, name: str, source: FileTable, table: MirrorTable, files: Files, needed: BoolArray
) -> tuple[ArrayFile, NDArray[Any]]:
    """A value for each actuator. Where none is `needed`, a file may hold NaN."""
    file = files.read(f"{key}.{name}", source)
    values = file.real(table.actuators, f"{key}.actuators")
    values = np.where(needed | np.isfinite(values), values, 0.0)
    file.require_finite(values)
    return file, values


def _dead_and_tied(
    key: str, table: MirrorTable, files: Files, present: BoolArray
) -> tuple[BoolArray, IntArray]:
    ties = np.zeros(table.actuators, np.int64)
    if table.tie_map is not None:
        file, values = _map(key, "tie_map", table.tie_map, table, files, present)
        if (values != np.rint(values)).any() or values.min() < -1 or values.max() > 2**31:
            raise file.fault("must hold -1 for dead, 0 for free, and 1, 2, ... for tied groups")
        ties = values.astype(np.int64)
        if np.unique(ties[ties > 0], return_counts=True)[1].max(initial=0) > present.sum() / 2:
            raise file.fault("ties most of the actuators together; is it an actuator_mask?")
    listed = [("dead", table.dead), *(("tied", group) for group in table.tied)]
    for name, cells in listed:
        label = -1 if name == "dead" else max(ties.max(), 0) + 1
        for cell in cells:
            if cell[0] >= ties.shape[0] or cell[1] >= ties.shape[1] or not present[cell]:
                raise BenchError(f"{key}.{name}: there is no actuator {list(cell)}; count from 0")
            if name == "tied" and ties[cell] not in (0, label):
                raise BenchError(f"{key}.tied: actuator {list(cell)} is already dead or tied")
            # Whatever is wired to a dead actuator cannot move either.
            if name == "dead" and ties[cell] > 0:
                ties[ties == ties[cell]] = -1
            ties[cell] = label
    return ties < 0, np.where(present, np.maximum(ties, 0), 0)


def _gains(key: str, table: MirrorTable, files: Files, live: BoolArray) -> FloatArray:
    """Metres of surface for each volt, or relative to the metres sent or to the curve."""
    in_volts = table.voltage_range_v is not None and table.voltage_curve is None
    if table.voltage_curve is not None:
        forbid(key, table, ["gain_m_per_v"], "beside voltage_curve")
    low, high = PLAUSIBLE_GAIN_M_PER_V if in_volts else PLAUSIBLE_RELATIVE_GAIN
    if table.gain_map is None:
        if not in_volts:
            return np.ones(table.actuators)
        require(key, table, ["gain_m_per_v"], "for a mirror in volts, unless gain_map is given")
        if abs(table.gain_m_per_v or 0) < low:
            raise BenchError(f"{key}.gain_m_per_v: must be at least {low:g} m/V, of either sign")
        return np.full(table.actuators, table.gain_m_per_v)
    forbid(key, table, ["gain_m_per_v"], "beside gain_map")
    file, values = _map(key, "gain_map", table.gain_map, table, files, live)
    units = {**GAINS_M_PER_V, "relative": 1.0}
    unit = file.unit(table.gain_map, units)
    if (unit != "relative") != in_volts:
        needed = "a unit such as 'nm/V'" if in_volts else "voltage_range_v"
        needed = "'relative' beside its voltage_curve" if table.voltage_curve else needed
        raise file.fault(f"is in {unit!r}, but this mirror would need {needed}")
    values = values * units[unit] * file.surface_share(table.gain_map)
    typical = abs(np.median(values[live])) if live.any() else low
    if not low <= typical <= high or abs(values[live]).max(initial=0) > 100 * typical:
        raise file.fault(
            f"has a median of {typical / units[unit]:.3g} {unit} and a largest value of "
            f"{abs(values).max() / units[unit]:.3g}, which is not plausible; is the unit right?"
        )
    return values


def _flat(key: str, table: MirrorTable, files: Files, rules: MirrorRules) -> FloatArray:
    """The levels that make the mirror flat."""
    bias = sum(rules.level_range) / 2 if table.bias_v is None else table.bias_v
    flat = np.full(table.actuators, bias)
    if table.flat_map is not None:
        live = rules.present & ~rules.dead
        file, values = _map(key, "flat_map", table.flat_map, table, files, live)
        unit = file.unit(table.flat_map, LENGTHS_M | ({"V": 1.0} if rules.unit == "V" else {}))
        if unit == "V":
            flat = values + (table.bias_v or 0.0)
        else:
            metres = values * LENGTHS_M[unit] * file.surface_share(table.flat_map)
            if 0 < abs(metres).max() < SMALLEST_FLAT_M:
                raise file.fault(f"reaches only {abs(values).max():.3g} {unit}; is the unit right?")
            with np.errstate(over="ignore"):
                flat = rules.curved(rules.straightened(flat) + metres / rules.metres_per_level)
    for group in np.unique(rules.ties[rules.ties > 0]):
        members = rules.ties == group
        with np.errstate(all="ignore"):
            flat[members] = flat[members].mean().clip(flat[members].min(), flat[members].max())
    return np.where(rules.present, flat, np.clip(0.0, *rules.level_range))


def _check_flat(key: str, rules: MirrorRules) -> None:
    low, high = rules.level_range
    outside = np.argwhere(~((low <= rules.flat) & (rules.flat <= high)))
    if len(outside):
        raise BenchError(
            f"{key}: puts {len(outside)} actuators outside {low:g} to {high:g} {rules.unit}, first "
            f"{outside[0].tolist()} at {rules.flat[tuple(outside[0])]:.4g}; is the unit right?"
        )
    first, second, limit = neighbour_pairs(rules)
    gaps = abs(rules.flat.flat[first] - rules.flat.flat[second])
    if (gaps > limit).any():
        worst = np.argmax(gaps / limit)
        cells = [list(divmod(int(side[worst]), rules.flat.shape[1])) for side in (first, second)]
        raise BenchError(
            f"{key}: breaks the neighbour rule: {cells[0]} and {cells[1]} differ by "
            f"{gaps[worst]:.4g} {rules.unit}, and {limit[worst]:g} is allowed"
        )
