"""A picture's histogram under a homography, by the affine kernels.

A homography is linear in (1, y, x) / w, where w is the sample's divisor, and a picture leaves the kernels' first axis
free. So the samples take those three coordinates, and the trace's first slope becomes the one along w.
"""

from collections.abc import Callable

import numpy as np

from torchmi.kernels.affine_histogram import parzen
from torchmi.kernels.affine_histogram.sampler import Volume

# The kernels' axes, in the order of a homography's rows and columns.
_ROWS = [1, 2, 0]
_ENTRIES = [4 * row + column for row in _ROWS for column in _ROWS]


def accumulate(
    volume: Volume, samples: np.ndarray, matrix: np.ndarray, bins: int
) -> tuple[np.ndarray, Callable[..., tuple[np.ndarray, np.ndarray]]]:
    """The (1, bins, bins) histogram under a 3×3 matrix, and `parzen.pull_back` for one table and all nine entries."""
    matrix = matrix.astype(samples.dtype)
    divided, (_, y, x, _) = samples.copy(), samples.T
    depths = matrix[2, 0] * y + matrix[2, 1] * x + matrix[2, 2]
    depths[depths == 0] = 1e-6
    divided[:, 0] = scale = 1 / depths
    divided[:, 1] = y = y * scale
    divided[:, 2] = x = x * scale
    padded = np.zeros((1, 3, 4), samples.dtype)
    padded[0, 1:][:, _ROWS] = matrix[:2]
    histogram, trace = parzen.accumulate(volume, divided, padded, bins)

    def pull_back(table: np.ndarray, groups: tuple[np.ndarray, int] | None) -> tuple[np.ndarray, np.ndarray]:
        moved = (row[0] * y + row[1] * x + row[2] * scale for row in matrix[:2])
        trace[0, :, 1] = -(trace[0, :, 2] * next(moved) + trace[0, :, 3] * next(moved))
        gradient, curvature = parzen.pull_back(divided, trace, table[None], groups)
        return gradient[:, _ROWS][..., _ROWS], curvature.reshape(-1, 12, 12)[:, _ENTRIES][..., _ENTRIES]

    return histogram, pull_back
