"""B-spline fields on a lattice, evaluated at points or, one axis at a time, on a grid."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from scipy.interpolate import BSpline
from torch import Tensor
from torch.nn import functional

from torchmi.image import Grid


def basis_matrix(positions: np.ndarray, count: int, degree: int, derivative: int = 0) -> np.ndarray:
    """(N, count) values at N index positions of the B-splines that are centred on 0, ..., count - 1.

    Positions are clamped to the range in which all the B-splines that they need exist.
    """
    if count == 1:
        return np.full((len(positions), 1), float(derivative == 0))
    knots = np.arange(count + degree + 1) - (degree + 1) / 2
    return BSpline(knots, np.eye(count), degree)(np.clip(positions, knots[degree], knots[count]), derivative)


def aligned_positions(grid: Grid, lattice: Grid) -> list[np.ndarray] | None:
    """For each axis, the lattice indices of the voxels of `grid`; None if their axes are not parallel."""
    matrix = np.linalg.solve(lattice.affine, grid.affine)
    steps = np.diag(matrix)[:-1]
    if (np.abs(matrix[:-1, :-1] - np.diag(steps)) * grid.shape).max() > 1e-5:
        return None
    return [matrix[axis, -1] + steps[axis] * np.arange(length) for axis, length in enumerate(grid.shape)]


def along_axes(values: Tensor, matrices: Sequence[np.ndarray]) -> Tensor:
    """Multiply each of the last axes of `values` by its own (new length, old length) matrix."""
    with torch.autocast(values.device.type, enabled=False):
        # Last axis first: the largest products then have long contiguous rows, and nothing is transposed.
        for behind, array in enumerate(reversed(matrices)):
            matrix = torch.as_tensor(array, dtype=values.dtype, device=values.device)
            if behind == 0:
                values = values @ matrix.T
            else:
                values = (matrix @ values.flatten(-behind)).unflatten(-1, values.shape[-behind:])
    return values


def interpolate(coefficients: Tensor, indices: Tensor, degree: int) -> Tensor:
    """(B, C, N) values of (B, C, *lattice) coefficients at (B, N, D) indices; constant beyond the edges."""
    if degree == 1:
        return _linear(coefficients, indices)
    # Each pair of cubic weights is one linear interpolation.
    limit = indices.new_tensor(coefficients.shape[2:]) - 2
    indices = torch.minimum(indices.clamp(min=1), limit)
    cell = torch.minimum(indices.detach().floor(), limit - 1)
    t = indices - cell
    second, last = (4 - 6 * t**2 + 3 * t**3) / 6, t**3 / 6
    low = (1 - t) ** 3 / 6 + second
    total = 0 * indices[:, None, :, 0]
    for corner in np.ndindex(*[2] * indices.shape[-1]):
        high = torch.tensor(corner, dtype=torch.bool, device=indices.device)
        at = cell + torch.where(high, 1 + last / (1 - low), second / low - 1)
        total = total + torch.where(high, 1 - low, low).prod(-1)[:, None] * _linear(coefficients, at)
    return total


def _linear(values: Tensor, indices: Tensor) -> Tensor:
    ndim = indices.shape[-1]
    scale = indices.new_tensor([2 / max(length - 1, 1) for length in values.shape[2:]])
    normalised = (indices * scale - 1).flip(-1).reshape(len(indices), *[1] * (ndim - 1), -1, ndim)
    return functional.grid_sample(values, normalised, padding_mode="border", align_corners=True).flatten(2)
