"""`python -m benchmarks.depth.misalignments`: whether each adjustment's stated error is honest.

A score is the value found less the true one, over the stated error. Honest scores have an rms of 1.
What is too faint to be found on any bench is reported as 0, and its error need only hold the truth.
"""

import argparse
from collections import defaultdict

import numpy as np
from scipy import stats

from benchmarks.depth.benches import dig, example, print_header, print_row
from fpws_rt.bench.editing import edited_bench
from fpws_sim import PRESETS

BENCHES, BUDGET_S = 10, 200.0
CONFIDENCE = 0.999  # for each key, so that twenty honest ones all pass in 98 runs of 100


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(BENCHES))
    parser.add_argument("--exposure-budget", type=float, default=BUDGET_S)
    parser.add_argument("--example", default="demo")
    parser.add_argument("--drawn", action="store_true", help="each fault at random, up to twice")
    args = parser.parse_args()
    # With a Gaussian in place of the influence file, the coupling is among the keys.
    bench = edited_bench(example(args.example), {("mirror", 0): {"influence": None}})
    numbers: dict[str, list[tuple[float, ...]]] = defaultdict(list)
    keys: set[str] = set()
    for seed in args.seeds:
        truth = PRESETS["lab"].drawn(seed, 2) if args.drawn else PRESETS["lab"]
        sim, result = dig(bench, truth, args.exposure_budget, seed)
        true = sim.true_values()
        keys |= true.keys()
        for one in result.findings.adjustments:
            numbers[one.key] += zip(true[one.key], one.stated, one.found, one.sigma, strict=True)

    print_header(
        *("Key", "Numbers", "Rms misalignment", "Rms error", "Median stated error"),
        *("Mean score", "Rms score", "Honest range", "The stated error is"),
    )
    dishonest = not numbers
    for key, rows in sorted(numbers.items()):
        real, stated, found, sigma = np.transpose(rows)
        scores = (found - real) / sigma
        low, high = np.sqrt(np.divide(stats.chi2.interval(CONFIDENCE, len(rows)), len(rows)))
        rms = _rms(scores)
        verdict = "too small" if rms > high else "honest" if rms >= low else "too large"
        dishonest |= rms > high or (rms < low and bool(found.any()))
        if verdict == "too large" and not found.any():
            verdict = "an upper limit"
        print_row(
            *(f"`{key}`", len(rows)),
            *(
                f"{size:.2g}"
                for size in (_rms(real - stated), _rms(found - real), np.median(sigma))
            ),
            *(f"{scores.mean():.1f}", f"{rms:.2f}", f"{low:.2f} to {high:.2f}", verdict),
        )
    if absent := sorted(keys - numbers.keys()):
        print(f"\nNever reported: {', '.join(absent)}.")
    return int(dishonest)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


if __name__ == "__main__":
    raise SystemExit(main())
