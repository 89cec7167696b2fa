"""One tool's forward and backward steps, in a process of its own, for `loss` and `warp`.

The process runs this file as a script, so that `torchmi` can be another release. For times glibc keeps freed
memory: otherwise page faults are most of what a quick op costs, and make it vary severalfold from run to run.
"""

import functools
import json
import os
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**30), "MALLOC_TRIM_THRESHOLD_": str(2**32)}
ROUNDS = 5
PACKAGES = {"MONAI": "monai", "deepali": "deepali", "kornia": "kornia", "torch-interpol": "interpol"}


def with_release(*tools: str) -> list[str]:
    """The tools, and the torchmi in the folder TORCHMI_RELEASE if that is set."""
    return [*tools, *["release"] * ("TORCHMI_RELEASE" in os.environ)]


def measure(tool: str, cases: dict[str, dict], memory: bool = False) -> list:
    """A `Row` for each named case: `step` names a function below, and the rest are its arguments."""
    from benchmarks import ROOT, interpreter
    from benchmarks.record import Row

    environment = os.environ | ({"MALLOC_MMAP_THRESHOLD_": "65536"} if memory else KEEP_MEMORY)
    environment["PYTHONPATH"] = os.environ["TORCHMI_RELEASE"] if tool == "release" else str(ROOT)
    environment["TORCHMI_KERNELS"] = "portable" if tool.endswith("portable") else "fused"
    command = [interpreter(PACKAGES.get(tool, tool)), "-P", __file__, json.dumps([tool, [*cases.values()], memory])]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        return [Row(tool, name, failure=(done.stderr.strip().splitlines() or ["killed"])[-1]) for name in cases]
    pairs = zip(cases, json.loads(done.stdout.splitlines()[-1]), strict=True)
    return [
        Row(tool, name, figures={"extra memory, MB": x / 1e6}) if memory else Row(tool, name, x) for name, x in pairs
    ]


def in_turns(tools: list[str], cases: dict[str, dict], once: list[str]) -> list:
    """Each tool's median of `ROUNDS` processes, taken in turns, and one process for each slow tool in `once`.

    Steps of milliseconds vary by a third from one process to the next, which is more than some tools differ.
    """
    rounds = [[row for tool in tools for row in measure(tool, cases)] for _ in range(ROUNDS)]
    repeats = (sorted(same, key=lambda row: row.seconds or 0) for same in zip(*rounds, strict=True))
    middle = [same[0] if same[0].failure else same[len(same) // 2] for same in repeats]
    return middle + [row for tool in once for row in measure(tool, cases)]


def loss(tool: str, shape: list[int], brain: str = "", both: bool = False, mask: bool = False, **options) -> Callable:
    """On images in [0, 1], which MONAI requires, with a gradient to the first."""
    import torch
    from torch.nn import functional

    bins = options.setdefault("bins", 32)
    if tool == "MONAI":
        from monai.losses import GlobalMutualInformationLoss

        function = GlobalMutualInformationLoss(num_bins=bins)
    elif tool == "deepali":
        from deepali.losses.functional import mi_loss

        function = functools.partial(mi_loss, num_bins=bins)
    elif tool == "kornia":
        from kornia.losses import mutual_information_loss

        def function(x, y):
            return mutual_information_loss(x.flatten(1), y.flatten(1), num_bins=bins).mean()
    elif tool == "mse_loss":
        function = functional.mse_loss
    else:
        import torchmi

        function = torchmi.MutualInformationLoss(**options)
    pair = [torch.rand(shape, generator=torch.Generator().manual_seed(seed)) for seed in range(2)]
    if brain:
        import nibabel

        volumes = (nibabel.load(Path(brain, f"{name}.nii.gz")).get_fdata(dtype="f4") for name in ("T1", "PD"))
        pair = [torch.tensor(volume / volume.max())[None, None] for volume in volumes]
        pair = [functional.interpolate(x, shape[2:], mode="trilinear").contiguous() for x in pair]
    leaves, masks = [x.requires_grad_() for x in pair[: 1 + both]], [pair[1] > 0.5] * mask
    return lambda: torch.autograd.grad(function(*pair, *masks), leaves)


def warp(tool: str, shape: list[int], degree: int, with_loss: bool = False) -> Callable:
    """With gradients to the image and to a smooth displacement. The peers get their grids ready-made."""
    import torch
    from torch.nn import functional

    torch.manual_seed(0)
    (batch, _, *size), moving, other = shape, torch.rand(shape), torch.rand(shape)
    coarse = 2 * torch.randn(batch, len(size), *[6] * len(size))
    where = functional.interpolate(coarse, size, mode="trilinear" if len(size) == 3 else "bilinear")
    points = torch.stack(torch.meshgrid(*map(torch.arange, size), indexing="ij"), -1) + where.movedim(1, -1)
    if tool == "grid_sample":
        where = (2 * points / (torch.tensor(size) - 1) - 1).flip(-1)
        function = functools.partial(functional.grid_sample, align_corners=True)
    elif tool == "torch-interpol":
        from interpol import grid_pull

        where, function = points, functools.partial(grid_pull, interpolation=degree, bound="dct1", prefilter=True)
    else:
        import torchmi

        function = functools.partial(torchmi.warp, degree=degree)
    leaves = moving.requires_grad_(), where.contiguous().requires_grad_()
    if with_loss:
        return lambda: torch.autograd.grad(torchmi.mutual_information_loss(function(*leaves), other), leaves)
    return lambda: torch.autograd.grad(function(*leaves), leaves, other)


def spline(tool: str, levels: int) -> Callable:
    """The cubic prefilter of a 181×217×181 volume, and a pyramid from it."""
    import numpy as np
    from scipy import ndimage

    import torchmi

    voxels = np.pad(np.random.default_rng(0).random((101, 137, 101), np.float32), 40)
    if tool == "SciPy":
        return lambda: ndimage.spline_filter(voxels, output=np.float32, mode="mirror")
    return lambda: torchmi.pyramid(voxels, levels)


def _seconds(step: Callable, compiles: bool) -> float:
    """The median of up to 25 steps after a first. A peer's step that takes seconds is timed once."""
    times: list[float] = []
    while len(times) < 26 and sum(times[1:]) < 1 and (compiles or sum(times[:1]) < 5):
        start = time.perf_counter()
        step()
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:] or times)


def _extra_bytes(step: Callable) -> int:
    def resident(field: str) -> int:
        return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])

    step()
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = resident("VmRSS")
    step()
    return resident("VmHWM") - before


if __name__ == "__main__":
    import torch

    tool, cases, memory = json.loads(sys.argv[1])
    # Before any thread starts, so that all inherit it. Gaussian windows crawl through denormals otherwise.
    torch.set_flush_denormal(tool in PACKAGES)
    steps = (globals()[case.pop("step")](tool, **case) for case in cases)
    print(json.dumps([_extra_bytes(step) if memory else _seconds(step, tool not in PACKAGES) for step in steps]))
