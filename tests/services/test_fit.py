import json
import os
import re
import shutil
import signal
import socket
import sys
import threading

import numpy as np
import pytest

from fpws_rt import close_loop, make_estimator
from fpws_services.analysis import fit as fitting
from fpws_services.daemon.recovery import earlier_optics
from fpws_services.storage import RunFolder, load_results, open_recording
from fpws_sim import PRESETS, Planet, SimulatedBench
from recorded_run import fpws, own_scheduler, record_run

TERMS = 12


@pytest.fixture(scope="module")
def night(tiny, tmp_path_factory):
    """Dug by pairwise probing, which learns nothing: all that the fit finds is its own."""
    path = tmp_path_factory.mktemp("fit") / "night"
    truth = PRESETS["unruly"].but(planets=(Planet(x_lod=3.7, y_lod=-1, flux_ratio=1e-6),))
    result, sim = record_run(path, tiny, truth, seed=1, budget_s=40.0)
    sim.apply("dm1", tiny.split(result.belief.command)[0])
    return path, sim


def test_the_command_fits_the_optics_and_the_planet_without_dask(night, monkeypatch, capsys):
    path, sim = night
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert fpws("fit", path, "--terms", TERMS, "--iterations", 4) == 0
    assert "Planet at" in capsys.readouterr().out
    summary = json.loads((path / "fit/summary.json").read_text())
    (planet,) = summary["planets"]
    assert np.hypot(planet["x_lod"] - 3.7, planet["y_lod"] + 1) < 0.15
    assert planet["flux_ratio"] == pytest.approx(1e-6, rel=0.15)
    assert 0.5 < summary["contrast"] / sim.contrast() < 2
    assert fpws("export", path, "--estimate", path / "fit") == 0

    learnt = load_results(RunFolder.open(path), path / "fit")[0].findings.mirrors[0]
    lit = learnt.gain_sigmas < 0.07
    assert np.corrcoef(learnt.gains[lit], sim.mirrors["dm1"].gains.reshape(12, 12)[lit])[0, 1] > 0.9


@pytest.fixture(scope="module")
def brief(tiny, tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "brief"
    record_run(path, tiny, budget_s=0.1)
    return path


def test_two_workers_give_the_same_result_although_one_is_killed(brief, monkeypatch):
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)
    with open_recording(brief) as recording, fitting.cluster(None, 2) as client:
        alone = fitting.fit_recording(recording, 4, 2)
        pids = client.run(os.getpid)
        assert len(set(pids.values()) - {os.getpid()}) == 2
        assert not any(client.run(os.getenv, "MALLOC_TRIM_THRESHOLD_").values())
        killed, done = [], threading.Event()

        def kill_a_busy_worker():
            while not killed and not done.wait(0.05):
                for worker, tasks in client.processing().items():
                    if tasks and not killed:
                        os.kill(pids[worker], signal.SIGKILL)
                        killed.append(worker)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        try:
            spread = fitting.fit_recording(recording, 4, 2, client)
        finally:
            done.set()
            killer.join()
    assert killed
    for name in "coefficients", "series":
        np.testing.assert_allclose(spread.belief.model[name], alone.belief.model[name], atol=1e-6)
    np.testing.assert_allclose(spread.belief.field, alone.belief.field, rtol=1e-5)


def test_a_named_scheduler_does_the_work(brief, tmp_path):
    with own_scheduler() as cluster:
        options = ("--terms", 2, "--iterations", 1, "--output", tmp_path / "out")
        assert fpws("fit", brief, "--scheduler", cluster.scheduler_address, *options) == 0
        assert cluster.scheduler.n_tasks > 4


def test_faults_are_named_and_leave_nothing_behind(brief, tiny, tmp_path, monkeypatch, capsys):
    run = shutil.copytree(brief, tmp_path / "run", ignore=shutil.ignore_patterns("fit*"))
    RunFolder.create(tmp_path / "empty", tiny, "egf").close()
    monkeypatch.setattr(fitting, "CONNECT_TIMEOUT_S", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held, and never listened on
        silent = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        for arguments, cause in [
            ((run, "--scheduler", silent), "no Dask scheduler answers"),
            ((run, "--scheduler", silent, "--workers", 2), "its own workers"),
            ((run, "--terms", 7), "even number"),
            ((tmp_path / "empty", "--workers", 0), "nothing to fit"),
        ]:
            assert fpws("fit", *arguments) != 0
            assert cause in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert fpws("fit", run, "--workers", 2) != 0
    assert "fpws[cluster]" in capsys.readouterr().err
    assert not list(tmp_path.glob("*/fit*"))


@pytest.mark.parametrize("estimator", ["eae", "egf"])
def test_a_fit_predicts_the_frames_held_back_and_starts_a_run(
    night, tiny, tmp_path, capsys, estimator
):
    options = ("--estimator", estimator, "--terms", 4, "--iterations", 3, "--workers", 0)
    assert fpws("fit", night[0], *options, "--output", tmp_path / "fit") == 0
    first, _, last = map(float, re.findall(r"model error (.*)%", capsys.readouterr().err))
    assert estimator == "egf" or first > max(30, 2 * last)
    held = json.loads((tmp_path / "fit/summary.json").read_text())["held_back"]
    assert held["frames"] > 0 and held["learnt"] < min(0.3, held["as_drawn"] / 5)

    start, sim = earlier_optics(tmp_path / "fit", tiny), SimulatedBench(tiny, PRESETS["unruly"], 1)
    heir = make_estimator(start.estimator, tiny)
    heir.inherit(start.state, 0.0)
    close_loop(tiny, sim.apply, sim.expose, 1.0, heir)
    assert sim.contrast() < sim.raw_contrast / 1000
