"""Whole runs, through the real processes and sockets."""

import json
import signal
import socket
import stat

import numpy as np
import pytest
from rich.console import Console

from daemon_rig import Rig, wait_until
from fpws_rt.loop import close_loop
from fpws_services.storage import RunFolder, open_recording
from fpws_services.views.thumbnail import before_and_after
from fpws_sim import PRESETS, SimulatedBench
from recorded_run import fpws

ON_THE_CLOCK = {"clock": True, "camera": {"exposure_range_s": [0.001, 0.02]}}
# A sitecustomize.py with which every update is slow beside the first plans, on any computer.
SLOW_ESTIMATOR = """
import time
from fpws_rt.estimation.learning import LearningEstimator

update = LearningEstimator.update
LearningEstimator.update = lambda self, block: time.sleep(0.5) or update(self, block)
"""


def best_command(run):
    return RunFolder.open(run.run_dir).load_outcome().command


def test_a_dig_can_be_paused_flattened_and_resumed(tmp_path):
    with Rig(tmp_path, truth=PRESETS["nominal"]) as rig:
        rig.server.keep_log()
        run = rig.run("--estimator", "egf", control=f"ipc://{rig.sockets}/chosen")
        run.until(lambda status: status["blocks"] >= 8)

        paused = json.loads(rig.command("pause", "--json", "--control", run.control).stdout)
        assert (paused["state"], paused["mirror"]) == ("paused", "best")
        assert rig.sim.contrast() < rig.sim.raw_contrast / 100
        asked = rig.server.devices.frames_asked

        status = json.loads(rig.command("status", "--json").stdout)  # it finds the only daemon
        names = {"supervisor", "camera", "mirror", "estimator", "controller", "recorder"}
        assert set(status["services"]) == names
        assert len({service["pid"] for service in status["services"].values()}) == len(names)
        assert 0.2 < status["contrast"] / rig.sim.contrast() < 5
        assert status["exposure_s"] == pytest.approx(rig.sim.report()["exposure_s"])
        assert status["latency_s"]["update"]["p99"] >= status["latency_s"]["update"]["median"] > 0
        for quick, says in (("status", "paused"), ("--help", "flatten")):
            done = rig.command(quick, PYTHONPROFILEIMPORTTIME="1")
            imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
            assert says in done.stdout and "typer" in imported
            assert not imported & {"numba", "scipy", "astropy", "matplotlib"}

        snapshot = run.daemon.snapshot()
        assert snapshot["frame"]["intensity"].shape == snapshot["bench"]["hole"].shape
        assert snapshot["history"]["contrast"][-1] < snapshot["history"]["contrast"][0]
        assert np.array_equal(snapshot["mirrors"][0]["surface_m"].ravel(), rig.levels())

        assert rig.command("flatten").stdout == "paused; the mirrors are flat\n"
        assert not np.any(rig.levels())
        assert run.daemon.pause()["mirror"] == "flat" and not np.any(rig.levels())
        assert rig.server.devices.frames_asked == asked

        assert rig.command("resume").returncode == 0
        run.until(lambda now: now["exposure_s"] > 100)
        assert rig.command("stop").returncode == 0
        summary = run.finish()

        assert rig.sim.contrast() < rig.sim.raw_contrast / 1e4
        assert np.array_equal(rig.levels(), best_command(run))
        assert rig.audit(run.run_dir) == summary["frames"] - summary["rejected_frames"]
        assert summary["recorded_frames"] == summary["frames"]
        assert "stood still" not in run.output
        assert stat.S_IMODE(run.run_dir.stat().st_mode) == 0o700
        log = (run.run_dir / "logs" / "operator.log").read_text().splitlines()
        assert " ".join(line.split()[3] for line in log) == "pause, flatten, pause, resume, stop,"
        assert not list(rig.sockets.iterdir())
        assert rig.command("status").returncode == 7


