"""The estimator whose unknown propagator is an empirical Green's function."""

from dataclasses import replace

import numpy as np

from fpws_rt.bench.model import Bench
from fpws_rt.estimation.egf.filter import EgfFilter
from fpws_rt.estimation.egf.model import EgfModel
from fpws_rt.estimation.learning import LearningEstimator
from fpws_rt.estimation.registry import EGF_TERMS
from fpws_rt.records import Belief


class EgfEstimator(LearningEstimator):
    """`terms` is the even number of complex terms in each pixel's series."""

    core: EgfFilter

    def __init__(self, bench: Bench, terms: int = EGF_TERMS, name: str = "egf") -> None:
        super().__init__(bench, name, EgfFilter(EgfModel(bench, terms)))

    def belief(self) -> Belief:
        belief, core = super().belief(), self.core
        return replace(
            belief,
            model_error=float(np.hypot(belief.model_error, core.series_error)),
            model=belief.model | {"series": core.states.view(complex).astype(np.complex64)},
        )
