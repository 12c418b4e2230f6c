"""The estimator whose unknown propagator is an empirical Green's function."""

from dataclasses import replace

import numpy as np

from fpws_rt.bench.model import Bench
from fpws_rt.estimation.eae import EaeEstimator, _Tally
from fpws_rt.estimation.egf.filter import EgfFilter
from fpws_rt.estimation.egf.model import EgfModel
from fpws_rt.estimation.registry import EGF_TERMS
from fpws_rt.estimation.sky import Sky
from fpws_rt.records import Belief


class EgfEstimator(EaeEstimator):
    """`terms` is the even number of complex terms in each pixel's series."""

    def __init__(self, bench: Bench, terms: int = EGF_TERMS, name: str = "egf") -> None:
        self.bench, self.name, self.bands = bench, name, range(len(bench.bands))
        self.core = EgfFilter(EgfModel(bench, terms))
        self.sky, self.tally, self.mismatch = Sky(bench), _Tally(), ""
        self.odd_gains = np.zeros(len(self.core.unknowns.actuators), bool)

    def belief(self) -> Belief:
        belief, core = super().belief(), self.core
        return replace(
            belief,
            model_error=float(np.hypot(belief.model_error, core.series_error)),
            model=belief.model | {"series": core.states.view(complex).astype(np.complex64)},
        )
