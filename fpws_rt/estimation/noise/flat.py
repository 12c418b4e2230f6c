"""What the flat field leaves of each pixel's response, from the light of the probes."""

import numpy as np
from scipy import ndimage

from fpws_rt.arrays import Arrays, FloatArray
from fpws_rt.bench.model import Bench
from fpws_rt.estimation.noise.measurements import Measurements

# The pixels surely differ when their scatter's variance is this many times its error.
UNEVEN_SIGMAS = 5.0


class Flat:
    """Only what differs from pixel to pixel is learnt: anything smoother may be the optics."""

    def __init__(self, bench: Bench) -> None:
        self.hole = bench.hole
        # Over all pairs: Σ weight·model², and Σ weight·model·(seen − model).
        self.sums = np.zeros((2, int(bench.hole.sum())))

    @property
    def responses(self) -> FloatArray:
        """[pixels], each drawn towards 1 as far as the scatter among them is noise."""
        pull, variance, _ = self._scatter()
        return np.asarray(1 + variance * pull / (1 + variance * self.sums[0]))

    @property
    def is_uneven(self) -> bool:
        _, variance, sigma = self._scatter()
        return variance > UNEVEN_SIGMAS * sigma

    def add(
        self, frames: Measurements, predicted: FloatArray, mirrored: np.ndarray, error: float
    ) -> None:
        """`mirrored` is each frame's opposite, and `error` is that of a probe's field."""
        paired = mirrored > np.arange(len(mirrored))
        seen, model, noise = (
            (x + x[mirrored])[paired] / 2
            for x in (frames.intensities, predicted, frames.variance(predicted))
        )
        if len(seen):
            weights = ~np.isnan(seen) / (noise / 2 + 2 * error**2 * abs(model) * abs(model).mean())
            residuals = np.nan_to_num(seen - model)
            # A block that the model misses, as after a bump, counts for that much less.
            weights /= max(float(np.mean(weights * residuals**2)), 1.0)
            self.sums += np.sum(weights * model * [model, residuals], axis=1)

    def state(self) -> Arrays:
        return {"flat": self.sums.copy()}

    def restore(self, state: Arrays) -> None:
        self.sums = np.array(state.get("flat", self.sums))

    def _scatter(self) -> tuple[FloatArray, float, float]:
        """Each pixel's pull beyond its neighbours', the responses' variance, and its sigma."""
        information, pull = self.sums
        if not information.any():
            return pull, 0.0, np.inf
        images = np.zeros((2, *self.hole.shape))
        images[:, self.hole] = self.sums
        around, pulls = ndimage.uniform_filter(images, (1, 3, 3), mode="constant")[:, self.hole]
        pull, power = pull - information * pulls / around.clip(1e-300), np.sum(information**2)
        return pull, max(np.sum(pull**2 - information) / power, 0.0), float(np.sqrt(2 / power))
