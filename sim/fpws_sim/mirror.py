"""A simulated mirror: electronics that judge each command, and a surface with its real errors."""

import numpy as np
from scipy import ndimage, sparse

from fpws_rt.arrays import FloatArray
from fpws_rt.bench.limits import MirrorRules
from fpws_rt.bench.model import Mirror
from fpws_sim.grid import Grid
from fpws_sim.truth import Truth

LIMIT_TOLERANCE = 1e-9  # of the range: the rounding of a number on its way here
STUCK_WITHIN_DIAMETERS = 0.35  # of the centre: a stuck actuator in the dark would not matter


class SimulatedMirror:
    """`gains`, `shift_m`, `rotation_deg` and `stuck` are errors relative to the bench file."""

    def __init__(self, mirror: Mirror, truth: Truth, grid: Grid, rng: np.random.Generator) -> None:
        self.name, self.rules, self._truth = mirror.name, mirror.limits.rules, truth
        self.shift_m = tuple(pitches * mirror.pitch_m for pitches in truth.shift_pitches)
        self.rotation_deg = truth.rotation_deg
        self.gains = 1 + truth.gain_error_rms * rng.standard_normal(mirror.actuators)
        working = self.rules.present & ~self.rules.dead
        central = np.hypot(*mirror.positions_m.T) < STUCK_WITHIN_DIAMETERS * grid.diameter_m
        candidates = rng.permutation(np.flatnonzero(central & working.ravel()))
        stuck = np.sort(candidates[: truth.stuck_actuators])
        self.gains.flat[stuck] = 0
        self.stuck = [divmod(int(index), mirror.actuators[1]) for index in stuck]
        self._response = self.gains * mirror.gain * working
        self._influences = self._sampled_influences(mirror, grid)
        self.levels = self.rules.flat.copy()  # as last accepted
        self.surface_m = np.zeros((grid.size, grid.size))

    def apply(self, levels: FloatArray) -> None:
        """Take a command as the device protocol carries it, or raise `ValueError`."""
        rules, truth = self.rules, self._truth
        judge(levels, rules)
        self.levels = levels = np.array(levels, float)
        if rules.step:
            levels = np.rint(levels / rules.step) * rules.step
        # The flat map cancels the shape that the mirror has by nature.
        heights = (levels - rules.flat) * rules.metres_per_level
        if truth.dac_step_m:
            heights = np.rint(heights / truth.dac_step_m) * truth.dac_step_m
        if truth.clip_m:
            heights = heights.clip(-truth.clip_m, truth.clip_m)
        surface = self._influences @ (heights * self._response).ravel()
        self.surface_m = surface.reshape(self.surface_m.shape)

    def _sampled_influences(self, mirror: Mirror, grid: Grid) -> sparse.csr_array:
        """[samples, actuators]. The mirror turns about its own centre, and then shifts."""
        cosine, sine = np.cos(np.radians(self.rotation_deg)), np.sin(np.radians(self.rotation_deg))
        turn = np.array([[cosine, sine], [-sine, cosine]])
        centres = (mirror.positions_m - mirror.shift_m) @ turn.T + mirror.shift_m + self.shift_m
        influence = mirror.influence
        per_m = influence.samples_per_pitch / mirror.pitch_m
        to_map = (turn @ mirror.axes).T * per_m
        spline = ndimage.spline_filter(influence.values, mode="constant")
        half_map = np.maximum(influence.centre, np.array(spline.shape) - 1 - influence.centre)
        reach_m = (abs(turn @ mirror.axes) @ half_map).max() / per_m
        rows, heights = [], []
        for centre in centres:
            down, across = (np.flatnonzero(abs(grid.axis_m - c) <= reach_m) for c in centre)
            samples = np.array(np.meshgrid(down, across, indexing="ij")).reshape(2, -1)
            places = to_map @ (grid.axis_m[samples] - centre[:, None])
            places += np.array(influence.centre)[:, None]
            rows.append(samples[0] * grid.size + samples[1])
            heights.append(ndimage.map_coordinates(spline, places, prefilter=False))
        starts = np.cumsum([0, *map(len, rows)])
        parts = (np.concatenate(heights), np.concatenate(rows), starts)
        return sparse.csc_array(parts, shape=(grid.size**2, mirror.size)).tocsr()


def judge(levels: FloatArray, rules: MirrorRules) -> None:
    """Written apart from `MirrorLimits`, so that each can catch the other's mistakes."""
    if levels.shape != rules.flat.shape or levels.dtype.kind not in "iuf":
        raise ValueError(f"the command must be real, with shape {list(rules.flat.shape)}")
    if not np.isfinite(levels).all():
        raise ValueError("the command is not finite")
    low, high = rules.level_range
    slack = max(LIMIT_TOLERANCE, np.finfo(np.result_type(levels, "f4")).eps) * max(-low, high)
    if levels.min() < low - slack or levels.max() > high + slack:
        raise ValueError(f"the command leaves the range {low:g} to {high:g} {rules.unit}")
    wired = np.where(rules.present, levels.astype(float), np.nan)
    for limit, differences in (
        (rules.neighbour_limit, np.diff(wired, axis=0)),
        (rules.neighbour_limit, np.diff(wired, axis=1)),
        (rules.diagonal_limit, wired[1:, 1:] - wired[:-1, :-1]),
        (rules.diagonal_limit, wired[1:, :-1] - wired[:-1, 1:]),
    ):
        if (abs(differences) > limit + slack).any():
            raise ValueError(f"neighbours differ by more than {limit:g} {rules.unit}")
    # A flat map is met only to the DAC's step.
    moved = np.maximum(abs(wired - rules.flat) - 2 * rules.step - slack, 0)
    if (moved[rules.dead] > 0).any():
        raise ValueError("the command moves a dead actuator")
    if (moved * abs(rules.metres_per_level) > rules.stroke_m).any():
        raise ValueError(f"the command exceeds the stroke of {rules.stroke_m:g} m")
    for group in np.unique(rules.ties[rules.ties > 0]):
        if np.ptp(wired[rules.ties == group]) > slack:
            raise ValueError(f"the actuators of tied group {group} differ")
