"""Drift with a shape: pointing, low orders and the rest each have a rate of their own."""

from fpws_rt.arrays import Arrays, FloatArray
from fpws_rt.estimation.eae.field import FieldFilter, FieldRows, Likelihood
from fpws_rt.estimation.noise.disturbance import Disturbance
from fpws_rt.optics.zernikes import BEYOND_TILT, TILTS

SHAPES = {"pointing": TILTS, "low_orders": BEYOND_TILT}
# The share of a step's error that each shape is expected to hold, beyond its part in the rest.
STEP_SHARE = 0.01


class Drift:
    """Variances are mean intensities in the hole."""

    def __init__(self, bands: int) -> None:
        self.rest, self.shaped = Disturbance(bands), {name: Disturbance(bands) for name in SHAPES}

    @property
    def per_s(self) -> float:
        return sum((each.drift_per_s for each in self.shaped.values()), self.rest.drift_per_s)

    def widen(
        self,
        field: FieldFilter,
        zernikes: FloatArray,
        rows: FieldRows,
        step_variance: float,
        elapsed_s: float,
    ) -> float:
        """Learn from a block's `rows`, as `change_likelihoods` takes them, and add to the field
        what it has gained. Returns that variance.

        `zernikes[NAMES, amplitudes]` is what each does to the field.
        """
        roots = [field.normalised(zernikes[at].T) for at in SHAPES.values()]
        step = STEP_SHARE * step_variance
        expected = [each.expected(step, elapsed_s) for each in self.shaped.values()]
        for root, variance in zip(roots, expected, strict=True):
            field.widen(variance, root)
        rest = self._rest_root(field, step_variance, elapsed_s)
        (likelihood,) = field.change_likelihoods(
            [field.region.root if rest is None else rest], *rows
        )
        field.widen(total := self.rest.observe(likelihood, step_variance, elapsed_s), rest)
        shapes = zip(
            self.shaped.values(),
            roots,
            expected,
            field.change_likelihoods(roots, *rows),
            strict=True,
        )
        for shape, root, added, more in shapes:
            variance = shape.observe(_in_total(more, added), step, elapsed_s)
            field.widen(max(variance - added, 0.0), root)
            total += max(variance, added)
        return total

    def state(self) -> Arrays:
        return self.rest.state() | {
            f"{name}_{key}": value
            for name, each in self.shaped.items()
            for key, value in each.state().items()
        }

    def restore(self, state: Arrays) -> None:
        self.rest.restore(state)
        for name, each in self.shaped.items():
            each.restore(
                {key: state.get(f"{name}_{key}", value) for key, value in each.state().items()}
            )

    def _rest_root(
        self, field: FieldFilter, step_variance: float, elapsed_s: float
    ) -> FloatArray | None:
        """A step's error is even across the hole, and drifting surfaces light its inner edge most.
        None if nothing drifts."""
        if not (drifted := self.rest.drift_per_s * elapsed_s):
            return None
        share = drifted / self.rest.expected(step_variance, elapsed_s)
        return field.normalised((1 - share) * field.region.root + share * field.region.steep_root)


def _in_total(likelihood: Likelihood, added: float) -> Likelihood:
    """From the likelihood of more variance than has been added already."""
    return lambda variances: likelihood(variances - added)
