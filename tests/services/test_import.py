"""`fpws import`: other tools' files, and the blocks that are found in their commands."""

from itertools import pairwise

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

from bench_tables import second_band, second_mirror
from fpws_services import open_recording
from fpws_services.analysis.importing.grouping import MOST_FRAMES, group_frames
from fpws_services.storage import load_results
from fpws_services.views.report import drawing
from fpws_sim import SimulatedBench
from recorded_run import fpws

WAVELENGTH_M, COUNT = 635e-9, 12
# Each entry is a probe's number from 1, with its sign; 0 is no probe.
ORDERS = {
    "pairs": [1, -1, 2, -2],
    "unprobed first": [0, 1, -1, 2, -2, 3, -3],
    "unprobed last": [1, -1, 2, -2, 0],
    "plus first": [0, 1, 2, 3, -1, -2, -3],
    "one pair": [1, 0, -1],
    "unprobed between": [0, 1, -1, 0, 2, -2],
}


def dig(order, seed, step_m, rounds=4):
    """The centres, and the commands of a tool that probes each in this order."""
    rng = np.random.default_rng(seed)
    centres = rng.normal(0, 2e-8, 50) + np.cumsum(rng.normal(0, step_m, (rounds, 50)), axis=0)
    probes = rng.normal(0, 3e-9, (4, 50))
    return centres, np.array([c + np.sign(n) * probes[abs(n)] for c in centres for n in order])


def grouped(commands, bands=None):
    bands = np.zeros(len(commands), int) if bands is None else bands
    return list(group_frames(np.asarray(commands, float), bands, WAVELENGTH_M))


@given(
    order=st.sampled_from(list(ORDERS.values())),
    seed=st.integers(0, 99),
    step_m=st.sampled_from([2e-11, 1e-9, 3e-8]),
    repeats=st.integers(1, 3),
)
def test_each_centre_is_found_with_its_probes(order, seed, step_m, repeats):
    centres, commands = dig(order, seed, step_m)
    groups = grouped(np.repeat(commands.astype(np.float32), repeats, axis=0))
    np.testing.assert_allclose([group.centre for group in groups], centres, atol=1e-13)
    unprobed = np.repeat(np.array(order) == 0, repeats)
    for group, frames in zip(groups, np.arange(4 * len(unprobed)).reshape(4, -1), strict=True):
        assert group.frames.tolist() == frames.tolist()
        assert group.science.tolist() == frames[unprobed].tolist()


@pytest.mark.parametrize("order", ["pairs", "unprobed first", "plus first"])
def test_probes_that_a_dac_rounded_are_still_pairs(order):
    centres, commands = dig(ORDERS[order], 0, 1e-10)
    groups = grouped(np.round(commands / 2e-10) * 2e-10)
    assert [len(group.frames) for group in groups] == [len(ORDERS[order])] * 4
    np.testing.assert_allclose([group.centre for group in groups], centres, atol=1.1e-10)


def test_a_round_of_probes_in_each_band_is_one_block():
    order = ORDERS["unprobed first"]
    groups = grouped(dig(order * 3, 0, 1e-9)[1], np.tile(np.repeat(range(3), len(order)), 4))
    assert [(len(group.frames), len(group.science)) for group in groups] == [(21, 3)] * 4


def test_commands_with_no_pairs():
    centres, commands = dig([1, 0, 2, 3], 0, 5e-8)
    np.testing.assert_array_equal([group.centre for group in grouped(commands)], centres)
    unrelated = np.random.default_rng(0).normal(0, 5e-8, (5, 50))
    assert [group.science.tolist() for group in grouped(unrelated)] == [[n] for n in range(5)]


@given(st.lists(st.tuples(st.integers(-2, 2), st.integers(-1, 1), st.integers(1, 40)), min_size=1))
def test_every_frame_is_in_one_block(runs):
    commands = np.repeat([run[:2] for run in runs], [run[2] for run in runs], axis=0) * 1e-8
    groups = grouped(commands)
    assert sorted(np.concatenate([group.frames for group in groups])) == list(range(len(commands)))
    for group in groups:
        assert 0 < len(group.frames) <= MOST_FRAMES
        assert (commands[group.science] == group.centre).all()
    assert all(a.frames[0] < b.frames[0] for a, b in pairwise(groups))


