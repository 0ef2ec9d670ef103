"""Jobs on local processes or on a Dask cluster, a few at a time."""

import atexit
import gc
import os
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    wait,
)
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from itertools import islice
from logging import getLogger
from multiprocessing.connection import Connection
from threading import Thread
from typing import Any, NamedTuple, TypeVar

from smc_stack.errors import InputError

Task = TypeVar("Task")
Work = Callable[[Task], object]
Outcomes = Iterator[tuple[Task, Any]]
"""Each job with its result or its exception."""


class Pool(NamedTuple):
    """A set of workers, local or on Dask, whose `run` maps a function over jobs."""

    run: Callable[[Work, Iterator], Outcomes]
    all_workers_see: Callable[[str], bool]
    """Whether every worker can see a file."""


def _exit_with_parent(parent_pipe: Connection) -> None:
    """Block until the parent process ends, however it ends, and then kill this worker.

    Nothing is ever sent on the pipe, so reading it returns only when the parent's end closes.
    """
    with suppress(EOFError, OSError):
        parent_pipe.recv()
    os._exit(1)


def _init_worker(
    index_reader: Connection, cores: list[int], workers: int, parent_pipe: Connection
) -> None:
    """Set up a worker process to exit with its parent, and pin it to its own share of the cores."""
    Thread(target=_exit_with_parent, args=(parent_pipe,), daemon=True).start()
    # On first use, JAX would otherwise take 75% of a GPU's memory in each worker.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    gc.set_threshold(100_000, 20, 20)  # as the command does
    atexit.register(os._exit, 0)  # its files are written, and collecting JAX's objects is slow
    # Separate cores stop the workers' threads from competing.
    if hasattr(os, "sched_setaffinity") and index_reader.poll():  # a replacement worker gets none
        with suppress(OSError):
            os.sched_setaffinity(0, cores[os.read(index_reader.fileno(), 1)[0] :: workers])


@contextmanager
def _local_pool(workers: int) -> Iterator[Executor]:
    """Yield a pool of local worker processes, which are killed if the block raises."""
    from loky import ProcessPoolExecutor
    from loky.backend import get_context

    # Each worker takes one byte, which is its index. A queue's locks can leak at exit.
    index_reader, index_writer = get_context().Pipe(duplex=False)
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if workers <= min(len(cores), 256):
        os.write(index_writer.fileno(), bytes(range(workers)))
    parent_pipe, parent_end = get_context().Pipe(duplex=False)
    pool = ProcessPoolExecutor(
        workers, initializer=_init_worker, initargs=(index_reader, cores, workers, parent_pipe)
    )
    with index_reader, index_writer, parent_pipe, parent_end:
        try:
            yield pool
        except BaseException:
            pool.shutdown(kill_workers=True)
            raise
        pool.shutdown()


@contextmanager
def _cluster(address: str) -> Iterator[Pool]:
    """Connect to the Dask scheduler at an address, and yield a pool of its workers."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--scheduler needs Dask. Install the extra: pip install ".[dask]" in the source folder.'
        ) from None
    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`."
        ) from None
    with ExitStack() as cleanup, client:
        # The client's log has a traceback for a lost scheduler, which we report ourselves.
        log = getLogger("distributed.client")
        cleanup.callback(setattr, log, "disabled", log.disabled)
        log.disabled = True
        try:
            client.wait_for_workers(1, timeout=120)
        except TimeoutError:
            raise InputError(
                f"The scheduler has no workers. Start some with `dask worker {address}`."
            ) from None
        executor = client.get_executor(pure=False)
        slots = sum(client.nthreads().values())
        lost = InputError(
            f"The Dask scheduler at {address} has gone away. Restart it, and run this again."
        )

        def run(function: Work[Task], jobs: Iterator[Task]) -> Outcomes[Task]:
            for job, outcome in _run_jobs(executor, slots + 1, function, jobs):
                yield job, lost if isinstance(outcome, BrokenExecutor) else outcome
            yield from ((job, lost) for job in jobs)

        def all_workers_see(path: str) -> bool:
            try:
                return all(client.run(os.path.exists, path).values())
            except (OSError, CancelledError):
                raise lost from None

        yield Pool(run, all_workers_see)


def _run_jobs(
    pool: Executor, slots: int, function: Work[Task], jobs: Iterator[Task]
) -> Outcomes[Task]:
    """Submit jobs to an executor, and yield each with its result or exception as it finishes.

    No more are submitted once the pool breaks. At most twice `slots` jobs are in flight, since each
    carries its data.
    """
    running: dict[Future[object], Task] = {}
    is_broken = False
    while True:
        for job in islice(jobs, 0 if is_broken else 2 * slots - len(running)):
            try:
                running[pool.submit(function, job)] = job
            except Exception as refusal:  # Dask has no one class for a lost connection
                is_broken = True
                yield job, BrokenExecutor(repr(refusal))
                break
        if not running:
            return
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            is_lost = future.cancelled() or isinstance(future.exception(), CancelledError)
            error = BrokenExecutor() if is_lost else future.exception()
            is_broken |= isinstance(error, BrokenExecutor)
            yield running.pop(future), error or future.result()


def open_pool(workers: int, scheduler: str | None) -> AbstractContextManager[Pool]:
    """Open a pool on the Dask `scheduler` if one is given, and else on any local processes."""
    if scheduler:
        return _cluster(scheduler)
    run = partial(run_locally, workers=workers) if workers else run_here
    return nullcontext(Pool(run, os.path.exists))


def run_here(function: Work[Task], jobs: Iterator[Task]) -> Outcomes[Task]:
    """Run jobs in this process, and yield each with its result or its exception."""
    for job in jobs:
        try:
            yield job, function(job)
        except Exception as error:
            yield job, error


def run_locally(function: Work[Task], jobs: Iterator[Task], workers: int) -> Outcomes[Task]:
    """Run jobs on local processes, and yield each with its result or its exception.

    A worker that dies breaks its pool. The jobs in flight are then retried one by one, so that only
    the one that caused it fails.
    """
    while lost_jobs := (yield from _run_until_broken(function, jobs, workers)):
        for job, error in lost_jobs:
            if (yield from _run_until_broken(function, iter([job]), 1)):
                yield job, error


def _run_until_broken(
    function: Work[Task], jobs: Iterator[Task], workers: int
) -> Generator[tuple[Task, object], None, list[tuple[Task, BrokenExecutor]]]:
    """Yield jobs' outcomes from one local pool, and return the jobs lost if a worker dies."""
    lost_jobs = []
    with _local_pool(workers) as pool:
        for job, outcome in _run_jobs(pool, workers, function, jobs):
            if isinstance(outcome, BrokenExecutor):
                lost_jobs.append((job, outcome))
            else:
                yield job, outcome
    return lost_jobs
