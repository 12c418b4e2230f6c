"""`python -m benchmarks.depth.holding`: the hole held against three rates of drift."""

import argparse

from benchmarks.depth.benches import example, print_header, print_row
from fpws_rt.loop import close_loop
from fpws_rt.records import Plan
from fpws_sim import PRESETS, SimulatedBench

BUDGET_S = 2000.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--factors", type=float, nargs="+", default=[1 / 3, 1, 3])
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    print_header("Drift (pm/√s)", "Held", "Frozen mirror", "Rate, estimated over true", "Science")
    for factor in args.factors:
        hold(factor * PRESETS["drift"].drift_m_per_sqrt_s, args.seed)


def hold(drift_m_per_sqrt_s: float, seed: int) -> None:
    bench, plans = example("demo"), list[Plan]()
    sim = SimulatedBench(bench, PRESETS["drift"].but(drift_m_per_sqrt_s=drift_m_per_sqrt_s), seed)
    result = close_loop(
        bench, sim.apply, sim.expose, BUDGET_S, on_block=lambda plan, _: plans.append(plan)
    )
    science_s = sum(s.exposure_s for plan in plans for s in plan.shots if s.role == "science")
    sim.wait(BUDGET_S)
    print_row(
        f"{drift_m_per_sqrt_s * 1e12:.1f}",
        *(f"{sim.report()['held_contrast']:.1e}", f"{sim.contrast():.1e}"),
        f"{result.belief.drift_per_s * BUDGET_S / sim.contrast():.2f}",
        f"{science_s / BUDGET_S:.0%}",
    )


if __name__ == "__main__":
    main()
