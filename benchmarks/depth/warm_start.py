"""`python -m benchmarks.depth.warm_start`: the exposure that reaches 1e-9, cold and the day after.

It runs on the reference bench's `rough`. Overnight the mirror goes flat, and the optics before it
change as the `drift` scenario's would.
"""

import argparse
from typing import Any

import numpy as np

from benchmarks.depth.benches import print_header, print_row
from benchmarks.speed.reference import described, reference
from fpws_rt.bench import Bench
from fpws_rt.estimation.interface import Estimator
from fpws_rt.estimation.registry import make_estimator
from fpws_rt.loop import close_loop

TARGET = 1e-9
IDLE_S = 12 * 3600.0
MORNING_BUDGET_S = 20.0


def seconds_to_target(bench: Bench, table: Any, estimator: Estimator, budget_s: float) -> float:
    """The exposure spent before the first unprobed frame that is truly below the target."""
    table.exposures.clear()
    close_loop(bench, table.apply, table.expose, budget_s, estimator)
    seconds, contrasts = np.array([*table.exposures, (0.0, table.contrast())]).T
    return float(np.min(np.cumsum(seconds) - seconds, where=contrasts < TARGET, initial=np.inf))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[3, 4, 5])
    scenarios, shares = reference("scenarios"), []
    rough = scenarios.SCENARIOS["rough"]
    overnight_m = scenarios.SCENARIOS["drift"].drift_m_per_sqrt_s * IDLE_S**0.5
    bench = described(rough)
    print_header("Seed", "Cold (s)", "Warm, bench unchanged (s)", "Warm, after drift (s)")
    for seed in parser.parse_args().seeds:
        table, yesterday = reference("bench").Bench(rough, seed), make_estimator("auto", bench)
        seconds = [seconds_to_target(bench, table, yesterday, rough.exposure_budget_s)]
        for change_m in (0.0, overnight_m):
            table.surfaces[:] = 0
            table.optics.source_opd += table.optics.screen(change_m)
            today = make_estimator("auto", bench)
            today.inherit(yesterday.state(), IDLE_S)
            seconds.append(seconds_to_target(bench, table, today, MORNING_BUDGET_S))
        print_row(seed, *(f"{each:.1f}" for each in seconds))
        shares.append(np.divide(seconds[1:], seconds[0]))
    unchanged, drifted = np.median(shares, axis=0)
    print(f"\nMedian share of a cold start: {unchanged:.2f} unchanged, {drifted:.2f} after drift.")
    return int(drifted > 1 / 4)


if __name__ == "__main__":
    raise SystemExit(main())
