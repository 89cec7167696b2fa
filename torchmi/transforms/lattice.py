"""B-spline fields on a lattice, evaluated at points or, one axis at a time, on a grid."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import torch
from torch import Tensor

from torchmi.image import Grid
from torchmi.kernels.bspline import tap_polynomials
from torchmi.kernels.constants import precomputed, resident, widest_float
from torchmi.kernels.interpolate.op import BORDER, Positions, sample


def basis_matrix(positions: np.ndarray, count: int, degree: int, derivative: int = 0) -> np.ndarray:
    """(N, count) values at N index positions of the B-splines that are centred on 0, ..., count - 1.

    Positions are clamped to the range in which all the B-splines that they need exist.
    """
    if count == 1:
        return np.full((len(positions), 1), float(derivative == 0))
    shifted = np.clip(np.asarray(positions, float) - (degree - 1) / 2, 0, count - degree)[:, None]
    first = np.minimum(shifted.astype(int), count - degree - 1)
    matrix = np.zeros((len(positions), count))
    weights = np.polyval(np.array(tap_polynomials(degree, derivative)), shifted - first)
    np.put_along_axis(matrix, first + np.arange(degree + 1), weights, 1)
    return matrix


def aligned_positions(grid: Grid, lattice: Grid) -> tuple[list[int], list[np.ndarray]] | None:
    """For each axis of `grid`, the lattice's axis along it and its voxels' indices there; None if there is none."""
    matrix = np.linalg.solve(lattice.affine, grid.affine)
    order = np.abs(matrix[:-1, :-1]).argmax(0).tolist()
    steps = np.diag(matrix[order])
    if len(set(order)) < grid.ndim or (np.abs(matrix[order, :-1] - np.diag(steps)) * grid.shape).max() > 1e-5:
        return None
    starts = matrix[order, -1]
    return order, [starts[axis] + steps[axis] * np.arange(length) for axis, length in enumerate(grid.shape)]


def on_grid(coefficients: Tensor, lattice: Grid, degree: int, grid: Grid, along: int | None = None) -> Tensor | None:
    """(..., *grid.shape) values of (..., *lattice.shape) coefficients; None unless the axes are parallel.

    With `along`, an axis of the lattice, they are the derivatives by that index.
    """
    if degree == 1 and along is None and same_voxels(grid, lattice):
        return coefficients
    if (found := precomputed(_aligned_bases, grid, lattice, degree, along, like=coefficients)) is None:
        return None
    (order, bases), leading = found, coefficients.ndim - grid.ndim
    return along_axes(coefficients.permute(*range(leading), *(leading + axis for axis in order)).contiguous(), bases)


def _aligned_bases(grid: Grid, lattice: Grid, degree: int, along: int | None) -> tuple[list[int], list] | None:
    if (aligned := aligned_positions(grid, lattice)) is None:
        return None
    axes = zip(*aligned, strict=True)
    return aligned[0], [basis_matrix(at, lattice.shape[axis], degree, int(axis == along)) for axis, at in axes]


def same_voxels(first: Grid, second: Grid) -> bool:
    """`Grid.matches`, as a compiler can follow it."""
    return first is second or precomputed(Grid.matches, first, second)


def index_grid(shape: Sequence[int], factor: int = 1) -> Grid:
    """The grid whose world is its indices times `factor`."""
    return precomputed(_index_grid, tuple(shape), factor)


def _index_grid(shape: tuple[int, ...], factor: int) -> Grid:
    # The same object each time, or code that takes it would be compiled again.
    return _cached_grid(shape, factor)


@functools.lru_cache(maxsize=256)
def _cached_grid(shape: tuple[int, ...], factor: int) -> Grid:
    return Grid(shape, np.diag([factor] * len(shape) + [1]))


def index_points(shape: Sequence[int], like: Tensor) -> Tensor:
    """(*shape, D) indices of all voxels, with the dtype and device of `like`."""
    steps = [torch.arange(length, dtype=like.dtype, device=like.device) for length in shape]
    return torch.stack(torch.meshgrid(*steps, indexing="ij"), -1)


def bases_on(grid: Grid, lattice: Grid) -> list[np.ndarray]:
    """For each axis, the shares of a lattice's cubic B-splines in the voxels of a grid that has the same axes."""
    aligned = aligned_positions(grid, lattice)
    assert aligned is not None and aligned[0] == sorted(aligned[0])
    return [basis_matrix(at, count, 3) for at, count in zip(aligned[1], lattice.shape, strict=True)]


def cell_points(lattice: Grid, per_cell: int) -> Grid:
    """A grid of even steps over all the cells of a cubic spline's lattice."""
    steps = np.diag([*[1 / per_cell] * lattice.ndim, 1])
    steps[:-1, -1] = 1
    return Grid(tuple((np.array(lattice.shape) - 3) * per_cell + 1), lattice.affine @ steps)


def along_axes(values: Tensor, matrices: Sequence[np.ndarray | Tensor | None]) -> Tensor:
    """Multiply each of the last axes of `values` by its own (new, old length) matrix, if it has one."""
    dtype, device = values.dtype, values.device
    if dtype == torch.float32 and precomputed(_rounds_products):
        values = values.to(widest_float(device))
    with without_autocast(device):
        # Last axis first: the largest products then have long contiguous rows, and nothing is transposed.
        for behind, array in enumerate(reversed(matrices)):
            if array is None:
                continue
            matrix = resident(array, values)
            if behind == 0:
                values = values @ matrix.T
            else:
                values = (matrix @ values.flatten(-behind)).unflatten(-1, values.shape[-behind:])
    return values.to(dtype)


def without_autocast(device: torch.device) -> AbstractContextManager:
    """A block in which matrix products keep their dtype."""
    return nullcontext() if device.type == "meta" else torch.autocast(device.type, enabled=False)


def _rounds_products() -> bool:
    """Whether float32 matrix products may keep only 10 bits of their inputs, as with TF32."""
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:
        return True  # It was set for one backend.


def interpolate(coefficients: Tensor, indices: Tensor, degree: int) -> Tensor:
    """(B, C, N) values of (B, C, *lattice) coefficients at (B, N, D) indices, which are clamped."""
    if degree == 3:
        indices = torch.minimum(indices.clamp(min=1), precomputed(_last_knots, coefficients.shape[2:], like=indices))
    return sample(coefficients, Positions.at(indices.mT), degree, BORDER).flatten(2)


def _last_knots(shape: tuple[int, ...]) -> np.ndarray:
    return np.subtract(shape, 2)


def shifted(values: Tensor, field: Tensor) -> Tensor:
    """(B, C, *spatial) values, read linearly at each voxel plus a (B, D, *spatial) field in voxels."""
    batch, ndim, *shape = field.shape
    identity = torch.eye(ndim, ndim + 1, dtype=field.dtype, device=field.device).expand(batch, -1, -1)
    return sample(values, Positions(identity, field, tuple(shape)), 1, BORDER)
