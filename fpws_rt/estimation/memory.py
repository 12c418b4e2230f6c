"""The memory that a run needs, from the bench's sizes alone."""

import numpy as np

from fpws_rt.bench.model import Bench
from fpws_rt.control.probes import PAIRS
from fpws_rt.estimation.contrast import speckle_count
from fpws_rt.estimation.dense import DRAWS
from fpws_rt.estimation.unknowns import MAX_TERMS, TERMS_PER_ACTUATOR
from fpws_rt.optics.grid import grid_for
from fpws_rt.optics.planes import planes_of

# Six interpreters with their libraries loaded.
PROCESSES_BYTES = 700 * 2**20


def run_bytes(estimator: str, bench: Bench, egf_terms: int) -> int:
    """The sum of the arrays that dominate: kernels, Jacobians, covariances and a block's rows."""
    bands, pixels, actuators = len(bench.bands), int(bench.hole.sum()), bench.command_size
    speckles = speckle_count(bench)
    modes = min(speckles + 20 * np.sqrt(speckles), pixels)  # those of the edge add to the count
    kernels = 8 * modes * grid_for(bench).samples ** 2 * (bands * len(planes_of(bench)) + 4)
    controller = (3 * 16 + 8 * DRAWS) * bands * pixels * actuators + 4 * 8 * actuators**2
    total: float = PROCESSES_BYTES + 2 * kernels + controller
    if estimator == "egf":
        total += 2 * 8 * bands * pixels * (2 * egf_terms + 2) ** 2
    elif estimator != "pairwise":
        terms = min(TERMS_PER_ACTUATOR * max(mirror.size for mirror in bench.mirrors), MAX_TERMS)
        states, rows = terms + actuators + 2 * modes * bands, 2 * PAIRS * 1.5 * modes
        total += 8 * (2 * states**2 + 3 * states * rows + 7 * rows**2)
    return int(total)
