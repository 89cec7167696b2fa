"""Time reading, writing and the whole command.

python -m benchmarks.command [files | command]
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import DATA

PAIRS = {
    "RIRE, 256x256x26": (DATA / "rire/training_T1.nii.gz", DATA / "rire/training_T2.nii.gz"),
    "BrainWeb, 181x217x181": (DATA / "brainweb/T1.nii.gz", DATA / "brainweb/PD.nii.gz"),
}


def seconds(action, repeats=3):
    """The median time of a warm call."""
    action()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def files(scratch):
    import nibabel
    import numpy as np

    import torchmi

    path, written = PAIRS["BrainWeb, 181x217x181"][0], scratch / "a.nii.gz"
    image = torchmi.load(path)
    floats = torchmi.Image(image.data.numpy() / np.float32(3), image.grid)
    steps = {
        "read uint16": (lambda: torchmi.load(path), lambda: np.asarray(nibabel.load(path).dataobj)),
        "write float32": (
            lambda: torchmi.save(floats, written),
            lambda: nibabel.Nifti1Image(floats.data.numpy(), floats.affine).to_filename(written),
        ),
    }
    print("| BrainWeb .nii.gz | torchmi | nibabel | ratio |\n| --- | --- | --- | --- |")
    for name, actions in steps.items():
        ours, theirs = map(seconds, actions)
        print(f"| {name} | {ours:.2f} s | {theirs:.2f} s | {ours / theirs:.2f} |")


def command(scratch):
    def process(*arguments):
        return seconds(lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True), 2)

    floor = process("-c", "import torch")
    print("| process | wall time | to `import torch` |\n| --- | --- | --- |")
    rows = {"`--help`": ["--help"], "`register --help`": ["register", "--help"]}
    for name, pair in PAIRS.items():
        rows[f"`register`, {name}"] = ["register", *pair, "-o", scratch, "--overwrite"]
    print(f"| `python -c 'import torch'` | {floor:.2f} s | 1.00 |")
    for name, arguments in rows.items():
        taken = process("-m", "torchmi", *arguments)
        print(f"| {name} | {taken:.2f} s | {taken / floor:.2f} |")
    start = time.perf_counter()
    empty_cache = os.environ | {"NUMBA_CACHE_DIR": str(scratch / "kernels")}
    subprocess.run([sys.executable, "-m", "torchmi", *arguments], check=True, capture_output=True, env=empty_cache)
    taken = time.perf_counter() - start
    print(f"| the same on a first run, which compiles | {taken:.2f} s | {taken / floor:.2f} |")


if __name__ == "__main__":
    for part in (files, command):
        if sys.argv[1:] in ([], [part.__name__]):
            with tempfile.TemporaryDirectory() as folder:
                part(Path(folder))
            print()
