"""Reading, writing, and the whole command from the shell, where importing torch is the largest part.

python -m benchmarks.command [files] [command] [first-run]
"""

import argparse
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel
import numpy as np

import torchmi
from benchmarks import data_folder
from benchmarks.record import Row, median_seconds, save

IMPORT = "import torch"
ROUNDS = 7
PROCESS = "Wall time of a process that registers RIRE's T1 and T2 (256×256×26) and writes the whole result folder."


def files(scratch):
    path, written = data_folder("brainweb") / "T1.nii.gz", scratch / "a.nii.gz"
    image = torchmi.load(path)
    floats = torchmi.Image(image.data.numpy() / np.float32(3), image.grid)
    suites = {
        "read uint16": {
            "torchmi": lambda: torchmi.load(path),
            "nibabel": lambda: np.asarray(nibabel.load(path).dataobj),
        },
        "write float32": {
            "torchmi": lambda: torchmi.save(floats, written),
            "nibabel": lambda: nibabel.Nifti1Image(floats.data.numpy(), floats.affine).to_filename(written),
        },
    }
    for suite, calls in suites.items():
        rows = [Row(tool, seconds=median_seconds(call, 1)) for tool, call in calls.items()]
        save("command", suite, rows, "BrainWeb's T1 (181×217×181) as .nii.gz.")


def python(*arguments, **environment):
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=os.environ | environment)


def register(scratch, **environment):
    pair = [data_folder("rire") / f"training_{contrast}.nii.gz" for contrast in ("T1", "T2")]
    python("-m", "torchmi", "register", *pair, "-o", scratch / "out", "--overwrite", **environment)


def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def command(scratch):
    calls = {
        "torchmi": partial(register, scratch),
        "torchmi --help": partial(python, "-m", "torchmi", "--help"),
        IMPORT: partial(python, "-c", IMPORT),
    }
    # They take turns, so that a slow spell of the machine hits them all. The first round warms up.
    medians = np.median([[seconds(call) for call in calls.values()] for _ in range(1 + ROUNDS)][1:], axis=0)
    rows = [Row(tool, seconds=median) for tool, median in zip(calls, medians, strict=True)]
    save("command", "register", rows, PROCESS, baselines=[IMPORT])


def first_run(scratch):
    compiling = partial(register, scratch, NUMBA_CACHE_DIR=str(scratch / "kernels"))
    row = Row("torchmi, compiling its kernels", seconds=seconds(compiling))
    save("command", "register", [row], PROCESS, baselines=[IMPORT])


if __name__ == "__main__":
    parts = {"files": files, "command": command, "first-run": first_run}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts))
    if unknown := set(chosen := parser.parse_args().parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    for name in chosen:
        with TemporaryDirectory() as folder:
            parts[name](Path(folder))
