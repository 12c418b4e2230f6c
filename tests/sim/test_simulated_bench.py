"""The simulator in this process: its noise, its mirrors, its sky and its drift."""

import numpy as np
import pytest

from fpws_rt.bench import BenchError, load_bench
from fpws_sim import PRESETS, Disc, SimulatedBench, Truth
from fpws_sim.examples import EXAMPLES, write_example
from fpws_sim.truth import load_truth

BAND = "635nm"


def frames(sim, count, seconds):
    camera = sim.bench.camera
    return np.array([camera.calibrate(sim.expose(BAND, seconds), seconds) for _ in range(count)])


def peak_m(sim, height, actuator=(5, 6)):
    command = np.zeros((12, 12))
    command[actuator] = height
    sim.apply("dm1", command)
    return sim.mirrors["dm1"].surface_m.max()


@pytest.mark.parametrize("seconds", [0.001, 0.2])
def test_the_noise_is_shot_noise_and_read_noise(tiny_with, seconds):
    sim = SimulatedBench(tiny_with(camera={"dark_e_per_s": 500}))
    light = abs(sim.field()) ** 2 * 1e8 * seconds
    scores = (frames(sim, 200, seconds) - light) / np.sqrt(light + 500 * seconds + 4 + 1.5**2 / 12)
    assert abs(scores.mean()) < 0.01
    for pixels in (light < np.quantile(light, 0.2), light > np.quantile(light, 0.8)):
        assert scores[:, pixels].var() == pytest.approx(1, abs=0.03)
    assert abs(np.mean(scores[1:] * scores[:-1])) < 0.01


def test_bright_pixels_saturate(tiny_with):
    sim = SimulatedBench(tiny_with(camera={"saturation_adu": 4095}))
    raw, counts = sim.expose(BAND, 1), 200 + abs(sim.field()) ** 2 * 1e8 / 1.5
    assert set(raw[counts > 4500]) == {4095}
    assert raw[counts < 3700].max() < 4095


def test_flicker_and_cosmic_rays_come_at_their_rates(tiny):
    totals = frames(SimulatedBench(tiny, Truth(flicker=0.02)), 300, 0.1).sum(axis=(1, 2))
    assert totals.std() / totals.mean() == pytest.approx(0.02, rel=0.15)
    dark = SimulatedBench(tiny, Truth(flux_scale=0, cosmic_rays_per_frame=3))
    assert (frames(dark, 300, 0.1) > 100).sum() == pytest.approx(900, rel=0.12)


