"""Our optics beside the reference bench's HCIPy model, both as drawn."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.speed.reference import reference
from benchmarks.speed.timing import MANY_ROUNDS, Row, race, require_same
from fpws_rt import load_bench
from fpws_rt.arrays import ComplexArray, FloatArray
from fpws_rt.optics.model import Optics

FIELDS = 50  # in each round, one after another
POKE_M = 1e-12


def rows() -> Iterator[Row]:
    scenario = reference("scenarios").NOMINAL
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "bench.toml")
        path.write_text(reference("scenarios").bench_file(scenario, "tcp://127.0.0.1:5555"))
        bench = load_bench(path)
    ours, theirs = Optics(bench), reference("optics").Optics(scenario, None)
    commands = np.random.default_rng(0).normal(0, 10e-9, (FIELDS, bench.command_size))

    def their_field(command: FloatArray) -> ComplexArray:
        field = theirs.field(np.array(bench.split(command)), bench.bands[0].wavelength_m)
        return np.asarray(field[theirs.hole])

    def their_jacobian() -> ComplexArray:
        poked = [their_field(commands[0] + poke) for poke in POKE_M * np.eye(bench.command_size)]
        return np.asarray((poked - their_field(commands[0])).T / POKE_M)

    def our_jacobian() -> ComplexArray:
        ours.set_errors(ours.errors)  # as after learning: nothing is left from the last one
        return ours.jacobian(commands[0], 0)

    field, expected = ours.field(commands[0], 0), their_field(commands[0])
    turn = np.exp(1j * np.angle(np.vdot(field, expected)))  # a convention, which no camera sees
    require_same(turn * field, expected, 0.03, "the field")
    require_same(turn * our_jacobian(), their_jacobian(), 0.01, "the Jacobian")
    with threadpool_limits(1):
        seconds = race(
            MANY_ROUNDS,
            our_field=lambda: [ours.field(command, 0) for command in commands],
            their_field=lambda: [their_field(command) for command in commands],
        )
        seconds |= race(our_jacobian=our_jacobian, their_jacobian=their_jacobian)
    for work, beside, name, count, target in (
        ("One field in the hole", "the HCIPy model", "field", FIELDS, 5),
        ("The whole Jacobian", "poking that model", "jacobian", 1, 30),
    ):
        own = seconds[f"our_{name}"]
        detail = f"{1e3 * np.median(own) / count:.2g} ms"
        yield Row(work, beside, seconds[f"their_{name}"] / own, target, detail=detail)
