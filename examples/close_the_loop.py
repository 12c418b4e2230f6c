"""Dig a dark hole in one process, through your own `apply` and `expose`. Needs HCIPy."""

from pathlib import Path

from hcipy_system import System

from fpws_rt import Belief, Plan, close_loop, load_bench

bench = load_bench(Path(__file__).with_name("hcipy_bench.toml"))
system = System()
print(f"true contrast before: {system.image()[bench.hole].mean():.2e}")


def show(plan: Plan, belief: Belief) -> None:
    print(f"{belief.exposure_s:6.2f} s  {plan.phase:10} {belief.contrast:.2e}")


result = close_loop(bench, system.apply, system.expose, exposure_budget_s=2, on_block=show)

print(f"estimated contrast: {result.outcome.contrast:.2e} ± {result.outcome.contrast_sigma:.1e}")
print(f"true contrast after: {system.image()[bench.hole].mean():.2e}")
