"""`python -m benchmarks.drill`: seeded random faults against a running daemon. Linux only.

The seed fixes the faults and their order, but not the instant at which each one strikes. About a
third strike before the daemon has recovered from the one before.
"""

import argparse
import io
import random
import signal
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import redirect_stderr, suppress
from pathlib import Path

import psutil
import zmq

from fpws_rt import close_loop, load_bench
from fpws_services import open_recording
from fpws_services.daemon.messages import SERVICES
from fpws_services.devices import connect
from fpws_sim.faults import FAULTS
from tests import endings
from tests.daemon_rig import Rig, Run, wait_until

TIMEOUT_S = 1.0  # of the devices
FRAME_S = 0.04  # of real time for each frame
RECORDING_S = 10.0  # within which the best hole is on the disk
OVERLAPPING_SHARE = 1 / 3
# Faults for each fresh bench. A deep hole sums so many reads that each recovery takes minutes.
ROUND = 50
SIGNALS = {"killed": signal.SIGKILL, "frozen": signal.SIGSTOP, "terminated": signal.SIGTERM}
WEIGHTS = {
    **{f"device {kind}": 3 for kind in FAULTS},
    "service killed": 8,
    "service frozen": 3,
    "service terminated": 2,
    "operator pause": 2,
    "operator flatten": 2,
    "bad messages": 2,
    "full disk": 2,
    **{f"ending {ending.__name__}": 1 for ending in endings.ENDINGS},
    "ending full_pipe": 1,
    "ending close_loop_raises": 1,
}


class Drill:
    def __init__(self, rig: Rig, estimator: str, seed: int) -> None:
        self.rig, self.random = rig, random.Random(seed)
        self.terminal = endings.Terminal(rig.stack)
        self.runs = [rig.run("--estimator", estimator, output=self.terminal.theirs)]
        self.looks = self.probes_left = 0
        self.reported = 0  # the most frames that any status has called recorded
        self.recover()

    def recover(self) -> None:
        """Wait until the loop runs again, and answer a service that has given up with `resume`."""
        run = self.runs[-1]

        def is_sound(status: dict) -> bool:
            self.terminal.drain()
            self.reported = max(self.reported, status["recorded_frames"])
            if "keeps failing" in status["held"]:
                run.daemon.resume()
            states = {service["state"] for service in status["services"].values()}
            calm = not self.rig.server.devices.faults
            return calm and status["state"] == "running" and states == {"ready"}

        frames = run.until(is_sound)["frames"]
        run.until(lambda status: is_sound(status) and status["frames"] > frames + 2)

    def look_at_the_mirror(self) -> None:
        """The loop has stopped. The shape that it left may take a moment to be recorded."""
        levels, run_dir = self.rig.levels(), self.runs[-1].run_dir
        self.looks += 1
        try:
            wait_until(lambda: self.rig.is_unprobed(run_dir, levels), patience_s=RECORDING_S)
        except AssertionError:
            self.probes_left += 1
            print("A probe was left on the mirror", flush=True)

    def pause_and_look(self) -> None:
        run = self.runs[-1]
        run.daemon.pause()
        run.until(lambda status: self.mend(status) or status["mirror"] in ("best", "untouched"))
        self.look_at_the_mirror()
        run.daemon.resume()

    def mend(self, status: dict) -> None:
        self.terminal.drain()
        if status["services"]["mirror"]["state"] == "failed":
            self.runs[-1].daemon.resume()
            self.runs[-1].daemon.pause()

    def end(self, how: str) -> None:
        """End the run with the loop at work, look at the mirror, and resume."""
        self.recover()
        if how == "full_pipe":
            self.end_and_resume(endings.interrupted_twice, is_pipe=True)
        ending = getattr(endings, "output_stalled" if how == "full_pipe" else how, None)
        self.end_and_resume(ending or self.raise_in_close_loop)

    def end_and_resume(self, ending: Callable, is_pipe: bool = False) -> None:
        run = self.runs[-1]
        endings.end(run, ending, self.terminal)
        self.look_at_the_mirror()
        self.terminal = endings.Terminal(self.rig.stack, is_pipe)
        place = {"resume": run.run_dir, "bench": self.rig.bench_file}
        self.runs.append(self.rig.run(**place, output=self.terminal.theirs))
        self.recover()

    def raise_in_close_loop(self, run: Run, _: object) -> int:
        """With the daemon stopped, a script takes the mirror, and fails at its first probe."""
        run.daemon.stop()
        run.process.wait()
        bench = load_bench(self.rig.bench_file)
        with redirect_stderr(io.StringIO()), suppress(ZeroDivisionError), connect(bench) as devices:

            def expose(band: str, seconds: float) -> object:
                return 1 / 0 if any(self.rig.levels()) else devices.expose(band, seconds)

            close_loop(bench, devices.apply, expose, 1.0, "pairwise")
        return 0

    def strike(self, fault: str) -> None:
        run, draw = self.runs[-1], self.random
        match fault.split():
            case ["device", kind]:
                count = draw.choice([1, 2, 7]) if kind in ("frozen", "nan", "star_lost") else 1
                delay_s = draw.uniform(0.1, 1.5) * TIMEOUT_S
                self.rig.server.inject(kind, count, delay_s=delay_s)
            case ["service", how]:
                service = draw.choice(SERVICES)
                run.daemon.resume()  # or an unlucky service would soon count as failing
                with suppress(psutil.NoSuchProcess):
                    restarts = run.signal(service, SIGNALS[how])
                    run.until(lambda status: status["services"][service]["restarts"] > restarts)
            case ["operator", op]:
                getattr(run.daemon, op)()
                run.daemon.resume()
            case ["bad", "messages"]:
                with zmq.Context() as context, context.socket(zmq.PUSH) as sender:
                    sender.linger = 100
                    sender.connect(run.local.removesuffix("control") + draw.choice(SERVICES))
                    for _ in range(20):
                        sender.send(draw.randbytes(draw.randrange(100)))
            case ["full", "disk"]:
                self.recover()
                with run.full_disk():
                    run.until(lambda status: status["recording_problem"])
                    run.digs_on()
                run.until(lambda status: not status["recording_problem"])
            case ["ending", how]:
                self.end(how)


