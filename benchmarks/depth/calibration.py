"""`python -m benchmarks.depth.calibration`: what a dig on an unruly bench learns of the mirror."""

import argparse

import numpy as np

from benchmarks.depth.benches import dig, example, print_header, print_row
from fpws_sim import PRESETS

BUDGET_S = 200.0
LEAST_CORRELATION, LARGEST_SHIFT_ERROR = 0.9, 0.02


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    bench, truth, missed = example("demo"), PRESETS["unruly"], False
    (mirror,) = bench.mirrors
    # The light of the actuators beyond the Lyot stop's edge hardly reaches the camera.
    radius_m = bench.diameter_m * bench.coronagraph.lyot_stop_fraction / 2
    lit = (np.hypot(*mirror.positions_m.T) < radius_m).reshape(mirror.actuators)
    print_header(
        *("Seed", "Contrast", "Gains' correlation", "Gains' rms error", "Shift error (pitch)"),
        *("Rotation error (°)", "Stuck, named", "Falsely named"),
    )
    for seed in parser.parse_args().seeds:
        sim, result = dig(bench, truth, BUDGET_S, seed)
        (learnt,), real = result.findings.mirrors, sim.mirrors[mirror.name]
        stuck = {tuple(cell) for cell in real.stuck}
        named = {cell[1:] for cell in result.belief.stuck}
        # Stuck actuators would flatter the correlation.
        working = lit.copy()
        working[tuple(np.transpose(list(stuck)))] = False
        gains = learnt.gains[working], np.reshape(real.gains, mirror.actuators)[working]
        correlation = np.corrcoef(*gains)[0, 1]
        shift = np.hypot(*(np.divide(learnt.shift_m, mirror.pitch_m) - truth.shift_pitches))
        print_row(
            *(seed, f"{sim.contrast():.1e}", f"{correlation:.3f}"),
            *(f"{np.sqrt(np.mean(np.subtract(*gains) ** 2)):.1%}", f"{shift:.3f}"),
            f"{abs(learnt.rotation_deg - truth.rotation_deg):.3f}",
            *(f"{len(named & stuck)} of {len(stuck)}", len(named - stuck)),
        )
        missed |= correlation < LEAST_CORRELATION or shift > LARGEST_SHIFT_ERROR or named != stuck
    return int(missed)


if __name__ == "__main__":
    raise SystemExit(main())
