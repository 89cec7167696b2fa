"""Long jobs: workers that die, work that is already done, and the cores that a worker was given."""

import json
import os
import time
import warnings
from contextlib import contextmanager

import dask
import distributed
import pytest
import torch

from torchmi.workflows import batch, workers
from torchmi.workflows.job import Job
from torchmi.workflows.workers import WorkerDied, in_processes, on_cluster

# As source text, so that a worker runs it without importing this file and torch.
TASK = """
import os, pathlib, time
log = pathlib.Path({log!r})
with log.open("a") as stream:
    print("start", file=stream)
if len(log.read_text().split()) <= {deaths}:
    os._exit(9)
time.sleep(0.05)
"""


def tasks_in(folder, deaths):
    """Tasks that kill their process so many times, and then return their threads."""
    bodies = (TASK.format(log=str(folder / f"{index}.log"), deaths=count) for index, count in enumerate(deaths))
    return {index: Source(f"lambda threads: exec({body!r}) or threads") for index, body in enumerate(bodies)}


class Source:
    """Arrives in another process as the value of an expression."""

    def __init__(self, expression):
        self.expression = expression

    def __reduce__(self):
        return eval, (self.expression,)

    def __call__(self, threads):
        raise AssertionError("this must run in another process")


def starts(folder):
    return [len(path.read_text().split()) for path in sorted(folder.glob("*.log"))]


@contextmanager
def cluster(**options):
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "scheduler_kwargs": scheduler}
    # On a busy machine a worker may need longer to start again than LocalCluster waits.
    patient = dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"})
    with patient, distributed.LocalCluster(n_workers=1, silence_logs=50, **loopback, **options) as started:
        yield started.scheduler_address


@pytest.mark.slow
def test_on_a_cluster_a_fatal_task_costs_only_itself_and_two_workers(tmp_path):
    # With no failure allowed, Dask gives up on every task that stood in a dead worker's queue.
    strict = dask.config.set({"distributed.scheduler.allowed-failures": 0})
    with strict, cluster(threads_per_worker=2, env={"OMP_NUM_THREADS": "3"}) as address:
        ended = list(on_cluster(tasks_in(tmp_path, [0, 0, 99, 0, 0]), address, tmp_path / "out"))
    assert sorted(index for index, _ in ended) == [0, 1, 2, 3, 4]
    assert [index for index, returned in ended if returned != 3] == [2]
    assert isinstance(dict(ended)[2], WorkerDied)
    assert starts(tmp_path)[2] == 2
    assert not list((tmp_path / "out").iterdir())


@pytest.mark.slow
def test_on_a_cluster_one_death_is_forgiven_and_what_was_reported_never_runs_again(tmp_path):
    tasks = tasks_in(tmp_path, [0, 1])
    wait = f"(__import__('time').sleep(0.5), ({tasks[1].expression})(threads))[1]"
    tasks[1] = Source(f"lambda threads: {wait}")
    with cluster(threads_per_worker=1, env={"OMP_NUM_THREADS": "1"}) as address:
        assert dict(on_cluster(tasks, address, tmp_path / "out")) == {0: 1, 1: 1}
    assert starts(tmp_path) == [1, 2]


@pytest.mark.slow
def test_local_processes_share_the_cores_and_outlive_a_fatal_task(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "6")
    assert dict(in_processes(tasks_in(tmp_path, [0, 0]), 2)) == {0: 3, 1: 3}
    (tmp_path / "fatal").mkdir()
    ended = dict(in_processes(tasks_in(tmp_path / "fatal", [99, 0]), 1))
    assert isinstance(ended[0], WorkerDied) and ended[1] == 6


@pytest.mark.slow
def test_a_cluster_that_loses_its_last_worker_says_so_and_goes_on_with_the_next(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_SECONDS_BETWEEN_LOOKS", 0.05)
    scheduler, said = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}, []
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "scheduler_kwargs": scheduler}
    tasks = {0: str, 1: lambda _: time.sleep(0.5) or "late"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **options) as started,
        warnings.catch_warnings(action="always", category=UserWarning),
    ):
        warnings.showwarning = lambda message, *_: (said.append(str(message)), started.scale(1))
        ended = on_cluster(tasks, started.scheduler_address, tmp_path)
        first = next(ended)
        started.scale(0)
        assert dict([first, *ended]).keys() == {0, 1}
    assert any("has no workers" in line for line in said)


class Recorded:
    """Stands for a registration, and notes torch's threads in each run."""

    def __init__(self, monkeypatch, measure="mi"):
        self.threads, self.measure = [], measure
        monkeypatch.setattr(Job, "run", lambda _: self.threads.append(torch.get_num_threads()) or self)

    def save(self, folder, notes, **_):
        record = {"format": 1, "matrix": [], "status": "ok", "reason": None, "settings": {"measure": self.measure}}
        (folder / "result.json").write_text(json.dumps(record | {"notes": notes}))


def test_a_pair_that_is_sent_twice_is_overwritten_once_with_the_threads_given(tmp_path, monkeypatch):
    runs, before, earlier = Recorded(monkeypatch), torch.get_num_threads(), int(time.time()) - 60
    (tmp_path / "result.json").write_text("of other settings")
    os.utime(tmp_path / "result.json", (earlier, earlier))
    task = batch._Task(Job({}), tmp_path, earlier, overwrite=True, report=False)
    assert task(before + 1) == task(before + 1) == batch.Outcome("ok")
    assert runs.threads == [before + 1] and torch.get_num_threads() == before


@pytest.mark.parametrize(
    ("recorded", "settings", "status"),
    [
        ("mi", {}, "ok"),
        ("mi", {"measure": "mi"}, "ok"),
        ("mi", {"measure": "nmi"}, "failed"),
        ("auto", {"measure": "mi"}, "failed"),
    ],
)
def test_a_batch_of_the_first_release_resumes(tmp_path, monkeypatch, recorded, settings, status):
    runs, image = Recorded(monkeypatch, recorded), tmp_path / "a.nii"
    image.write_bytes(b"voxels")
    # The digest that release 0.1 gave these files with --transform affine, with or without --measure mi.
    runs.save(tmp_path, {"job": "4d5a7dffd1656753335b646eab477a32", "warnings": []})
    again = Job({"fixed": image, "moving": image}, {"transform": "affine"} | settings)
    assert batch._Task(again, tmp_path, 0, overwrite=False, report=False)().status == status
    assert not runs.threads
