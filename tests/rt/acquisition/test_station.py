"""The one way to the devices: settling, stale frames, sums, screening and parking."""

import os
import signal
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fpws_rt import close_loop
from fpws_rt.acquisition import Station
from fpws_rt.acquisition.exposures import split_exposure
from fpws_rt.acquisition.parking import parking_failure
from fpws_rt.bench import load_bench
from fpws_rt.bench.camera import FrameError
from fpws_rt.records import Shot
from fpws_sim import SimulatedBench
from fpws_sim.examples import write_example

FLAT = np.zeros(144)


def nothing(*_):
    pass


def noise(bench, seed=0):
    random = np.random.default_rng(seed)
    return lambda *_: random.integers(300, 400, bench.camera.raw_shape, np.uint16)


@given(
    st.floats(1e-3, 1e3),
    st.integers(1, 50),
    st.sampled_from([{}, {"exposure_step_s": 1e-3}, {"exposure_choices_s": (1e-3, 0.3, 60.0)}]),
)
def test_a_shot_is_split_into_reads_that_the_camera_offers(tiny, wanted_s, frames, offers):
    camera = replace(tiny.camera, **offers)
    reads, read_s = split_exposure(camera, wanted_s, frames)
    if frames == 1 and wanted_s <= 60:
        assert (reads, read_s) == (1, wanted_s)
        return
    assert camera.allowed_exposure(read_s) == pytest.approx(read_s)
    assert wanted_s - read_s < reads * read_s <= wanted_s * (1 + 1e-8)
    assert reads >= frames or read_s == 1e-3


def test_a_sum_is_that_of_its_reads_less_any_pixel_that_saturated(tiny_with):
    bench, raws = tiny_with(camera={"exposure_range_s": [0.001, 2.0]}), []
    draw = noise(bench)

    def expose(band, seconds):
        raws.append(draw())
        raws[-1][3, len(raws)] = 65535
        return raws[-1], 0.9 * seconds

    frame = Station(bench, nothing, expose).take(Shot(FLAT, 0, 6.0))
    expected = sum((raw - 200.0) * 1.5 - 0.05 * 1.8 for raw in raws)
    expected[3, 1:4] = np.nan
    assert (frame.reads, frame.exposure_s) == (3, pytest.approx(5.4))
    np.testing.assert_allclose(frame.electrons, expected, rtol=1e-12)


def test_a_read_that_repeats_is_left_out_of_a_sum(tiny):
    draw = noise(tiny)
    first, second = draw(), draw()
    raws = iter([first, first, second])
    frame = Station(tiny, nothing, lambda *_: next(raws)).take(Shot(FLAT, 0, 3.0, frames=3))
    assert (frame.reads, frame.exposure_s) == (2, 2.0)


def test_stale_frames_are_dropped_only_after_the_mirror_and_the_camera_have_settled(tiny_with):
    camera = {"free_running": True, "stale_frames": 2, "settle_s": 0.25}
    bench, log = tiny_with(camera=camera, mirror={"settle_s": 0.5}), []
    draw = noise(bench)
    station = Station(
        bench, lambda *_: log.append("move"), lambda *_: log.append("frame") or draw(), log.append
    )
    for _ in range(2):
        station.take(Shot(FLAT, 0, 1.0))
    assert log == ["move", 0.5, 0.25, "frame", "frame", "frame", 0.25, "frame"]
    assert station.exposure_s == 4.0


@pytest.mark.parametrize("factor", [1e3, 1e6, 1e-3, 1e-6, 1 / 60, np.nan, -1])
def test_an_exposure_reported_in_another_unit_is_refused(tiny, factor):
    draw = noise(tiny)
    station = Station(tiny, nothing, lambda _, seconds: (draw(), seconds * factor))
    with pytest.raises(FrameError, match="must be in seconds"):
        station.measure(Shot(FLAT, 0, 0.01))


