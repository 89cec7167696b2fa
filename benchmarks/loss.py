"""The loss, forward and backward, against `mse_loss` and other libraries' losses.

    python -m benchmarks.loss [speed] [options] [memory] [--peers] [--side 128]

The peers take several minutes, and need `make bench-setup`. Memory is measured on Linux only.
"""

import argparse
import sys

from benchmarks import DATA
from benchmarks.record import save
from benchmarks.steps import in_turns, measure, with_release

METHOD = (
    "Float32, 32 bins and a gradient to one image. Each tool has its own process, in which glibc keeps freed memory."
)


def speed(side: int, peers: list[str]) -> None:
    volume = {"step": "loss", "shape": [1, 1, side, side, side]}
    cases = {f"{side}³ noise": volume, f"64 × {side // 2}² noise": volume | {"shape": [64, 1, side // 2, side // 2]}}
    if (DATA / "brainweb").is_dir():
        cases[f"{side}³ brain"] = volume | {"brain": str(DATA / "brainweb")}
    rows = in_turns([*with_release("torchmi"), "mse_loss"], cases, once=["torchmi, portable", *peers])
    method = f"{METHOD} torchmi and `mse_loss` take turns, and show the median of five processes."
    for name in cases:
        save("loss", name, [row for row in rows if row.case == name], method, baselines=["mse_loss"])


def options(side: int, peers: list[str]) -> None:
    changes = {
        "": {},
        ", gradients to both images": {"both": True},
        ", boolean mask": {"mask": True},
        ", given range": {"intensity_range": (0, 1)},
        ", robust range": {"intensity_range": "robust"},
        ", 256 bins": {"bins": 256},
        ", 16 bins in patches of 16": {"bins": 16, "patch_size": 16},
        ", ten times the voxels": {"shape": [1, 1, 10 * side, side, side]},
    }
    rows = measure("torchmi", {name: {"step": "loss", "shape": [1, 1, *[side] * 3]} | x for name, x in changes.items()})
    for row in rows:
        row.tool, row.case = row.tool + row.case, ""
    save("loss", f"Options on {side}³ noise", rows, METHOD)


def memory(side: int, peers: list[str]) -> None:
    rows, volume = [], {"step": "loss", "shape": [1, 1, side, side, side]}
    for tool in ["torchmi", "torchmi, portable", "mse_loss", *peers] if sys.platform == "linux" else []:
        cases = {"": volume} | ({", 256 bins": volume | {"bins": 256}} if tool.startswith("torchmi") else {})
        rows += measure(tool, cases, memory=True)
    for row in rows:
        row.tool, row.case = row.tool + row.case, ""
    method = f"The rise in peak resident memory, gradient included. One image is {4 * side**3 / 1e6:.1f} MB."
    save("loss", f"Memory on {side}³ noise", rows, method, baselines=["mse_loss"])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, options, memory)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; all by default")
    parser.add_argument("--side", type=int, default=128, help="of the volumes, in voxels")
    parser.add_argument("--peers", action="store_true", help="add MONAI, deepali and kornia")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    for name in arguments.parts or parts:
        parts[name](arguments.side, ["MONAI", "deepali", "kornia"] * arguments.peers)
