"""Registering a table of pairs, here or on a cluster. Running it again resumes."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any

from torchmi.errors import InputError
from torchmi.io import layout
from torchmi.io.files import Inputs, protect, remove_partial
from torchmi.io.pairs import PAGE, SUMMARY, Pair
from torchmi.workflows.job import Job
from torchmi.workflows.summary import Outcome, check_summary, overlay_file, write_summary
from torchmi.workflows.workers import check_workers, failure_of, settle, using_threads

_PENDING = Outcome("pending")


@dataclass(frozen=True)
class _Task:
    """One pair. Running it twice does the work once, so a worker may die at any moment.

    Args:
        earlier: when the result that lay in `folder` at the start of the batch was written, if one did.
        row: the job's files that its row names.
        choices: the digest of the rest of the job, which all pairs share.
        redo: the status of the results that are made again. The others then stay, whatever their settings.
        overlay: the file for the page's picture.
    """

    job: Job
    folder: Path
    earlier: int | None
    overwrite: bool
    report: bool
    row: dict[str, Path] = field(default_factory=dict)
    choices: str = ""
    redo: str | None = None
    overlay: Path | None = None

    def __call__(self, threads: int | None = None) -> Outcome:
        try:
            return self._run(threads)
        except Exception as error:
            return Outcome("failed", failure_of(error))

    def _run(self, threads: int | None) -> Outcome:
        written = _written(self.folder)
        notes: dict[str, Any] = {"job": self.job.digest(), "row": Job(self.row).digest(), "choices": [self.choices]}
        if written is not None and not (self.overwrite and written == self.earlier):
            record, is_old = layout.read_record(self.folder), written == self.earlier
            theirs = record.get("notes", {})
            is_same = self.choices in theirs.get("choices", ()) or theirs.get("job") == notes["job"]
            if not (self.redo or is_same or self.job.made_under_old_defaults(record)):
                said = "holds a result of other images or settings; delete it or use --overwrite"
                raise InputError(f"{self.folder} {said}")
            if not self._is_edited(record, notes["row"]) and not (is_old and record["status"] == self.redo):
                return Outcome.of(record, resumed=is_old)
            # The command that began the batch goes on to accept this result.
            notes["choices"] = sorted({self.choices, *theirs.get("choices", ())})
        self._register(notes, threads)
        return Outcome.of(layout.read_record(self.folder))

    def _is_edited(self, record: dict[str, Any], row: str) -> bool:
        if "row" in record.get("notes", {}):
            return bool(record["notes"]["row"] != row)
        # The first releases kept no digest of the row. Unless their settings are let pass, the job's has told.
        return bool(self.redo) and any(record["sources"].get(role) != str(path) for role, path in self.row.items())

    def _register(self, notes: dict[str, Any], threads: int | None) -> None:
        from torchmi.workflows.overlay import save_overlay

        with using_threads(threads):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                result = self.job.run()
            notes["warnings"] = sorted({str(warning.message) for warning in caught})
            if self.overlay:
                save_overlay(result, self.overlay)
            result.save(self.folder, overwrite=True, report=self.report, notes=notes)


def _written(folder: Path) -> int | None:
    """When a folder's result was finished; in whole seconds, on which all mounts of a file system agree."""
    try:
        return int((folder / layout.RECORD).stat().st_mtime)
    except OSError:
        return None


def run_batch(
    pairs: list[Pair],
    output: Path,
    shared: Job,
    *,
    workers: int = 1,
    scheduler: str | None = None,
    overwrite: bool = False,
    redo: str | None = None,
    report: bool = True,
    finished: Callable[[Pair, Outcome], None] | None = None,
) -> list[Outcome]:
    """Give each pair a folder in `output`, and write summary.csv and summary.html there, even if interrupted.

    Args:
        pairs: the rows of a table.
        output: the folder for all results.
        shared: what all pairs have in common. A pair's own masks replace the shared ones.
        workers: the number of processes on this machine, which share its cores.
        scheduler: the address of a Dask scheduler whose workers see the same paths, in place of `workers`.
        overwrite: register finished pairs again.
        redo: a status whose pairs are registered again, with these settings. The other results stay.
        report: whether to draw each report.png.
        finished: told of each pair as it ends.
    """
    check_workers(workers, scheduler)
    if overwrite and redo:
        raise InputError(f"--overwrite registers every pair again, and --redo only the {redo} ones: choose one")
    output = output.absolute()
    common = {role: path.absolute() for role, path in shared.files.items()}
    inputs = layout.as_inputs([*common.values(), *(path for pair in pairs for path in pair.files.values())])
    protect([output / SUMMARY, output / PAGE], inputs, overwrite=True)
    check_summary(output)
    remove_partial(output)
    problems, tasks, choices = {}, {}, shared.digest()
    for index, pair in enumerate(pairs):
        folder = output / pair.folder
        if problem := pair.problem or _obstacle(folder, inputs, overwrite):
            problems[index] = problem
        else:
            job = replace(shared, files=common | pair.files)
            again = pair.files, choices, redo
            tasks[index] = _Task(job, folder, _written(folder), overwrite, report, *again, overlay_file(folder))
    outcomes = [Outcome("failed", problems[i]) if i in problems else _PENDING for i in range(len(pairs))]

    # Writing first finds an unwritable folder before any work, and retires the last run's summary.
    write_summary(output, pairs, outcomes)
    try:
        with closing(settle(tasks, workers, scheduler, output)) as settled:
            for index, outcome in chain(((index, outcomes[index]) for index in problems), settled):
                outcomes[index] = Outcome("failed", failure_of(outcome)) if isinstance(outcome, Exception) else outcome
                if finished:
                    finished(pairs[index], outcomes[index])
    finally:
        for index, task in tasks.items():
            # A pair may have ended just as the batch was stopped.
            if outcomes[index] is _PENDING and _written(task.folder) not in (None, task.earlier):
                with suppress(InputError):
                    outcomes[index] = Outcome.of(layout.read_record(task.folder))
        write_summary(output, pairs, outcomes)
    return outcomes


def _obstacle(folder: Path, inputs: Inputs, overwrite: bool) -> str | None:
    """Why a pair may not write its folder. A finished result that stays may well be another pair's input."""
    try:
        if folder.is_symlink():
            return f"{folder} is a link, which could lead outside the output folder"
        if folder.exists() and (overwrite or _written(folder) is None):
            layout.check_folder(folder, inputs, overwrite=True)
    except (InputError, OSError) as error:
        return failure_of(error)
    return None
