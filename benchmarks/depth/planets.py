"""`python -m benchmarks.depth.planets`: do planets' flux errors scatter as their sigmas say?

Each run is a whole dig on the simulator's tiny bench, with other aberrations and another planet.
"""

import argparse

import numpy as np
from scipy import stats

from benchmarks.depth.benches import dig, example
from fpws_sim import Planet, Truth

CONFIDENCE = 0.99


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--estimator", default="auto")
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--flux-ratio", type=float, default=2e-8)
    parser.add_argument("--exposure-budget", type=float, default=1000.0)
    args = parser.parse_args()

    print("| Seed | Found | Flux error | Its sigma | Place error (λ/D) |\n|---|---|---|---|---|")
    errors = []
    for seed in range(args.runs):
        x, y = np.random.default_rng(seed).uniform([3.3, -1.5], [3.9, 1.5])
        truth = Truth(planets=(Planet(x_lod=x, y_lod=y, flux_ratio=args.flux_ratio),))
        _, result = dig(example("tiny"), truth, args.exposure_budget, seed, args.estimator)
        planets = result.findings.sky.planets if result.findings.sky else ()
        if len(planets) != 1:
            print(f"| {seed} | {len(planets)} | | | |", flush=True)
            continue
        found = planets[0]
        flux, sigma = (
            found.flux_ratio / args.flux_ratio - 1,
            found.flux_ratio_sigma / args.flux_ratio,
        )
        place = np.hypot(found.x_lod - x, found.y_lod - y)
        errors.append((flux, sigma, place))
        print(f"| {seed} | 1 | {flux:+.1%} | {sigma:.1%} | {place:.3f} |", flush=True)

    print(f"\nExactly one planet in {len(errors)} of {args.runs} runs.")
    if not errors:
        return 1
    flux, sigma, place = np.array(errors).T
    scatter = np.sqrt(np.mean((flux / sigma) ** 2))
    low, high = np.sqrt(np.array(stats.chi2.interval(CONFIDENCE, len(flux))) / len(flux))
    print(f"Flux error: mean {flux.mean():+.1%}, rms {np.sqrt(np.mean(flux**2)):.1%}.")
    print(f"Place error: median {np.median(place):.3f}, largest {place.max():.3f} λ/D.")
    print(f"Error over sigma, rms: {scatter:.2f}. Honest sigmas give {low:.2f} to {high:.2f}.")
    return int(len(errors) < args.runs or not low <= scatter <= high)


if __name__ == "__main__":
    raise SystemExit(main())
