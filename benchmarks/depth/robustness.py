"""`python -m benchmarks.depth.robustness`: `auto` against `pairwise` on benches of other kinds."""

import argparse

from benchmarks.depth.benches import dig, example, print_header, print_row
from fpws_rt.bench.editing import Changes, edited_bench
from fpws_sim import PRESETS

BUDGET_S = 200.0
LARGE_MIRROR = {"actuators": [32, 32], "pitch_m": 300e-6, "influence": None, "coupling": 0.25}
# Each case's changes to the demo's bench file, and to the `rough` truth behind it.
CASES: dict[str, tuple[Changes, dict[str, float]]] = {
    "An unlisted 10 nm optic": ({}, {"unlisted_rms_m": 10e-9}),
    "Surfaces three times as rough as listed": ({}, {"surface_scale": 3}),
    "Surfaces a third as rough as listed": ({}, {"surface_scale": 1 / 3}),
    "A tenth of the flux": ({("band", 0): {"peak_e_per_s": 1e7}}, {}),
    "Ten times the flux": ({("band", 0): {"peak_e_per_s": 1e9}}, {}),
    "900 nm, 2.2 pixels for each λ/D": (
        {("band", 0): {"wavelength_m": 900e-9}, ("camera", None): {"px_per_lod": 2.2}},
        {},
    ),
    "32×32 actuators with a Gaussian influence": (
        {("mirror", 0): LARGE_MIRROR, ("pupil", None): {"diameter_m": 9e-3}},
        {},
    ),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", type=int, nargs="+", default=range(len(CASES)))
    args = parser.parse_args()
    print_header("Bench", "Raw", "`pairwise`", "`auto`", "Reported by `auto`", "Gain")
    gains = []
    for name, (keys, truth_keys) in (list(CASES.items())[case] for case in args.cases):
        wavelength_m = keys.get(("band", 0), {}).get("wavelength_m")
        bench = edited_bench(example("demo", wavelength_m), keys)
        truth = PRESETS["rough"].but(**truth_keys)
        pairwise = dig(bench, truth, BUDGET_S, args.seed, "pairwise")[0].contrast()
        sim, result = dig(bench, truth, BUDGET_S, args.seed)
        gains.append(pairwise / sim.contrast())
        figures = sim.raw_contrast, pairwise, sim.contrast(), result.outcome.contrast
        print_row(name, *(f"{figure:.1e}" for figure in figures), f"{gains[-1]:.1f}")
    return int(min(gains) <= 1)


if __name__ == "__main__":
    raise SystemExit(main())
