"""Low-discrepancy points, spread over the cells of a grid in proportion to their weights."""

import numpy as np

from torchmi.kernels.runtime import bare_kernel, inline

# Steps of the R3 and R4 sequences are powers of the roots of x^4 = x + 1 and x^5 = x + 1. One coordinate picks
# the cell: evenly spaced picks would fall in step with the rows.
_GOLDEN_RATIOS = {2: 1.2207440846057596, 3: 1.1673039782614187}


def scatter(weights: np.ndarray, edges: list[np.ndarray], count: int, shifts: np.ndarray) -> np.ndarray:
    """(count, D) float32 points, cell by cell in memory order.

    Args:
        weights: 2-D or 3-D, not negative and not all zero.
        edges: for each axis, where its cells begin and the last one ends.
        count: the number of points.
        shifts: (D+1,) in [0, 1), which move the sequence.
    """
    ndim, missing = weights.ndim, 3 - weights.ndim
    weights = np.ascontiguousarray(weights, np.float32).reshape((1,) * missing + weights.shape)
    steps, phases = np.zeros((2, 4), np.int64)
    steps[missing:] = 2**32 / _GOLDEN_RATIOS[ndim] ** np.arange(1, ndim + 2)
    phases[missing:] = 2**32 * shifts
    points = np.empty((3, count), np.float32)
    share = count / weights.sum(-1).sum(dtype=np.float64)
    placed = _scatter(weights, *[np.zeros(2)] * missing, *edges, share, steps, phases, points)
    return points[missing:, :placed].T


@bare_kernel
def _scatter(
    weights: np.ndarray,
    z_edges: np.ndarray,
    y_edges: np.ndarray,
    x_edges: np.ndarray,
    share: float,
    steps: np.ndarray,
    phases: np.ndarray,
    points: np.ndarray,
) -> int:
    placed, due = 0, 0.0
    next_due = _fraction(0, steps[3], phases[3])
    for z in range(weights.shape[0]):
        for y in range(weights.shape[1]):
            for x in range(weights.shape[2]):
                due += weights[z, y, x] * share
                while next_due < due and placed < points.shape[1]:
                    for axis, low, high in (
                        (0, z_edges[z], z_edges[z + 1]),
                        (1, y_edges[y], y_edges[y + 1]),
                        (2, x_edges[x], x_edges[x + 1]),
                    ):
                        points[axis, placed] = low + (high - low) * _fraction(placed, steps[axis], phases[axis])
                    placed += 1
                    next_due = placed + _fraction(placed, steps[3], phases[3])
    return placed


@inline
def _fraction(index: int, step: int, phase: int) -> float:
    return ((index * step + phase) & 0xFFFFFFFF) / 2**32