def test_a_dig_keeps_its_budget_on_a_late_camera_with_a_longer_shortest_exposure(tiny_with):
    bench = tiny_with(camera={"free_running": True}, band={"peak_e_per_s": 3e7})
    sim, buffer = SimulatedBench(bench), [(np.zeros((32, 32)), 1.0)]

    def expose(band, seconds):
        buffer.append((sim.expose(band, max(seconds, 0.02)), max(seconds, 0.02)))
        return buffer.pop(0)

    close_loop(bench, sim.apply, expose, 6.0, "pairwise")
    assert sim.contrast() < sim.raw_contrast / 100
    assert 5 < sim.report()["exposure_s"] < 6.05


def test_a_frozen_camera_is_told_from_a_model_with_no_noise(tiny):
    still = noise(tiny)()
    station = Station(tiny, nothing, lambda *_: still)
    assert sum(station.take(Shot(FLAT, 0, 1.0)) is not None for _ in range(10)) == 1
    assert station.measure(Shot(FLAT, 0, 1.0)).exposure_s == 1.0
    with pytest.raises(FrameError, match="repeats"):
        for number in range(1, 6):
            assert station.take(Shot(FLAT + number * 1e-9, 0, 1.0)) is None


def send(number):
    os.kill(os.getpid(), number)


def throw(error):
    raise error


@pytest.mark.parametrize(
    ("ending", "raised"),
    [
        (lambda: throw(OSError("unplugged")), OSError),
        (lambda: throw(MemoryError()), MemoryError),
        (lambda: throw(SystemExit()), SystemExit),
        (lambda: send(signal.SIGINT), KeyboardInterrupt),
        (lambda: send(signal.SIGTERM), SystemExit),
        (lambda: send(signal.SIGHUP), SystemExit),
    ],
)
def test_the_probe_comes_off_however_a_dig_ends_and_whatever_signal_follows(tiny, ending, raised):
    sim, ended = SimulatedBench(tiny), []
    usual = {signal.SIGINT: signal.default_int_handler}
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    before = {n: signal.signal(n, usual.get(n, signal.SIG_DFL)) for n in numbers}

    def apply(name, levels):
        for number in numbers * len(ended):
            send(number)
        sim.apply(name, levels)

    def expose(band, seconds):
        if sim.mirrors["dm1"].levels.any():
            ended.append(True)
            ending()
        return sim.expose(band, seconds)

    try:
        with pytest.raises(raised) as caught:
            close_loop(tiny, apply, expose, 1.0, "pairwise")
        assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    assert not sim.mirrors["dm1"].levels.any() and not parking_failure(caught.value)


def test_an_operator_who_insists_can_give_up_a_parking_that_hangs(tiny):
    presses, before = [], signal.signal(signal.SIGINT, signal.default_int_handler)

    def hang(*_):
        for _ in range(10):
            presses.append(send(signal.SIGINT))

    try:
        station = Station(tiny, hang, nothing)
        with pytest.raises(KeyboardInterrupt) as caught, station.parked_at(lambda: FLAT):
            pass
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(presses) == 2 and parking_failure(caught.value)


def test_a_mirror_that_cannot_be_parked_is_reported_and_the_other_is_parked(tmp_path, caplog):
    bench, levels = load_bench(write_example("broadband", tmp_path)), {}
    flat, (first, second) = np.zeros(bench.command_size), bench.mirrors

    def apply(name, array):
        if name == first.name and name in levels:
            raise OSError("the amplifier has tripped")
        levels[name] = array

    station = Station(bench, apply, nothing)
    with pytest.raises(ZeroDivisionError) as caught, station.parked_at(lambda: flat):
        station.move(flat + 5e-9)
        raise ZeroDivisionError
    assert "tripped" in parking_failure(caught.value) and "safe state" in caplog.text
    assert np.array_equal(levels[second.name], second.limits.to_device(np.zeros(second.actuators)))


def test_clipping_that_begins_with_longer_exposures_is_told_once(tiny, tiny_with, caplog):
    for written, warnings in ((tiny_with(camera={"saturation_adu": 4095}), 0), (tiny, 1)):
        sim = SimulatedBench(tiny_with(camera={"saturation_adu": 4095}))
        station = Station(written, sim.apply, sim.expose)
        assert station.take(Shot(np.zeros(144), 0, 0.001)) and not caplog.records
        assert all(station.take(Shot(np.zeros(144), 0, 0.2)) for _ in range(3))
        assert caplog.text.count("Write saturation_adu = 4095") == warnings
