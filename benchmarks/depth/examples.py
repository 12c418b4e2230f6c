"""`python -m benchmarks.depth.examples`: a dig on each of the simulator's larger examples."""

import argparse

import numpy as np

from benchmarks.depth.benches import dig, example, print_header, print_row
from fpws_sim import Truth

TRUTH = Truth(gain_error_rms=0.05)
LEAST_DECADES = 3


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("examples", nargs="*", default=["segmented", "roman"])
    parser.add_argument("--exposure-budget", type=float, default=20.0)
    args = parser.parse_args()
    print_header("Example", "Raw", "Reached", "Reported", "Decades", "Refused commands")
    missed = False
    for name in args.examples:
        sim, result = dig(example(name), TRUTH, args.exposure_budget)
        figures = sim.raw_contrast, sim.contrast(), result.outcome.contrast
        decades = np.log10(figures[0] / figures[1])
        print_row(name, *(f"{f:.1e}" for f in figures), f"{decades:.1f}", sim.refused_commands)
        missed |= decades < LEAST_DECADES or sim.refused_commands > 0
    return int(missed)


if __name__ == "__main__":
    raise SystemExit(main())
