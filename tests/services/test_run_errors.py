"""A run that cannot start says why, has an exit code for that cause, and moves no mirror."""

import pytest
import zmq

from daemon_rig import Rig
from fpws_rt.bench import load_bench
from fpws_rt.bench.editing import edited_text
from fpws_services.devices.locks import lock_mirrors
from recorded_run import fpws


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("rig")) as rig:
        yield rig


@pytest.fixture
def refusal(rig, tmp_path, monkeypatch, capsys):
    """Runs `fpws run` with these flags and changed keys. Gives its exit code and its error."""
    monkeypatch.setenv("FPWS_RUNTIME_DIR", str(rig.sockets))

    def run(*flags, **tables):
        changes = {(name, 0 if name == "mirror" else None): keys for name, keys in tables.items()}
        path = tmp_path / "bench.toml"
        path.write_text(edited_text(load_bench(rig.bench_file), changes, tmp_path))
        code = fpws("run", path, "--exposure-budget=1", "--run-dir", tmp_path / "run", *flags)
        assert rig.server.devices.commands_asked == rig.server.devices.frames_asked == 0
        assert not list(rig.sockets.iterdir())
        return code, capsys.readouterr().err

    return run


@pytest.mark.parametrize(
    ("flags", "tables", "code", "cause"),
    [
        ([], {"camera": {"px_per_lambda": 3}}, 3, "px_per_lod"),
        ([], {"mirror": {"influence": "absent.fits"}}, 3, "absent.fits"),
        ([], {"mirror": {"driver": None, "endpoint": None}}, 3, "mirror dm1: "),
        (["--estimator=efg"], {}, 2, "egf"),
        (["--exposure-budget=nan"], {}, 2, "positive"),
        (["--exposure-budget=1e-9"], {}, 2, "shortest exposure"),
        (["--recording-cap=-1"], {}, 2, "GiB"),
        (["--keys=keys"], {}, 2, "--control"),
        (["--start-from=absent"], {}, 6, "absent"),
    ],
)
def test_a_bad_bench_file_or_flag(refusal, tmp_path, flags, tables, code, cause):
    given, error = refusal(*flags, **tables)
    assert (given, cause in error) == (code, True), error
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("device", ["camera", "mirror"])
def test_a_silent_device(refusal, tmp_path, device):
    with zmq.Context() as context, context.socket(zmq.ROUTER) as silent:
        endpoint = f"tcp://127.0.0.1:{silent.bind_to_random_port('tcp://127.0.0.1')}"
        code, error = refusal(**{device: {"endpoint": endpoint, "timeout_s": 0.2}})
    assert code == 4 and device in error and f"no answer from {endpoint}" in error
    assert not (tmp_path / "run").exists()


def test_a_driver_that_cannot_be_loaded(refusal, tmp_path):
    (tmp_path / "vendor.py").write_text("import a_missing_sdk")
    code, error = refusal(camera={"driver": "vendor.py:Camera", "endpoint": None})
    assert code == 3 and "a_missing_sdk" in error


def test_a_folder_with_other_files(refusal, tmp_path):
    (tmp_path / "run").mkdir()
    (tmp_path / "run" / "thesis.tex").touch()
    code, error = refusal()
    assert code == 6 and "not empty" in error


def test_a_mirror_that_another_daemon_drives(refusal, rig):
    with lock_mirrors(load_bench(rig.bench_file).mirrors):
        code, error = refusal()
    assert code == 8 and "mirror dm1 is driven by another fpws" in error
