"""Timing rivals in turn, and one row of the table."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fpws_rt.arrays import FloatArray

ROUNDS = 5
MANY_ROUNDS = 21  # where a round is short, so that one hiccup of the machine would show
GEMM_SIZE = 1500  # large enough to reach the processor's peak


@dataclass(frozen=True, eq=False)
class Row:
    work: str
    beside: str
    ratios: FloatArray  # one for each round
    target: float | None = None
    at_most: bool = False
    detail: str = ""

    @property
    def missed(self) -> bool:
        if self.target is None:
            return False
        median = float(np.median(self.ratios))
        return median > self.target if self.at_most else median < self.target

    def __str__(self) -> str:
        low, median, high = np.quantile(self.ratios, [0, 0.5, 1])
        verdict = ""
        if self.target is not None:
            verdict = f"{'≤' if self.at_most else '≥'} {self.target:g}: "
            verdict += "MISSED" if self.missed else "met"
        ratio = f"{median:.3g} ({low:.3g} to {high:.3g})"
        return f"| {self.work} | {self.beside} | {ratio} | {verdict} | {self.detail} |"


def race(rounds: int = ROUNDS, /, **rivals: Callable[[], object]) -> dict[str, FloatArray]:
    """Seconds that each rival takes in each round, after one round of warm-up.

    They take turns, so that a change in the machine's load falls on all of them.
    """
    seconds = {name: np.empty(rounds + 1) for name in rivals}
    for turn in range(rounds + 1):
        for name, rival in rivals.items():
            start = time.perf_counter()
            rival()
            seconds[name][turn] = time.perf_counter() - start
    return {name: times[1:] for name, times in seconds.items()}


def gemm(dtype: str = "f8") -> tuple[Callable[[], object], float]:
    """A large matrix product, and its count of operations."""
    left, right, product = np.random.default_rng(0).random((3, GEMM_SIZE, GEMM_SIZE), dtype)
    return lambda: np.matmul(left, right, out=product), 2.0 * GEMM_SIZE**3


def require_same(ours: np.ndarray, theirs: np.ndarray, tolerance: float, what: str) -> None:
    """Stop if two rivals disagree: their times would then mean nothing."""
    error = np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
    if not error <= tolerance:
        raise SystemExit(f"{what}: the answers differ by {error:.2g}, more than {tolerance:g}")
