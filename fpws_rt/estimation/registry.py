"""The estimators by name. Nothing heavy is imported until one is made."""

from typing import TYPE_CHECKING

from fpws_rt.errors import FpwsError

if TYPE_CHECKING:
    from fpws_rt.bench.model import Bench
    from fpws_rt.estimation.interface import Estimator, Predictor

ESTIMATORS = ("auto", "eae", "egf", "pairwise")


def make_estimator(name: str, bench: "Bench") -> "Estimator":
    """A new estimator: "auto", "eae", "egf" or "pairwise"."""
    if _known(name) == "pairwise":
        from fpws_rt.estimation.pairwise import PairwiseEstimator

        return PairwiseEstimator(bench)
    from fpws_rt.estimation.eae import EaeEstimator

    return EaeEstimator(bench, name)


def make_predictor(name: str, bench: "Bench") -> "Predictor":
    """What turns that estimator's beliefs into fields and Jacobians."""
    _known(name)
    from fpws_rt.estimation.predictor import OpticsPredictor

    return OpticsPredictor(bench)


def memory_bytes(name: str, bench: "Bench") -> int:
    """About how much memory a run needs at its peak, over all its processes."""
    from fpws_rt.estimation.memory import run_bytes

    return run_bytes(_known(name), bench)


def _known(name: str) -> str:
    if name not in ESTIMATORS:
        raise FpwsError(f"no estimator is called {name!r}: choose from {', '.join(ESTIMATORS)}")
    return name
