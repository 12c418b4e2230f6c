"""The batch regression on a run folder: in this process, or on the workers of a Dask cluster."""

import logging
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any

from fpws_rt.errors import FpwsError
from fpws_rt.estimation.batch.eae import EaePasses, fit_eae
from fpws_rt.estimation.batch.held_back import HeldBack, held_numbers, prediction_errors
from fpws_rt.estimation.batch.passes import Passes
from fpws_rt.estimation.batch.regression import Fit, Runner, Task, fit
from fpws_rt.estimation.noise.levels import NoiseLevels
from fpws_rt.records import Block
from fpws_services.storage import Recording, StorageError, open_recording

CONNECT_TIMEOUT_S = 10.0
# How long a cluster may be without any worker, and how often that is checked.
NO_WORKER_TIMEOUT_S, WORKER_CHECK_S = 60.0, 1.0
# More local workers than the regression has tasks would only take memory.
MOST_LOCAL_WORKERS = 8
WORKER_ENVIRONMENT = "distributed.nanny.pre-spawn-environ"

_kept = threading.local()  # a worker's thread builds the optics once, not for each task


@dataclass(frozen=True)
class _Job:
    """What a worker needs to find the frames itself: none of them cross the network."""

    run_dir: Path
    started_unix_s: float  # tells the run from another at the same path
    terms: int | None  # of the EGF; None for the EAE
    held: range  # blocks that the fit does not see

    def blocks(self, bench: Any, numbers: range) -> Iterator[Block]:
        with open_recording(self.run_dir) as recording:
            recording.bench = bench
            entries = recording.block_entries(after=numbers.start)
            for entry in takewhile(lambda entry: entry.number <= numbers.stop, entries):
                if entry.number - 1 not in self.held and (block := recording.block(entry)):
                    yield block

    def passes(self, recording: Recording) -> Any:
        bench, blocks = recording.bench, partial(self.blocks, recording.bench)
        return EaePasses(bench, blocks) if self.terms is None else Passes(bench, self.terms, blocks)

    def on_worker(self, task: Task) -> Any:
        if getattr(_kept, "job", None) != self:
            try:
                with open_recording(self.run_dir) as recording:
                    if recording.folder.started_unix_s != self.started_unix_s:
                        raise StorageError("another run is there")
                    _kept.passes, _kept.job = self.passes(recording), self
            except StorageError as error:
                raise StorageError(
                    f"every worker must see the run at {self.run_dir}, and one does not: {error}"
                ) from error
        return task(_kept.passes)


def fit_recording(
    recording: Recording,
    terms: int | None,
    iterations: int,
    client: Any = None,
    on_iteration: Callable[[NoiseLevels], object] = lambda _: None,
) -> Fit:
    """Fit the EGF with so many `terms`, or the EAE with None, to the blocks recorded so far but a
    few: on a Dask `client`'s workers, or else in this process."""
    folder, count = recording.folder, recording.block_count
    if not count:
        raise FpwsError("the recording holds no block of frames, so there is nothing to fit")
    job = _Job(folder.path.resolve(), folder.started_unix_s, terms, held_numbers(count))
    run = None if client is None else _on_workers(client, job)
    if terms is not None:
        return fit(job.passes(recording), count, iterations, run, on_iteration)
    estimator = fit_eae(job.passes(recording), count, iterations, run, on_iteration)
    entries = (entry for entry in recording.block_entries() if entry.number <= count)
    frames = sum(len(entry.sequences) for entry in entries if entry.number - 1 not in job.held)
    return Fit(estimator.belief(), estimator.findings(), frames, estimator.state())


def held_back_errors(recording: Recording, result: Fit, block_count: int) -> HeldBack | None:
    """How well a fit of so many blocks predicts those that it did not see."""
    held = held_numbers(block_count)
    blocks = (recording.block(e) for e in recording.block_entries() if e.number - 1 in held)
    return prediction_errors(recording.bench, result.belief, filter(None, blocks))


def default_workers() -> int:
    """One for each core that this process may use; none without Dask."""
    from importlib.util import find_spec

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MOST_LOCAL_WORKERS) if find_spec("distributed") else 0


@contextmanager
def cluster(scheduler: str | None, workers: int) -> Iterator[Any]:
    """A client of that scheduler, or of that many new local processes; None for no workers."""
    if scheduler is None and not workers:
        yield None
        return
    try:
        import distributed
    except ImportError as error:
        raise FpwsError(
            "workers need Dask: install fpws[cluster], or leave out --scheduler and --workers"
        ) from error
    with ExitStack() as stack:
        if scheduler is None:
            yield stack.enter_context(_local_client(distributed, workers))
            return
        try:
            client = distributed.Client(scheduler, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise FpwsError(f"no Dask scheduler answers at {scheduler}: {error}") from error
        yield stack.enter_context(client)


@contextmanager
def _local_client(distributed: Any, workers: int) -> Iterator[Any]:
    """On loopback, with throwaway TLS keys: whoever can reach a scheduler can run code on it."""
    import dask

    security = distributed.Security.temporary()
    # Dask has malloc give back each freed array, and faulting them in again doubles the time.
    environment = dict(dask.config.get(WORKER_ENVIRONMENT))
    environment.pop("MALLOC_TRIM_THRESHOLD_", None)
    with (
        dask.config.set({WORKER_ENVIRONMENT: environment}),
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            security=security,
            protocol="tls",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        ) as local,
        distributed.Client(local, security=security, set_as_default=False) as client,
    ):
        yield client


def _on_workers(client: Any, job: _Job) -> Runner:
    """Tasks depend only on their arguments, so Dask runs a lost worker's again elsewhere."""
    from concurrent.futures import CancelledError

    from distributed import KilledWorker

    def result_of(future: Any) -> Any:
        idle_s = 0.0
        while idle_s < NO_WORKER_TIMEOUT_S:
            try:
                return future.result(timeout=WORKER_CHECK_S)
            except TimeoutError:
                idle_s = 0.0 if client.nthreads() else idle_s + WORKER_CHECK_S
            except KilledWorker as error:
                raise FpwsError(
                    "one task ended every worker that tried it: is memory short?"
                ) from error
            except CancelledError as error:
                raise FpwsError("the Dask scheduler was lost") from error
        raise FpwsError(f"the Dask cluster has had no worker for {NO_WORKER_TIMEOUT_S:.0f} s")

    def run(tasks: Sequence[Task]) -> Iterator[Any]:
        futures = [client.submit(job.on_worker, task, pure=False) for task in tasks]
        while futures:
            yield result_of(futures.pop(0))

    return run