def survives(count: int, estimator: str, seed: int) -> bool:
    mirror = {"timeout_s": TIMEOUT_S}
    camera = mirror | {"exposure_range_s": [0.005, 0.05]}
    # Bright enough for the shortest frame to show whether the star is there.
    tables = {"camera": camera, "mirror": mirror, "band": {"peak_e_per_s": 1e9}}
    with tempfile.TemporaryDirectory() as name, Rig(name, **tables) as rig:
        rig.server.devices.on_exposure = lambda e: (rig.server.log.append(e), time.sleep(FRAME_S))
        endings.use_chatty_mirror(rig)
        drill, started = Drill(rig, estimator, seed), time.monotonic()
        faults = drill.random.sample(list(WEIGHTS), min(len(WEIGHTS), count))  # each once
        more = count - len(faults)
        faults += drill.random.choices(list(WEIGHTS), list(WEIGHTS.values()), k=more)
        drill.random.shuffle(faults)
        for number, fault in enumerate(faults, 1):
            print(f"{time.monotonic() - started:6.0f} s  {number:3}  {fault}", flush=True)
            drill.strike(fault)
            if drill.random.random() > OVERLAPPING_SHARE:
                drill.recover()
            drill.pause_and_look()
        drill.recover()
        run = drill.runs[-1]
        run.daemon.stop()
        summary, truth = run.finish(), rig.sim.report()
        audited = rig.audit(run.run_dir)  # which raises at a frame with the wrong command
        with open_recording(Path(run.run_dir)) as recording:
            readable = sum(1 for _ in recording.frames())
        reported = max(drill.reported, summary["recorded_frames"])
        left = [p for p in psutil.process_iter(["cwd"]) if p.info["cwd"] == str(rig.folder)]

    print(", ".join(f"{fault} {times}" for fault, times in sorted(Counter(faults).items())))
    print(f"Commands outside the limits: {truth['refused_commands']}", end="")
    print(f" of {rig.server.devices.commands_asked}")
    print(f"Probes left on the mirror: {drill.probes_left} in {drill.looks} looks")
    print(f"Frames used, each with the command that the simulator logged: {audited}")
    print(f"Frames readable: {readable} of {reported} reported recorded")
    print(f"Processes left over: {len(left)}")
    print(f"True contrast: from {truth['raw_contrast']:.1e} to {truth['contrast']:.1e}")
    return not (truth["refused_commands"] or drill.probes_left or readable < reported or left)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--estimator", default="auto")
    args = parser.parse_args()
    counts = [min(ROUND, args.faults - done) for done in range(0, args.faults, ROUND)]
    results = [survives(n, args.estimator, args.seed + i) for i, n in enumerate(counts)]
    return int(not all(results))


if __name__ == "__main__":
    raise SystemExit(main())
