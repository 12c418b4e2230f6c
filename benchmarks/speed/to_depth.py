"""The time to the tuned baseline's final depth on `rough`: computing plus exposure."""

import time
from collections.abc import Iterator

import numpy as np

from benchmarks.speed.reference import described, reference
from benchmarks.speed.timing import Row
from fpws_rt import close_loop

SEEDS = (3, 4, 5)
# A dig is planned for its budget. These are tried in turn, until one ends deep enough.
BUDGETS_S = (10.0, 14.0, 20.0, 28.0, 40.0, 80.0, 200.0)


def rows() -> Iterator[Row]:
    scenarios, pairwise, benches = map(reference, ("scenarios", "pairwise", "bench"))
    rough, ours, theirs = scenarios.SCENARIOS["rough"], [], []
    bench_file = described(rough)
    for seed in SEEDS:
        bench, began = benches.Bench(rough, seed), time.perf_counter()
        pairwise.Pairwise(rough).dig(bench, pairwise.TUNED["rough"])
        theirs.append(time.perf_counter() - began + bench.time_s)
        depth, seconds = bench.contrast(), np.inf
        for budget_s in BUDGETS_S:
            bench, began = benches.Bench(rough, seed), time.perf_counter()
            close_loop(bench_file, bench.apply, bench.expose, budget_s)
            if bench.contrast() <= depth:
                seconds = time.perf_counter() - began + bench.time_s
                break
        ours.append(seconds)
    detail = f"{np.median(ours):.0f} s beside {np.median(theirs):.0f} s"
    work = "Time to the tuned baseline's depth on `rough`"
    yield Row(work, "the baseline's own", np.divide(ours, theirs), 0.2, True, detail)
