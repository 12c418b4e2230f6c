"""Darks, flats and masks as people take them give the clean result, or name the cause."""

import numpy as np
import pytest
from astropy.io import fits

from fpws_rt.bench import BenchError

pytestmark = pytest.mark.filterwarnings("error")

SHAPE = (32, 32)
BIAS_ADU, GAIN, DIAMETER_M = 200, 1.5, 4.2e-3  # the tiny bench's
RADIUS_PX = np.hypot(*(np.indices(SHAPE) - 16))


@pytest.fixture
def saved(tmp_path):
    def save(values, name="map.fits", **cards):
        header = fits.Header()
        header.update(cards)
        fits.writeto(tmp_path / name, np.asarray(values), header, overwrite=True)
        return name

    return save


def noise(sigma, shape=SHAPE):
    return np.random.default_rng(0).normal(0, sigma, shape)


def test_a_stack_is_averaged_without_its_cosmic_rays(tiny_with, saved):
    stack = np.rint(BIAS_ADU + noise(3, (25, *SHAPE))).astype("u2")
    clean = stack.mean(axis=0)
    stack[3, 5, 7] = 30000
    keys = {"bias_adu": None, "bias_map": {"file": saved(stack), "unit": "adu"}}
    np.testing.assert_allclose(tiny_with(camera=keys).camera.bias_adu, clean, atol=0.4)


def dark_bench(tiny_with, file, seconds=None, **keys):
    dark_map = {"file": file, "unit": "adu"} | keys
    return tiny_with(
        camera={"dark_e_per_s": None, "dark_map": dark_map, "dark_exposure_s": seconds}
    )


@pytest.mark.parametrize(
    ("frame", "cards", "keys"),
    [
        (BIAS_ADU + 40, {"EXPTIME": 20.0}, {}),
        (BIAS_ADU + 40, {"EXPOSURE": "20"}, {"seconds": 20}),
        (BIAS_ADU + 40, {"XPOSURE": "20 s"}, {}),
        (BIAS_ADU + 40, {"EXPTIME": (2e4, "[ms] exposure time")}, {}),
        (BIAS_ADU + 40, {"EXPTIME": 20, "NCOMBINE": 9}, {}),
        (40, {}, {"seconds": 20, "includes_bias": False}),
        (40 * GAIN, {}, {"seconds": 20, "includes_bias": False, "unit": "e"}),
    ],
)
def test_a_dark_with_or_without_its_bias_is_one_current(tiny_with, saved, frame, cards, keys):
    bench = dark_bench(tiny_with, saved(np.full(SHAPE, float(frame)), **cards), **keys)
    assert (bench.camera.dark_e_per_s, bench.notes) == (pytest.approx(40 * GAIN / 20), ())


@pytest.mark.parametrize(
    ("frame", "cards", "seconds", "reason"),
    [
        (40 + noise(1), {}, 20, "below the bias of 200 ADU.*includes_bias = false"),
        (BIAS_ADU + noise(3), {}, 5e-4, "a short one belongs in bias_map"),
        (BIAS_ADU + noise(1), {"EXPTIME": 5.0}, 20, "exposure of 5, but dark_exposure_s is 20"),
        (BIAS_ADU + noise(1), {"EXPTIME": 20000}, None, "write it in seconds"),
        (7e4 + noise(1), {}, 20, "a sum of frames"),
    ],
)
def test_an_impossible_dark_is_refused(tiny_with, saved, frame, cards, seconds, reason):
    with pytest.raises(BenchError, match=f"camera.dark_map: .*{reason}"):
        dark_bench(tiny_with, saved(frame, **cards), seconds)


def test_a_doubtful_dark_is_remarked_on(tiny_with, saved):
    raw = saved(BIAS_ADU + noise(2))
    assert "outweigh the read noise" in dark_bench(tiny_with, raw, 1).notes[0]
    assert "about the bias" in dark_bench(tiny_with, raw, unit="adu/s").notes[0]
    assert "if it is a raw frame" in dark_bench(tiny_with, raw, 20, includes_bias=False).notes[0]
    summed = saved(9 * (BIAS_ADU + 4) + noise(6), NCOMBINE=9)
    assert "if it is their sum" in dark_bench(tiny_with, summed, 20).notes[0]
    keys = {"bias_adu": None, "bias_map": saved(BIAS_ADU + noise(2), BUNIT="ADU", EXPTIME=30)}
    assert "holds dark current" in tiny_with(camera=keys).notes[0]


