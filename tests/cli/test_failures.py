"""What goes wrong around a command ends in one line, and as early as it can be known."""

import errno
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.io.scenes import FIXED_2D, anatomy
from torchmi import Affine, Result, apply, apply_to_points, save
from torchmi.cli.main import main
from torchmi.io import nifti
from torchmi.workflows.job import Job

STORED = Path(__file__).parents[1] / "stored/release-0.1/folders/linear"
COMMANDS = ["register a.nii a.nii -o {}", "batch pairs.csv -o {}", "apply old a.nii -o {}.nii", "convert old -o {}.tfm"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(anatomy(FIXED_2D), "a.nii")
    Path("pairs.csv").write_text("fixed,moving\na.nii,a.nii")
    shutil.copytree(STORED, "old")


def refusal(line, capsys):
    assert main(line.split()) == 2
    (said,) = capsys.readouterr().err.splitlines()
    return said


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize(
    ("output", "cause"),
    [("x" * 300, "too long"), (f"new/{'x' * 300}/a", "too long"), ("a.nii/b", "needs a folder"), ("out", "Read-only")],
    ids=["long", "long below", "in a file", "read-only"],
)
def test_an_unwritable_output_is_found_before_the_work(capsys, monkeypatch, command, output, cause):
    def read_only(**_):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    monkeypatch.setattr(nifti, "open_header", lambda _: pytest.fail("the work has begun"))
    if cause == "Read-only":
        monkeypatch.setattr(tempfile, "TemporaryFile", read_only)
    assert cause in refusal(command.format(output), capsys)
    assert sorted(path.name for path in Path().iterdir()) == ["a.nii", "old", "pairs.csv"]


@pytest.mark.parametrize("command", COMMANDS[:2])
@pytest.mark.parametrize("place", [(Job, "run"), (nifti, "read_voxels")])
@pytest.mark.parametrize("library", [np, torch])
def test_memory_that_runs_out(capsys, monkeypatch, command, place, library):
    monkeypatch.setattr(*place, lambda *_: library.empty(1 << 58))
    assert "out of memory" in refusal(command.format("out --no-report"), capsys)


@pytest.mark.parametrize("key", ["matrix", "grids", "grids.fixed", "grids.moving.shape", "sources", "deformable"])
@pytest.mark.parametrize("value", [None, 3, [[1, "a"]], {"fixed": 3}])
def test_a_malformed_record(capsys, key, value):
    part = record = json.loads(Path("old/result.json").read_text())
    *path, last = key.split(".")
    for name in path:
        part = part[name]
    part[last] = value
    Path("old/result.json").write_text(json.dumps(record))
    assert "old" in refusal("apply old a.nii -o out.nii", capsys)


@pytest.mark.filterwarnings("default")
def test_a_doubtful_result_is_applied_with_a_warning(capsys):
    result = Result(Affine(2), anatomy(FIXED_2D), anatomy(FIXED_2D), status="doubtful", reason="little overlap")
    result.save("out", report=False)
    assert main(["apply", "old", "a.nii", "--then", "out", "-o", "b.nii"]) == 0
    assert capsys.readouterr().err.endswith("warning: out is doubtful: little overlap\n")
    with pytest.warns(UserWarning, match="doubtful: little overlap"):
        apply(result, "a.nii")
    with pytest.warns(UserWarning, match="doubtful: little overlap"):
        apply_to_points("out", [[0, 0]], points_in="fixed")


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_one_registers_and_saves():
    script = """if True:
        import threading, torch
        from torchmi import register
        def work():
            threading.main_thread().join()
            register("a.nii", "a.nii", "translation", search="none", levels=1).save("out", report=False)
        torch.set_num_threads(2)
        threading.Thread(target=work).start()
    """
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert Path("out/warped.nii.gz").exists(), done.stderr