def test_a_budgeted_run_gives_what_the_one_process_loop_gives(tmp_path):
    with Rig(tmp_path, seed=1) as rig, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(rig.sockets / "notify"))
        systemd.setblocking(False)
        rig.environment |= {"NOTIFY_SOCKET": systemd.getsockname(), "WATCHDOG_USEC": "30000000"}
        run = rig.run("--estimator", "pairwise", "--exposure-budget", 20)
        summary = run.finish()

        twin = SimulatedBench(rig.sim.bench, None, 1)
        result = close_loop(twin.bench, twin.apply, twin.expose, 20, "pairwise")
        assert np.allclose(rig.levels(), result.outcome.command, rtol=0, atol=1e-14)
        assert summary["contrast"] == pytest.approx(result.outcome.contrast, rel=1e-4, abs=0)
        assert 19 < summary["exposure_s"] == pytest.approx(rig.sim.report()["exposure_s"])
        assert summary["exposure_s"] <= 20
        assert summary["frames"] == rig.sim.report()["frames"]
        assert summary["planets"] == summary["stuck_actuators"] == []
        assert "photons" in summary["budget"]

        notices = []
        with pytest.raises(BlockingIOError):
            while True:
                notices.append(systemd.recv(4096).split()[0])
        assert b"WATCHDOG=1" in notices
        assert notices.index(b"READY=1") < notices.index(b"STOPPING=1")


def test_a_killed_daemon_takes_its_services_along_and_can_be_resumed(tmp_path):
    with Rig(tmp_path) as rig:
        rig.server.keep_log()
        first = rig.run("--estimator", "pairwise")
        first.until(lambda status: status["blocks"] >= 8)
        for flags, code, text in (
            (["--run-dir", first.run_dir], 6, "in use"),
            (["--run-dir", tmp_path / "second"], 8, "mirror dm1 is driven by another fpws"),
        ):
            refused = rig.command("run", rig.bench_file, "--exposure-budget=1", *flags)
            assert (refused.returncode, text in refused.stderr) == (code, True), refused.stderr
        first.signal("controller", signal.SIGSTOP)
        first.process.kill()
        first.process.wait()
        wait_until(lambda: not first.leftovers(), "the services to end")
        assert rig.is_unprobed(first.run_dir) and rig.sim.contrast() < rig.sim.raw_contrast / 100

        spent_s = rig.sim.report()["exposure_s"]
        assert rig.command("run", "--resume", first.run_dir, "--exposure-budget=1").returncode == 2
        second = rig.run("--exposure-budget", spent_s + 30, resume=first.run_dir)
        summary = second.finish()
        assert "blocks and" in second.output and "from the recording" in second.output
        assert spent_s < rig.sim.report()["exposure_s"] <= summary["exposure_s"] * (1 + 1e-9)
        assert summary["exposure_s"] <= spent_s + 30
        assert rig.audit(first.run_dir) > 0
        assert rig.sim.contrast() < rig.sim.raw_contrast / 1e3
        assert not list(rig.sockets.iterdir())  # the killed daemon's folder was cleared as well


def test_a_new_run_starts_from_earlier_optics_heeds_its_keys_and_ends_on_ctrl_c(tmp_path):
    with Rig(tmp_path) as rig:
        evening = rig.run("--estimator", "eae", "--exposure-budget", 5)
        evening.finish()
        assert fpws("keys", tmp_path / "keys") == 0
        flags = ("--keys", tmp_path / "keys", "--start-from", evening.run_dir)
        morning = rig.run(*flags, control="tcp://127.0.0.1:*")
        status = morning.until(lambda status: status["blocks"] >= 2)
        remote = ("--control", status["control"], "--key")
        assert fpws("pause", *remote, tmp_path / "keys" / "operator.key_secret") == 0
        commands = rig.server.devices.commands_asked
        assert fpws("flatten", *remote, tmp_path / "keys" / "watch.key_secret") == 1
        assert morning.status()["mirror"] == "best"
        assert rig.server.devices.commands_asked == commands
        morning.daemon.resume()
        assert status["estimator"] == "eae"
        assert status["initial_contrast"] < rig.sim.raw_contrast / 100
        morning.process.send_signal(signal.SIGINT)
        assert morning.finish()["state"] == "finished"
        assert np.array_equal(rig.levels(), best_command(morning))
        assert RunFolder.open(morning.run_dir).load_checkpoint("start") is not None


