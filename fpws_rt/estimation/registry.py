"""The estimators by name. Nothing heavy is imported until one is made."""

from typing import TYPE_CHECKING

from fpws_rt.errors import FpwsError

if TYPE_CHECKING:
    from fpws_rt.bench.model import Bench
    from fpws_rt.estimation.interface import Estimator, Predictor

ESTIMATORS = ("auto", "eae", "egf", "pairwise")
# Complex terms in each of the EGF's pixels. More than the default learn little from a dig's frames.
EGF_TERMS = 64
EGF_TERMS_RANGE = (2, 1000)


def make_estimator(name: str, bench: "Bench") -> "Estimator":
    """A new estimator: "auto", "eae", "egf", "egf:TERMS" or "pairwise"."""
    if _known(name) == "egf":
        from fpws_rt.estimation.egf.estimator import EgfEstimator

        return EgfEstimator(bench, egf_terms(name), name)
    if _known(name) == "pairwise":
        from fpws_rt.estimation.pairwise import PairwiseEstimator

        return PairwiseEstimator(bench)
    from fpws_rt.estimation.eae.filter import EaeFilter
    from fpws_rt.estimation.learning import LearningEstimator

    return LearningEstimator(bench, name, EaeFilter(bench))


def make_predictor(name: str, bench: "Bench") -> "Predictor":
    """What turns that estimator's beliefs into fields and Jacobians."""
    if _known(name) == "egf":
        from fpws_rt.estimation.egf.predictor import EgfPredictor

        return EgfPredictor(bench)
    from fpws_rt.estimation.predictor import OpticsPredictor

    return OpticsPredictor(bench)


def memory_bytes(name: str, bench: "Bench") -> int:
    """About how much memory a run needs at its peak, over all its processes."""
    from fpws_rt.estimation.memory import run_bytes

    return run_bytes(_known(name), bench, egf_terms(name))


def check_name(name: str) -> str:
    """The name, or an `FpwsError` that says what is wrong with it."""
    _known(name)
    return name


def egf_terms(name: str) -> int:
    """The terms that "egf:TERMS" asks for; the default for any other name."""
    _, colon, terms = name.partition(":")
    fewest, most = EGF_TERMS_RANGE
    if colon and terms not in map(str, range(fewest, most + 1, 2)):
        raise FpwsError(f"in {name!r}, the terms must be an even number from {fewest} to {most}")
    return int(terms) if colon else EGF_TERMS


def _known(name: str) -> str:
    """The kind of estimator that a name asks for."""
    if name.startswith("egf:") and egf_terms(name):
        return "egf"
    if name not in ESTIMATORS:
        raise FpwsError(f"no estimator is called {name!r}: choose from {', '.join(ESTIMATORS)}")
    return name
