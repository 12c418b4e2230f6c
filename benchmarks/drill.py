"""`python -m benchmarks.drill`: seeded random faults against a running daemon. Linux only.

The seed fixes the faults and their order, but not the instant at which each one strikes. About a
third strike before the daemon has recovered from the one before.
"""

import argparse
import random
import signal
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil
import zmq

from fpws_services import open_recording
from fpws_services.daemon.messages import SERVICES
from fpws_sim.faults import FAULTS
from tests.daemon_rig import Rig, wait_until

TIMEOUT_S = 1.0  # of the devices
FRAME_S = 0.04  # of real time for each frame
OVERLAPPING_SHARE = 1 / 3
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
    "supervisor killed": 1,
}


class Drill:
    def __init__(self, rig: Rig, estimator: str, seed: int) -> None:
        self.rig, self.random = rig, random.Random(seed)
        self.runs = [rig.run("--estimator", estimator)]
        self.reported = 0  # the most frames that any status has called recorded
        self.recover()

    def recover(self) -> None:
        """Wait until the loop runs again, and answer a service that has given up with `resume`."""
        run = self.runs[-1]

        def is_sound(status: dict) -> bool:
            self.reported = max(self.reported, status["recorded_frames"])
            if "keeps failing" in status["held"]:
                run.daemon.resume()
            states = {service["state"] for service in status["services"].values()}
            calm = not self.rig.server.devices.faults
            return calm and status["state"] == "running" and states == {"ready"}

        frames = run.until(is_sound)["frames"]
        run.until(lambda status: is_sound(status) and status["frames"] > frames + 2)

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
            case ["supervisor", "killed"]:
                self.recover()
                run.process.kill()
                run.process.wait()
                wait_until(lambda: not run.leftovers(), "the services to end")
                self.runs.append(self.rig.run(resume=run.run_dir))
                self.recover()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--estimator", default="auto")
    args = parser.parse_args()
    mirror = {"timeout_s": TIMEOUT_S}
    camera = mirror | {"exposure_range_s": [0.005, 0.05]}
    # Bright enough for the shortest frame to show whether the star is there.
    tables = {"camera": camera, "mirror": mirror, "band": {"peak_e_per_s": 1e9}}
    with tempfile.TemporaryDirectory() as name, Rig(name, **tables) as rig:
        rig.server.devices.on_exposure = lambda e: (rig.server.log.append(e), time.sleep(FRAME_S))
        drill, started = Drill(rig, args.estimator, args.seed), time.monotonic()
        faults = drill.random.choices(list(WEIGHTS), list(WEIGHTS.values()), k=args.faults - 1)
        faults.insert(drill.random.randrange(args.faults), "full disk")
        for number, fault in enumerate(faults, 1):
            print(f"{time.monotonic() - started:6.0f} s  {number:3}  {fault}", flush=True)
            drill.strike(fault)
            if drill.random.random() > OVERLAPPING_SHARE:
                drill.recover()
        drill.recover()
        run = drill.runs[-1]
        run.daemon.stop()
        summary, truth = run.finish(), rig.sim.report()
        audited = rig.audit(run.run_dir)  # which raises at a frame with the wrong command
        with open_recording(Path(run.run_dir)) as recording:
            readable = sum(1 for _ in recording.frames())
        reported = max(drill.reported, summary["recorded_frames"])
        left = [p for p in psutil.process_iter(["cwd"]) if p.info["cwd"] == str(rig.folder)]

    print(", ".join(f"{fault} {count}" for fault, count in sorted(Counter(faults).items())))
    print(f"Commands outside the limits: {truth['refused_commands']}", end="")
    print(f" of {rig.server.devices.commands_asked}")
    print(f"Frames used, each with the command that the simulator logged: {audited}")
    print(f"Frames readable: {readable} of {reported} reported recorded")
    print(f"Processes left over: {len(left)}")
    print(f"True contrast: from {truth['raw_contrast']:.1e} to {truth['contrast']:.1e}")
    return int(bool(truth["refused_commands"] or readable < reported or left))


if __name__ == "__main__":
    raise SystemExit(main())
