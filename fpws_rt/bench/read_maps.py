"""The camera's bias, dark, flat and bad pixels, from its table and its maps."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from fpws_rt.arrays import FloatArray
from fpws_rt.bench.camera import Camera
from fpws_rt.bench.files import HEADER_TOLERANCE, ArrayFile, Files
from fpws_rt.bench.keys import forbid
from fpws_rt.bench.schema import CameraTable, DarkFile, FileTable, MeasuredFile
from fpws_rt.errors import BenchError

# A pixel with less than this share of the median response is as good as dead.
MIN_RESPONSE = 0.1
LIT_SHARE = 0.5  # of a flat's bright level: dimmer pixels lie behind a field stop
ROUGHEST_FLAT = 0.25  # the typical step between neighbours; real detectors have a few percent
MOST_SATURATED = 0.1  # of a flat's or a dark's pixels
FULL_SCALES = tuple(2**bits - 1 for bits in (10, 12, 14, 16))
AT_BIAS = 0.1  # a level within this share of the bias is taken for it
# A dark's own error in the longest exposure, in read noises: worth a remark, and ruinous.
NOISY_DARK, USELESS_DARK = 10.0, 200.0
SHORT_DARK = 1e-3  # of the longest exposure: what such a frame holds is offset, not current
LONG_BIAS_S = 1.0  # an exposure in which hot pixels show


def with_maps(camera: Camera, table: CameraTable, files: Files) -> Camera:
    bias: FloatArray | float = table.bias_adu
    dark: FloatArray | float = table.dark_e_per_s
    if table.bias_map is not None:
        forbid("camera", table, ["bias_adu"], "beside bias_map")
        bias = _bias(table.bias_map, camera, files)
    if table.dark_map is None:
        forbid("camera", table, ["dark_exposure_s"], "without dark_map")
    else:
        forbid("camera", table, ["dark_e_per_s"], "beside dark_map")
        dark = _dark(table.dark_map, table, replace(camera, bias_adu=bias), files)
    flat = 1.0 if table.flat_map is None else _flat(table.flat_map, camera, bias, files)
    bad = np.zeros(camera.shape, bool) | ~np.isfinite(bias + dark + flat) | (flat < MIN_RESPONSE)
    if table.bad_pixel_map is not None:
        file, values = read_frame_map("camera.bad_pixel_map", table.bad_pixel_map, camera, files)
        if (values != 0).mean() > 0.5:
            raise file.fault("marks most pixels as bad; it must hold 0 for a good pixel")
        bad |= values != 0
    if bad.all():
        raise BenchError("camera: its maps leave no good pixel")
    if not bad.any():
        return replace(camera, bias_adu=bias, dark_map_e_per_s=dark, flat=flat)

    def filled(values: FloatArray | float) -> FloatArray | float:
        if isinstance(values, float):
            return values
        return np.where(bad, np.median(values[~bad]), values)

    return replace(
        camera,
        bias_adu=filled(bias),
        dark_map_e_per_s=filled(dark),
        flat=filled(flat),
        bad_pixels=bad,
    )


def read_frame_map(
    key: str, source: FileTable, camera: Camera, files: Files, averaged: bool = False
) -> tuple[ArrayFile, FloatArray]:
    """A map of the raw frame, arranged as a calibrated frame is."""
    file = files.read(key, source, camera.raw_shape if averaged else None)
    values = camera.arrange(file.real(camera.raw_shape, "camera.shape")).copy()
    if averaged and not np.isfinite(values).any():
        raise file.fault("has no finite value in the window")
    return file, values


def _bias(source: MeasuredFile, camera: Camera, files: Files) -> FloatArray:
    file, values = read_frame_map("camera.bias_map", source, camera, files, averaged=True)
    units = {"adu": 1.0, "e": 1 / camera.gain_e_per_adu}
    values *= units[file.unit(source, units)]
    _require_unsaturated(file, values, camera)
    _heed_gain(file, camera)
    seconds = file.stated_exposure_s or 0.0
    if seconds > max(LONG_BIAS_S, 2 * camera.exposure_range_s[0]):
        file.note(
            f"its header gives an exposure of {seconds:g} s, so it holds dark current, which will "
            "be taken from every frame however short; give it as dark_map instead"
        )
    return values


def _dark(source: DarkFile, table: CameraTable, camera: Camera, files: Files) -> FloatArray:
    file, values = read_frame_map("camera.dark_map", source, camera, files, averaged=True)
    gain, bias = camera.gain_e_per_adu, _median(camera.bias_adu)
    units = {"e/s": 1.0, "adu/s": gain, "adu": gain, "e": 1.0}
    unit = file.unit(source, units)
    _heed_gain(file, camera)
    noise_e = max(camera.read_variance_e2**0.5, 1.0)
    has_bias = bias * gain > NOISY_DARK * noise_e
    longest_s = camera.exposure_range_s[1]
    if unit in ("adu", "e"):
        seconds = _dark_exposure_s(file, table)
        if source.includes_bias:
            if not {"bias_adu", "bias_map"} & table.model_fields_set:
                raise file.fault(
                    "a dark frame holds the bias too, so give bias_adu or bias_map; if the bias "
                    "has been subtracted, write includes_bias = false beside its file"
                )
            _require_unsaturated(file, values * (units[unit] / gain), camera)
            _heed_count(file, _median(values) * units[unit] / gain, bias)
            values = values - camera.bias_adu * (gain / units[unit])
            if _median(values) * units[unit] < -2 * noise_e:
                raise file.fault(
                    f"lies {-_median(values):.3g} {unit} below the bias of {bias:.4g} ADU, as "
                    "no dark current can; correct bias_adu or bias_map, or if the bias has been "
                    "subtracted, write includes_bias = false beside its file"
                )
        elif has_bias and np.nanquantile(values, 0.02) * units[unit] > (1 - AT_BIAS) * bias * gain:
            file.note(
                f"includes_bias is false, but nearly every pixel reads the bias of {bias:.4g} ADU "
                "or more; if it is a raw frame, leave that key out"
            )
        values = values / seconds
    else:
        reason = f"for a dark_map in {unit!r}"
        forbid("camera", table, ["dark_exposure_s"], reason)
        forbid("camera.dark_map", source, ["includes_bias"], reason)
        seconds = file.stated_exposure_s or 1.0
        levels_adu = _median(values) * units[unit] / gain * np.array([1.0, seconds])
        if has_bias and (abs(levels_adu / bias - 1) < 0.2).any():
            file.note(
                f"its median is about the bias of {bias:.4g} ADU; if it is a raw frame and not a "
                'rate, write unit = "adu" and dark_exposure_s'
            )
    rates = values * units[unit]
    is_short = unit in ("adu", "e") and seconds < SHORT_DARK * longest_s
    _check_dark(file, rates, noise_e / longest_s, is_short)
    if _median(rates) * camera.exposure_range_s[0] > (camera.saturation_adu - bias) * gain:
        raise file.fault(f"{_median(rates):.3g} e/s would saturate the camera's shortest exposure")
    return rates


def _dark_exposure_s(file: ArrayFile, table: CameraTable) -> float:
    stated, written = file.stated_exposure_s, table.dark_exposure_s
    if written is None:
        if not stated:
            raise BenchError("camera.dark_exposure_s: is required for a dark frame in 'adu'")
        if not stated <= 2 * table.exposure_range_s[1]:
            raise file.fault(
                f"its header gives an exposure of {stated:g}, which is past exposure_range_s; "
                "write it in seconds as dark_exposure_s"
            )
        return stated
    # Some cameras' software writes milliseconds or microseconds.
    if stated is not None and abs(stated / written - 1) > HEADER_TOLERANCE:
        said = f"its header gives an exposure of {stated:g}, but dark_exposure_s is {written:g}"
        if all(abs(stated * size / written - 1) > HEADER_TOLERANCE for size in (1e-3, 1e-6)):
            raise file.fault(said)
        file.note(f"{said}; the header is taken not to be in seconds")
    return written


def _check_dark(file: ArrayFile, rates: FloatArray, noise_e_per_s: float, is_short: bool) -> None:
    """No current is negative, so the map's negative side shows its own error."""
    error = -float(np.quantile(rates[np.isfinite(rates)], 0.16))
    advice = "take longer darks, or more of them; a short one belongs in bias_map"
    if error > USELESS_DARK * noise_e_per_s:
        raise file.fault(f"a sixth of its dark currents are below {-error:.3g} e/s; {advice}")
    if error > NOISY_DARK * noise_e_per_s:
        file.note(f"its error of {error:.3g} e/s will outweigh the read noise; {advice}")
    elif is_short:
        file.note(f"its exposure is too short to tell dark current from offsets; {advice}")


