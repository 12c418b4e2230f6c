"""Whether a run's first frames can be of the bench described, and if not, the cause.

Only gross faults count. Whatever an estimator can learn, or dig in spite of, passes.
"""

from collections.abc import Iterator
from itertools import chain, product

import numpy as np

from fpws_rt.arrays import FloatArray, IntArray
from fpws_rt.bench.model import Bench
from fpws_rt.bench.orientation import ORIENTATIONS, unorient
from fpws_rt.diagnosis.lateness import late_frames
from fpws_rt.diagnosis.probe_light import (
    DrawnOptics,
    Match,
    ProbeLight,
    match,
    opposite_pairs,
    varying_part,
)
from fpws_rt.diagnosis.readout import Readout
from fpws_rt.records import Block

# Correlations of the probes' light with the model's. Above the first, no other explanation is
# sought. Below the second, the geometry is wrong even if none is found. A wrong orientation gives
# 0 ± 0.1, and the right one stays above 0.4 with λ/10 of unknown aberrations behind the mirror.
CLEARLY_RIGHT, CLEARLY_WRONG = 0.75, 0.25
DOUBTFUL = 0.4  # below this, the slow search for the star and the scale is worth its time
# Another explanation is believed if it correlates this well, and this much better than the file.
CONVINCING, BETTER = 0.6, 0.25
# Past this factor in the probes' brightness, a step is more than twice too long or too short.
MAX_RATIO = 5.0
# The speckles are dimmed or brightened "alike" with the probes if within this factor of them.
ALIKE = 3.0
MIN_SIGNAL_TO_NOISE = 4.0  # in variance, for a verdict on the geometry
NOTHING = 0.02  # of the light expected, or of its change: no more than this counts as none
LATEST_FRAMES = 4
# Where the star and the plate scale are sought, once the file's have failed.
SHIFTS_LOD = np.arange(-2, 2.1, 1 / 3)
SCALES = np.geomspace(2 / 3, 3 / 2, 16)
# A star this near, or a scale that moves the hole's edge this little, is learnt while digging.
LEARNABLE_LOD = 0.5

MISPLACED = "the probes' speckles are in the wrong places"


def wrong_geometry(cause: str) -> str:
    """The message for a fault in the keys that `align` measures, and for no other."""
    return (
        f"the bench does not match its file: {cause}. "
        "Run `fpws align` to measure the keys that are wrong."
    )


def diagnose(bench: Bench, block: Block, optics: DrawnOptics) -> str:
    """A message that names the cause, the key and the value seen; empty if nothing is amiss."""
    for band in sorted({frame.band for frame in block.frames}):
        readout = Readout(bench, [frame for frame in block.frames if frame.band == band])
        probes = _Probes(bench, block, band, optics, readout)
        checks = (
            readout.clipping_fault,
            probes.room_fault,
            probes.light_fault,
            readout.bias_fault,
            readout.noise_fault,
            probes.pattern_fault,
        )
        for check in checks:
            if fault := check():
                return fault
    return ""


