"""How much jitter, polarisation and leakage there is, from the light that no probe can see.

What the mean field leaves of an unprobed frame is linear in each cause's amount, with a pattern
that the learnt optics give. The patterns change as the mirror moves, and planets, ghosts and hot
pixels do not. So the regression has two parts: the changes within each pixel, and the pixels'
means, in which all steady light is noise.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, ndimage, optimize, special

from fpws_rt.arrays import Arrays, BoolArray, FloatArray
from fpws_rt.bench.model import Bench
from fpws_rt.estimation.contrast import SPREAD_ERROR, pixels_per_speckle
from fpws_rt.estimation.noise.measurements import MEDIAN_DEVIATION
from fpws_rt.optics import spread
from fpws_rt.records import Adjustment
from fpws_rt.unknowns.family import adjustment

# The causes that the bench file leaves out must together lower χ² by the first of these. Jitter,
# which every bench has, is then taken first, and each other cause must lower it by the second.
SIGNIFICANT, WORTHWHILE = 20.0, 6.0
# Before steady light is allowed for, a fall by this much asks for more unprobed frames.
HINT = 7.0
# The field's variance may be wrong by this share of itself, in any speckle.
UNSURE_ERROR = 0.5
# A block is trusted until its residuals' variance is this many times what was expected.
MISFIT = 2.0
# Steady light is looked for on this scale in λ/D, beyond this many sigmas, in this many turns.
STEADY_LOD, STEADY_SIGMAS, REWEIGHINGS = 0.6, 1.5, 3
# A stated amount is believed to this share. An unstated one may be as large as these: in rad² for
# a wavefront, and as a share for the leak.
STATED_ERROR, LARGEST_VARIANCE, LARGEST_LEAK = 0.5, 0.03, 0.01
# Good pointing has about this much jitter, in λ/D. That is hard to see in a dig, yet can be most of
# a hole that ignores it. So a guarded bench is expected to have it, until its frames tell.
USUAL_JITTER_LOD = 0.005


class SpreadRegression:
    def __init__(self, bench: Bench) -> None:
        self.bench, self.stated = bench, spread.stated_amounts(bench)
        self._wavenumber = 2 * np.pi / bench.reference_wavelength_m
        if bench.polarisation_map is None:
            self.stated[spread.ZERNIKES] = (self._wavenumber * bench.polarisation_rms_m) ** 2 / 3
        causes = len(self.stated)
        largest = np.where(np.arange(causes) == spread.LEAKAGE, LARGEST_LEAK, LARGEST_VARIANCE)
        self._prior = np.where(self.stated > 0, STATED_ERROR * self.stated, largest) ** -2.0
        # Weighted sums of the patterns and then the light: alone in each pixel, and in products.
        self.weights = np.zeros((len(bench.bands), int(bench.hole.sum())))
        self.unsure = np.zeros(self.weights.shape)
        self.planets = np.zeros(self.weights.shape)  # the light of those that have been found
        self.sums = np.zeros((causes + 1, *self.weights.shape))
        self.products = np.zeros((causes + 1, causes + 1))
        # Two more states cost time, so a bench is guarded only while it shows a real fault.
        self.guarded = np.array(False)
        self._solve()

    def add(
        self,
        band: int,
        patterns: FloatArray,
        light: FloatArray,
        variance: FloatArray,
        unsure: FloatArray,
    ) -> None:
        """`light[pixels]` is what the mean field leaves, and NaN where it is missing. `unsure` is
        the field's variance, which was counted as light and may be wrong in every block alike."""
        doubt = pixels_per_speckle(self.bench) * (SPREAD_ERROR * self.amounts @ patterns) ** 2
        weights = ~np.isnan(light) / (variance + doubt)
        if not weights.any():
            return
        columns = np.vstack([patterns, np.nan_to_num(light)])
        columns -= (columns @ weights / weights.sum())[:, None]  # a frame's bias, and any glow
        # A block that no amounts would explain, as after a bump, counts for that much less.
        white = (columns * np.sqrt(weights)).T
        left = white[:, -1] - white[:, :-1] @ np.linalg.lstsq(white[:, :-1], white[:, -1])[0]
        scatter = (np.median(abs(left[weights > 0])) / MEDIAN_DEVIATION) ** 2
        weights = weights / (1 + pixels_per_speckle(self.bench) * max(scatter - MISFIT, 0.0))
        self.weights[band] += weights
        self.unsure[band] += weights * unsure
        self.sums[:, band] += columns * weights
        self.products += columns * weights @ columns.T
        self._solve()

    def adjustments(self) -> Iterator[Adjustment]:
        bench, amounts, variances = self.bench, self.amounts, self.covariance.diagonal()
        jitter = (
            amounts[spread.JITTER] / spread.RADIANS_PER_LOD**2 - bench.star_diameter_lod**2 / 16
        )
        error = np.sqrt(variances[spread.JITTER]) / spread.RADIANS_PER_LOD**2
        yield adjustment("star.jitter_lod", bench.jitter_lod, *_root(jitter, error))
        error = np.sqrt(self.covariance[spread.ZERNIKES, spread.ZERNIKES].sum())
        found = np.divide(_root(amounts[spread.ZERNIKES].sum(), error), self._wavenumber)
        yield adjustment("star.polarisation_rms_m", bench.polarisation_rms_m, *found)
        if bench.coronagraph.kind != "none":
            leak = amounts[spread.LEAKAGE], np.sqrt(variances[spread.LEAKAGE])
            yield adjustment("coronagraph.leakage", bench.coronagraph.leakage, *leak)

    def state(self) -> Arrays:
        return {f"spread_{name}": getattr(self, name).copy() for name in _SUMS}

    def restore(self, state: Arrays) -> None:
        for name in _SUMS:
            setattr(self, name, np.array(state.get(f"spread_{name}", getattr(self, name))))
        self._solve()

    def _solve(self) -> None:
        seen = self.weights > 0
        weights, means = self.weights[seen], self.sums[:, seen] / self.weights[seen]
        within = self.products - means * weights @ means.T
        means[-1] -= self.planets[seen]
        least = pixels_per_speckle(self.bench) * (UNSURE_ERROR * self.unsure[seen] / weights) ** 2
        everything, steady = np.ones(len(self.stated), bool), least
        moments = within + _centred_products(means, 1 / (1 / weights + steady))
        hint = self._fit(moments, self.stated > 0)[1] - self._fit(moments, everything)[1]
        for _ in range(REWEIGHINGS):
            moments = within + _centred_products(means, 1 / (1 / weights + steady))
            left = np.zeros(self.weights.shape)
            left[seen] = means[-1] - self._fit(moments, everything)[0] @ means[:-1]
            left[seen] -= left[seen] @ _shares(1 / (1 / weights + steady))
            steady = least + self._steady_variance(left)[seen]
        moments = within + _centred_products(means, 1 / (1 / weights + steady))
        self.unexplained = bool(hint > HINT)
        self.covariance = np.linalg.inv(moments[:-1, :-1] + np.diag(self._prior))
        active = self.stated > 0
        self.amounts, cost = self._fit(moments, active)
        if cost - self._fit(moments, everything)[1] < SIGNIFICANT:
            if self.guarded and not active[spread.JITTER]:
                self.amounts[spread.JITTER] = self._expected_jitter(moments)
            return
        active[spread.JITTER] = True
        self.amounts, cost = self._fit(moments, active)
        while not active.all():
            trials = (active | one for one in np.eye(len(active), dtype=bool)[~active])
            active = min(trials, key=lambda trial: self._fit(moments, trial)[1])
            amounts, lower = self._fit(moments, active)
            if cost - lower < WORTHWHILE:
                break
            self.amounts, cost = amounts, lower

    def _expected_jitter(self, moments: FloatArray) -> float:
        """The posterior mean, for an exponential prior: that of a normal cut off at 0."""
        row, prior = moments[spread.JITTER], (spread.RADIANS_PER_LOD * USUAL_JITTER_LOD) ** 2
        sigma = max(row[spread.JITTER], (1e3 * prior) ** -2) ** -0.5
        centre = sigma * (row[-1] - row[:-1] @ self.amounts - 1 / prior)
        return float(sigma * (centre + np.sqrt(2 / np.pi) / special.erfcx(-centre / np.sqrt(2))))

    def _steady_variance(self, left: FloatArray) -> FloatArray:
        """[bands, pixels]: the variance of steady light, where the fit leaves more than noise: in
        one pixel, or across a speckle."""
        hole, width = self.bench.hole, STEADY_LOD * self.bench.camera.px_per_lod
        images = np.zeros((2, len(left), *hole.shape))
        images[..., hole] = self.weights * left, self.weights
        total, weight = ndimage.gaussian_filter(images, (0, 0, width, width), mode="constant")[
            ..., hole
        ]
        count, weight = 4 * np.pi * width**2, weight.clip(1e-150)
        smooth = (total / weight) ** 2 - STEADY_SIGMAS**2 / (count * weight)
        sharp = left**2 - (2 * STEADY_SIGMAS) ** 2 / self.weights.clip(1e-150)
        return np.asarray(count * smooth.clip(0) + sharp.clip(0))

    def _fit(self, moments: FloatArray, active: BoolArray) -> tuple[FloatArray, float]:
        """The likeliest amounts that are not negative, with the others at 0; and their χ²."""
        information = moments[:-1, :-1] + np.diag(self._prior)
        evidence, amounts = moments[:-1, -1] + self._prior * self.stated, np.zeros(len(active))
        if active.any():
            scale = np.sqrt(information.diagonal()[active])
            scaled = information[np.ix_(active, active)] / scale / scale[:, None]
            root = linalg.cholesky(scaled + 1e-9 * np.eye(len(scale)))
            target = linalg.solve_triangular(root, evidence[active] / scale, trans="T")
            amounts[active] = optimize.nnls(root, target)[0] / scale
        return amounts, float(amounts @ information @ amounts - 2 * amounts @ evidence)


_SUMS = ("weights", "unsure", "planets", "sums", "products", "guarded")


def _shares(weights: FloatArray) -> FloatArray:
    return weights / max(weights.sum(), 1e-300)


def _centred_products(columns: FloatArray, weights: FloatArray) -> FloatArray:
    """Σ weight·x·xᵀ over the pixels, about the mean, which an even glow leaves free."""
    centred = columns - (columns @ _shares(weights))[:, None]
    return np.asarray(centred * weights @ centred.T)


def _root(variance: float, sigma: float) -> tuple[float, float]:
    """An rms and its error, from a variance and its error."""
    rms = np.sqrt(max(variance, 0.0))
    return float(rms), float(np.sqrt(rms**2 + sigma) - rms)
