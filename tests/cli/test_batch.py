import csv
import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import distributed
import numpy as np
import pytest

from tests.io.scenes import FIXED, MOVING, anatomy, pose
from torchmi import save
from torchmi.cli.main import main
from torchmi.results.result import Result

NAMES = ["a", "=SUM(A1)", "../up", "d"]
FOLDERS = ["a", "_=SUM(A1)", "_up", "d"]


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """A table with one bad pair, and the output of an uninterrupted run."""
    home = tmp_path_factory.mktemp("cohort")
    save(anatomy(FIXED), home / "fixed.nii")
    rows = [f"{name};fixed.nii;{index}.nii" for index, name in enumerate(NAMES)]
    for index in range(len(NAMES)):
        save(anatomy(MOVING, pose((0, 0, 0), (index, 1, 0))), home / f"{index}.nii")
    (home / "pairs.csv").write_text("\n".join(["Name;Fixed;Moving", "bad;fixed.nii;absent.nii", *rows]))
    assert main(arguments(home, home / "plain")) == 2
    return home


def arguments(home, output, *flags):
    return ["batch", str(home / "pairs.csv"), "-o", str(output), "--no-report", *flags]


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def summary(folder):
    with (folder / "summary.csv").open() as stream:
        return list(csv.DictReader(stream))


def test_one_bad_pair_does_not_stop_the_rest(cohort):
    bad, *good = summary(cohort / "plain")
    assert bad["status"] == "failed" and "absent.nii: no such file" in bad["reason"]
    assert [row["name"] for row in good] == ["a", "'=SUM(A1)", "../up", "d"]
    assert [(row["folder"], row["status"]) for row in good] == [(folder, "ok") for folder in FOLDERS]
    for index, folder in enumerate(FOLDERS):
        matrix = json.loads((cohort / "plain" / folder / "result.json").read_text())["matrix"]
        np.testing.assert_allclose(matrix, pose((0, 0, 0), (index, 1, 0)), atol=0.1)


@pytest.mark.slow
def test_a_killed_batch_resumes_to_the_same_files(cohort, tmp_path):
    # The third result is held up while half-written, so the kill always lands in the middle.
    script = """if True:
        import sys, time
        from torchmi.cli.main import main
        from torchmi.results import folder
        record = folder._record
        def stall(result):
            if result.sources["moving"].name == "2.nii":
                print("stalled", flush=True)
                time.sleep(600)
            return record(result)
        folder._record = stall
        main(sys.argv[1:])
    """
    command = [sys.executable, "-c", script, *arguments(cohort, tmp_path)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        said = process.stdout.readline()
        process.kill()
    assert said == "stalled\n" and not list(tmp_path.glob("_up/[!.]*"))
    finished = (tmp_path / "a/result.json").stat()
    assert main(arguments(cohort, tmp_path)) == 2
    assert contents(tmp_path) == contents(cohort / "plain")
    assert (tmp_path / "a/result.json").stat().st_mtime_ns == finished.st_mtime_ns


def test_results_of_other_settings_are_neither_reused_nor_replaced(cohort, capsys):
    before = contents(cohort / "plain/a")
    main(arguments(cohort, cohort / "plain", "--transform", "affine"))
    assert capsys.readouterr().err.count("other images or settings") == len(NAMES)
    main(arguments(cohort, cohort / "plain"))
    assert "4 from an earlier run" in capsys.readouterr().out and contents(cohort / "plain/a") == before


@pytest.mark.slow
def test_local_workers(cohort, tmp_path):
    assert main(arguments(cohort, tmp_path, "--workers", "2")) == 2
    assert contents(tmp_path) == contents(cohort / "plain")


@pytest.mark.slow
def test_a_two_worker_dask_cluster(cohort, tmp_path):
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    bare = {
        "processes": False,
        "protocol": "tcp://",
        "dashboard_address": None,
        "scheduler_kwargs": scheduler,
    }
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **bare) as cluster:
        assert main(arguments(cohort, tmp_path, "--scheduler", cluster.scheduler_address)) == 2
    assert contents(tmp_path) == contents(cohort / "plain")


def test_neither_the_table_nor_a_linked_folder_is_written_to(cohort, tmp_path):
    table, output, elsewhere = tmp_path / "summary.csv", tmp_path / "out", tmp_path / "elsewhere"
    table.write_text(text := f"name,fixed,moving\na,{cohort / 'fixed.nii'},{cohort / '0.nii'}")
    for folder in (output, elsewhere):
        folder.mkdir()
    (output / "a").symlink_to(elsewhere)
    assert main(["batch", str(table), "-o", str(tmp_path)]) == main(["batch", str(table), "-o", str(output)]) == 2
    assert table.read_text() == text and not list(elsewhere.iterdir())


@pytest.mark.parametrize("flags", [(), ("--overwrite",)])
@pytest.mark.parametrize("name", ["summary.csv", "a/motion.csv", "a/transform.tfm", "a/result.json"])
def test_a_users_own_file_is_never_touched(cohort, tmp_path, capsys, name, flags):
    (tmp_path / "pairs.csv").write_text(f"name,fixed,moving\na,{cohort / 'fixed.nii'},{cohort / '0.nii'}")
    (tmp_path / "a").mkdir()
    (tmp_path / name).write_text("id,age\n1,44\n")
    assert main(arguments(tmp_path, tmp_path, *flags)) == 2
    assert name in capsys.readouterr().err and (tmp_path / name).read_text() == "id,age\n1,44\n"
    assert not (tmp_path / "a/warped.nii.gz").exists()


def test_another_pairs_input_is_never_replaced(cohort, tmp_path):
    before = contents(shutil.copytree(cohort / "plain/a", tmp_path / "a"))
    fixed = cohort / "fixed.nii"
    (tmp_path / "pairs.csv").write_text(f"name,fixed,moving\na,{fixed},{cohort / '3.nii'}\nb,{fixed},a/warped.nii.gz")
    assert main(arguments(tmp_path, tmp_path, "--overwrite")) == 2
    first, second = summary(tmp_path)
    assert "is an input" in first["reason"] and second["status"] == "ok" and contents(tmp_path / "a") == before


def test_a_batch_that_stopped_while_moving_files_into_place_resumes(cohort, tmp_path, monkeypatch):
    def replace(path, target, original=Path.replace):
        if target.name == "result.json":
            raise KeyboardInterrupt
        return original(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", replace)
        assert main(arguments(cohort, tmp_path)) == 130
    assert (tmp_path / "a/transform.tfm").exists() and summary(tmp_path)[1]["status"] == "pending"
    assert main(arguments(cohort, tmp_path)) == 2
    assert contents(tmp_path) == contents(cohort / "plain")


def test_the_summary_is_true_after_sigterm(cohort, tmp_path, monkeypatch):
    def save(result, folder, original=Result.save, **options):
        original(result, folder, **options)
        if folder.name == FOLDERS[1]:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(Result, "save", save)
    assert main(arguments(cohort, tmp_path)) == 143
    assert [row["status"] for row in summary(tmp_path)] == ["failed", "ok", "ok", "pending", "pending"]