def _flat(source: FileTable, camera: Camera, bias: FloatArray | float, files: Files) -> FloatArray:
    file, values = read_frame_map("camera.flat_map", source, camera, files, averaged=True)
    top = np.nanmax(values)
    if top in (camera.saturation_adu, *FULL_SCALES) and np.mean(values == top) > MOST_SATURATED:
        raise file.fault(f"is saturated at {top:g}, so it says nothing of the pixels' response")
    dimmest, brightest = np.quantile(values[np.isfinite(values)], [0.02, 0.98])
    if abs(dimmest - _median(bias)) < AT_BIAS * _median(bias) < AT_BIAS * LIT_SHARE * brightest:
        values = values - bias  # a raw frame, which shows its bias behind a field stop
    positive = np.where(np.isfinite(values) & (values > 0), values, 0.0)
    if not positive.any():
        raise file.fault("has no positive value in the window")
    smooth = ndimage.median_filter(positive, 3)
    lit = smooth > LIT_SHARE * smooth.max()
    if not lit.any() or np.median(abs(positive[lit] / smooth[lit] - 1)) > ROUGHEST_FLAT:
        raise file.fault("is mostly noise; a flat needs an evenly lit camera")
    level = np.median(positive[positive > 0])
    if level < LIT_SHARE * smooth.max():  # most of the frame is behind a field stop
        level = np.median(positive[lit])
    return np.asarray(values / level)


def _require_unsaturated(file: ArrayFile, counts: FloatArray, camera: Camera) -> None:
    if np.mean(counts >= camera.saturation_adu) > MOST_SATURATED:
        raise file.fault(
            f"reaches camera.saturation_adu ({camera.saturation_adu:g}) with no light; "
            "is it a sum of frames, and not their mean?"
        )


def _heed_count(file: ArrayFile, level_adu: float, bias_adu: float) -> None:
    """A stack that was added up holds the bias of each frame."""
    count = file.stated_number("NCOMBINE", "NFRAMES", "COADDS") or 1
    if count > 1 and level_adu > (1 - AT_BIAS) * count * bias_adu > 0:
        file.note(
            f"its header counts {count:g} frames, and it reads {level_adu / bias_adu:.3g} times "
            "the bias; if it is their sum, save their mean"
        )


def _heed_gain(file: ArrayFile, camera: Camera) -> None:
    """GAIN is a setting on most cameras, and only EGAIN is surely in electrons a count."""
    stated = file.stated_number("EGAIN")
    if stated and abs(stated / camera.gain_e_per_adu - 1) > 5 * HEADER_TOLERANCE:
        file.note(f"its EGAIN is {stated:g}, but gain_e_per_adu is {camera.gain_e_per_adu:g}")


def _median(values: FloatArray | float) -> float:
    return float(np.nanmedian(values))
