"""Running tasks in other processes, here or on a Dask cluster. A task that kills its process costs only itself.

A task is called with the number of threads that it may use. Both runners yield each task's index with what it
returned, or with the exception that stands for that.
"""

from __future__ import annotations

import multiprocessing
import os
import queue
import signal
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, TypeVar

from torchmi.errors import InputError
from torchmi.io.files import cause_of, first_line, require, staging

T = TypeVar("T")

# A worker with several threads gives them all to one task at a time: Python collects warnings per process.
_ONE_AT_A_TIME = threading.Lock()
_SECONDS_BETWEEN_LOOKS = 5.0


class WorkerDied(Exception):
    """The process ended while a task was under way."""

    def __str__(self) -> str:
        return "its process died, perhaps for lack of memory"


def check_workers(workers: int, scheduler: str | None) -> None:
    """Refuse what `settle` could not use."""
    if not isinstance(workers, int) or workers < 1 or (scheduler and workers > 1):
        raise InputError(f"give either a scheduler or at least 1 worker, not {workers}")


def settle(
    tasks: Mapping[int, Callable[..., T]], workers: int, scheduler: str | None, folder: Path
) -> Generator[tuple[int, T | Exception]]:
    """Run tasks on a cluster, in several processes, or else here, where they are told no number of threads."""
    if scheduler:
        yield from on_cluster(tasks, scheduler, folder)
    elif workers > 1 and tasks:
        yield from in_processes(tasks, min(workers, len(tasks)))
    else:
        yield from ((index, task()) for index, task in tasks.items())


def failure_of(error: Exception) -> str:
    """Why a task failed, on one line."""
    return str(error) if isinstance(error, InputError | WorkerDied) else cause_of(error, type(error).__name__)


@contextmanager
def using_threads(threads: int | None) -> Iterator[None]:
    """Give torch so many threads inside the block."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(threads or before)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def in_processes(tasks: Mapping[int, Callable[[int], T]], workers: int) -> Iterator[tuple[int, T | Exception]]:
    """Run tasks in processes that share this machine's cores."""
    waiting = dict(tasks)
    while waiting:
        yield from _until_broken(waiting, list(waiting), workers)
        # A dying worker takes the pool with it. The tasks that were under way run alone, to find the culprit.
        for index in list(waiting)[:workers]:
            yield from _until_broken(waiting, [index], 1)
            if waiting.pop(index, None):
                yield index, WorkerDied()


def _until_broken(waiting: dict[int, Callable[[int], T]], indices: list[int], workers: int) -> Iterator[tuple[int, T]]:
    """Run some of the waiting tasks, and remove those that end."""
    context, threads = multiprocessing.get_context("spawn"), max(1, _cores() // workers)
    alive, keep_alive = context.Pipe(duplex=False)
    with ProcessPoolExecutor(workers, context, _start_worker, (threads, alive)) as pool, alive, keep_alive:
        futures = {}
        with suppress(BrokenProcessPool):
            for index in indices:
                futures[pool.submit(waiting[index], threads)] = index
        for future in as_completed(futures):
            if not isinstance(future.exception(), BrokenProcessPool):
                del waiting[futures[future]]
                yield futures[future], future.result()


def _start_worker(threads: int, alive: Connection) -> None:
    def end_with_the_batch() -> None:
        # The pipe closes when the batch ends, is interrupted or is killed.
        wait([alive])
        os._exit(0)

    threading.Thread(target=end_with_the_batch, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # The numerical libraries read these when they load, which in this process is still to come.
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads)))


def _stated_threads() -> int | None:
    stated = os.environ.get("OMP_NUM_THREADS", "").split(",")[0]
    return int(stated) if stated.isdecimal() else None


def _cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return _stated_threads() or allowed


def on_cluster(
    tasks: Mapping[int, Callable[[int], T]], scheduler: str, folder: Path
) -> Iterator[tuple[int, T | Exception]]:
    """Run tasks on a Dask cluster whose workers can write in `folder`.

    Dask counts a worker's death against every task that was assigned there, and feeds a fatal one to four workers.
    So each task leaves a mark while it runs, and one that finds its own mark steps back, for a last try at the end.
    """
    distributed = require("distributed", "cluster", "a scheduler")
    try:
        client = distributed.Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {scheduler}: {first_line(error)}") from error

    def run(indices: list[int], marks: Path) -> Iterator[tuple[int, Any]]:
        futures = {client.submit(_on_worker, tasks[i], marks / str(i), pure=False): i for i in indices}
        for future in _as_completed(client, list(futures), scheduler):
            try:
                returned = future.result()
            except distributed.KilledWorker:
                # It may only have stood in the queue of workers that died. If it had begun, its mark says so.
                returned = None if len(indices) > 1 else WorkerDied()
            except Exception as error:
                returned = error
            # Dask would compute a result that is still wanted again when its worker dies.
            future.release()
            yield futures.pop(future), returned

    def settle(indices: list[int]) -> Iterator[tuple[int, Any]]:
        with _marks(folder) as marks:
            queued = []
            for index, returned in run(indices, marks):
                if returned is None:
                    queued.append(index)
                else:
                    yield index, returned
            for index in queued:
                yield from run([index], marks)

    with client:
        interrupted = []
        for index, returned in settle(list(tasks)):
            if isinstance(returned, WorkerDied):
                interrupted.append(index)
            else:
                yield index, returned
        yield from settle(interrupted)


def _as_completed(client: Any, futures: list[Any], scheduler: str) -> Iterator[Any]:
    """Dask's futures as they end, with a warning whenever there is no worker to end them."""
    ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(ended.put)
    left, staffed = len(futures), True
    while left:
        try:
            future = ended.get(timeout=_SECONDS_BETWEEN_LOOKS)
        except queue.Empty:
            before, staffed = staffed, bool(client.nthreads())
            if before and not staffed:
                warnings.warn(f"the cluster at {scheduler} has no workers; {left} tasks wait for one", stacklevel=2)
        else:
            left -= 1
            yield future


@contextmanager
def _marks(folder: Path) -> Iterator[Path]:
    """A hidden folder, which the next batch removes if this one is killed."""
    with staging(folder) as marks:
        yield marks
        for mark in marks.iterdir():
            mark.unlink(missing_ok=True)


def _on_worker(task: Callable[[int], T], mark: Path) -> T | WorkerDied:
    import distributed

    with _ONE_AT_A_TIME:
        try:
            mark.touch(exist_ok=False)
        except FileExistsError:
            return WorkerDied()
        except OSError as error:
            raise InputError(f"its worker cannot write to {mark.parents[1]}: {first_line(error)}") from error
        try:
            # Left to itself, torch would prefer the MKL_NUM_THREADS=1 that Dask sets.
            return task(max(_stated_threads() or 1, distributed.get_worker().state.nthreads))
        finally:
            mark.unlink(missing_ok=True)
