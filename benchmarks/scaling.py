"""Time and peak memory of `register` on the 1 mm BrainWeb pair, and on the same pair with ten times the voxels.

python -m benchmarks.scaling
"""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch

import torchmi
from benchmarks.cases import cases


def peak_megabytes():
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


def measure(fixed, moving):
    """The best of three times, and the process's peak memory before and after them."""
    small = np.random.default_rng(0).random((20, 20, 20))
    torchmi.register(small, small)
    before, times = peak_megabytes(), []
    for _ in range(3):
        start = time.perf_counter()
        torchmi.register(fixed, moving)
        times.append(time.perf_counter() - start)
    return min(times), before, peak_megabytes()


def enlarge(source, target):
    image = torchmi.load(source)
    shape = [round(length * 10 ** (1 / 3)) for length in image.shape]
    voxels = torch.nn.functional.interpolate(image.data[None, None], shape, mode="trilinear", align_corners=True)
    factors = (np.array(image.shape) - 1) / (np.array(shape) - 1)
    torchmi.save(torchmi.Image(voxels[0, 0], image.affine * [*factors, 1]), target)
    return target


def main():
    case = cases("brainweb", 0)[0]
    print("| voxels | time, s | peak memory, MB | beyond the imports, MB |\n| --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        original = [case.fixed, case.moving]
        for paths in (original, [enlarge(path, Path(folder) / path.name) for path in original]):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                seconds, before, peak = process.submit(measure, *paths).result()
            voxels = torchmi.load(paths[0]).data.numel()
            print(f"| {voxels / 1e6:.1f} million | {seconds:.2f} | {peak:.0f} | {peak - before:.0f} |")


if __name__ == "__main__":
    main()