class _Probes:
    """One band's opposite pairs. Each `*_fault` is a message, or empty if all is well."""

    def __init__(
        self, bench: Bench, block: Block, band: int, optics: DrawnOptics, readout: Readout
    ) -> None:
        self._bench, self._block, self._readout = bench, block, readout
        self._band, self._band_key = bench.bands[band], f"band[{band}]"
        own = [n for n, frame in enumerate(block.frames) if frame.band == band]
        pairs = opposite_pairs([block.frames[n] for n in own], block.centre)
        self._indices = np.array(own)[np.array(pairs, int).reshape(-1, 2)]
        self._probed = [block.frames[n] for n in own if block.frames[n].role == "probe"]
        if not pairs:
            return
        frames = [block.frames[n] for n in self._indices.flat]
        self._commands = np.array([frame.command for frame in frames]).reshape(len(pairs), 2, -1)
        self._full_e = np.array([f.exposure_s for f in frames]).reshape(-1, 2, 1)
        self._full_e *= self._band.peak_e_per_s
        self._light = ProbeLight(bench, optics, band, block.centre)
        self._expected = self._light.expected(self._commands)
        self._seen = self._in_hole(self._indices) / self._full_e
        self._variance = readout.variance_e2(self._seen * self._full_e) / self._full_e**2

    def room_fault(self) -> str:
        centre = self._block.centre
        if len(self._probed) < 2 or any((f.command != centre).any() for f in self._probed):
            return ""
        rules = self._bench.mirrors[0].limits.rules
        keys = (
            "bias_v, flat_map and voltage_range_v" if rules.unit == "V" else "flat_map and stroke_m"
        )
        return (
            f"the mirrors have no room to probe: {self._bench.mirrors[0].name!r} rests at about "
            f"{np.median(rules.flat):.3g} {rules.unit}, in a range of {rules.level_range[0]:g} to "
            f"{rules.level_range[1]:g}. Check its {keys}."
        )

    def light_fault(self) -> str:
        if not len(self._indices):
            return ""
        due_e = float(np.mean(self._expected * self._full_e))
        visible = due_e**2 > MIN_SIGNAL_TO_NOISE * self._readout.variance_e2(np.zeros(()))
        # A frame that is mostly saturated shows no contrast either.
        dim = np.mean(np.nan_to_num(self._seen, nan=1.0) < np.mean(self._expected)) > 0.5
        if not (visible and dim) or self._readout.shows_light():
            return ""
        return (
            f"there is no light in band {self._band.name!r}: the probes should put {due_e:.3g} e "
            "in each pixel of the hole, and the frames are dark. Check the source, the shutter and "
            f"the filter, then camera.window and {self._band_key}.peak_e_per_s "
            f"({self._band.peak_e_per_s:.3g})."
        )

    def pattern_fault(self) -> str:
        found = match(self._expected, self._seen, self._variance) if len(self._indices) else None
        if found is None:
            return ""
        if found.signal_to_noise < MIN_SIGNAL_TO_NOISE:  # as expected; far more light would show
            glaring = found.correlation > CLEARLY_RIGHT and found.ratio > MAX_RATIO
            return self._brightness_fault(found.ratio) if glaring else ""
        if found.correlation < CLEARLY_RIGHT:
            if fault := self._stillness_fault():
                return fault
            accounts = chain(self._late_frames(), self._other_mirrors())
            if found.correlation < DOUBTFUL:
                accounts = chain(accounts, self._other_cameras())
            rivals = [(m.correlation, why) for m, why in accounts if m is not None]
            correlation, why = max(rivals, default=(0.0, ""))
            if correlation > max(CONVINCING, found.correlation + BETTER):
                return why
        if found.correlation < CLEARLY_WRONG:
            return self._faintness_fault() or wrong_geometry(
                f"{MISPLACED} (correlation {found.correlation:.2f}), so camera.star_px, "
                "camera.px_per_lod or a mirror's flip, quarter_turns or rotation_deg is wrong"
            )
        # Misplaced speckles lower the ratio as they lower the correlation.
        too_dim = found.ratio / found.correlation < 1 / MAX_RATIO
        return self._brightness_fault(found.ratio) if too_dim or found.ratio > MAX_RATIO else ""

    def _in_hole(self, indices: IntArray) -> FloatArray:
        frames, hole = self._block.frames, self._bench.hole
        return np.array([[frames[n].electrons[hole] for n in pair] for pair in indices])

    def _change(self) -> tuple[float, float, float]:
        """Variances from one frame to the next: as seen, of noise, and the least expected."""
        usable = np.isfinite(self._seen).all(axis=(0, 1))
        seen, expected = (
            x[..., usable].reshape(-1, usable.sum()) for x in (self._seen, self._expected)
        )
        speckles = np.median(seen, axis=0)
        seen, expected = varying_part(seen, speckles), varying_part(expected, speckles)
        noise = float(np.mean(self._variance[..., usable]))
        return float(np.mean(seen**2)), noise, float(np.mean(expected**2))

    def _stillness_fault(self) -> str:
        seen, noise, expected = self._change()
        if seen > max(2 * noise, NOTHING**2 * expected) or self._flux_at_most() < 1 / MAX_RATIO:
            return ""
        names = " and ".join(repr(mirror.name) for mirror in self._bench.mirrors)
        height_nm = 1e9 * abs(self._commands - self._block.centre).max()
        return (
            f"mirror {names} does not move: there is light, but probes of {height_nm:.3g} nm "
            "change the frames by no more than noise. Check the amplifier's power and cable, and "
            "that the driver takes the unit that the bench file gives (stroke_m or gain_m_per_v)."
        )

    def _faintness_fault(self) -> str:
        """Frames that hold little but noise correlate with no geometry."""
        seen, noise, _ = self._change()
        flux = self._flux_at_most()
        return self._flux_message(flux) if seen < 2 * noise and flux < 1 / MAX_RATIO else ""

    def _flux_at_most(self) -> float:
        """Over the file's: the hole's light, against the least that the drawn bench leaves."""
        drawn = np.mean(abs(self._light.static) ** 2)
        return float(np.nanmean(self._seen).clip(0) / max(drawn, 1e-300))

    def _brightness_fault(self, ratio: float) -> str:
        static = np.nanmean(self._seen) - ratio * np.mean(self._expected)
        speckles = static / max(np.mean(abs(self._light.static) ** 2), 1e-300)
        if (step := self._readout.count_step()) > 1 and ratio > 1:
            return (
                f"the probes are {ratio:.2g} times as bright as the model says, and the counts go "
                f"in steps of {step}, as when a converter's bits are shifted up. Correct "
                "camera.gain_e_per_adu, bias_adu and saturation_adu, or run `fpws calibrate`."
            )
        # Aberrations only add to the drawn light, so dimmer speckles are the source's doing.
        if max(speckles, ratio) < 1 or 1 < ratio / ALIKE < speckles < ALIKE * ratio:
            return self._flux_message(ratio)
        gains = ", ".join(f"{mirror.gain:g}" for mirror in self._bench.mirrors)
        return wrong_geometry(
            f"the probes are {ratio:.2g} times as bright as the model says, so either the mirror's "
            f"gain is {ratio**0.5:.2g} times the file's ({gains}), or "
            f"{self._band_key}.peak_e_per_s is {ratio * self._band.peak_e_per_s:.2g}"
        )

    def _flux_message(self, ratio: float) -> str:
        peak = self._band.peak_e_per_s
        return (
            f"the light is about {ratio:.2g} times what {self._band_key}.peak_e_per_s = {peak:.3g} "
            f"gives, which makes it {ratio * peak:.2g}. Check the source, any attenuator and "
            "camera.gain_e_per_adu; `fpws calibrate` measures the star's peak."
        )

    def _other_cameras(self) -> Iterator[tuple[Match | None, str]]:
        """Other stars and scales, each with its message; an empty one if it needs no stop."""
        camera, light = self._bench.camera, self._light
        mean = self._expected.mean(axis=1, keepdims=True)
        for y, x in product(SHIFTS_LOD, repeat=2):
            shift_px = (y * camera.px_per_lod, x * camera.px_per_lod)
            row, column = camera.raw_position(camera.star_on_frame + shift_px)
            why = wrong_geometry(
                f"{MISPLACED}, and fit camera.star_px = [{row:.0f}, {column:.0f}], not "
                f"[{camera.star_px[0]:g}, {camera.star_px[1]:g}]"
            )
            yield (
                self._match(light.moved(mean, shift_px)),
                why if np.hypot(y, x) > LEARNABLE_LOD else "",
            )
        edge_lod = np.hypot(camera.x_lod, camera.y_lod[:, None])[self._bench.hole].max()
        for scale in SCALES:
            why = wrong_geometry(
                f"{MISPLACED}, and fit camera.px_per_lod = {scale * camera.px_per_lod:.2g}, not "
                f"{camera.px_per_lod:g}"
            )
            far = abs(scale - 1) * edge_lod > LEARNABLE_LOD
            yield self._match(light.moved(mean, scale=scale)), why if far else ""

    def _late_frames(self) -> Iterator[tuple[Match | None, str]]:
        for late in range(1, LATEST_FRAMES + 1):
            kept = self._indices.max(axis=1) + late < len(self._block.frames)
            if kept.sum() < 2:
                break
            seen = self._in_hole(self._indices[kept] + late) / self._full_e[kept]
            why = late_frames(self._bench.camera, late)
            yield match(self._expected[kept], seen, self._variance[kept]), why

    def _other_mirrors(self) -> Iterator[tuple[Match | None, str]]:
        """Each mirror in turn still, or mounted another way. A half turn makes the same light."""
        bench, centre = self._bench, self._block.centre
        parts = [part.astype(int) for part in bench.split(np.arange(float(bench.command_size)))]
        for number, (mirror, own) in enumerate(zip(bench.mirrors, parts, strict=True)):
            offsets = self._commands - centre
            if len(bench.mirrors) > 1:
                offsets[..., own.ravel()] = 0
                why = (
                    f"mirror {mirror.name!r} does not move: the frames show the other probes "
                    "alone. Check its amplifier's power and cable, and its driver's unit."
                )
                yield self._match(self._light.expected(centre + offsets)), why
            for flip, turns in ORIENTATIONS[1:]:
                order = unorient(own, flip, turns)
                if turns > 1 or order.shape != own.shape:
                    continue
                offsets[..., own.ravel()] = (self._commands - centre)[..., order.ravel()]
                how = "mirrored" if flip != "none" else "a quarter turn round"
                why = wrong_geometry(
                    f"{MISPLACED}, and fit an image that is {how}, so the flip or quarter_turns of "
                    f"mirror[{number}] or of the camera is wrong"
                )
                yield self._match(self._light.expected(centre + offsets)), why

    def _match(self, expected: FloatArray) -> Match | None:
        return match(expected, self._seen, self._variance)
