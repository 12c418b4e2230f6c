"""The steps that measure a camera's figures and the star's peak."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np
from scipy import ndimage

from fpws_rt.acquisition import Apply, Beam, Expose, Station
from fpws_rt.acquisition.clipping import ceiling
from fpws_rt.arrays import FloatArray
from fpws_rt.bench.model import Bench
from fpws_rt.calibration import detector
from fpws_rt.calibration.alignment.patterns import Patterns
from fpws_rt.calibration.detector import Stack
from fpws_rt.calibration.figures import Calibration, Figures
from fpws_rt.diagnosis.lateness import MOST_LATE_FRAMES, counts, lateness
from fpws_rt.diagnosis.readout import lit_box
from fpws_rt.errors import FpwsError, MismatchError

MOVES = 4  # of the mirror: a free-running camera is later at some moments of its cycle
BIAS_FRAMES = 32  # so that a map of the bias adds 3% to the read noise's variance
DARK_FRAMES = 5
DARK_EXPOSURE_S = 10.0
LONGEST_LIT_S = 10.0
EXPOSURE_STEP = 3.0
GAIN_PAIRS, LONGEST_GAIN_S = 48, 1.0  # at most
MOST_TOO_BRIGHT = 0.02  # of the hole, in those frames
LINEAR_SHARE = 0.5  # of the well: the gain and the star's peak are measured below this
NEARLY_FULL = 0.8  # of the well: a brighter star is dimmed
GAIN_ERROR, MOST_GAIN_ERROR = 0.025, 0.1  # the aim, and the most that is of any use
WELL_MEASURED = 30.0  # signal over noise
PEAK_FRAMES, PEAK_TRIES = 8, 12
UNMASKED = 3.0  # the star is at least this many times brighter than anything behind its mask

Tell = Callable[[str], object]


def calibrate(
    bench: Bench,
    apply: Apply,
    expose: Expose,
    tell: Tell | None = None,
    dark_exposure_s: float = DARK_EXPOSURE_S,
) -> Calibration:
    """Measure the camera and the star's peak through `close_loop`'s two functions.

    It leaves the mirrors flat, the shutter open, the mask in and the attenuator out. Those three
    move only if `expose` is a `Beam` that has them. What cannot be measured is left as written,
    with a remark. `tell` hears of each step.
    """
    if not 0 < dark_exposure_s < np.inf:
        raise FpwsError(f"the darks' exposure must be positive seconds, not {dark_exposure_s}")
    beam, tell = Beam.of(expose), tell or (lambda _: None)
    station, flat = Station(bench, apply, beam.expose), np.zeros(bench.command_size)
    with station.parked_at(lambda: flat):
        tell("timing the frames")
        patterns = Patterns(bench, 0, 0)
        late, seen_s = lateness(station, patterns.ripples()[0], 0, MOVES)
    if late is None:
        raise MismatchError(
            f"a ripple on mirror {bench.mirrors[0].name!r} does not show in {MOST_LATE_FRAMES} "
            "frames: check that the source is on and does not saturate the camera, that the mirror "
            "moves, and that camera.star_px and window are roughly right"
        )
    camera = replace(bench.camera, stale_frames=bench.camera.stale_frames + late)
    prompt = Station(replace(bench, camera=camera), apply, beam.expose)
    with prompt.parked_at(lambda: flat):
        figures = _Steps(prompt, beam, tell).measure(patterns, seen_s, dark_exposure_s)
    spent = station.frames + prompt.frames, station.exposure_s + prompt.exposure_s
    return figures.calibration(bench, *spent)


class _Steps:
    def __init__(self, station: Station, beam: Beam, tell: Tell) -> None:
        self._station, self._beam, self._tell = station, beam, tell
        self._bench, self._camera = station.bench, station.bench.camera
        self._flat, self._box = np.zeros(self._bench.command_size), lit_box(self._bench)
        self._shortest_s = self._camera.exposure_range_s[0]
        self._transmission, self._displaced = 1.0, False
        self._found = Figures(self._camera.stale_frames)

    def measure(self, patterns: Patterns, seen_s: float, dark_exposure_s: float) -> Figures:
        """`seen_s` is an exposure in which a ripple shows."""
        found, ripple = self._found, patterns.ripples()[0]
        self._station.move(self._flat)
        darks = self._take_darks(dark_exposure_s, ripple, self._longer(seen_s) or seen_s)
        if darks:
            found.bias_adu = detector.level_or_map(darks[0].mean, darks[0].variance_of_mean)
            found.read_variance_adu2 = darks[0].variance()
        else:
            self._measure_bias_in_light()
        self._tell("raising the exposure until the camera saturates")
        self._measure_saturation(ripple)
        self._tell("measuring the gain")
        self._measure_gain(patterns)
        if darks and darks[1].exposure_s > 2 * darks[0].exposure_s:
            self._measure_dark_current(*darks)
        self._station.move(self._flat)
        self._measure_peaks()
        return found

    def _frames(self, count: int, seconds: float, band: int = 0) -> tuple[FloatArray, float]:
        """Counts, and the mean of the seconds really used."""
        taken = [counts(self._station, band, seconds) for _ in range(count)]
        return np.array([frame for frame, _ in taken]), float(np.mean([s for _, s in taken]))

    def _stack(self, count: int, seconds: float) -> Stack:
        frames, used_s = self._frames(count, seconds)
        if not np.isfinite(frames).any(axis=(1, 2)).all():
            raise MismatchError("the camera gave a frame with no finite pixel")
        return Stack.of(frames, used_s)

    def _longer(self, seconds: float) -> float | None:
        """The next exposure up, if there is one."""
        camera, wanted = self._camera, min(EXPOSURE_STEP * seconds, LONGEST_LIT_S)
        longer = camera.allowed_exposure(wanted)
        if longer <= seconds < LONGEST_LIT_S:  # the camera's choices lie further apart
            longer = next((s for s in camera.exposure_choices_s if s > seconds), seconds)
        return longer if longer > seconds else None

    @contextmanager
    def _moved(self, move: Callable[[bool], object]) -> Iterator[None]:
        """With the shutter closed, or the mask out. It goes back however the block ends."""
        try:
            self._displaced = True
            move(False)
            self._station.exposer.scene_changed()
            yield
        finally:
            move(True)
            self._displaced = False
            self._station.exposer.scene_changed()

    def _take_darks(
        self, seconds: float, ripple: FloatArray, lit_s: float
    ) -> tuple[Stack, Stack] | None:
        unmeasured = "so the dark current and hot pixels are not measured"
        if self._beam.shutter is None:
            self._found.remarks.append(f"There is no shutter, {unmeasured}.")
            return None
        seconds = self._camera.allowed_exposure(seconds)
        self._tell(f"taking darks for {DARK_FRAMES * seconds:.3g} s")
        self._station.move(ripple)
        opened = np.median(self._frames(3, lit_s)[0], axis=0)
        with self._moved(self._beam.shutter):
            closed = np.median(self._frames(3, lit_s)[0], axis=0)
            short = self._stack(BIAS_FRAMES, self._shortest_s)
            long = self._stack(DARK_FRAMES, seconds)
        self._station.move(self._flat)
        left, blocked = (closed - short.mean)[self._box], (opened - closed)[self._box]
        if not detector.is_blocked(left, blocked, short.variance()):
            self._found.remarks.append(f"The star shows with the shutter closed, {unmeasured}.")
            return None
        return short, long

    def _measure_bias_in_light(self) -> None:
        found, longer_s = self._found, self._longer(self._shortest_s)
        if longer_s is None:
            raise FpwsError("a camera with one exposure can be calibrated only behind a shutter")
        self._tell("measuring the bias in the dimmest pixels")
        stacks = (self._stack(BIAS_FRAMES, s) for s in (self._shortest_s, longer_s))
        bias, variance, of_light = detector.unlit_by_extrapolation(*stacks)
        if not of_light < 3 * variance:
            raise MismatchError(
                "no pixel is dark enough to show the bias and the read noise, even in the shortest "
                "exposure: block the light with a shutter, or dim the source"
            )
        found.read_variance_adu2 = variance
        written = self._camera.bias_adu  # a map's pattern is kept
        found.bias_adu = written - float(np.median(written)) + bias if np.ndim(written) else bias

    def _measure_saturation(self, ripple: FloatArray) -> None:
        found = self._found
        self._station.move(ripple)
        seconds = self._shortest_s
        rates: FloatArray = np.zeros(self._camera.shape)
        while True:
            frames, used_s = self._frames(3, seconds)
            floor = WELL_MEASURED * np.sqrt(found.read_variance_adu2)
            frames[:, np.broadcast_to(self._camera.bad_pixels, rates.shape)] = np.nan
            top = ceiling(frames)
            if top is not None and top > np.median(found.bias_adu) + floor:
                found.saturation_adu = top
            else:
                due = np.where(rates > 0, rates * used_s, -np.inf)
                found.saturation_adu = detector.soft_full_scale(frames, due, found.bias_adu)
            if found.saturation_adu is not None:
                return
            rates = detector.sure_signal(frames - found.bias_adu) / used_s
            if (longer_s := self._longer(seconds)) is None:
                found.remarks.append(
                    f"Nothing saturates in {seconds:g} s, so saturation_adu is not measured; the "
                    f"camera reached {np.nanmax(frames):g} ADU."
                )
                return
            seconds = longer_s

    def _measure_gain(self, patterns: Patterns) -> None:
        """From random speckles, which light many pixels."""
        found, linear_below = self._found, LINEAR_SHARE * self._well_adu
        speckles = patterns.speckles(GAIN_PAIRS)
        self._station.move(speckles[0])
        seconds = self._shortest_s
        while (longer_s := self._longer(seconds)) and longer_s <= LONGEST_GAIN_S:
            signal = (self._frames(1, longer_s)[0][0] - found.bias_adu)[self._bench.hole]
            if np.mean(signal > linear_below) > MOST_TOO_BRIGHT:
                break
            seconds = longer_s
        pairs, slope = [], None
        for command in speckles:
            self._station.move(command)
            pairs.append((self._frames(2, seconds)[0] - found.bias_adu)[:, *self._box])
            slope = detector.variance_per_count(
                np.array(pairs), found.read_variance_adu2, linear_below
            )
            if slope and slope[1] < GAIN_ERROR:
                break
        if slope is None or slope[1] > MOST_GAIN_ERROR:
            found.remarks.append("The speckles are too faint, or too bright, to measure the gain.")
        else:
            found.gain_e_per_adu = self._camera.excess_noise_factor**2 / slope[0]

    def _measure_dark_current(self, short: Stack, long: Stack) -> None:
        found, span_s = self._found, long.exposure_s - short.exposure_s
        if np.nanmedian(long.mean - short.mean) > LINEAR_SHARE * self._well_adu:
            found.remarks.append(
                f"Darks of {long.exposure_s:g} s nearly fill the wells, so the dark current is not "
                "measured; take shorter ones."
            )
            return
        gain = found.gain_e_per_adu or self._camera.gain_e_per_adu
        found.hot_pixels = detector.hot_pixels(
            short, long, gain / self._camera.excess_noise_factor**2
        )
        found.hot_pixels |= long.mean >= (found.saturation_adu or np.inf)
        rates = (long.mean - short.mean) / span_s
        rates[found.hot_pixels] = np.nanmedian(rates)
        variance = (long.variance_of_mean + short.variance_of_mean) / span_s**2
        found.dark_adu_per_s = detector.level_or_map(rates, variance)
        # The shortest exposure has its share of the current too.
        found.bias_adu = found.bias_adu - short.exposure_s * float(np.nanmedian(rates))

    def _measure_peaks(self) -> None:
        bands, mask = range(len(self._bench.bands)), self._beam.mask
        has_mask = self._bench.coronagraph.kind != "none"
        if has_mask and mask is None:
            self._found.remarks.append(
                "The mask cannot be taken out, so peak_e_per_s is left for `fpws align` to measure."
            )
            return
        self._tell("measuring the star's peak")
        masked = [self._brightest(band, self._shortest_s) for band in bands]
        with ExitStack() as moves:
            moves.callback(self._undim)
            gain = self._found.gain_e_per_adu or self._camera.gain_e_per_adu
            brightest_e = max(band.peak_e_per_s for band in self._bench.bands) * self._shortest_s
            if (share := LINEAR_SHARE * self._well_adu * gain / brightest_e) < 1:
                self._dim(share)
            if has_mask and mask:
                moves.enter_context(self._moved(mask))
            for band, (behind_adu, behind_s) in zip(bands, masked, strict=True):
                name, peak = self._bench.bands[band].name, self._peak_adu_per_s(band)
                noise = detector.OUTLIER_SIGMAS * np.sqrt(self._found.read_variance_adu2)
                if peak is None:
                    why = "is too faint, or saturates even with all the attenuation there is"
                elif has_mask and peak < UNMASKED * (behind_adu - noise) / behind_s:
                    why = "is hardly brighter with the mask out"
                else:
                    self._found.peaks_adu_per_s[band] = peak
                    continue
                self._found.remarks.append(
                    f"The star in band {name!r} {why}, so its peak_e_per_s is left for "
                    "`fpws align` to measure."
                )

    def _peak_adu_per_s(self, band: int) -> float | None:
        """With no attenuation."""
        seconds, aim = self._shortest_s, LINEAR_SHARE * self._well_adu
        for _ in range(PEAK_TRIES):
            peak, _ = self._brightest(band, seconds)
            if peak > NEARLY_FULL * self._well_adu:
                if seconds > self._shortest_s:
                    seconds = self._camera.allowed_exposure(seconds / EXPOSURE_STEP)
                    break
                if not self._dim(self._transmission / 10):
                    return None
            elif peak * EXPOSURE_STEP < aim and (longer_s := self._longer(seconds)):
                seconds = longer_s
            else:
                break
        peak, used_s = self._brightest(band, seconds, PEAK_FRAMES)
        sound = WELL_MEASURED * np.sqrt(self._found.read_variance_adu2) < peak
        sound &= peak < (1 + NEARLY_FULL) / 2 * self._well_adu
        return peak / used_s / self._transmission if sound else None

    def _brightest(self, band: int, seconds: float, count: int = 3) -> tuple[float, float]:
        """The signal in the brightest pixel that is neither hot nor struck by a cosmic ray."""
        frames, used_s = self._frames(count, seconds, band)
        found = self._found
        dark = 0.0 if found.dark_adu_per_s is None else found.dark_adu_per_s * used_s
        signal = (np.median(frames, axis=0) - found.bias_adu - dark) / self._camera.flat
        signal = np.where(self._camera.bad_pixels | ~np.isfinite(signal), 0.0, signal)
        around = ndimage.median_filter(signal, 3)
        core = ndimage.maximum_filter(around, 3) == around.max()
        return float(signal[core].max()), used_s

    def _dim(self, transmission: float) -> bool:
        """Whether less light now passes."""
        before, self._transmission = self._transmission, self._beam.attenuate(transmission)
        self._station.exposer.scene_changed()
        return self._transmission < before

    def _undim(self) -> None:
        """Unless the mask has failed to go back, and the bare star would strike the camera."""
        if self._transmission < 1 and not self._displaced:
            self._beam.attenuate(1.0)

    @property
    def _well_adu(self) -> float:
        top = self._found.saturation_adu or self._camera.saturation_adu
        return top - float(np.median(self._found.bias_adu))
