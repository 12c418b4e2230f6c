"""`python -m benchmarks.soak`: 100,000 frames through the real processes on a drifting bench.

Each process's memory and open files in the last fifth of the run are set beside those in its
second fifth, when the caches have filled. Exits 1 if they grow or a covariance is not positive.
"""

import argparse
import math
import tempfile
import time
from collections.abc import Iterator

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from fpws_rt.arrays import Arrays, FloatArray
from fpws_services.storage import RunFolder
from fpws_sim import PRESETS
from tests.daemon_rig import Rig

# The tiny bench made smaller still, and with short exposures, so that the frames come quickly.
TABLES = {
    "pupil": {"diameter_m": 2e-3},
    "band": {"peak_e_per_s": 1e9},
    "mirror": {"actuators": [6, 6]},
    "coronagraph": {"mask_radius_lod": 1.2},
    "camera": {"shape": [16, 16], "star_px": [8, 8], "exposure_range_s": [0.001, 0.02]},
    "dark_hole": {"inner_lod": 1.5, "outer_lod": 2.3},
}
SAMPLE_S = 0.5
# A leak of 100 bytes a frame would pass this. The allocator's own unevenness does not.
MOST_GROWTH_MIB = 5.0


def covariances(state: Arrays) -> Iterator[FloatArray]:
    """Every covariance in a checkpoint, from its packed lower triangle."""
    for name, packed in state.items():
        for triangle in np.atleast_2d(packed) if "covariance" in name else ():
            size = math.isqrt(2 * len(triangle))
            # LAPACK packs the shared covariance by columns; the pixels' are packed by rows.
            rows, columns = (np.triu_indices if packed.ndim == 1 else np.tril_indices)(size)
            matrix = np.empty((size, size))
            matrix[rows, columns] = matrix[columns, rows] = triangle
            yield matrix


def least_eigenvalue(covariance: FloatArray) -> float:
    """Of the correlation matrix, so that the unknowns' units do not matter."""
    variances = np.diag(covariance)
    if not (variances > 0).all():
        return -np.inf
    return float(np.linalg.eigvalsh(covariance / np.sqrt(np.outer(variances, variances)))[0])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=100_000)
    parser.add_argument("--estimator", default="auto")
    args = parser.parse_args()
    threadpool_limits(1)  # for the simulator
    with tempfile.TemporaryDirectory() as name, Rig(name, truth=PRESETS["drift"], **TABLES) as rig:
        run = rig.run("--estimator", args.estimator)
        services = run.digs_on()["services"]
        processes = {name: psutil.Process(facts["pid"]) for name, facts in services.items()}
        frames, samples = [], []
        while (count := run.status()["frames"]) < args.frames:
            frames.append(count)
            samples.append([(p.memory_info().rss / 2**20, p.num_fds()) for p in processes.values()])
            time.sleep(SAMPLE_S)
        run.daemon.stop()
        summary, truth = run.finish(), rig.sim.report()
        checkpoint = RunFolder.open(run.run_dir).load_checkpoint("estimator")

    fifth = np.array(frames) * 5 // args.frames
    early, late = (np.median(np.array(samples)[fifth == part], axis=0) for part in (1, 4))
    print("| Process | MiB, early | MiB, late | Open files, early | Open files, late |")
    print("|---|---|---|---|---|")
    for name, before, after in zip(processes, early, late, strict=True):
        print(f"| {name} | {before[0]:.1f} | {after[0]:.1f} | {before[1]:.0f} | {after[1]:.0f} |")
    least = min(map(least_eigenvalue, covariances(checkpoint.state)), default=np.nan)
    print(f"{summary['frames']} frames in {checkpoint.blocks} blocks: ", end="")
    print(f"{summary['skipped_frames']} skipped, {summary['unrecorded_frames']} not recorded")
    print(f"Least eigenvalue of any correlation matrix: {least:.1e}")
    print(f"True contrast: from {truth['raw_contrast']:.1e} to {truth['contrast']:.1e}")
    return int(not least > 0 or (late - early > [MOST_GROWTH_MIB, 0]).any())


if __name__ == "__main__":
    raise SystemExit(main())
