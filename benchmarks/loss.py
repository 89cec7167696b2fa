"""Time and memory of the loss, forward and backward, against `mse_loss` and other libraries' losses.

    python -m benchmarks.loss [speed] [scaling] [memory] [options] [--side 128] [--no-peers]

The peers take several minutes at the full size. Memory is measured on Linux only.
"""

import argparse
import functools
import os
import re
import statistics
import subprocess
import sys
import time
from pathlib import Path

import nibabel
import numpy as np
import torch
from torch.nn import functional

import torchmi
from benchmarks import DATA

BINS = 32
OURS, PEERS = ["torchmi", "torchmi, portable"], ["MONAI", "deepali", "kornia"]


def make_loss(name: str, **options):
    os.environ["TORCHMI_KERNELS"] = "portable" if name == "torchmi, portable" else "fused"
    if name in OURS:
        return torchmi.MutualInformationLoss(**{"bins": BINS, **options})
    if name == "MONAI":
        from monai.losses import GlobalMutualInformationLoss

        return GlobalMutualInformationLoss(num_bins=BINS)
    if name == "deepali":
        from deepali.losses.functional import mi_loss

        return functools.partial(mi_loss, num_bins=BINS)
    if name == "kornia":
        from kornia.losses import mutual_information_loss

        return lambda x, y: mutual_information_loss(x.flatten(1), y.flatten(1), num_bins=BINS).mean()
    return functional.mse_loss


def make_pair(kind: str, side: int) -> list[torch.Tensor]:
    """Images in [0, 1], which MONAI requires. The first takes the gradient."""
    if kind == "brain":
        volumes = (nibabel.load(DATA / "brainweb" / f"{name}.nii.gz") for name in ("T1", "PD"))
        pair = [torch.tensor(volume.get_fdata(dtype=np.float32))[None, None] for volume in volumes]
        pair = [functional.interpolate(x / x.max(), (side,) * 3, mode="trilinear").contiguous() for x in pair]
    else:
        shape = (64, 1, side // 2, side // 2) if kind == "batch" else (1, 1, side, side, side)
        pair = [torch.rand(shape, generator=torch.Generator().manual_seed(seed)) for seed in range(2)]
    return [pair[0].requires_grad_(), pair[1]]


def step(loss, *inputs) -> None:
    torch.autograd.grad(loss(*inputs), [x for x in inputs if x.requires_grad])


def seconds(loss, *inputs) -> float:
    """The median of up to 25 steps after a first; a step that takes seconds is timed once."""
    times = []
    while len(times) < 26 and sum(times[1:]) < 2 and sum(times[:1]) < 5:
        start = time.perf_counter()
        step(loss, *inputs)
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:] or times)


def measure(what: str, name: str, kind: str, side: int, bins: int) -> float:
    """Seconds or extra bytes of one step, in this process."""
    # Before any thread starts, so that all inherit it. Gaussian windows crawl through denormals otherwise.
    torch.set_flush_denormal(name in PEERS)
    loss = make_loss(name, bins=bins)
    step(loss, *make_pair("noise", 8))
    pair = make_pair(kind, side)
    if what == "time":
        return seconds(loss, *pair)

    def resident(field: str) -> int:
        return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])

    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = resident("VmRSS")
    step(loss, *pair)
    return resident("VmHWM") - before


def measure_apart(what: str, name: str, kind: str, side: int, bins: int = BINS) -> float:
    """`measure` in a fresh process. For memory, malloc hands large blocks back as soon as they are freed."""
    environment = {**os.environ, **({"MALLOC_MMAP_THRESHOLD_": "65536"} if what == "memory" else {})}
    command = [sys.executable, "-m", __spec__.name, "--measure", what, name, kind, str(side), str(bins)]
    return float(subprocess.check_output(command, env=environment, text=True).split()[-1])


def print_table(header: list[str], rows: list[list[str]]) -> None:
    print(
        *(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows]),
        "",
        sep="\n",
        flush=True,
    )


def speed(side: int, peers: list[str]) -> None:
    titles = {"noise": f"{side}³ noise", "brain": f"{side}³ brain", "batch": f"64 × {side // 2}² noise"}
    for kind, title in titles.items():
        if kind == "brain" and not DATA.is_dir():
            continue
        times = {name: seconds(warmed(name), *make_pair(kind, side)) for name in ["mse_loss", *OURS]}
        times |= {name: measure_apart("time", name, kind, side) for name in peers}
        best = min((times[name] for name in peers), default=None)
        rows = [
            [name, f"{1e3 * t:.1f}", f"{t / times['mse_loss']:.1f}", f"{best / t:.1f}" if best else "-"]
            for name, t in times.items()
        ]
        print_table([title, "ms", "time / mse_loss", "fastest peer / time"], rows)


def warmed(name: str, **options):
    loss = make_loss(name, **options)
    step(loss, *make_pair("noise", 8))
    return loss


def scaling(side: int, peers: list[str]) -> None:
    small = make_pair("noise", side)
    large = [x.detach().repeat(1, 1, 10, 1, 1).requires_grad_(x.requires_grad) for x in small]
    rows = []
    for name in ["mse_loss", "torchmi"]:
        once, tenfold = (seconds(warmed(name), *pair) for pair in (small, large))
        rows.append([name, f"{1e3 * once:.1f}", f"{1e3 * tenfold:.1f}", f"{tenfold / once:.1f}"])
    print_table(["", f"{side}³, ms", "ten times the voxels, ms", "ratio"], rows)


def memory(side: int, peers: list[str]) -> None:
    cases = [(name, bins) for name in OURS for bins in (BINS, 256)] + [(name, BINS) for name in ["mse_loss", *peers]]
    rows = []
    for name, bins in cases:
        extra = measure_apart("memory", name, "noise", side, bins)
        rows.append([name, str(bins), f"{extra / 1e6:.1f}", f"{extra / (4 * side**3):.1f}"])
    print_table([f"{side}³ noise", "bins", "extra MB", "extra / one input"], rows)


def options(side: int, peers: list[str]) -> None:
    input, target = make_pair("noise", side)
    cases = {
        "default": ({}, target),
        "gradients to both images": ({}, target.clone().requires_grad_()),
        "boolean mask": ({}, target, target > 0.5),
        "`intensity_range=(0, 1)`": ({"intensity_range": (0, 1)}, target),
        '`intensity_range="robust"`': ({"intensity_range": "robust"}, target),
        "`bins=256`": ({"bins": 256}, target),
        "`bins=16, patch_size=16`": ({"bins": 16, "patch_size": 16}, target),
    }
    rows = [
        [title, f"{1e3 * seconds(warmed('torchmi', **settings), input, *others):.1f}"]
        for title, (settings, *others) in cases.items()
    ]
    print_table([f"{side}³ noise", "ms"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (speed, scaling, memory, options)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; all by default")
    parser.add_argument("--side", type=int, default=128, help="of the volumes, in voxels")
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--measure", nargs=5, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        print(measure(*arguments.measure[:3], *map(int, arguments.measure[3:])))
        return
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    for name in arguments.parts or parts:
        if name != "memory" or sys.platform == "linux":
            parts[name](arguments.side, [] if arguments.no_peers else PEERS)


if __name__ == "__main__":
    main()
