"""`python -m benchmarks.paper_example`: the paper's example through the real processes.

230 complex terms in each of about 400 pixels, and 10,000 frames from a simulator whose exposures
take real time. The simulator shares the cores with the daemon. Exits 1 below 100 frames a second,
or if a frame is skipped.
"""

import argparse
import tempfile

import numpy as np
from threadpoolctl import threadpool_limits

from fpws_services import open_recording
from tests.daemon_rig import Rig

AIM_FRAMES_PER_S = 100
# Short, so that the computer sets the pace and not the exposures.
EXPOSURE_S = 0.002
# The demo's bench, with one exposure time, and a source bright enough for it.
TABLES = {
    "camera": {"exposure_range_s": [EXPOSURE_S, EXPOSURE_S]},
    "band": {"peak_e_per_s": 2.5e9},
    "dark_hole": {"outer_lod": 8.3},
}
LONGEST_RUN_S = 3600


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=10_000)
    parser.add_argument("--estimator", default="egf:230")
    args = parser.parse_args()
    threadpool_limits(1)  # for the simulator
    with tempfile.TemporaryDirectory() as name, Rig(name, "demo", clock=True, **TABLES) as rig:
        rig.serve_promptly()
        run = rig.run("--estimator", args.estimator, "--exposure-budget", args.frames * EXPOSURE_S)
        summary, contrast = run.finish(patience_s=LONGEST_RUN_S), rig.sim.contrast()
        with open_recording(run.run_dir) as recording:
            pixels, frames = recording.bench.hole.sum(), recording.arrays()
            blocks = [len(entry.sequences) for entry in recording.block_entries()]

    times_s, count = frames.ended_unix_s, len(frames.sequence)
    new = np.any(np.diff(frames.command, axis=0), axis=1)
    rate, late_s = (count - 1) / np.ptp(times_s), np.ptp(times_s[count // 2 :])
    print(f"{args.estimator} on {pixels} pixels: {count} frames, {new.sum()} with a new command")
    print(f"Frames a second: {rate:.0f} over the run")
    print(f"New commands a second: {new[count // 2 :].sum() / late_s:.0f} in its second half")
    print(f"Skipped: {summary['frames'] - sum(blocks)}. Updates: {len(blocks)}")
    for stage, seconds in summary["latency_s"].items():
        print(f"  {stage}: {seconds['median'] * 1e3:.3g} ms, p99 {seconds['p99'] * 1e3:.3g} ms")
    print(f"Contrast: {contrast:.1e}, reported {summary['contrast']:.1e}")
    return int(summary["frames"] != sum(blocks) or rate < AIM_FRAMES_PER_S)


if __name__ == "__main__":
    raise SystemExit(main())
