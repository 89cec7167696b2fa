"""Whole slides and large volumes through the command: accuracy, time and peak memory, and `apply` beside its peers.

python -m benchmarks.large [register] [slide] [volume] [--folder DIR] [--peers PYTHON]
"""

import argparse
import json
import subprocess
import sys
import time
from contextlib import nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.record import Row, save

REGISTER = (
    "Two grey OME-TIFF pyramids of a made-up texture with detail at every scale, one turned, shifted and inverted, "
    "each with its own noise. The whole command, which also writes the warped pyramid. The error is the largest at a "
    "corner, in pixels at full resolution. Memory is the process's peak resident set."
)
APPLY = (
    "One process that reads a compressed file, turns and shifts it, and writes a compressed pyramid. pyvips "
    "interpolates by cubic convolution and writes deflated tiles. Dask maps SciPy's cubic spline over blocks, and "
    "writes only the finest level. Memory is the process's peak resident set."
)
SIZES = {"slide": [(6144, 6656), (20480, 19968)], "volume": [(256, 448, 448), (512, 1024, 980)]}


def motion(shape):
    """The true matrix, between (x, y[, z]) pixels."""
    turn, matrix, middle = np.radians(3.3), np.eye(len(shape) + 1), np.array(shape[::-1]) / 2
    matrix[:2, :2] = [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]
    matrix[:-1, -1] = middle - matrix[:-1, :-1] @ middle + middle * 0.0123
    return matrix


def make(path, shape, moved=False, colour=False):
    """A sum of random splines at three scales, which can be evaluated anywhere. A file that exists is kept."""
    import torch

    import torchmi
    from torchmi.io.pictures import picture_grid
    from torchmi.io.tiled.boxes import cropped
    from torchmi.io.tiled.canvas import Canvas
    from torchmi.io.tiled.writer import write_tiled

    grid, random, ndim = picture_grid(shape), np.random.default_rng(0), len(shape)
    back = torchmi.Affine.from_matrix(np.linalg.inv(motion(shape)) if moved else np.eye(ndim + 1))
    layers = []
    for cell in (3.1, 29.0, 370.0):
        noise = random.standard_normal([{2: 1500, 3: 130}[ndim]] * ndim, np.float32)
        layers.append(torchmi.Image(noise, grid.affine * [*[cell] * ndim, 1]))

    @torch.no_grad()
    def voxels(box):
        part = cropped(grid, box)
        values = sum(torchmi.warp(each, back, 1, grid=part, padding="mirror").data for each in layers).numpy()
        grain = np.random.default_rng([moved, *(each.start for each in box)]).random(values.shape, np.float32)
        values = 128 + (-30 if moved else 30) * values + 12 * (grain - 0.5)
        return (values[..., None] * np.float32([1, 0.7, 0.9]) if colour else values).clip(0, 255)

    if not path.exists():
        write_tiled(path, Canvas(grid, np.dtype("u1"), ("red", "green", "blue") if colour else None), voxels)
    return path


def measured(tool, *command):
    start = time.perf_counter()
    # Through a small process, because a child's peak starts at its parent's size.
    launch = "import os, subprocess, sys; _, s, u = os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0); "
    launch += "print(os.waitstatus_to_exitcode(s), u.ru_maxrss / 1024, u.ru_utime + u.ru_stime)"
    done = subprocess.run([sys.executable, "-c", launch, *map(str, command)], capture_output=True, text=True)
    status, peak, cpu = map(float, done.stdout.split()[-3:])
    if status:
        return Row(tool, failure=done.stderr.strip().rpartition("\n")[2])
    return Row(tool, seconds=time.perf_counter() - start, figures={"peak memory, MB": peak, "CPU seconds": cpu})


def ours(*arguments):
    return measured("torchmi", sys.executable, "-m", "torchmi", *arguments, "--overwrite")


def register(folder):
    for side in (4608, 20480):
        shape, out = (side, side), folder / "result"
        pair = [make(folder / f"grey-{side}-{moved}.ome.tif", shape, moved) for moved in (0, 1)]
        row = ours("register", *pair, "-o", out)
        if not row.failure:
            record = json.loads((out / "result.json").read_text())
            corners = np.array([[0, 0, side, side], [0, side, 0, side], [1, 1, 1, 1]])
            row.error = np.linalg.norm((record["matrix"] - motion(shape)) @ corners, axis=0).max()
            row.status, row.solved = record["status"], row.error < 0.25
    # The smaller pair has compiled the kernels.
    save("large", "register 20,480 by 20,480", [row], REGISTER, unit="px")
    save("large", "apply that result", [ours("apply", out, pair[1], "-o", folder / "moved.ome.zarr")], APPLY)


def apply(folder, peers, kind):
    suffix, peer = {"slide": (".ome.tif", "pyvips"), "volume": (".ome.zarr", "dask")}[kind]
    for index, shape in enumerate(SIZES[kind]):
        source = make(folder / f"{kind}-{shape[0]}{suffix}", shape, colour=kind == "slide")
        np.savetxt(matrix := folder / "matrix.txt", motion(shape))
        for _ in range(1 if index else 2):
            rows = [ours("apply", matrix, source, "-o", folder / f"ours{suffix}")]
        script = Path(__file__).with_name("large_peers.py")
        rows.append(measured(peer, peers, script, peer, source, matrix, folder / f"theirs{suffix}"))
        save("large", f"apply to a {kind} of {np.prod(shape) / 1e6:.0f} million voxels", rows, APPLY)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["register", *SIZES])
    parser.add_argument("--folder", help="keeps the generated files, which take 6 GB")
    parser.add_argument("--peers", default=sys.executable, help="has pyvips and Dask")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {"register", *SIZES}:
        parser.error(f"no such part: {', '.join(unknown)}")
    with nullcontext(arguments.folder) if arguments.folder else TemporaryDirectory() as name:
        for part in arguments.parts:
            register(Path(name)) if part == "register" else apply(Path(name), arguments.peers, part)
