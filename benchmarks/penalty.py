"""`diffusion_penalty`, forward and backward, beside differences in plain torch.

python -m benchmarks.penalty [--side 128]
"""

import argparse
import ctypes
import functools
import platform
import statistics
import time

import torch

import torchmi
from benchmarks.record import Row, save

METHOD = "In float32. The tools take turns on one thread, and glibc keeps freed memory; the median CPU time counts."


def plain(field: torch.Tensor) -> torch.Tensor:
    return 3 * sum(field.diff(dim=axis).square().mean() for axis in (2, 3, 4))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--side", type=int, default=128, help="of the volume, in voxels")
    side = parser.parse_args().side
    torch.set_num_threads(1)
    if platform.libc_ver()[0] == "glibc":
        # Otherwise page faults are half of plain torch's time. These are M_TRIM_THRESHOLD and M_MMAP_THRESHOLD.
        for option in (-1, -3):
            ctypes.CDLL(None).mallopt(option, 2**31 - 1)
    field = torch.randn(1, 3, side, side, side, generator=torch.Generator().manual_seed(0), requires_grad=True)
    tools = {
        "torchmi": torchmi.diffusion_penalty,
        "torchmi, with spacing": functools.partial(torchmi.diffusion_penalty, spacing=(1, 1, 2)),
        "plain torch": plain,
    }
    torch.testing.assert_close(tools["torchmi"](field), plain(field))
    times = {tool: [] for tool in tools}
    for _ in range(15):
        for tool, penalty in tools.items():
            start = time.process_time()
            torch.autograd.grad(penalty(field), field)
            times[tool].append(time.process_time() - start)
    save("penalty", f"{side}³", [Row(tool, seconds=statistics.median(each)) for tool, each in times.items()], METHOD)


if __name__ == "__main__":
    main()
