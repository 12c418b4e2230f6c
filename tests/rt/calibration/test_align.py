"""`align` against a simulated bench that is not as its file says."""

import numpy as np
import pytest

from bench_tables import second_band, second_mirror
from fpws_rt.bench.editing import edited_bench
from fpws_rt.bench.orientation import ORIENTATIONS
from fpws_rt.calibration.alignment import align
from fpws_rt.errors import MismatchError
from fpws_sim import SimulatedBench, Truth

PITCH_M = 400e-6


def conjugate(bench):
    """With every surface in a pupil, nothing can show a gain's sign, and none is sought."""
    return edited_bench(bench, {("surface", 1): {"distance_m": 0.0}})


def aligned(written, changes, truth=None, seed=0):
    """The result, once it is known to agree with the bench on the table."""
    true = edited_bench(written, changes)
    sim = SimulatedBench(true, truth or Truth(gain_error_rms=0.05), seed)
    result = align(written, sim.apply, sim.expose)
    found = result.bench
    np.testing.assert_allclose(found.camera.star_px, true.camera.star_px, atol=0.15)
    assert found.camera.px_per_lod == pytest.approx(true.camera.px_per_lod, rel=0.005)
    for ours, real in zip(found.mirrors, true.mirrors, strict=True):
        np.testing.assert_allclose(ours.axes, real.axes, atol=0.01)
        np.testing.assert_allclose(ours.shift_m, real.shift_m, atol=0.15 * PITCH_M)
        assert ours.gain == pytest.approx(real.gain, rel=0.05)
        assert not sim.mirrors[real.name].surface_m.any()
    for ours, real in zip(found.bands, true.bands, strict=True):
        assert ours.peak_e_per_s == pytest.approx(real.peak_e_per_s, rel=0.08)
    assert (result.frames, sim.refused_commands) == (sim.report()["frames"], 0)
    return result


@pytest.mark.parametrize("case", range(8), ids=map(str, ORIENTATIONS))
def test_each_orientation_is_found_with_the_star_the_scale_and_the_flux(tiny, case):
    flip, turns = ORIENTATIONS[case]
    mounting = {"flip": flip, "quarter_turns": turns, "rotation_deg": 1.5, "gain": 1.3 - case / 10}
    changes = {
        ("mirror", 0): mounting | {"shift_m": [0.3 * PITCH_M, -0.5 * PITCH_M]},
        ("camera", None): {"star_px": [16.5, 15.5], "px_per_lod": (2.375, 2.625)[case % 2]},
        ("band", 0): {"peak_e_per_s": 3e8},
    }
    result = aligned(conjugate(tiny), changes, seed=case)
    assert not result.sign_measured


def test_speckles_from_out_of_the_pupil_give_the_gains_sign(tiny):
    assert aligned(tiny, {("mirror", 0): {"gain": -1.0}}, Truth(surface_scale=1.5)).sign_measured


def test_two_mirrors_and_two_bands_are_measured_through_a_turned_window(tiny_with):
    camera = {"shape": [40, 44], "window": [3, 9, 32, 34], "flip": "x", "quarter_turns": 1}
    written = tiny_with(
        second_mirror() + second_band("660nm"), camera=camera | {"star_px": [19, 25]}
    )
    changes = {
        ("mirror", 0): {"quarter_turns": 2},
        ("mirror", 1): {"flip": "y", "gain": -0.8},
        ("camera", None): {"star_px": [19.5, 26]},
        ("band", 1): {"peak_e_per_s": 4e7},
    }
    assert aligned(written, changes, Truth(cosmic_rays_per_frame=1)).sign_measured


@pytest.mark.parametrize("truth", [Truth(flux_scale=0), Truth(clip_m=1e-12)], ids=["dark", "stiff"])
def test_with_no_spots_it_says_what_to_check(tiny, truth):
    sim = SimulatedBench(tiny, truth)
    with pytest.raises(MismatchError, match="the source is on, that the mirror moves"):
        align(tiny, sim.apply, sim.expose)
    assert not sim.mirrors["dm1"].levels.any()


@pytest.mark.parametrize("turns", [0, 2])
def test_a_vortex_tells_the_twins_apart(tiny_with, turns):
    written = tiny_with(coronagraph={"kind": "vortex", "charge": 6, "mask_radius_lod": None})
    mounting = {"quarter_turns": turns, "shift_m": [0.3 * PITCH_M, -0.2 * PITCH_M]}
    assert aligned(conjugate(written), {("mirror", 0): mounting}).sign_measured


def test_a_tilted_mirror_with_two_pitches_is_measured_in_a_wide_band(tiny_with):
    mirror = {"pitch_m": [390e-6, 440e-6], "incidence_deg": 30, "incidence_axis": "y"}
    written = conjugate(tiny_with(mirror=mirror, band={"bandwidth_m": 45e-9}))
    result = aligned(written, {("mirror", 0): {"quarter_turns": 1, "gain": 1.2}})
    assert not result.doubtful


@pytest.mark.parametrize(
    ("true", "message"),
    [
        ({("camera", None): {"saturation_adu": 4095}}, "read exactly 4095 ADU"),
        ({("band", 1): {"wavelength_m": 850e-9}}, r"band\[1\].wavelength_m"),
    ],
)
def test_frames_that_cannot_be_explained_give_no_keys(tiny_with, true, message):
    written = conjugate(tiny_with(second_band("660nm")))
    sim = SimulatedBench(edited_bench(written, true))
    with pytest.raises(MismatchError, match=message):
        align(written, sim.apply, sim.expose)


def test_late_frames_give_no_keys(tiny):
    sim = SimulatedBench(tiny)
    buffer = [sim.expose("635nm", 0.001)]

    def expose(band, seconds):
        buffer.append(sim.expose(band, seconds))
        return buffer.pop(0)

    with pytest.raises(MismatchError, match="stale_frames = 1"):
        align(tiny, sim.apply, expose)


def test_an_interruption_leaves_the_mirror_flat(tiny):
    sim = SimulatedBench(tiny)

    def expose(band, seconds):
        if sim.mirrors["dm1"].levels.any():
            raise KeyboardInterrupt
        return sim.expose(band, seconds)

    with pytest.raises(KeyboardInterrupt):
        align(tiny, sim.apply, expose)
    assert not sim.mirrors["dm1"].levels.any()