def test_a_camera_on_the_clock_runs_ahead_of_a_slow_estimator_and_loses_no_frame(tmp_path):
    with Rig(tmp_path, **ON_THE_CLOCK) as rig:
        rig.server.keep_log()
        (tmp_path / "sitecustomize.py").write_text(SLOW_ESTIMATOR)
        rig.environment["PYTHONPATH"] = str(tmp_path)
        run = rig.run("--estimator", "eae")
        behind = run.until(lambda status: status["pipelined"])
        status = run.until(lambda status: status["blocks"] >= behind["blocks"] + 4)
        assert 0 < status["duty_cycle"] <= 1
        assert status["skipped_frames"] == 0
        run.process.terminate()
        run.finish()
        assert rig.audit(run.run_dir) >= status["frames"]
        assert rig.sim.contrast() < rig.sim.raw_contrast / 100


def test_two_daemons_share_a_computer_one_on_the_clock_and_one_free_running(tmp_path):
    with (
        Rig(tmp_path / "a", **ON_THE_CLOCK) as timed,
        Rig(tmp_path / "b", camera={"free_running": True}) as free,
    ):
        free.sockets, free.environment = timed.sockets, timed.environment
        timed.server.keep_log()
        free.server.keep_log()
        endless = timed.run("--estimator", "eae")
        budgeted = free.run("--estimator", "pairwise", "--exposure-budget", 40)
        budgeted.daemon.pause()
        either = timed.command("status")
        assert either.returncode == 7
        assert endless.control in either.stderr and budgeted.control in either.stderr
        budgeted.daemon.resume()

        summary = budgeted.finish()
        assert summary["stale_frames"] > 0
        assert free.audit(budgeted.run_dir) == summary["frames"]
        assert free.sim.report()["exposure_s"] <= 40
        assert free.sim.contrast() < free.sim.raw_contrast / 1e3

        status = endless.until(lambda status: status["frames"] > 100 and status["blocks"] >= 6)
        assert status["skipped_frames"] == 0
        endless.process.terminate()
        endless.finish()
        assert timed.audit(endless.run_dir) > 100
        assert timed.sim.contrast() < timed.sim.raw_contrast / 100


def test_a_bench_that_is_not_as_described_stops_the_run_with_the_mirror_flat(tmp_path):
    with Rig(tmp_path, truth=PRESETS["nominal"].but(flux_scale=1e6)) as rig:
        run = rig.run("--estimator", "pairwise", "--exposure-budget", 20)
        assert run.finish(code=5)["state"] == "failed"
        assert "peak_e_per_s" in run.output
        assert not np.any(rig.levels())


def test_the_demo_ends_with_its_contrast_and_a_picture(tmp_path):
    with Rig(tmp_path) as rig:
        flags = ["--example=tiny", "--estimator=pairwise", "--exposure-budget=10"]
        done = rig.command("demo", *flags, "--run-dir", tmp_path / "demo")
    assert done.returncode == 0, done.stderr
    before, after = done.stdout.split("truth: from ")[1].split()[:3:2]
    assert float(after) < float(before) / 1e3
    assert (tmp_path / "demo" / "before_and_after.png").read_bytes().startswith(b"\x89PNG")
    assert "\x1b" not in done.stdout
    with open_recording(tmp_path / "demo") as recording:
        assert len(recording) > 0

    console = Console(width=60, color_system="truecolor", force_terminal=True)
    with console.capture() as drawn:
        console.print(before_and_after(tmp_path / "demo", 60))
    assert drawn.get().count("▀") == 2 * 28 * 14
