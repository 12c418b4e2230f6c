"""`python -m benchmarks.paper_example`: the paper's example through the real processes.

230 complex terms in each of about 400 pixels, and 10,000 frames of 10 ms from a simulator whose
exposures take real time. The simulator shares the cores with the daemon.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from fpws_rt import load_bench
from fpws_rt.bench.editing import Changes, edited_text
from fpws_services import open_recording
from fpws_sim.examples import write_example
from fpws_sim.server import serving

EXPOSURE_S = 0.01
# The demo's bench, with one exposure time, and a source bright enough for it.
CHANGES: Changes = {
    ("camera", None): {"exposure_range_s": [EXPOSURE_S, EXPOSURE_S]},
    ("band", 0): {"peak_e_per_s": 1e9},
    ("dark_hole", None): {"outer_lod": 8.3},
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=10_000)
    parser.add_argument("--estimator", default="egf:230")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, run_dir = Path(name), Path(name, "run")
        demo, path = load_bench(write_example("demo", folder)), folder / "paper.toml"
        path.write_text(edited_text(demo, CHANGES, folder), encoding="utf-8")
        with serving(path, folder, clock=True) as server:
            command = [sys.executable, "-m", "fpws_services", "run", str(server.bench_file)]
            command += ["--estimator", args.estimator, "--run-dir", str(run_dir)]
            command += ["--exposure-budget", str(args.frames * EXPOSURE_S)]
            subprocess.run(command, check=True, stdout=sys.stderr)
            contrast = server.sim.contrast()
        summary = json.loads((run_dir / "summary.json").read_text())
        with open_recording(run_dir) as recording:
            pixels, frames = recording.bench.hole.sum(), recording.arrays()
            digested = sum(len(entry.sequences) for entry in recording.block_entries())

    times_s, count = frames.ended_unix_s, len(frames.sequence)
    new = 1 + np.any(np.diff(frames.command, axis=0), axis=1).sum()
    print(f"{args.estimator} on {pixels} pixels: {count} frames, {new} with a new command")
    print(f"Frames a second: {(count - 1) / np.ptp(times_s):.0f} over the run, ", end="")
    print(f"{(count - count // 2 - 1) / np.ptp(times_s[count // 2 :]):.0f} in its second half")
    print(
        f"Skipped: {count - digested}. Contrast: {contrast:.1e}, reported {summary['contrast']:.1e}"
    )
    return int(count != digested)


if __name__ == "__main__":
    raise SystemExit(main())
