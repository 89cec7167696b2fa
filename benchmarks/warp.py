"""The warp against `grid_sample` and torch-interpol, and the cost of a spline and its pyramid.

    python -m benchmarks.warp [cubic] [linear] [pyramid] [--side 128] [--no-peers]

A step is forward and backward, with gradients to both the image and a smooth displacement. The peers are
handed their sampling grids ready-made.
"""

import argparse
import os
import statistics
import time
from collections.abc import Callable

import numpy as np
import torch
from scipy import ndimage
from torch.nn import functional

import torchmi


def seconds(call: Callable[[], object]) -> float:
    """The median of up to 15 calls after a first; a call that takes seconds is timed once."""
    times: list[float] = []
    while len(times) < 16 and sum(times[1:]) < 1.5 and sum(times[:1]) < 5:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:] or times)


def step_seconds(method: str, degree: int, batch: int, channels: int, shape: tuple[int, ...]) -> float:
    torch.manual_seed(0)
    ndim, moving = len(shape), torch.rand(batch, channels, *shape)
    coarse = 2 * torch.randn(batch, ndim, *[6] * ndim)
    where = functional.interpolate(coarse, shape, mode="trilinear" if ndim == 3 else "bilinear")
    points = torchmi.Grid(shape, np.eye(ndim + 1)).points() + where.movedim(1, -1)
    os.environ["TORCHMI_KERNELS"] = "portable" if "portable" in method else "fused"
    if method == "grid_sample":
        where = (2 * points / (torch.tensor(shape) - 1) - 1).flip(-1)
        function, options = functional.grid_sample, {"align_corners": True}
    elif method == "torch-interpol":
        from interpol import grid_pull

        where, function = points, grid_pull
        options = {"interpolation": degree, "bound": "dct1", "prefilter": True}
    else:
        function, options = torchmi.warp, {"degree": degree}
    inputs, incoming = (moving.requires_grad_(), where.contiguous().requires_grad_()), torch.rand_like(moving)
    if "portable" not in method and method != "torch-interpol":
        function(*inputs, **options).backward(incoming)  # compiles or loads the kernels
    return seconds(lambda: torch.autograd.grad(function(*inputs, **options), inputs, incoming))


def cubic(side: int, peers: bool) -> None:
    print(f"| {side}³ | degree | time | relative to torchmi |\n" + "| --- " * 4 + "|")
    methods = [("torchmi", 3), ("grid_sample", 1), ("torchmi, portable", 3), *[("torch-interpol", 3)] * peers]
    times = []
    for method, degree in methods:
        times.append(step_seconds(method, degree, 1, 1, (side,) * 3))
        print(f"| {method} | {degree} | {times[-1] * 1e3:.0f} ms | {times[-1] / times[0]:.2f} |", flush=True)


def linear(side: int, peers: bool) -> None:
    print("| degree 1 | torchmi | grid_sample | relative to torchmi |\n" + "| --- " * 4 + "|")
    for batch, channels, *shape in [(1, 1, side, side, side), (4, 3, 40, 56, 40), (16, 2, side, side)]:
        ours, theirs = (step_seconds(name, 1, batch, channels, (*shape,)) for name in ("torchmi", "grid_sample"))
        size = "×".join(map(str, (batch, channels, *shape)))
        print(f"| {size} | {ours * 1e3:.0f} ms | {theirs * 1e3:.0f} ms | {theirs / ours:.2f} |", flush=True)


def pyramid(side: int, peers: bool) -> None:
    os.environ["TORCHMI_KERNELS"] = "fused"
    voxels = np.pad(np.random.default_rng(0).random((101, 137, 101), np.float32), 40)
    calls = {
        "torchmi, cubic prefilter": lambda: torchmi.SplineImage(voxels),
        "torchmi, prefilter and 4-level pyramid": lambda: torchmi.pyramid(voxels, 4),
        "SciPy, cubic prefilter": lambda: ndimage.spline_filter(voxels, output=np.float32, mode="mirror"),
    }
    torchmi.pyramid(voxels[::8, ::8, ::8], 2)
    print("| 181×217×181 | time |\n| --- | --- |")
    for name, call in calls.items():
        print(f"| {name} | {seconds(call) * 1e3:.0f} ms |", flush=True)


if __name__ == "__main__":
    parts = {"cubic": cubic, "linear": linear, "pyramid": pyramid}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--side", type=int, default=128)
    parser.add_argument("--no-peers", action="store_true", help="leave out torch-interpol, which is slow")
    options = parser.parse_args()
    for part in options.parts:
        parts[part](options.side, not options.no_peers)
        print()
