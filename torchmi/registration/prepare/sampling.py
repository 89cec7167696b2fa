"""Where the criterion looks: sample points as voxel indices of the fixed image."""

import numpy as np
from numpy.typing import ArrayLike

from torchmi.kernels.low_discrepancy import scatter


def regular(shape: tuple[int, ...], step: ArrayLike = 1) -> np.ndarray:
    """(N, D) indices at every `step`-th voxel; a step under 1 samples between the voxels.

    >>> regular((3, 2), (2, 0.5)).tolist()
    [[0.0, 0.0], [0.0, 0.5], [0.0, 1.0], [2.0, 0.0], [2.0, 0.5], [2.0, 1.0]]
    """
    steps = np.broadcast_to(np.asarray(step, np.float64), len(shape))
    axes = [np.arange(0, length - 1 + 1e-9, size) for length, size in zip(shape, steps, strict=True)]
    return np.stack(np.meshgrid(*axes, indexing="ij", copy=False), -1).reshape(-1, len(shape))


def scattered(shape: tuple[int, ...], count: int, seed: int, density: np.ndarray | None = None) -> np.ndarray:
    """(count, D) low-discrepancy indices off the voxel centres, roughly in memory order.

    Interpolation smooths noise least at the voxel centres, so samples there would push the optimum away from
    wherever the two grids line up.

    Args:
        shape: of the image. The points lie between its outer voxel centres.
        count: the number of points.
        seed: shifts the sequence.
        density: relative weights on any grid with the same corner voxels; by default, even.
    """
    ndim = len(shape)
    if density is None:
        density = np.ones([min(length, 32) for length in shape])
    # Each node owns the box around it, and the outer boxes are cut in half.
    edges = [
        (np.arange(nodes + 1) - 0.5).clip(0, nodes - 1) * (length - 1) / max(nodes - 1, 1)
        for nodes, length in zip(density.shape, shape, strict=True)
    ]
    masses = density.astype(np.float32)
    for axis in range(ndim):
        masses.swapaxes(0, axis)[:: max(masses.shape[axis] - 1, 1)] /= 2
    return scatter(masses, edges, count, np.random.default_rng(seed).random(ndim + 1))
