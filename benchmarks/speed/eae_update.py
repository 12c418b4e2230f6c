"""The EAE's dense update, at the size that a block has on the demo's bench."""

import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.speed.timing import Row, dgemm, race, require_same
from fpws_rt import close_loop, load_bench
from fpws_rt.estimation.dense import DenseFilter
from fpws_sim import SimulatedBench, Truth
from fpws_sim.examples import write_example


def default_size() -> tuple[int, int]:
    """The measurements and the states in the first update of a real dig."""
    with tempfile.TemporaryDirectory() as folder:
        bench = load_bench(write_example("demo", Path(folder)))
    sim = SimulatedBench(bench, Truth(), 0)
    stop = mock.patch.object(DenseFilter, "update", side_effect=InterruptedError)
    with stop as update, suppress(InterruptedError):
        close_loop(bench, sim.apply, sim.expose, 200.0)
    return update.call_args.args[0].rows.shape


def rows() -> Iterator[Row]:
    (m, n), rng = default_size(), np.random.default_rng(0)
    design, innovations, noise = rng.normal(size=(m, n)), rng.normal(size=m), np.eye(m)
    dense = DenseFilter(np.ones(n))

    def update() -> None:
        dense.update(dense.project(design), noise, innovations)

    update()
    gain = np.linalg.solve(design @ design.T + noise, design).T
    require_same(dense.mean, gain @ innovations, 1e-7, "the EAE's mean")
    require_same(dense.covariance(slice(n)), np.eye(n) - gain @ design, 1e-7, "its covariance")
    product, operations = dgemm()
    with threadpool_limits(1):
        seconds = race(ours=update, dgemm=product)
    # P·Hᵀ; one triangle each of the downdate and of H·P·Hᵀ; a triangular solve; a Cholesky factor.
    useful = (3 * n**2 * m + 2 * n * m**2 + m**3 / 3) / seconds["ours"]
    detail = f"{n} states, {m} measurements, {np.median(seconds['ours']):.2g} s"
    shares = useful / (operations / seconds["dgemm"])
    yield Row("EAE update, useful operations", "dgemm", shares, 0.5, detail=detail)
