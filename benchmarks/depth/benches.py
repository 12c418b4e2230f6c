"""The simulator's example benches, and a dig on one."""

import re
import tempfile
from functools import cache
from pathlib import Path

from fpws_rt.bench import Bench, load_bench
from fpws_rt.loop import Result, close_loop
from fpws_sim import SimulatedBench, Truth
from fpws_sim.examples import write_example

_FOLDER = tempfile.TemporaryDirectory(prefix="fpws-benchmark-")


@cache
def example(name: str, wavelength_m: float | None = None) -> Bench:
    """With a wavelength, a one-band example is moved to it, mask and all."""
    path = write_example(name, Path(tempfile.mkdtemp(dir=_FOLDER.name)))
    if wavelength_m:
        path.write_text(re.sub(r"(?<=wavelength_m = )\S+", str(wavelength_m), path.read_text()))
    return load_bench(path)


def dig(
    bench: Bench, truth: Truth, budget_s: float, seed: int = 0, estimator: str = "auto"
) -> tuple[SimulatedBench, Result]:
    sim = SimulatedBench(bench, truth, seed)
    return sim, close_loop(bench, sim.apply, sim.expose, budget_s, estimator)


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*names: str) -> None:
    print_row(*names)
    print("|" + "---|" * len(names))
