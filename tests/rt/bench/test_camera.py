"""From raw counts to electrons."""

import numpy as np
import pytest

from fpws_rt.bench import BenchError
from fpws_rt.bench.camera import FrameError

RNG = np.random.default_rng(0)
BIAS_ADU, DARK_E_PER_S = RNG.uniform(150, 250, (32, 32)), RNG.uniform(1, 9, (32, 32))
FLAT, LIGHT_E_PER_S = RNG.uniform(0.8, 1.2, (32, 32)), RNG.uniform(0, 1e3, (32, 32))
GAIN = 1.5
DARKS = {
    "e/s": (DARK_E_PER_S, {}),
    "ADU / second": (DARK_E_PER_S / GAIN, {}),
    "counts": (BIAS_ADU + DARK_E_PER_S * 20 / GAIN, {"dark_exposure_s": 20}),
}


@pytest.mark.parametrize("unit", DARKS)
def test_the_rate_is_the_same_under_mixed_exposure_times(tiny_with, tmp_path, unit):
    """The maps lie on the raw frame, so they must pass through its window and its flip."""
    dark, keys = DARKS[unit]
    for name, values in {"bias": BIAS_ADU, "dark": dark, "flat": 3e4 * FLAT}.items():
        np.save(tmp_path / f"{name}.npy", values)
    keys = keys | {
        "bias_adu": None,
        "dark_e_per_s": None,
        "bias_map": {"file": "bias.npy", "unit": "adu"},
        "dark_map": {"file": "dark.npy", "unit": unit},
        "flat_map": "flat.npy",
        "window": [2, 1, 29, 30],
        "flip": "y",
    }
    camera, window = tiny_with(camera=keys).camera, np.s_[30:1:-1, 1:31]
    expected = LIGHT_E_PER_S[window] * np.median(FLAT[window])
    for seconds in (0.01, 1, 45):
        raw = BIAS_ADU + (LIGHT_E_PER_S * FLAT + DARK_E_PER_S) * seconds / GAIN
        np.testing.assert_allclose(camera.calibrate(raw, seconds) / seconds, expected, atol=1e-8)


@pytest.mark.parametrize("key", ["bias_map", "dark_map", "flat_map", "bad_pixel_map"])
@pytest.mark.parametrize("shape", [(30, 30), (1, 32), (64, 64)], ids=str)
def test_a_calibration_of_the_wrong_shape_is_an_error(tiny_with, tmp_path, key, shape):
    """The first is the window's shape, and the second would broadcast."""
    np.save(tmp_path / "map.npy", np.ones(shape))
    keys = {key: "map.npy", "window": [1, 1, 30, 30], "bias_adu": None, "dark_e_per_s": None}
    with pytest.raises(BenchError, match=rf"camera.{key}: .*but camera.shape is \[32, 32\]"):
        tiny_with(camera=keys)


@pytest.mark.parametrize("kind", ["u1", "<i2", ">u2", "i4", "u8", "f2", ">f4", "f8"])
def test_a_frame_of_any_type_gives_the_same_electrons(tiny, kind):
    """Half of these counts lie below the bias, where an unsigned difference would wrap."""
    counts = BIAS_ADU.astype(int)
    electrons = tiny.camera.calibrate(counts.astype(kind), 2.0)
    np.testing.assert_allclose(electrons, (counts - 200) * GAIN - 0.1)


def test_unusable_pixels_are_left_out(tiny_with, tmp_path):
    bad, flat = np.zeros((32, 32)), np.ones((32, 32))
    bad[16, 24], flat[17, 24], flat[18, 24] = 1, 0, np.nan
    np.save(tmp_path / "bad.npy", bad)
    np.save(tmp_path / "flat.npy", flat)
    keys = {"bad_pixel_map": "bad.npy", "flat_map": "flat.npy", "saturation_adu": 4095}
    bench = tiny_with(camera=keys)
    raw = np.full((32, 32), 4094.0)
    raw[0, :5] = np.nan, np.inf, -np.inf, 4095, 1e308
    left_out = np.argwhere(~np.isfinite(bench.camera.calibrate(raw, 1.0))).tolist()
    assert left_out == [*([0, n] for n in range(5)), [16, 24], [17, 24], [18, 24]]
    assert bench.hole[15:20, 24].tolist() == [True, False, False, False, True]
    assert np.isnan(bench.camera.calibrate(np.full((32, 32), 255, "u1"), 1.0)).all()


@pytest.mark.parametrize("raw", [np.zeros((32, 31)), np.zeros((32, 32), complex)])
def test_a_frame_from_another_camera_is_an_error(tiny, raw):
    with pytest.raises(FrameError):
        tiny.camera.calibrate(raw, 1.0)


@pytest.mark.parametrize(
    ("keys", "offered"),
    [
        ({}, [0.001, 0.3, 0.37, 60]),
        ({"exposure_step_s": 0.1}, [0.1, 0.3, 0.3, 60]),
        ({"exposure_choices_s": [10, 0.3, 0.01]}, [0.01, 0.3, 0.3, 10]),
    ],
)
def test_exposures_are_rounded_down_to_what_the_camera_offers(tiny_with, keys, offered):
    camera = tiny_with(camera=keys).camera
    assert [camera.allowed_exposure(s) for s in (0, 0.3, 0.37, 1e4)] == pytest.approx(offered)
