"""Real `fpws run` processes against a simulator in this one, for tests and benchmarks."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil

from fpws_rt.bench import load_bench
from fpws_rt.bench.editing import edited_text
from fpws_services.client import Daemon
from fpws_services.daemon.scheduling import wake_promptly
from fpws_services.errors import NoDaemonError
from fpws_services.storage import open_recording
from fpws_sim.devices import frame_digest
from fpws_sim.examples import write_example
from fpws_sim.server import serving

FPWS = [sys.executable, "-m", "fpws_services"]
PATIENCE_S = 120.0
LISTED = ("band", "mirror")  # tables of which a bench has several


def wait_until(condition, what="the condition", patience_s=PATIENCE_S):
    deadline = time.monotonic() + patience_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return result


def own_runtime_dir():
    """Where no other daemon can be found. Its path is short, for sockets."""
    return tempfile.TemporaryDirectory(dir="/tmp")


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Run:
    """One daemon. `daemon` is a client of it, once it listens."""

    def __init__(self, rig, arguments, run_dir, control, output=None, **popen):
        self.run_dir, self.control = run_dir, control
        self._output = rig.stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self.process = subprocess.Popen(
            [*FPWS, "run", *map(str, arguments)],
            stdout=output or self._output,
            stderr=subprocess.STDOUT,
            env=rig.environment,
            cwd=rig.folder,
            process_group=0,
            **popen,
        )
        self._seen = {}
        rig.stack.callback(self._end)
        own = f"{self.process.pid}-*/control"
        self.local = "ipc://" + str(self._while_alive(lambda: next(rig.sockets.glob(own), None)))
        self.control = control or self.local
        self.daemon = rig.stack.enter_context(Daemon(self.local))
        self.until(lambda status: True)

    @property
    def output(self):
        return os.pread(self._output.fileno(), 2**24, 0).decode()

    def status(self):
        status = self.daemon.status()
        for pid in {service["pid"] for service in status["services"].values()} - {None}:
            with suppress(psutil.NoSuchProcess):
                self._seen[pid] = self._seen.get(pid) or psutil.Process(pid)
        return status

    def until(self, condition):
        """The first status that meets a condition."""

        def met():
            with suppress(NoDaemonError):
                status = self.status()
                return status if condition(status) else None

        return self._while_alive(met)

    def digs_on(self, frames=20):
        start = self.status()["frames"]
        return self.until(lambda s: s["state"] == "running" and s["frames"] >= start + frames)

    def signal(self, service, number):
        """Send a signal to one service, and give its count of restarts before."""
        facts = self.until(lambda s: s["services"][service]["state"] == "ready")["services"][
            service
        ]
        self._seen[facts["pid"]].send_signal(number)
        return facts["restarts"]

    def recovers(self, service, restarts):
        def is_back(status):
            facts = status["services"][service]
            return facts["restarts"] > restarts and facts["state"] == "ready"

        return self.until(is_back)

    @contextmanager
    def full_disk(self):
        """No file can grow, for any process of the daemon."""
        pids = [service["pid"] for service in self.status()["services"].values()]
        limits = [resource.prlimit(pid, resource.RLIMIT_FSIZE) for pid in pids]
        for pid, (_, hard) in zip(pids, limits, strict=True):
            resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, hard))
        yield
        for pid, limit in zip(pids, limits, strict=True):
            resource.prlimit(pid, resource.RLIMIT_FSIZE, limit)

    def finish(self, code=0, patience_s=PATIENCE_S):
        """Wait for the end, and give the summary."""
        assert self.process.wait(patience_s) == code, self.output
        assert "Traceback" not in self.output
        assert not self.leftovers()
        return json.loads((self.run_dir / "summary.json").read_text())

    def wait_until_gone(self, but=()):
        wait_until(lambda: self.leftovers() == list(but), "the daemon's processes to end")

    def leftovers(self):
        return [process for process in self._seen.values() if not is_gone(process)]

    def _while_alive(self, condition):
        def checked():
            result = condition()
            assert result or self.process.poll() is None, f"the daemon ended:\n{self.output}"
            return result

        try:
            return wait_until(checked)
        except AssertionError as error:
            error.add_note(self.output)
            raise

    def _end(self):
        self.process.kill()
        self.process.wait()
        for process in self.leftovers():
            with suppress(psutil.NoSuchProcess):
                process.kill()


class Rig:
    """`tables` change the bench file's keys, as `camera={"timeout_s": 1}`. `extra` is TOML."""

    def __init__(self, folder, example="tiny", truth=None, seed=0, clock=False, extra="", **tables):
        self.folder, self.stack, self._runs = Path(folder), ExitStack(), 0
        self.folder.mkdir(exist_ok=True)
        source = write_example(example, self.folder)
        changes = {(name, 0 if name in LISTED else None): keys for name, keys in tables.items()}
        source.write_text(
            edited_text(load_bench(source), changes, self.folder) + extra, encoding="utf-8"
        )
        self.server = self.stack.enter_context(serving(source, self.folder, truth, seed, clock))
        self.sim, self.bench_file = self.server.sim, self.server.bench_file
        self.sockets = Path(self.stack.enter_context(own_runtime_dir()))
        self.environment = os.environ | {"FPWS_RUNTIME_DIR": str(self.sockets)}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stack.close()

    def run(self, *flags, run_dir=None, control=None, resume=None, bench=None, **popen):
        self._runs += 1
        run_dir = resume or run_dir or self.folder / f"run{self._runs}"
        place = ["--resume", resume] if resume else [self.bench_file, "--run-dir", run_dir]
        if bench:
            place = [bench, *place[-2:]]
        flags += ("--control", control) if control else ()
        return Run(self, [*place, *flags], run_dir, control, **popen)

    def command(self, *arguments, **variables):
        """Any `fpws` command, run to its end."""
        return subprocess.run(
            [*FPWS, *map(str, arguments)],
            capture_output=True,
            text=True,
            env=self.environment | variables,
            cwd=self.folder,
            timeout=PATIENCE_S,
        )

    def serve_promptly(self):
        """Schedule the server like the device services: real hardware waits for no core."""
        self.server.stop()
        with ThreadPoolExecutor(initializer=wake_promptly) as starter:
            starter.submit(self.server.start).result()

    def levels(self):
        """What is on the mirrors, as one command."""
        return [value for mirror in self.sim.mirrors.values() for value in mirror.levels.flat]

    def is_unprobed(self, run_dir, levels=None):
        """Whether the mirrors are flat, at the run's best hole, or at some block's centre."""
        bench = self.sim.bench
        with open_recording(run_dir) as recording:
            shapes = [entry.centre for entry in recording.block_entries()]
            best = recording.folder.load_outcome()
        shapes += [np.zeros(bench.command_size), *([best.command] if best else [])]
        return any(np.array_equal(levels or self.levels(), bench.enforce(s)) for s in shapes)

    def audit(self, run_dir):
        """Check each frame that the loop used against the server's log. Gives how many."""
        bench, truths = self.sim.bench, {entry.digest: entry for entry in self.server.log}
        with open_recording(run_dir) as recording:
            used = [frame for frame in recording.frames() if not frame.rejected]
        # A sum of reads is no frame that the server gave. The exposer's own tests check those.
        count, used = len(used), [frame for frame in used if frame.reads == 1]
        digests = [frame_digest(frame.raw) for frame in used]
        assert len(set(digests)) == len(used), "a frame was used twice"
        for frame, digest in zip(used, digests, strict=True):
            truth = truths[digest]
            assert not truth.fault, f"frame {frame.sequence} of {frame.exposure_s} s: {truth.fault}"
            assert (bench.bands[frame.band].name, frame.exposure_s) == (
                truth.band,
                truth.transmission * truth.exposure_s,
            ), f"frame {frame.sequence} of {frame.exposure_s} s was one of {truth.exposure_s} s"
            for mirror, surface in zip(bench.mirrors, bench.split(frame.command), strict=True):
                difference = abs(mirror.limits.to_device(surface) - truth.levels[mirror.name])
                assert not difference.any(), f"frame {frame.sequence} has the wrong command"
        return count
