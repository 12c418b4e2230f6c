"""`python -m benchmarks.depth.claims`: the paper's two claims, on a rough bench.

Lights on: can a dark hole be commanded from bright frames alone? Large steps: does a model that
never linearises the mirror's phase predict the field far from where it learnt?
"""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.depth.benches import example, print_header, print_row
from fpws_rt.arrays import ComplexArray, FloatArray
from fpws_rt.control.controller import Controller
from fpws_rt.estimation.registry import make_estimator, make_predictor
from fpws_rt.optics.model import Optics
from fpws_rt.records import Belief, Block, Frame
from fpws_sim import PRESETS, SimulatedBench

BRIGHT = 1e-6
BUDGET_S = 200.0
# The flat mirror's probes: their height, and how many opposite pairs make a block.
PROBE_M, PAIRS = 8e-9, 4
FLAT_EXPOSURES_S = np.repeat([0.05, 0.1, 0.2, 0.2], 3)  # longer ones would saturate
STEPS_M = np.geomspace(1e-9, 100e-9, 7)
STEPS_OF_EACH_SIZE = 8
COLOURS = {"eae": "tab:blue", "egf": "tab:orange", "as drawn, linear": "tab:grey"}

Curve = list[tuple[float, float]]


class Table:
    """The simulated bench, from which only bright frames are let through."""

    def __init__(self, seed: int) -> None:
        self.bench = example("demo")
        self.sim = SimulatedBench(self.bench, PRESETS["rough"], seed)

    def field(self, command: FloatArray) -> ComplexArray:
        self.sim.apply(self.bench.mirrors[0].name, self.bench.split(command)[0])
        return self.sim.field()[self.bench.hole]

    def contrast(self, command: FloatArray) -> float:
        return float(np.mean(abs(self.field(command)) ** 2))

    def block(self, centre: FloatArray, shots: list[tuple[FloatArray, float]]) -> Block:
        frames = []
        for command, seconds in shots:
            if self.contrast(command) > BRIGHT:
                raw = self.sim.expose(self.bench.bands[0].name, seconds)
                frames.append(Frame(command, 0, seconds, self.bench.camera.calibrate(raw, seconds)))
        return Block(centre, tuple(frames))


def about_flat(table: Table, name: str) -> Iterator[Belief]:
    """The mirror never goes near the dark hole."""
    estimator, flat = make_estimator(name, table.bench), np.zeros(table.bench.command_size)
    rng = np.random.default_rng(0)
    for seconds in FLAT_EXPOSURES_S:
        probes = rng.choice([-PROBE_M, PROBE_M], (PAIRS, len(flat)))
        shots = [(sign * probe, seconds) for probe in probes for sign in (1, -1)]
        yield estimator.update(table.block(flat, shots))


def about_best_guess(table: Table, name: str) -> Iterator[Belief]:
    """The controller's own probes, made taller where they would not be bright, and nothing else."""
    estimator, controller = make_estimator(name, table.bench), Controller(table.bench, name)
    belief, left_s = estimator.belief(), BUDGET_S
    jacobian = Optics(table.bench).jacobian(belief.command, 0)
    while plan := controller.plan(belief, left_s):
        probes = [shot for shot in plan.shots if shot.role == "probe"]
        offsets = np.array([shot.command for shot in probes]) - plan.centre
        dimmest = np.mean(abs(offsets @ jacobian.T) ** 2, axis=1).min()
        commands = plan.centre + offsets * max(np.sqrt(2 * BRIGHT / dimmest), 1)
        shots = [(table.bench.enforce(command), probes[0].exposure_s) for command in commands]
        left_s -= sum(shot.exposure_s for shot in plan.shots)
        yield (belief := estimator.update(table.block(plan.centre, shots)))


def blind_depths(table: Table, beliefs: Iterator[Belief]) -> tuple[Curve, Belief]:
    """Exposure and the true contrast of the hole commanded after it; and the last belief."""
    curve, latest = [], list(beliefs)
    for belief in latest[:1:-3][::-1]:
        command = Controller(table.bench, belief.estimator).finish(belief).command
        curve.append((belief.exposure_s, table.contrast(command)))
    return curve, latest[-1]


def step_errors(
    table: Table, anchor: FloatArray, change: Callable[[FloatArray], ComplexArray]
) -> FloatArray:
    """For each size of white step, the rms error of the predicted change of field, over its rms.

    No camera sees a pixel's absolute phase, so each is aligned on the smallest steps.
    """
    shape = (len(STEPS_M), STEPS_OF_EACH_SIZE, len(anchor))
    steps = np.random.default_rng(1).choice([-1.0, 1.0], shape) * STEPS_M[:, None, None]
    commands = np.array([[table.bench.enforce(anchor + step) for step in size] for size in steps])
    true = np.apply_along_axis(table.field, -1, commands) - table.field(anchor)
    predicted = np.apply_along_axis(change, -1, commands)
    predicted *= np.exp(1j * np.angle(np.sum(true[:3] * predicted[:3].conj(), axis=(0, 1))))
    return np.asarray(
        np.linalg.norm(predicted - true, axis=(1, 2)) / np.linalg.norm(true, axis=(1, 2))
    )


def learnt_change(table: Table, belief: Belief) -> Callable[[FloatArray], ComplexArray]:
    predictor = make_predictor(belief.estimator, table.bench)
    predictor.load(belief)
    return lambda command: predictor.field(command)[0] - belief.field[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", type=Path, default=Path("claims.png"))
    args = parser.parse_args()
    table, errors, figure = Table(args.seed), {}, Figure(figsize=(10, 3.8), layout="constrained")
    lights, steps = figure.subplots(1, 2)
    print_header("Estimator", "Probes about", "Exposure (s)", "Hole commanded")
    for name in ("eae", "egf"):
        for about, learn, style in [
            ("the flat mirror", about_flat, "s--"),
            ("its best guess", about_best_guess, "o-"),
        ]:
            curve, belief = blind_depths(table, learn(table, name))
            label = f"{name.upper()}, probing about {about}"
            lights.loglog(*np.transpose(curve), style, color=COLOURS[name], label=label)
            print_row(name, about, f"{curve[-1][0]:.0f}", f"{curve[-1][1]:.1e}")
        errors[name] = step_errors(table, belief.command, learnt_change(table, belief))
    jacobian = Optics(table.bench).jacobian(belief.command, 0)
    errors["as drawn, linear"] = step_errors(
        table, belief.command, lambda command: jacobian @ (command - belief.command)
    )
    print()
    print_header("Step (nm)", *(f"{size * 1e9:.0f}" for size in STEPS_M))
    for name, error in errors.items():
        label = name.upper() if name in ("eae", "egf") else name
        steps.loglog(STEPS_M * 1e9, 100 * error, "o-", color=COLOURS[name], label=label)
        print_row(label, *(f"{each:.1%}" for each in error))
    lights.set(title="Lights on", xlabel="Exposure, all of it brighter than 1e-6 (s)")
    lights.set(ylabel="Hole then commanded (normalised intensity)")
    steps.set(title="Large steps", xlabel="Step of every actuator (nm of surface)")
    steps.set(ylabel="Error of the predicted change of field (%)")
    lights.set_ylim(bottom=lights.get_ylim()[0] / 10)  # room for the legend
    for axes in (lights, steps):
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8, loc="lower left" if axes is lights else "upper left")
    figure.savefig(args.plot, dpi=100)


if __name__ == "__main__":
    main()
