"""Time and peak memory of a deformable `RegistrationLayer`, forward and backward, as the images grow.

python -m benchmarks.layer_scaling [--size N ...]
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from torch.nn import functional

import torchmi
from benchmarks import data_folder
from benchmarks.record import Row, save
from benchmarks.scaling import peak_megabytes

METHOD = (
    "BrainWeb's T1, resampled to a cube and bent at random by about 2% of its side, against its PD, in float32 and "
    "with the layer's defaults. 138³ has ten times the voxels of 64³. The time is the forward pass's; the backward "
    "pass takes the squared error of the displacement to both images. Memory is as Linux counts it."
)


def make_pair(size: int) -> list[np.ndarray]:
    """The fixed and the moving image, and the true displacement."""
    volumes = (torchmi.load(data_folder("brainweb") / f"{name}.nii.gz").data.float() for name in ("T1", "PD"))
    t1, pd = (functional.interpolate(each[None, None], [size] * 3, mode="area") for each in volumes)
    truth = torchmi.FreeForm([size] * 3, size / 4).requires_grad_(False)
    truth.weights.normal_(0, size / 32, generator=torch.Generator().manual_seed(0))
    field = truth.displacement()[None]
    return [each.numpy() for each in (torchmi.warp(t1, field), pd, field)]


def measure(kind: str, arrays: list[np.ndarray]) -> Row:
    layer, (*images, truth), size = torchmi.RegistrationLayer(kind), map(torch.from_numpy, arrays), arrays[0].shape[-1]
    small = images[0].detach()[..., :: size // 16, :: size // 16, :: size // 16].requires_grad_()
    torchmi.RegistrationLayer(kind, smoothness=100, levels=2)(small, small).displacement().sum().backward()
    before, start = peak_megabytes(), time.perf_counter()
    found = layer(*(each.requires_grad_() for each in images))
    misses = (found.displacement() - truth).square().sum(1)
    middle = time.perf_counter()
    misses.mean().backward()
    figures = {
        "backward, s": time.perf_counter() - middle,
        "not converged": int(~found.converged),
        "peak memory, MB": peak_megabytes(),
        "beyond the imports and images, MB": peak_megabytes() - before,
    }
    error = misses[images[0][0] > images[0].mean()].sqrt().mean().item()
    return Row("torchmi", seconds=middle - start, error=error, figures=figures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--size", type=int, nargs="+", default=[64, 138], help="voxels along each side")
    for size in parser.parse_args().size:
        for kind in ("bspline", "velocity"):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                row = process.submit(measure, kind, make_pair(size)).result()
            save("layer_scaling", f"{kind}, {size}³", [row], METHOD, unit="voxels")


if __name__ == "__main__":
    main()
