"""On a first run, other processes compile a registration's kernels into the cache while this one imports torch."""

import gc
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from types import FunctionType

from torchmi.kernels.cache import KernelCache


def head_start(ndim: int) -> None:
    """Compile the usual kernels for images of `ndim` axes, if none is cached and there are cores to share the work."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if cores < 2 or os.environ.get("OMP_NUM_THREADS") == "1" or not _is_first_run():
        return
    quiet, environment = subprocess.DEVNULL, os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    with ExitStack() as stack:
        helpers = []
        for share in _SHARES:
            command = [sys.executable, "-P", "-m", __name__, share, str(ndim)]
            helpers.append(stack.enter_context(subprocess.Popen(command, stdin=quiet, stderr=quiet, env=environment)))
            stack.callback(helpers[-1].kill)
        _compile_warp(ndim)
        for helper in helpers:
            helper.wait()


def _is_first_run() -> bool:
    # A stand-in for the kernel that every registration uses: importing the real one would wait for torch.
    file = Path(__file__).with_name("affine_histogram") / "sampler.py"
    stand_in = FunctionType((lambda: None).__code__.replace(co_filename=str(file), co_qualname="fill_trace"), {})
    try:
        cache = KernelCache(stand_in)
    except (RuntimeError, OSError):
        # No folder can be written, so nothing could be handed over.
        return False
    return not any(Path(cache.cache_path).glob(f"{cache._release}-*"))


def _compile_warp(ndim: int) -> None:
    import torch

    from torchmi.kernels.interpolate.op import FILL, Positions, sample

    shape = (4,) * ndim
    sample(torch.zeros(1, 1, *shape), Positions(torch.eye(ndim, ndim + 1)[None], None, shape), 3, FILL)


def _compile_sampler(ndim: int) -> None:
    import numpy as np

    from torchmi.kernels.affine_histogram.parzen import interpolate
    from torchmi.kernels.affine_histogram.sampler import Volume
    from torchmi.kernels.interpolate.cpu_point import volume_taps
    from torchmi.kernels.low_discrepancy import scatter

    voxels, view, gains = (np.zeros(shape, np.float32) for shape in ((4, 4, 4), (2, 3), 2))
    volume = Volume(voxels, volume_taps(3, ndim), np.empty((0, 0, 0), bool), view, gains)
    interpolate(volume, np.zeros((2, 4), np.float32), np.zeros((1, 3, 4), np.float32))
    scatter(voxels + 1, [np.arange(5.0)] * 3, 2, np.zeros(4))


def _compile_histograms(_: int) -> None:
    import numpy as np

    from torchmi.kernels.affine_histogram import parzen
    from torchmi.kernels.block_sums import shifted_products
    from torchmi.kernels.filters.cpu import sweep

    samples, trace, histograms = np.zeros((2, 4), np.float32), np.zeros((1, 2, 4), np.float32), np.zeros((1, 8, 8))
    sweep(samples, samples, 1, (-0.5,), 0.0)
    parzen._count(samples, trace, np.empty(256), 0, 0, 2, histograms)
    parzen.pull_back(samples, trace, histograms)
    shifted_products(trace, trace, np.zeros((1, 2), int), [np.arange(2)] * 2)


_SHARES = {"sampler": _compile_sampler, "histograms": _compile_histograms}

if __name__ == "__main__":
    gc.disable()
    _SHARES[sys.argv[1]](int(sys.argv[2]))
    # The cache's files are closed, and the caller is waiting.
    os._exit(0)
