"""The steps of an alignment, from the first ripple to the corrected keys."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import combinations
from pathlib import Path

import numpy as np

from fpws_rt.arrays import FloatArray
from fpws_rt.bench.editing import Keys, edited_bench, save_copy
from fpws_rt.bench.loading import load_bench
from fpws_rt.bench.model import Bench
from fpws_rt.calibration.alignment.fitting import Fit
from fpws_rt.calibration.alignment.geometry import Geometry, Mounting
from fpws_rt.calibration.alignment.measuring import Apply, Expose, Pair, Station
from fpws_rt.calibration.alignment.patterns import RIPPLE_RAD, Patterns
from fpws_rt.calibration.alignment.spots import locate
from fpws_rt.calibration.alignment.twins import better_twin, decisive
from fpws_rt.diagnosis.lateness import require_prompt_frames
from fpws_rt.errors import BenchError, MismatchError

GAIN_TRIALS = (0.3, 0.55, 1.0, 1.7, 2.8)  # times the bench file's, with each sign
MAX_UNEXPLAINED = 0.35  # a rough bench leaves about 0.06
DOUBTFUL_UNEXPLAINED = 0.2
FLUX_RIPPLES = 4  # in each further band


@dataclass(frozen=True, eq=False)
class Alignment:
    keys: Keys  # corrected values, by (table, its number in a list or None)
    bench: Bench = field(repr=False)  # with them
    sign_measured: bool  # False: the first mirror's gain keeps the bench file's sign
    unexplained: float  # the share of the spots' light that the fitted model misplaces
    frames: int
    exposure_s: float

    @property
    def doubtful(self) -> bool:
        """Whether the fit leaves more unexplained than a bench's own aberrations do."""
        return self.unexplained > DOUBTFUL_UNEXPLAINED

    def save(self, path: str | os.PathLike[str]) -> Bench:
        """Write the bench file with these keys, as a new file, and load that."""
        save_copy(self.bench, {}, Path(path))
        return load_bench(path)


def align(
    bench: Bench, apply: Apply, expose: Expose, tell: Callable[[str], object] | None = None
) -> Alignment:
    """Measure a bench through `close_loop`'s two functions, and leave its mirrors flat.

    `tell` hears of each step. `MismatchError` says that no geometry explains the frames.
    """
    station, flat = Station(bench, apply, expose), np.zeros(bench.command_size)
    with station.parked_at(lambda: flat):
        return _measure(station, tell or (lambda _: None))


def _measure(station: Station, tell: Callable[[str], object]) -> Alignment:
    bench = station.bench
    band = int(np.argmin([abs(b.wavelength_m - bench.reference_wavelength_m) for b in bench.bands]))
    numbers = list(range(len(bench.mirrors)))
    patterns = [Patterns(bench, number, band) for number in numbers]
    geometry = Geometry(0, 0, 1, (Mounting(False, 0, 0, 0, 1),) * len(numbers))
    require_prompt_frames(station, patterns[0].ripples()[0], band)
    pairs: list[Pair] = []
    for number in numbers:
        tell(f"rippling mirror {bench.mirrors[number].name!r}")
        geometry, own = _mount(station, patterns[number], number, band, geometry)
        pairs += own
    pairs += [station.pair(command, band) for command in _joint_ripples(patterns, geometry)]
    fit = Fit(bench, pairs, geometry)
    if len(numbers) > 1:
        tell("comparing the mirrors")
        subsets = [s for size in range(len(numbers) + 1) for s in combinations(numbers, size)]
        geometry = min(map(geometry.twinned, subsets), key=lambda g: fit.costs(g).sum())
        geometry = fit.refined(geometry, numbers)
    unexplained = fit.unexplained(geometry)
    if not unexplained < MAX_UNEXPLAINED:
        raise MismatchError(
            "the ripples' spots are found, but no geometry explains their shape and brightness: "
            "check pupil.diameter_m, the Lyot stop, and each mirror's pitch, unit and influence"
        )

    if geometry.mountings[0].gain * bench.mirrors[0].gain < 0:
        geometry = geometry.twinned(tuple(numbers))
    twins = (geometry, geometry.twinned(tuple(numbers)))
    verdict = decisive(np.log(fit.costs(twins[0]) / fit.costs(twins[1])))
    chosen = int(verdict > 0) if verdict else None

    tell("measuring the flux")
    fluxes: Keys = {}
    for other in range(len(bench.bands)):
        if other != band:
            ripples = Patterns(bench, 0, other).ripples()[:FLUX_RIPPLES]
            own_fit = Fit(bench, [station.pair(ripple, other) for ripple in ripples], geometry)
            _require_band_explained(own_fit, twins[chosen or 0], other)
        flux = (fit if other == band else own_fit).flux(twins[chosen or 0])
        fluxes["band", other] = {"peak_e_per_s": float(f"{flux:.3g}")}
    keys = [fluxes | twin.keys(bench) for twin in twins]
    benches = (_corrected(bench, keys[0]), _corrected(bench, keys[1]))
    if chosen is None and any(surface.distance_m for surface in bench.surfaces):
        tell("learning the speckles, to tell a half turn from a negative gain")
        chosen = better_twin(station, benches, band, tell)
    return Alignment(
        keys=keys[chosen or 0],
        bench=benches[chosen or 0],
        sign_measured=chosen is not None,
        unexplained=unexplained,
        frames=station.frames,
        exposure_s=station.exposure_s,
    )


