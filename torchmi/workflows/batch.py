"""Registering a table of pairs, here or on a cluster. Running it again resumes."""

from __future__ import annotations

import codecs
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torchmi.errors import InputError
from torchmi.io import layout
from torchmi.io.files import Inputs, cause_of, protect, reading, remove_partial
from torchmi.io.pairs import SUMMARY, Pair
from torchmi.io.tables import write_table
from torchmi.workflows.job import Job
from torchmi.workflows.workers import WorkerDied, in_processes, on_cluster

_COLUMNS = ("name", "status", "reason", "folder", "fixed", "moving", "warnings")


@dataclass(frozen=True)
class Outcome:
    """How one pair ended: "ok", "doubtful" or "failed". `resumed` says that an earlier run had done it."""

    status: str
    reason: str | None = None
    warnings: tuple[str, ...] = ()
    resumed: bool = False


_PENDING = Outcome("pending")


@dataclass(frozen=True)
class _Task:
    """One pair. Running it twice does the work once, so a worker may die at any moment.

    Args:
        earlier: when the result that lay in `folder` at the start of the batch was written, if one did.
    """

    job: Job
    folder: Path
    earlier: int | None
    overwrite: bool
    report: bool

    def __call__(self, threads: int | None = None) -> Outcome:
        try:
            return self._run(threads)
        except Exception as error:
            return _failure(error)

    def _run(self, threads: int | None) -> Outcome:
        digest, written = self.job.digest(), _written(self.folder)
        resumed = self.earlier is not None and not self.overwrite
        if written is None or (self.overwrite and written == self.earlier):
            with _using(threads):
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", UserWarning)
                    result = self.job.run()
                notes = {"job": digest, "warnings": sorted({str(warning.message) for warning in caught})}
                result.save(self.folder, overwrite=True, report=self.report, notes=notes)
        record = layout.read_record(self.folder)
        if record.get("notes", {}).get("job") != digest and not self.job.made_under_old_defaults(record):
            raise InputError(f"{self.folder} holds a result of other images or settings; delete it or use --overwrite")
        return _recorded(record, resumed)


def _recorded(record: dict[str, Any], resumed: bool = False) -> Outcome:
    return Outcome(record["status"], record["reason"], tuple(record.get("notes", {}).get("warnings", ())), resumed)


@contextmanager
def _using(threads: int | None) -> Iterator[None]:
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(threads or before)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _written(folder: Path) -> int | None:
    """When a folder's result was finished; in whole seconds, on which all mounts of a file system agree."""
    try:
        return int((folder / layout.RECORD).stat().st_mtime)
    except OSError:
        return None


def _failure(error: Exception) -> Outcome:
    expected = isinstance(error, InputError | WorkerDied)
    return Outcome("failed", str(error) if expected else cause_of(error, type(error).__name__))


def run_batch(
    pairs: list[Pair],
    output: Path,
    shared: Job,
    *,
    workers: int = 1,
    scheduler: str | None = None,
    overwrite: bool = False,
    report: bool = True,
    finished: Callable[[Pair, Outcome], None] | None = None,
) -> list[Outcome]:
    """Give each pair a folder in `output`, and write summary.csv there, even if interrupted.

    Args:
        pairs: the rows of a table.
        output: the folder for all results.
        shared: what all pairs have in common. A pair's own masks replace the shared ones.
        workers: the number of processes on this machine, which share its cores.
        scheduler: the address of a Dask scheduler whose workers see the same paths, in place of `workers`.
        overwrite: register finished pairs again.
        report: whether to draw each report.png.
        finished: told of each pair as it ends.
    """
    if workers < 1 or (scheduler and workers > 1):
        raise InputError(f"give either a scheduler or at least 1 worker, not {workers}")
    output = output.absolute()
    common = {role: path.absolute() for role, path in shared.files.items()}
    inputs = layout.as_inputs([*common.values(), *(path for pair in pairs for path in pair.files.values())])
    protect([output / SUMMARY], inputs, overwrite=True)
    _check_summary(output / SUMMARY)
    remove_partial(output)
    problems, tasks = {}, {}
    for index, pair in enumerate(pairs):
        folder = output / pair.folder
        if problem := pair.problem or _obstacle(folder, inputs, overwrite):
            problems[index] = problem
        else:
            job = replace(shared, files=common | pair.files)
            tasks[index] = _Task(job, folder, _written(folder), overwrite, report)
    outcomes = [Outcome("failed", problems[i]) if i in problems else _PENDING for i in range(len(pairs))]

    def settle() -> Generator[tuple[int, Outcome | Exception]]:
        yield from ((index, outcomes[index]) for index in problems)
        if scheduler:
            yield from on_cluster(tasks, scheduler, output)
        elif workers > 1 and tasks:
            yield from in_processes(tasks, min(workers, len(tasks)))
        else:
            yield from ((index, task()) for index, task in tasks.items())

    # Writing first finds an unwritable folder before any work, and retires the last run's summary.
    _write_summary(output / SUMMARY, pairs, outcomes)
    try:
        with closing(settle()) as settled:
            for index, outcome in settled:
                outcomes[index] = _failure(outcome) if isinstance(outcome, Exception) else outcome
                if finished:
                    finished(pairs[index], outcomes[index])
    finally:
        for index, task in tasks.items():
            # A pair may have ended just as the batch was stopped.
            if outcomes[index] is _PENDING and _written(task.folder) not in (None, task.earlier):
                with suppress(InputError):
                    outcomes[index] = _recorded(layout.read_record(task.folder))
        _write_summary(output / SUMMARY, pairs, outcomes)
    return outcomes


def _obstacle(folder: Path, inputs: Inputs, overwrite: bool) -> str | None:
    """Why a pair may not write its folder. A finished result that stays may well be another pair's input."""
    try:
        if folder.is_symlink():
            return f"{folder} is a link, which could lead outside the output folder"
        if folder.exists() and (overwrite or _written(folder) is None):
            layout.check_folder(folder, inputs, overwrite=True)
    except (InputError, OSError) as error:
        return _failure(error).reason
    return None


def _check_summary(path: Path) -> None:
    if path.exists():
        with reading(path), path.open("rb") as stream:
            if stream.readline().removeprefix(codecs.BOM_UTF8).strip() != ",".join(_COLUMNS).encode():
                raise InputError("no batch wrote it, so it is never replaced; move it, or choose another output")


def _write_summary(path: Path, pairs: list[Pair], outcomes: list[Outcome]) -> None:
    rows = []
    for pair, outcome in zip(pairs, outcomes, strict=True):
        images = (str(pair.files.get(role, "")) for role in ("fixed", "moving"))
        rows.append([pair.name, outcome.status, outcome.reason, pair.folder, *images, "; ".join(outcome.warnings)])
    write_table(path, _COLUMNS, rows)
