"""Each gross fault of a simulated bench is named, and no bench that can be dug is refused."""

import re
from dataclasses import replace

import numpy as np
import pytest

from bench_tables import second_mirror
from fpws_rt import Block, Frame
from fpws_rt.acquisition import Station
from fpws_rt.acquisition.clipping import ceiling
from fpws_rt.diagnosis.first_block import diagnose
from fpws_rt.diagnosis.readout import white_variance
from fpws_rt.optics.model import Optics
from fpws_rt.records import Shot
from fpws_sim import PRESETS, SimulatedBench, Truth

pytestmark = pytest.mark.filterwarnings("error")


def said(written, true=None, truth=None, seed=0, seconds=0.01, late=0, still=(), spoil=None):
    """The diagnosis of an unprobed frame and four pairs, taken on the true bench."""
    sim = SimulatedBench(true or written, truth or Truth(gain_error_rms=0.1), seed)
    probes = 10e-9 * np.random.default_rng(seed).choice([-1, 1], (4, written.command_size))
    commands = [0 * probes[0], *(sign * probe for probe in probes for sign in (1, -1))]
    raws = []
    for command in [commands[0]] * late + commands:
        for mirror, surface in zip(written.mirrors, written.split(command), strict=True):
            if mirror.name not in still:
                sim.apply(mirror.name, surface)
        raws.append((spoil or np.asarray)(sim.expose("635nm", seconds)))
    frames = (
        Frame(command, 0, seconds, written.camera.calibrate(raw, seconds))
        for command, raw in zip(commands, raws, strict=False)
    )
    return diagnose(written, Block(commands[0], tuple(frames)), Optics(written))


@pytest.mark.parametrize(
    ("true", "message"),
    [
        ({"camera": {"bias_adu": 1000}}, r"read 10\d\d ADU, but camera.bias_adu is 200"),
        ({"camera": {"bias_adu": 50}}, r"read \d\d ADU, but camera.bias_adu is 200"),
        ({"camera": {"read_noise_e": 40}}, r"have (3[5-9]|4[0-5]).* e rms .*read_noise_e = 2 "),
        ({"camera": {"saturation_adu": 511}}, r"exactly 511 ADU, but camera.saturation_adu"),
        ({"band": {"peak_e_per_s": 1e7}}, r"band\[0\].peak_e_per_s = 1e\+08 gives, which makes it"),
    ],
    ids=str,
)
def test_a_wrong_figure_is_named_with_the_value_seen(tiny, tiny_with, true, message):
    seconds = 0.001 if "camera" in true and "saturation_adu" not in true["camera"] else 0.01
    fault = said(tiny, tiny_with(**true), seconds=seconds)
    assert re.search(message, fault), fault
    assert "fpws align" not in fault


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"truth": Truth(flux_scale=0)}, "there is no light in band '635nm'"),
        ({"truth": Truth(flux_scale=0, cosmic_rays_per_frame=3)}, "there is no light"),
        ({"truth": Truth(flux_scale=1e6), "seconds": 0.001}, "saturated"),
        ({"still": ["dm1"]}, "mirror 'dm1' does not move"),
        ({"still": ["dm1"], "truth": PRESETS["unruly"]}, "mirror 'dm1' does not move"),
        ({"spoil": lambda raw: 16 * raw.clip(0, 4095), "seconds": 0.001}, "steps of 16"),
        ({"late": 1}, "stale_frames = 1,"),
        ({"late": 2}, "stale_frames = 2,"),
        ({"late": 3}, "stale_frames = 3,"),
    ],
)
def test_a_fault_of_the_devices_does_not_blame_the_geometry(tiny, how, message):
    fault = said(tiny, **how)
    assert message in fault
    assert "fpws align" not in fault


def test_one_still_mirror_of_two_is_named(tiny_with):
    assert said(tiny_with(second_mirror()), still=["dm2"]).startswith("mirror 'dm2' does not move")


@pytest.mark.parametrize(
    ("true", "message"),
    [
        ({"mirror": {"quarter_turns": 1}}, "a quarter turn round"),
        ({"mirror": {"flip": "x"}}, "mirrored"),
        ({"mirror": {"gain": 0.3}}, "either the mirror's gain is 0.[23]"),
        ({"camera": {"star_px": [19, 16]}}, r"star_px = \[1[89], 16\], not \[16, 16\]"),
        ({"camera": {"px_per_lod": 3.3}}, r"px_per_lod = 3.[1-5], not 2.5"),
    ],
    ids=str,
)
def test_wrong_geometry_points_to_align(tiny, tiny_with, true, message):
    fault = said(tiny, tiny_with(**true))
    assert re.search(message, fault), fault
    assert "fpws align" in fault


def test_a_mirror_with_no_room_is_named(tiny):
    flat = np.zeros(tiny.command_size)
    frame = Frame(
        flat, 0, 0.01, tiny.camera.calibrate(SimulatedBench(tiny).expose("635nm", 0.01), 0.01)
    )
    assert "no room" in diagnose(tiny, Block(flat, (frame,) * 8), Optics(tiny))
    science = replace(frame, role="science")
    assert not diagnose(tiny, Block(flat, (science,)), Optics(tiny))


@pytest.mark.parametrize("seed", range(8))
def test_a_rough_and_misaligned_bench_passes(tiny, tiny_with, seed):
    rng = np.random.default_rng(seed)
    camera = {"star_px": [16.5, 15.6], "px_per_lod": 2.55, "read_noise_e": 4, "bias_adu": 205}
    true = tiny_with(camera=camera, band={"peak_e_per_s": (0.5e8, 2e8)[seed % 2]})
    truth = PRESETS["unruly"].but(surface_scale=3, flicker=0.05, incoherent=1e-4)
    hot = 300 * (rng.random(tiny.camera.shape) < 0.01)
    seconds = (0.001, 0.01, 0.1, 3.0)[seed // 2]  # from starved to mostly saturated
    assert not said(
        tiny, true, truth, seed, seconds, spoil=lambda raw: np.minimum(raw + hot, 65535)
    )


def test_frames_of_many_reads_have_the_noise_and_the_bias_of_each(tiny_with):
    written = tiny_with(band={"peak_e_per_s": 2e6})
    sim = SimulatedBench(tiny_with(band={"peak_e_per_s": 2e6}, camera={"bias_adu": 203}))
    station, flat = Station(written, sim.apply, sim.expose), np.zeros(144)
    probes = 10e-9 * np.random.default_rng(0).choice([-1, 1], (3, 144))
    frames = [station.take(Shot(s * p, 0, 0.05, frames=50)) for p in probes for s in (1, -1)]
    assert frames[0].reads == 50
    assert not diagnose(written, Block(flat, tuple(frames)), Optics(written))


def test_white_noise_is_measured_beneath_bright_speckles(tiny):
    speckles = 1e6 * abs(SimulatedBench(tiny).field()) ** 2
    images = speckles + np.random.default_rng(0).normal(0, 5, (20, *speckles.shape))
    assert speckles.std() > 50
    assert white_variance(images, np.ones(speckles.shape, bool)) == pytest.approx(25, rel=0.15)


def test_only_a_pile_of_equal_pixels_is_a_ceiling():
    rng = np.random.default_rng(0)
    assert ceiling(rng.poisson(4000, 5000).clip(0, 4095)) == 4095
    assert ceiling(rng.poisson(4000, 5000)) is None
    assert ceiling(np.rint(rng.normal(100, 0.3, 5000))) is None