def test_a_seed_fixes_the_bench_and_its_noise(tiny):
    first, again, other = (SimulatedBench(tiny, seed=s).expose(BAND, 0.1) for s in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert np.corrcoef(first.ravel(), other.ravel())[0, 1] < 0.9


def test_the_mirror_clips_and_takes_dac_steps(tiny, tiny_with):
    unit = peak_m(SimulatedBench(tiny), 1e-9)
    hidden = SimulatedBench(tiny, Truth(clip_m=50e-9, dac_step_m=2e-9))
    stated = SimulatedBench(tiny_with(mirror={"dac_step_m": 2e-9}))
    for sim, last in ((hidden, 50), (stated, 300)):
        reached = [peak_m(sim, nm * 1e-9) / unit for nm in (0.9, 1.1, 6.9, 300)]
        assert reached == pytest.approx([0, 2, 6, last])


def test_gain_errors_and_stuck_actuators_are_as_reported(tiny):
    sim = SimulatedBench(tiny, Truth(gain_error_rms=0.1, stuck_actuators=2))
    mirror, drawn = sim.mirrors["dm1"], SimulatedBench(tiny)
    assert [peak_m(sim, 1e-8, cell) for cell in mirror.stuck] == [0, 0]
    assert mirror.gains[mirror.gains != 0].std() == pytest.approx(0.1, rel=0.2)
    ratio = peak_m(sim, 1e-8, (1, 6)) / peak_m(drawn, 1e-8, (1, 6))
    assert ratio == pytest.approx(mirror.gains[1, 6])


def test_a_hidden_shift_and_rotation_mean_what_the_bench_files_keys_do(tiny, tiny_with):
    hidden = SimulatedBench(tiny, Truth(shift_pitches=(0.25, -0.5), rotation_deg=3))
    stated = SimulatedBench(tiny_with(mirror={"shift_m": [1e-4, -2e-4], "rotation_deg": 3}))
    for sim in (hidden, stated):
        peak_m(sim, 1e-8, (2, 8))
    np.testing.assert_allclose(hidden.field(), stated.field(), atol=1e-9)


REFUSALS = {
    "leaves the range": {(0, 0): 100.1},
    "more than 50": {(3, 3): 20, (3, 4): 71},
    "more than 55": {(3, 3): 20, (4, 2): 76},
    "dead actuator": {(7, 7): 51},
    "tied group": {(9, 1): 51},
    "exceeds the stroke": {(3, 3): 91},
    "not finite": {(3, 3): np.nan},
}


@pytest.mark.parametrize("reason", REFUSALS)
def test_a_command_past_a_limit_is_refused_and_counted(tiny_with, reason):
    keys = {"voltage_range_v": [0, 100], "gain_m_per_v": 4e-9, "stroke_m": 160e-9}
    keys |= {"neighbour_limit_v": 50, "diagonal_limit_v": 55}
    sim = SimulatedBench(tiny_with(mirror=keys | {"dead": [[7, 7]], "tied": [[[9, 1], [9, 2]]]}))
    volts = np.full((12, 12), 50.0)
    for cell, value in REFUSALS[reason].items():
        volts[cell] = value
    with pytest.raises(ValueError, match=reason):
        sim.apply("dm1", volts)
    assert sim.report()["refused_commands"] == 1
    assert set(sim.mirrors["dm1"].levels.flat) == {50}


def test_a_planet_is_where_it_was_put_and_adds_no_starlight(tiny):
    planet = {"x_lod": 3.6, "y_lod": -1.2, "flux_ratio": 1e-3}
    sim, empty = SimulatedBench(tiny, Truth(planets=[planet])), SimulatedBench(tiny)
    added = (frames(sim, 20, 0.1) - frames(empty, 20, 0.1)).mean(axis=0) / 1e7
    assert np.unravel_index(added.argmax(), added.shape) == (13, 25)
    assert added.max() == pytest.approx(1e-3, rel=0.15)
    assert sim.report()["held_contrast"] == empty.raw_contrast


def test_a_disc_has_its_shape_and_its_flux(tiny):
    def light(**keys):
        return SimulatedBench(tiny, PRESETS["perfect"].but(**keys)).incoherent()

    ring = light(disc=Disc(radius_lod=4, flux_ratio=1e-6))
    point = light(planets=[{"x_lod": 2.4, "y_lod": 3.2, "flux_ratio": 1e-6}])
    assert ring.sum() == pytest.approx(point.sum(), rel=0.03)
    assert ring[16, 16:].argmax() == ring[16:, 16].argmax() == 10
    tilted = light(disc=Disc(radius_lod=5.2, flux_ratio=1e-6, inclination_deg=52, angle_deg=90))
    assert (tilted[16:, 16].argmax(), tilted[16, 16:].argmax()) == (13, 8)


def test_drift_is_a_random_walk_in_exposure_time(tiny):
    sim = SimulatedBench(tiny, Truth(drift_m_per_sqrt_s=1e-11))

    def change(exposures):
        field, path = sim.field(), sim.optics.source_path_m
        for seconds in exposures:
            sim.expose(BAND, seconds)
        moved_m = (sim.optics.source_path_m - path)[sim.optics.lit]
        return moved_m.var(), np.mean(abs(sim.field() - field)[tiny.hole] ** 2)

    short, long = (np.mean([change(e) for _ in range(25)], axis=0) for e in ([1], [1, 2, 6]))
    assert [short[0] / 1e-22, long[0] / 1e-22] == pytest.approx([1, 9], rel=0.15)
    assert long[1] / short[1] == pytest.approx(9, rel=0.35)


def test_the_held_contrast_is_of_the_second_half_by_exposure(tiny):
    sim, levels = SimulatedBench(tiny), {}
    for height, seconds in [(9e-8, 10), (0, 7), (3e-8, 2), (6e-8, 0.5), (6e-8, 0.5)]:
        peak_m(sim, height)
        sim.expose(BAND, seconds)
        levels[height] = sim.contrast()
    assert sorted(levels, key=levels.get) == sorted(levels)
    report = sim.report()
    assert (report["held_contrast"], report["exposure_s"]) == (levels[3e-8], 20)


@pytest.mark.parametrize("name", EXAMPLES)
def test_each_example_starts_with_a_testbeds_raw_contrast(tmp_path, name):
    bench = load_bench(write_example(name, tmp_path))
    assert 1e-5 < SimulatedBench(bench).raw_contrast < 1e-3
    assert not bench.notes


def test_a_truth_is_a_preset_or_a_file(tmp_path):
    assert load_truth("Rough") == PRESETS["rough"]
    (tmp_path / "truth.toml").write_text("flicker = 0.1\n[disc]\nradius_lod = 4\nflux_ratio = 1e-6")
    expected = Truth(flicker=0.1, disc=Disc(radius_lod=4, flux_ratio=1e-6))
    assert load_truth(str(tmp_path / "truth.toml")) == expected
    with pytest.raises(BenchError, match="the presets are perfect, nominal"):
        load_truth("ruogh")
