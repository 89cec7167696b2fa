"""The warp against `grid_sample` and torch-interpol, the portable kernels, and a spline with its pyramid.

python -m benchmarks.warp [warp] [portable] [pyramid] [--peers] [--side 128]
"""

import argparse

from benchmarks.record import save
from benchmarks.steps import in_turns, measure, with_release

METHOD = (
    "Forward and backward in float32, with gradients to the image and to a smooth displacement. Cubic times include "
    "the prefilter. The tools take turns, each in five processes in which glibc keeps freed memory; the median counts."
)


def compare(tools: list[str], cases: dict[str, dict], method: str, once: list[str]) -> None:
    rows = in_turns(tools, cases, once)
    for name in cases:
        save("warp", name, [row for row in rows if row.case == name], method)


def warp(side: int, peers: list[str]) -> None:
    volume = [1, 1, side, side, side]
    shapes = [(3, volume), (1, volume), (1, [4, 3, 40, 56, 40]), (1, [16, 2, side, side])]
    shapes += [(1, [1, 1, 4 * side, 4 * side])]
    cases = {
        f"Degree {degree}, {'×'.join(map(str, shape))}": {"step": "warp", "shape": shape, "degree": degree}
        for degree, shape in shapes
    }
    compare([*with_release("torchmi"), "grid_sample"], cases, f"{METHOD} `grid_sample` is always linear.", peers)


def portable(side: int, peers: list[str]) -> None:
    side = 3 * side // 4
    case = {"step": "warp", "shape": [2, 1, side, side, side], "degree": 3, "with_loss": True}
    compare(["torchmi", "torchmi, portable"], {f"A cubic warp and the loss, 2×{side}³": case}, METHOD, [])


def pyramid(side: int, peers: list[str]) -> None:
    one, four = ({"step": "spline", "levels": levels} for levels in (1, 4))
    rows = [*measure("torchmi", {"": one, ", with a 4-level pyramid": four}), *measure("SciPy", {"": one})]
    for row in rows:
        row.tool, row.case = row.tool + row.case, ""
    save("warp", "The cubic prefilter", rows, "On a float32 volume of 181×217×181.")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (warp, portable, pyramid)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; all by default")
    parser.add_argument("--side", type=int, default=128, help="of the volumes, in voxels")
    parser.add_argument("--peers", action="store_true", help="add torch-interpol, which is slow")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    for name in arguments.parts or parts:
        parts[name](arguments.side, ["torch-interpol"] * arguments.peers)