def test_a_stack_may_have_its_frames_last_and_an_exposure_for_each(tiny_with, tmp_path):
    stack = np.full((*SHAPE, 3), BIAS_ADU + 40)
    np.savez(tmp_path / "darks.npz", darks=stack, exptime=[20, 20.01, 19.99])
    assert dark_bench(tiny_with, "darks.npz").camera.dark_e_per_s == pytest.approx(40 * GAIN / 20)
    with pytest.raises(BenchError, match="exposure of 20, but dark_exposure_s is 5"):
        dark_bench(tiny_with, "darks.npz", 5)
    np.savez(tmp_path / "darks.npz", darks=stack, exptime=[1, 5, 20])
    with pytest.raises(BenchError, match="exposures from 1 to 20 s"):
        dark_bench(tiny_with, "darks.npz", 20)
    with pytest.raises(BenchError, match=r"is a folder.*one cube"):
        dark_bench(tiny_with, ".", 20)


@pytest.mark.parametrize(("level", "pedestal"), [(1e4, 0), (1e4, BIAS_ADU), (1e3, BIAS_ADU)])
def test_a_flat_through_a_field_stop_is_one_where_it_is_lit(tiny_with, saved, level, pedestal):
    flat = saved(level * (RADIUS_PX < 12) + pedestal + noise(3e-4 * level))
    bench = tiny_with(camera={"flat_map": flat})
    np.testing.assert_allclose(bench.camera.flat[RADIUS_PX < 12], 1, atol=0.002)
    assert np.array_equal(bench.camera.bad_pixels, RADIUS_PX >= 12)
    assert not bench.notes


def test_a_flat_that_hides_the_hole_or_holds_no_light_is_named(tiny_with, saved):
    assert "flat_map" in tiny_with(camera={"flat_map": saved(1e4 * (RADIUS_PX < 9))}).notes[0]
    with pytest.raises(BenchError, match=r"flat_map.*mostly noise"):
        tiny_with(camera={"flat_map": saved(noise(3))})
    with pytest.raises(BenchError, match=r"flat_map.*saturated at 4095"):
        tiny_with(camera={"flat_map": saved(np.minimum(4100 + noise(100), 4095))})


def disc(diameter_px, samples=128, centre=None):
    y, x = np.indices((samples, samples)) - (centre or (samples - 1) / 2)
    return np.clip(diameter_px / 2 - np.hypot(x, y) + 0.5, 0, 1)


@pytest.mark.parametrize(
    "cards",
    [{"CDELT1": DIAMETER_M / 64}, {"CDELT1": 4.2 / 64, "CUNIT1": "mm"}, {"PUPLSCAL": 1 / 64}],
)
def test_a_padded_pupil_takes_its_sampling_from_its_header(tiny_with, saved, cards):
    stop = {"lyot_stop": saved(disc(48), "stop.fits"), "lyot_stop_fraction": None}
    bench = tiny_with(pupil={"mask": saved(disc(64), **cards)}, coronagraph=stop)
    for mask in (bench.pupil, bench.coronagraph.lyot_stop):
        assert mask.sample_m == pytest.approx(DIAMETER_M / 64)
    assert not bench.notes


@pytest.mark.parametrize(
    ("values", "cards", "keys", "remark"),
    [
        (disc(116), {}, {}, "diameter_px"),
        (1 - disc(128), {}, {}, "1 must be clear"),
        (disc(150), {}, {}, "edge cuts the beam"),
        (disc(100, centre=55), {}, {"diameter_px": 100}, "centre_px"),
        (disc(128), {"CDELT1": 8 / 128}, {}, "does not fit pupil.diameter_m"),
        (disc(116), {"CDELT1": 1 / 116}, {"diameter_px": 128}, "116 samples across"),
    ],
)
def test_a_doubtful_pupil_is_remarked_on(tiny_with, saved, values, cards, keys, remark):
    (note,) = tiny_with(pupil={"mask": {"file": saved(values, **cards)} | keys}).notes
    assert remark in note


def test_a_stop_cropped_to_its_own_edge_is_remarked_on(tiny_with, saved):
    for diameter_px, remarks in ((128, 1), (100, 0)):
        stop = {"lyot_stop": saved(disc(diameter_px)), "lyot_stop_fraction": None}
        assert len(tiny_with(coronagraph=stop).notes) == remarks


def test_a_focal_mask_with_no_uniform_edge_is_remarked_on(tiny_with, saved):
    keys = {"kind": "mask", "mask_radius_lod": None, "focal_mask_px_per_lod": 8}
    quadrants = np.kron([[1.0, -1], [-1, 1]], np.ones((32, 32)))
    assert "not uniform" in tiny_with(coronagraph=keys | {"focal_mask": saved(quadrants)}).notes[0]
    assert not tiny_with(coronagraph=keys | {"focal_mask": saved(1 - disc(32))}).notes


def test_an_influence_function_of_an_unlikely_width_is_remarked_on(tiny_with, saved):
    file = saved(0.15 ** (RADIUS_PX / 8) ** 2)
    for samples, remarks in ((8, 0), (2, 1), (20, 1)):
        notes = tiny_with(mirror={"influence": {"file": file, "samples_per_pitch": samples}}).notes
        assert ["pitches wide" in note for note in notes] == [True] * remarks