def _require_band_explained(fit: Fit, geometry: Geometry, number: int) -> None:
    if not (unexplained := fit.unexplained(geometry)) < MAX_UNEXPLAINED:
        band = fit.bench.bands[number]
        raise MismatchError(
            f"the geometry found misplaces {min(unexplained, 1):.0%} of the spots' light in band "
            f"{band.name!r}: check that it has light, that its filter is the one named, and "
            f"band[{number}].wavelength_m ({band.wavelength_m:g})"
        )


def _mount(
    station: Station, patterns: Patterns, number: int, band: int, known: Geometry
) -> tuple[Geometry, list[Pair]]:
    """One mirror's mounting (or its twin) and the camera's geometry, with the pairs taken."""
    bench, mirror = station.bench, station.bench.mirrors[number]
    lod_per_cycle = bench.bands[band].wavelength_m / bench.reference_wavelength_m
    pairs = [station.pair(command, band) for command in patterns.ripples()]
    spots = locate(pairs, patterns.frequencies, bench.camera.px_per_lod * lod_per_cycle, mirror)
    triads = [station.pair(command, band) for command in patterns.triads()]
    pairs += triads + [station.pair(command, band) for command in patterns.patches()]
    station.move(np.zeros(bench.command_size))

    # Conjugating a frequency flips y, which is a flip in x and a half turn: no matter, as yet.
    mounting = Mounting(spots.flipped, float(np.angle(spots.stretch, deg=True)), 0, 0, 1)
    start = Geometry(
        spots.star.imag, spots.star.real, abs(spots.stretch) / lod_per_cycle, known.mountings
    )
    trials = [
        start.with_mounting(number, replace(mounting, gain=sign * ratio * mirror.gain))
        for ratio in GAIN_TRIALS
        for sign in (1, -1)
    ]
    gains = Fit(bench, triads, start)
    rough = min(trials, key=lambda trial: gains.costs(trial).sum())
    fit = Fit(bench, pairs, start)
    geometry = fit.refined(rough, [number])
    design = bench.coronagraph
    decentred = any(design.mask_offset_lod + design.lyot_stop_shift) or mirror.layout_m is not None
    if mirror.distance_m or bench.pupil or design.kind != "lyot" or decentred:
        # From the start again: behind a vortex, the wrong twin's fit strays by pitches.
        twin = fit.refined(rough.twinned((number,)), [number])
        geometry = min(geometry, twin, key=lambda trial: fit.costs(trial).sum())
    return geometry, pairs


def _joint_ripples(patterns: list[Patterns], geometry: Geometry) -> list[FloatArray]:
    """The first mirror and each other one aim at the same spots, where their light interferes."""
    commands: list[FloatArray] = []
    for other, mounting in zip(patterns[1:], geometry.mountings[1:], strict=True):
        for step, frequency in enumerate(patterns[0].frequencies[1::2]):
            on_first = (frequency.imag, frequency.real)
            y, x = mounting.axes.T @ geometry.mountings[0].axes @ on_first
            commands.append(
                patterns[0].command(patterns[0].wave(frequency, RIPPLE_RAD / 2, 0.0))
                + other.command(other.wave(complex(x, y), RIPPLE_RAD / 2, step * np.pi / 4))
            )
    return commands


def _corrected(bench: Bench, keys: Keys) -> Bench:
    try:
        return edited_bench(bench, keys)
    except BenchError as error:
        measured = "; ".join(f"{k} = {v}" for table in keys.values() for k, v in table.items())
        raise MismatchError(f"with the measured values ({measured}), {error}") from None
