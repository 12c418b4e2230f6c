"""`fpws init`, `check`, `calibrate`, `align`, `adjust` and `sim`."""

import io
import json
import os
import pty
import re
import select
import signal
import subprocess
import sys
import tomllib

import numpy as np
import pytest

from fpws_rt import Findings, close_loop, make_estimator
from fpws_rt.bench import load_bench
from fpws_rt.bench.editing import edited_bench, edited_text
from fpws_rt.records import Adjustment
from fpws_services.cli import main
from fpws_services.cli.asking import confirm
from fpws_services.storage import RunFolder
from fpws_sim import PRESETS, SimulatedBench, Truth
from fpws_sim.server import DeviceServer, pointed_at

BAD_BENCH, DEVICE_FAULT = 3, 4


@pytest.fixture
def fpws(capsys, monkeypatch, tmp_path):
    """Runs a command in `tmp_path`. Any error but an exit fails the test, as a traceback would."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        with pytest.raises(SystemExit) as ending:
            main(list(map(str, arguments)))
        output = capsys.readouterr()
        assert (ending.value.code or 0) == code, output
        return output.out + (output.err if code else "")

    return run


@pytest.fixture
def server(tiny, tmp_path):
    """A simulator that `bench.toml` names."""
    with DeviceServer(SimulatedBench(tiny)) as server:
        (tmp_path / "bench.toml").write_text(pointed_at(tiny, server.endpoint, tmp_path))
        yield server


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_init_writes_a_valid_file_and_overwrites_nothing(fpws, tmp_path):
    fpws("init")
    assert "bench.toml is valid" in fpws("check", "bench.toml")
    (tmp_path / "bench.toml").write_text("mine")
    for arguments in ([], ["--example", "demo"]):
        assert "already there" in fpws("init", *arguments, code=1)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"bench.toml": "mine"}


def test_init_writes_examples_side_by_side(fpws):
    for name in ("demo", "Broadband"):
        fpws("init", f"my benches/{name}.toml", "--example", name)
    assert len(load_bench("my benches/Broadband.toml").bands) == 3
    assert "there are tiny, demo" in fpws("init", "--example", "hubble", code=1)


def test_check_names_merged_surfaces_and_the_memory(fpws, tiny_file, tiny_with):
    def memory(text):
        return float(re.search(r"^memory +auto ([\d.]+) GiB, eae .*egf .*pairwise", text, re.M)[1])

    plain = fpws("check", tiny_file)
    assert "merged" not in plain
    fold = '[[surface]]\nname = "fold"\nplace = "before_mask"\ndistance_m = 0.2'
    assert "relay and fold are conjugate" in fpws("check", tiny_with(fold).path)
    fpws("init", "--example", "roman")
    assert memory(fpws("check", "bench.toml")) > memory(plain) > 0


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"pitch_m": 400}, "mirror[0].pitch_m"),
        ({"influence": "absent.fits"}, "absent.fits: no such file"),
        ({"server_key": "absent.key"}, "mirror[0].server_key"),
        ({"driver": "absent.py:Mirror"}, "mirror[0].driver"),
    ],
)
def test_check_names_a_fault(fpws, tiny, tmp_path, keys, named):
    (tmp_path / "b.toml").write_text(edited_text(tiny, {("mirror", 0): keys}, tmp_path))
    assert named in fpws("check", "b.toml", code=BAD_BENCH)


def test_a_question_shows_on_the_terminal_when_the_output_goes_to_a_file(monkeypatch, capsys):
    screen, terminal = pty.openpty()
    with os.fdopen(terminal) as stdin, os.fdopen(screen, "r+b", 0) as operator:
        monkeypatch.setattr(sys, "stdin", stdin)
        operator.write(b"y\n")
        assert confirm("Move?")
        shown = b""
        while b"Move?" not in shown and select.select([operator], [], [], 30)[0]:
            shown += operator.read(1000)
    assert b"Move?" in shown and not capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "stdin", "frames", "commands"),
    [
        ([], Terminal("y\n"), 0, 0),
        (["--devices"], io.StringIO("y\n"), 2, 0),
        (["--devices"], Terminal("\n"), 2, 0),
        (["--devices"], Terminal("y\n"), 2, 1),
        (["--devices", "--yes"], io.StringIO(), 2, 1),
    ],
)
def test_check_moves_a_mirror_only_with_consent(
    fpws, server, monkeypatch, flags, stdin, frames, commands
):
    monkeypatch.setattr(sys, "stdin", stdin)
    assert "FAILED" not in fpws("check", "bench.toml", *flags)
    assert (server.devices.frames_asked, server.devices.commands_asked) == (frames, commands)


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("frozen", "is the camera frozen"),
        ("misshapen", "camera.shape is [32, 32]"),
        ("saturated", "saturated"),
        ("nan", "not finite"),
        ("refused", "amplifier reports a fault"),
    ],
)
def test_check_finds_a_faulty_device(fpws, server, fault, reason):
    server.inject(fault, 10)
    output = fpws("check", "bench.toml", "--devices", "--yes", code=DEVICE_FAULT)
    (failure,) = re.findall("^FAILED.*", output, re.M)
    assert reason in failure


def test_a_silent_server_ends_check_and_align(fpws, server, tmp_path):
    """The server still holds its port, and answers nothing."""
    server.devices.answer = lambda message: None
    hasty = {key: {"timeout_s": 0.2} for key in [("camera", None), ("mirror", 0)]}
    (tmp_path / "b.toml").write_text(edited_text(load_bench("bench.toml"), hasty, tmp_path))
    for command in (["check", "--devices", "--yes"], ["align"]):
        assert f"no answer from {server.endpoint}" in fpws(*command, "b.toml", code=DEVICE_FAULT)


def test_align_prints_and_writes_the_corrected_keys(fpws, tiny_with, tmp_path):
    surface = {("surface", 1): {"distance_m": 0.0}}
    written = edited_bench(tiny_with(camera={"free_running": True}), surface)
    true = edited_bench(written, {("mirror", 0): {"flip": "x", "quarter_turns": 1}})
    with DeviceServer(SimulatedBench(true)) as server:
        (tmp_path / "bench.toml").write_text(pointed_at(written, server.endpoint, tmp_path))
        assert "needs a new file" in fpws("align", "bench.toml", "--write", "bench.toml", code=1)
        assert server.devices.commands_asked == 0
        output = fpws("align", "bench.toml", "--write", "aligned.toml")
    printed, saved = tomllib.loads(output), tomllib.loads((tmp_path / "aligned.toml").read_text())
    assert (printed["mirror"][0]["flip"], printed["mirror"][0]["quarter_turns"]) == ("x", 1)
    assert printed["mirror"][0].items() <= saved["mirror"][0].items()
    assert printed["camera"].items() <= saved["camera"].items()
    assert "cannot tell the keys above from their twin" in output
    assert load_bench("aligned.toml").mirrors[0].gain == pytest.approx(1, abs=0.03)
    assert not server.sim.mirrors["dm1"].levels.any()


def test_calibrate_moves_the_beam_through_the_protocol(fpws, tiny, tiny_with, tmp_path):
    true = tiny_with(camera={"bias_adu": 321}, band={"peak_e_per_s": 4e9})
    with DeviceServer(SimulatedBench(true, Truth(camera_bits=12, hot_pixels=3))) as server:
        (tmp_path / "bench.toml").write_text(pointed_at(tiny, server.endpoint, tmp_path))
        assert "needs a new file" in fpws("calibrate", "bench.toml", "--write", "no/b.toml", code=1)
        assert server.devices.frames_asked == 0
        printed = tomllib.loads(fpws("calibrate", "bench.toml", "--write", "new.toml"))
    saved = load_bench("new.toml")
    assert printed["camera"]["saturation_adu"] == saved.camera.saturation_adu == 4095
    assert saved.camera.bias_adu == pytest.approx(321, abs=0.1)
    assert saved.camera.bad_pixels.sum() == 3
    assert saved.bands[0].peak_e_per_s == pytest.approx(4e9, rel=0.1)


def test_calibrate_asks_the_operator_for_what_an_older_server_lacks(fpws, server, monkeypatch):
    answer, sim, asked = server.devices.answer, server.sim, []
    server.devices.answer = lambda request: answer(request).replace(b"controls", b"anything")
    assert "There is no shutter" in fpws("calibrate", "bench.toml")

    def prompt(text, *_, **__):
        asked.append(text.split(",")[0].split(" that")[0])
        sim.shutter_open = asked[-1] != "Block the light"
        sim.mask_in = asked[-1] != "Take the mask out"
        if "attenuator" in text:
            sim.attenuation = 0.02 if "Put" in text else 1.0
        return sim.attenuation

    monkeypatch.setattr("fpws_services.cli.calibrate.can_ask", lambda: True)
    monkeypatch.setattr("fpws_services.cli.calibrate.confirm", lambda _: True)
    monkeypatch.setattr("typer.prompt", prompt)
    printed = tomllib.loads(fpws("calibrate", "bench.toml"))
    assert printed["band"][0]["peak_e_per_s"] == pytest.approx(1e8, rel=0.1)
    assert asked == [
        *("Block the light", "Unblock the light", "Put in an attenuator"),
        *("Take the mask out", "Put the mask back", "Take the attenuator out"),
    ]


def test_adjust_writes_what_a_run_found_clearly(fpws, tiny_with, tmp_path):
    np.save(tmp_path / "flat.npy", np.ones((32, 32)))
    bench = tiny_with(mirror={"name": "dm.1"}, camera={"flat_map": "flat.npy"})
    found = (
        Adjustment("mirror.dm.1.shift_m", (0, 0), (4e-5, -1e-5), (1e-6, 1e-6)),
        Adjustment("star.jitter_lod", (0,), (0.02,), (0.001,)),
        Adjustment("band.635nm.peak_e_per_s", (1e8,), (1.2e8,), (1e6,)),
        Adjustment("coronagraph.leakage", (0,), (-1e-7,), (1e-6,)),
        Adjustment("camera.px_per_lod", (2.5,), (2.501,), (0.01,)),
        Adjustment("camera.droop", (0,), (0.7,), (0.01,)),
    )
    with RunFolder.create(tmp_path / "run", bench, "eae") as folder:
        assert "holds no measured misalignment" in fpws("adjust", "run", code=6)
        belief = make_estimator("pairwise", bench).belief()
        folder.save_estimate(belief, Findings(adjustments=found))
    assert "camera.droop is left as it was" in fpws("adjust", "run", "--write", "clear.toml")
    clear = load_bench("clear.toml")
    assert (clear.mirrors[0].shift_m, clear.jitter_lod) == ((4e-5, -1e-5), 0.02)
    assert (clear.bands[0].peak_e_per_s, clear.camera.px_per_lod) == (1.2e8, 2.5)
    assert clear.files.keys() == {"flat.npy"} and clear.text.startswith("# A bench small")
    (tmp_path / "flat.npy").unlink()
    fpws("adjust", "run", "--all", "--write", "all.toml")
    every = load_bench("all.toml")
    assert (every.camera.px_per_lod, every.coronagraph.leakage) == (2.501, 0)


def test_adjust_brings_the_file_nearer_to_a_bench_that_was_dug(fpws, tiny, tmp_path):
    truth = PRESETS["misaligned"].but(
        influence_width_error=0.05, pitch_error=(0.01, -0.01), droop=0.05
    )
    sim = SimulatedBench(tiny, truth)
    result = close_loop(tiny, sim.apply, sim.expose, 20)
    with RunFolder.create(tmp_path / "run", tiny, "eae") as folder:
        folder.save_estimate(result.belief, result.findings)
    assert "left as it was" not in fpws("adjust", "run", "--write", "adjusted.toml")
    true = sim.true_values()
    before, after = (
        {key: np.linalg.norm(np.subtract(value, true[key])) for key, value in stated.items()}
        for stated in (
            SimulatedBench(bench, PRESETS["perfect"]).true_values()
            for bench in (tiny, load_bench("adjusted.toml"))
        )
    )
    nearer = {key.rpartition(".")[2] for key in true if after[key] < before[key] / 2}
    assert nearer >= {"star_px", "mask_offset_lod", "lyot_stop_shift", "droop"}
    assert nearer >= {"shift_m", "rotation_deg", "coupling"}
    assert not [key for key in true if after[key] > 1.001 * before[key] + 1e-12]


def test_check_spells_out_what_an_ascii_terminal_cannot_show(tiny_with):
    command = [
        sys.executable,
        "-m",
        "fpws_services",
        "check",
        tiny_with(band={"name": "1 µm"}).path,
    ]
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    assert rb"1 \xb5m" in subprocess.run(command, env=environment, capture_output=True).stdout


def test_sim_serves_until_it_is_signalled_and_then_prints_the_truth(fpws, tmp_path):
    flags = "--example tiny --bench-file served.toml --log frames.jsonl --fault nan@2xinf"
    command = [sys.executable, "-m", "fpws_services", "sim", *flags.split()]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline().startswith("serving tcp://127.0.0.1:")
            fpws("check", "served.toml", "--devices", "--yes")
            fpws("check", "served.toml", "--devices", code=DEVICE_FAULT)
            process.send_signal(signal.SIGTERM)
            report = json.loads(process.communicate(timeout=120)[0])
        finally:
            process.kill()
    assert (process.returncode, report["frames"], report["refused_commands"]) == (0, 4, 0)
    log = map(json.loads, (tmp_path / "frames.jsonl").read_text().splitlines())
    assert [frame["fault"] for frame in log] == ["", "", "nan", "nan"]


def test_sim_refuses_bad_flags_before_it_serves(fpws, tmp_path):
    (tmp_path / "mine.toml").write_text("mine")
    assert "not written by" in fpws("sim", "--bench-file", "mine.toml", code=1)
    assert "is not a fault" in fpws("sim", "--fault", "melted", code=1)
    assert "the presets are" in fpws("sim", "--truth", "ruogh", code=BAD_BENCH)
    assert (tmp_path / "mine.toml").read_text() == "mine"