@pytest.fixture
def night(tmp_path, monkeypatch):
    """Frames and commands, in a folder where `frames.fits` and `commands.fits` hold them."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    frames = rng.integers(200, 50000, (COUNT, 32, 32)).astype(np.uint16)
    commands = rng.normal(0, 2e-8, (COUNT, 12, 12))
    save("frames.fits", frames, EXPTIME=0.5)
    save("commands.fits", commands, BUNIT="m")
    return frames, commands


def save(name, values, **header):
    image = fits.PrimaryHDU(values.copy())
    image.header.update(header)
    image.writeto(name, overwrite=True)


def imported(bench, *arguments):
    assert fpws("import", bench, *arguments, "--run-dir", "run") == 0
    with open_recording("run") as recording:
        return recording.arrays()


def test_cubes_are_imported_and_left_as_they_were(tiny_file, night, tmp_path):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    arrays = imported(tiny_file, "frames.fits", "commands.fits")
    np.testing.assert_array_equal(arrays.raw, night[0])
    np.testing.assert_array_equal(arrays.command, night[1].reshape(COUNT, -1))
    assert (arrays.exposure_s == 0.5).all()
    assert before == {path: path.read_bytes() for path in before}


def test_folders_with_headers_as_catkit2_writes_them(tiny_with, night, tmp_path):
    (tmp_path / "night").mkdir()
    for number, (frame, command) in enumerate(zip(*night, strict=True)):
        header = {"EXPTIME": (number + 1, "[ms] exposure"), "FILTER": ["635NM", "red"][number % 2]}
        save(f"night/img{number}.fits.gz", frame, **header)
        maps, listed = command[None] * 1e9, command.ravel()
        parts = [fits.ImageHDU(maps, name="DM_MAP"), fits.ImageHDU(listed, name="COMMAND")]
        fits.HDUList([fits.PrimaryHDU(), *parts]).writeto(f"dm{number}.fits")
    for stray in "._img0.fits", "log.txt":
        (tmp_path / "night" / stray).write_text("not a frame")
    arrays = imported(tiny_with(second_band()).path, "night", "dm*.fits", "--unit", "nm wavefront")
    np.testing.assert_array_equal(arrays.raw, night[0])
    np.testing.assert_allclose(arrays.command, night[1].reshape(COUNT, -1) / 2)
    np.testing.assert_allclose(arrays.exposure_s, np.arange(1, COUNT + 1) / 1000)
    assert arrays.band.tolist() == [0, 1] * 6


@pytest.mark.parametrize(
    ("title", "row", "encoding"),
    [
        ("exposure_s,band", "{}.5,red", "utf-8"),
        ("sep=;\r\nExposure_s;Filter;Note", "{},5;red;;\r", "utf-8-sig"),
        ("exptime\tband", "{}.5\t red", "utf-16"),
        ("# a night's log\n# exposure_s band", "  {}.5   red", "utf-8"),
        (None, None, None),
    ],
)
def test_a_table_as_people_save_it(tiny_with, night, tmp_path, title, row, encoding):
    seconds, path = np.arange(COUNT) + 0.5, tmp_path / ("log.csv" if title else "log.fits")
    if title:
        path.write_text("\n".join([title, *map(row.format, range(COUNT)), "", ""]), encoding)
    else:
        Table({"EXPTIME": seconds * 1e3, "BAND": ["red"] * COUNT}, units={"EXPTIME": "ms"}).write(
            path
        )
    arrays = imported(
        tiny_with(second_band()).path, "frames.fits", "commands.fits", "--table", path
    )
    np.testing.assert_allclose(arrays.exposure_s, seconds)
    assert (arrays.band == 1).all()


def test_a_table_may_name_files_in_any_order(tiny_file, night, tmp_path):
    for name, half in zip("ab", np.split(night[0], 2), strict=True):
        np.save(f"{name}.npy", half)
    (tmp_path / "log.csv").write_text("file,exposure_s\nC:\\data\\b.npy,2\na.npy,1\n")
    arrays = imported(tiny_file, "*.npy", "commands.fits", "--table", "log.csv")
    assert arrays.exposure_s.tolist() == [1] * 6 + [2] * 6


def test_two_mirrors_with_flats_masks_and_volts(tiny_with, night):
    present = np.ones((10, 10), bool)
    present[0, 0] = False
    np.save("mask.npy", present)
    np.save("flat.npy", np.full((12, 12), 50.0))
    second = second_mirror(actuators=[10, 10], pitch_m=5e-4, actuator_mask="mask.npy")
    volts = {
        "gain_m_per_v": 4e-9,
        "voltage_range_v": [0, 100],
        "flat_map": {"file": "flat.npy", "unit": "V"},
    }
    bench = tiny_with(second, mirror=volts)
    surfaces = night[1][:, :10, :10] * present
    save("dm1.fits", 50 + night[1] / 4e-9, BUNIT="volts")
    save("dm2.fits", surfaces[:, present] * 1e6, BUNIT="micron")
    arrays = imported(bench.path, "frames.fits", "dm1.fits", "dm2.fits", "--with-flat")
    expected = np.hstack([night[1].reshape(COUNT, -1), surfaces.reshape(COUNT, -1)])
    np.testing.assert_allclose(arrays.command, expected, atol=1e-18)


@pytest.mark.parametrize("flags", [(), ("--with-flat",)])
def test_volts_follow_the_mirrors_measured_curve(tiny_with, night, flags):
    volts = np.linspace(0, 100, 21)
    np.savetxt("curve.txt", np.c_[volts, 0.1 * volts**2], header="drive [V]  height [nm]")
    bench = tiny_with(
        mirror={"voltage_range_v": [0, 100], "bias_v": 70, "voltage_curve": "curve.txt"}
    )
    save("volts.fits", np.sqrt(70**2 + night[1] / 0.1e-9) - (0 if flags else 70), BUNIT="V")
    arrays = imported(bench.path, "frames.fits", "volts.fits", *flags)
    np.testing.assert_allclose(arrays.command, night[1].reshape(COUNT, -1), atol=2e-11)


def cut_short(name):
    with open(name, "r+b") as file:  # noqa: PTH123
        file.truncate(2880 * 3)


@pytest.mark.parametrize(
    ("spoil", "flags", "cause"),
    [
        (
            lambda f, c: save("frames.fits", f[1:], EXPTIME=1),
            [],
            "11 frames, but commands.fits holds 12",
        ),
        (
            lambda f, c: save("frames.fits", f[:, 1:]),
            [],
            "[12, 31, 32], but camera.shape is [32, 32]",
        ),
        (
            lambda f, c: save("commands.fits", c[:, 1:]),
            [],
            "a command for dm1 is [12, 12] or [144]",
        ),
        (lambda f, c: save("commands.fits", c), [], "commands.fits states no unit"),
        (lambda f, c: None, ["--unit=nm"], "the header of commands.fits says 'm'"),
        (lambda f, c: save("commands.fits", c * 1e9), ["--unit=m"], "far past its limit"),
        (lambda f, c: save("commands.fits", c), ["--unit=nm"], "is the unit right?"),
        (lambda f, c: save("commands.fits", c * np.nan), [], "command 0, from 0, is not finite"),
        (lambda f, c: save("frames.fits", f), [], "frame 0 (frames.fits) has no EXPTIME"),
        (lambda f, c: save("frames.fits", f, EXPTIME=5e5), [], "is that in seconds?"),
        (lambda f, c: save("frames.fits", f, BUNIT="e/s"), [], "must be the camera's counts"),
        (lambda f, c: None, ["--exposure=0"], "not a positive number"),
        (lambda f, c: None, ["--band=blue"], "in band 'blue', but the bench file has 635nm"),
        (lambda f, c: None, ["--table=commands.fits"], "names a column exposure_s or band"),
        (lambda f, c: cut_short("frames.fits"), [], "cannot read frames.fits: it is damaged"),
        (lambda f, c: save("frames.fits", f * np.nan, EXPTIME=1), [], "in every frame the hole"),
    ],
)
def test_a_fault_is_named_and_leaves_nothing(
    tiny_file, night, tmp_path, capsys, spoil, flags, cause
):
    spoil(*night)
    assert fpws("import", tiny_file, "frames.fits", "commands.fits", *flags, "--run-dir=run") == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


def test_a_folder_that_has_files_is_not_used(tiny_file, night, tmp_path):
    assert fpws("import", tiny_file, "frames.fits", "commands.fits", "--run-dir=.") == 6
    assert sorted(path.name for path in tmp_path.iterdir()) == ["commands.fits", "frames.fits"]


def test_every_analysis_works_on_imported_frames(tiny, night, tmp_path, monkeypatch):
    monkeypatch.setattr(drawing, "png", lambda figure: b"")  # most of a report's time
    sim, rng = SimulatedBench(tiny), np.random.default_rng(0)
    probes = rng.normal(0, 8e-9, (4, 12, 12))
    commands = np.array([sign * probe for probe in probes for sign in (1, -1)] + [0 * probes[0]])
    frames = []
    for command in commands:
        sim.apply("dm1", command)
        frames.append(sim.expose("635nm", 0.1))
    save("frames.fits", np.array(frames), EXPTIME=0.1)
    save("commands.fits", commands, BUNIT="m")
    first = imported(tiny.path, "frames.fits", "commands.fits")
    assert first.science.tolist() == [False] * 8 + [True]
    for command in (
        "report run",
        "replay run --estimator pairwise --output replayed",
        "fit run --workers 0 --iterations 1",
        "report run --estimate run/fit",
        "export run --estimate replayed",
    ):
        assert fpws(*command.split()) == 0
    with open_recording("run") as recording:
        estimate = load_results(recording.folder, tmp_path / "replayed")[0]
        assert recording.progress()[0].measured == pytest.approx(sim.contrast(), rel=0.3)
    assert estimate.belief.contrast == pytest.approx(sim.contrast(), rel=0.3)
    (tmp_path / "run").rename("first")
    again = imported(tiny.path, "first/export/raw_frames.fits", "first/export/commands.fits")
    for name in "raw", "command", "exposure_s", "band", "science":
        np.testing.assert_array_equal(getattr(again, name), getattr(first, name))


def test_frames_are_screened_as_a_runs_are(tiny, night, capsys):
    frames = night[0].clip(0, 4095)
    frames[3][tiny.hole] = [300] * 2 + [65535] * (tiny.hole.sum() - 2)
    save("frames.fits", frames, EXPTIME=0.5)
    imported(tiny.path, "frames.fits", "commands.fits")
    said = capsys.readouterr().out
    assert said.count("Write saturation_adu = 4095") == 1 and "Unusable: 1." in said
    with open_recording("run") as recording:
        rejected = {
            frame.sequence: frame.rejected for frame in recording.frames() if frame.rejected
        }
    assert rejected == {3: "the hole is saturated"}


def test_exposures_may_be_listed_beside_the_frames_or_typed_with_a_unit(tiny_file, night, tmp_path):
    seconds = np.arange(1, COUNT + 1) / 10
    np.savez("frames.npz", frames=night[0], exptime=seconds)
    np.testing.assert_allclose(
        imported(tiny_file, "frames.npz", "commands.fits").exposure_s, seconds
    )
    (tmp_path / "run").rename("first")
    (tmp_path / "log.csv").write_text("exposure,band\n" + "250 ms,635nm\n" * COUNT)
    assert (
        imported(tiny_file, "frames.npz", "commands.fits", "--table=log.csv").exposure_s == 0.25
    ).all()
