"""However a run ends, the probe comes off, or the run says that it did not."""

import configparser
import math
import sys
import threading
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

import endings
from bench_tables import second_mirror
from daemon_rig import PATIENCE_S, Rig, wait_until
from fpws_services.cli.measured import tell
from fpws_services.outlet import is_stalled
from fpws_services.storage import RunFolder
from fpws_sim import PRESETS

PATIENT = {"camera": {"timeout_s": PATIENCE_S}, "mirror": {"timeout_s": PATIENCE_S}}


def stop_at_the_first_probe(rig):
    """The camera never answers, so the probe stays on and the best hole is flat."""
    apply = rig.sim.apply

    def notice(name, levels):
        apply(name, levels)
        if levels.any():
            rig.server.inject("missing", math.inf)

    rig.sim.apply = notice


@pytest.mark.skipif(sys.platform != "linux", reason="fills a pipe through /proc")
@pytest.mark.parametrize("ending", endings.ENDINGS, ids=lambda ending: ending.__name__)
def test_the_probe_comes_off(tmp_path, ending):
    with Rig(tmp_path, **PATIENT) as rig:
        endings.use_chatty_mirror(rig)
        stop_at_the_first_probe(rig)
        terminal = endings.Terminal(rig.stack, is_pipe=ending is endings.output_stalled)
        run = rig.run("--estimator", "pairwise", output=terminal.theirs)
        run.until(lambda _: np.any(rig.levels()))
        endings.end(run, ending, terminal)
        assert not np.any(rig.levels())
        assert " error " not in (run.run_dir / "logs/fpws.log").read_text()


@pytest.mark.skipif(sys.platform != "linux", reason="fills a pipe through /proc")
@pytest.mark.parametrize("is_pipe", [False, True])
def test_align_does_not_wait_for_a_stalled_output(monkeypatch, is_pipe):
    with ExitStack() as stack:
        terminal = endings.Terminal(stack, is_pipe)
        assert not is_stalled(terminal.theirs)
        terminal.stall()
        wait_until(lambda: is_stalled(terminal.theirs))
        monkeypatch.setattr(sys, "stderr", terminal.theirs)  # which would refuse any text
        tell("rippling")


def test_the_unit_signals_the_services_as_those_endings_do():
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(Path(__file__).parents[2] / "services/systemd/fpws.service")
    service = unit["Service"]
    assert (service["KillMode"], service["WatchdogSignal"]) == ("control-group", "SIGTERM")


def test_a_failed_parking_sets_the_exit_code_after_another_fault(tmp_path):
    truth = PRESETS["nominal"].but(flux_scale=1e6)
    with Rig(tmp_path, truth=truth, mirror={"timeout_s": 2.0}) as rig:
        apply = rig.sim.apply

        def trip(name, levels):
            if not levels.any() and np.any(rig.levels()):
                raise ValueError("the amplifier has tripped")
            apply(name, levels)

        rig.sim.apply = trip
        run = rig.run("--estimator", "pairwise")
        run.finish(code=4)
        assert np.any(rig.levels())
        last_words = run.output.partition("fpws: ")[2]
        assert all(text in last_words for text in ("saturated", "safe state", "tripped"))


def test_an_operators_flatten_and_the_recording_cap_outlive_a_restart(tmp_path):
    with Rig(tmp_path) as rig:
        rig.environment |= {"STATE_DIRECTORY": str(tmp_path)}
        first = rig.run("--estimator", "pairwise", "--recording-cap", 1e-4)
        first.until(lambda status: "size cap" in status["recording_problem"])
        first.daemon.flatten()
        wait_until(lambda: RunFolder.open(first.run_dir).load_checkpoint("ledger"))
        endings.end(first, endings.supervisor_killed_under_systemd, None)
        frames = rig.server.devices.frames_asked

        second = rig.run(resume=first.run_dir, bench=rig.bench_file)
        second.until(lambda status: (status["state"], status["mirror"]) == ("paused", "flat"))
        assert rig.server.devices.frames_asked == frames and not np.any(rig.levels())
        second.daemon.resume()
        assert not list(tmp_path.glob("operator-*"))
        second.until(lambda status: "size cap" in status["recording_problem"])
        second.daemon.stop()
        second.finish()
        assert [path.suffix for path in tmp_path.glob("operator-*")] == [".pause"]


def test_steps_that_do_not_darken_end_the_run_at_the_best_hole(tmp_path):
    with Rig(tmp_path) as rig:
        for block in range(1, 5):  # the bench worsens faster than it is dug
            rig.server.inject("bump", after_frames=9 * block, rms_m=20e-9)
        run = rig.run("--estimator", "pairwise", "--exposure-budget", 5)
        run.finish(code=5)
        assert "did not darken" in run.output
        assert np.array_equal(rig.levels(), RunFolder.open(run.run_dir).load_outcome().command)
        assert rig.is_unprobed(run.run_dir)


def test_one_mirror_is_parked_while_another_refuses_and_a_stop_keeps_both_flat(tmp_path):
    with Rig(tmp_path, extra=second_mirror()) as rig:
        apply, tripped, second = rig.sim.apply, threading.Event(), rig.sim.mirrors["dm2"]

        def trip(name, levels):
            if name == "dm1" and tripped.is_set():
                raise ValueError("the amplifier has tripped")
            apply(name, levels)

        rig.sim.apply = trip
        run = rig.run("--estimator", "pairwise")
        run.until(lambda status: status["blocks"] >= 4)
        tripped.set()
        run.until(lambda status: "tripped" in status["held"])
        run.daemon.pause()
        parked = wait_until(lambda: RunFolder.open(run.run_dir).load_outcome())
        wait_until(lambda: np.array_equal(second.levels.ravel(), parked.command[144:]))
        tripped.clear()
        run.until(lambda status: status["mirror"] == "best")
        assert np.any(rig.levels()) and rig.is_unprobed(run.run_dir)
        run.daemon.flatten()
        run.daemon.stop()
        run.finish()
        assert not np.any(rig.levels())


def test_a_driver_that_hangs_while_opening_gets_its_allowance_once(tmp_path):
    hung = """
import time
from fpws_services.devices import drivers

drivers.OPENING_S = 0.0  # in place of the two minutes

class Mirror:
    def __init__(self, **_):
        time.sleep(3600)

    def apply(self, name, surface_m): ...
"""
    with Rig(tmp_path, mirror={"timeout_s": 0.1}) as rig:
        endings.use_chatty_mirror(rig, hung)
        run = rig.run("--estimator", "pairwise")
        summary = run.finish(code=4)
        assert "hung while it was opening" in run.output and summary["restarts"]["mirror"] == 0
        assert rig.server.devices.commands_asked == 0
