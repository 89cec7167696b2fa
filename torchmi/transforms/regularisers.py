"""How smooth a deformation is, and whether it folds."""

from __future__ import annotations

import functools
import itertools
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmi.errors import InputError
from torchmi.image import Grid, converted
from torchmi.kernels.constants import precomputed
from torchmi.transforms.base import Chain, Transform
from torchmi.transforms.deformable import Deformable, FreeForm, dense_displacement, to_voxels, to_world
from torchmi.transforms.differences import Orders, Terms, is_sheared, sum_of_differences, sum_of_terms
from torchmi.transforms.lattice import along_axes, basis_matrix, on_grid, same_voxels, without_autocast
from torchmi.transforms.linear import Linear
from torchmi.transforms.matrices import steps_of
from torchmi.transforms.spacing import Spacing, as_field, voxel_sizes

_NOT_EXACT = "exact derivatives need a FreeForm, and a grid whose axes are parallel to it"


def diffusion_penalty(field: Transform | Tensor, grid: Grid | None = None, *, spacing: Spacing | None = None) -> Tensor:
    """The mean, over space and batch, of the summed squares of a field's first derivatives. It has no unit.

    Derivatives are those of millimetres by millimetres, so the value does not depend on the grid's voxel
    size or orientation.

    Args:
        field: a transform, or a (B, D, *spatial) displacement in voxels. For a `Velocity` the penalty is that
            of the velocities; for a `FreeForm`, the exact integral over its cells.
        grid: where the displacement's voxels lie (by default 1 mm apart), or where to sample the transform
            (by default on its own grid).
        spacing: in place of `grid`, a displacement's voxel sizes: one number, (D,), or (B, D) for each item's own.

    >>> stretch = 0.5 * torch.arange(4.0).expand(1, 2, 4, 4)
    >>> diffusion_penalty(stretch)
    tensor(0.5000)
    """
    return roughness(field, grid, spacing, diffusion=1.0)


def bending_penalty(field: Transform | Tensor, grid: Grid | None = None, *, spacing: Spacing | None = None) -> Tensor:
    """The mean of the summed squares of a field's second derivatives, in 1/mm²; zero for an affine field.

    See `diffusion_penalty` for the arguments.
    """
    return roughness(field, grid, spacing, bending=1.0)


def roughness(
    field: Transform | Tensor,
    grid: Grid | None = None,
    spacing: Spacing | None = None,
    *,
    diffusion: float = 0.0,
    bending: float = 0.0,
) -> Tensor:
    """`diffusion * diffusion_penalty + bending * bending_penalty`, for little more than the cost of one."""
    if spacing is not None and (grid is not None or isinstance(field, Transform)):
        raise InputError("spacing is for a displacement without a grid; a grid or a transform has its own")
    if isinstance(field, Transform):
        grid = _grid_of(field, grid)
        if not isinstance(field, Deformable) or not same_voxels(grid, field.grid):
            return sum_of_differences(_sampled(field, grid), precomputed(_terms, grid, diffusion, bending))
        weights = field.weights.to(torch.promote_types(field.weights.dtype, torch.float32))
        if isinstance(field, FreeForm):
            return _spline_roughness(weights, field.lattice, diffusion, bending)
        return sum_of_differences(weights, precomputed(_terms, field.lattice, diffusion, bending))
    field = _checked(field, grid)
    ndim = field.ndim - 2
    terms = precomputed(_terms, grid or ndim, diffusion, bending)
    if grid is not None and is_sheared(terms):
        return sum_of_differences(to_world(field, grid), terms)
    # Each vector's component grows with its own voxel size, and each derivative shrinks with that of its axis.
    if grid is not None:
        squares = precomputed(_squared_sizes, grid, like=field)
    elif spacing is not None:
        squares = voxel_sizes(spacing, len(field), ndim, field).square()
        for axis in range(ndim):
            terms = [(orders, same, factor / squares[:, axis, None] ** orders[axis]) for orders, same, factor in terms]
    else:
        return sum_of_differences(field, terms)
    return sum_of_differences(field, [(orders, same, factor * squares) for orders, same, factor in terms])


def jacobian_determinant(field: Transform | Tensor, grid: Grid | None = None, *, exact: bool = False) -> Tensor:
    """([B,] *grid.shape) moving volume per unit of fixed volume, by central differences.

    Args:
        field: a transform, or a (B, D, *spatial) displacement in voxels.
        grid: where to sample the transform; by default on its own grid.
        exact: take the spline's own derivatives instead. This needs a `FreeForm`, alone or before matrices, and
            a grid that is parallel to it.
    """
    if isinstance(getattr(field, "transform", None), Transform):
        raise InputError("this takes a transform or a displacement; a result has result.jacobian() and .transform")
    if not isinstance(field, Transform):
        if exact:
            raise InputError(_NOT_EXACT)
        return _volumes(_central_columns(_checked(field, grid), field.ndim - 2))
    grid = _grid_of(field, grid or getattr(steps_of(field)[0], "image_grid", None))
    *rest, last = steps_of(field)
    if rest and isinstance(last, Linear) and last.is_affine and field.batch is None:
        # Without the matrix, a field can be evaluated axis by axis.
        volumes = jacobian_determinant(Chain(*rest) if rest[1:] else rest[0], grid, exact=exact)
        return volumes * converted(determinant([row.unbind() for row in last.matrix[:-1, :-1]]), volumes)
    if exact:
        return _volumes(_spline_columns(field, grid))
    return _volumes(_central_columns(to_voxels(_sampled(field, grid), grid), grid.ndim))


def _volumes(columns: list[Tensor]) -> Tensor:
    """The determinant of the identity plus a field's derivatives along each axis."""
    rows = [list(column.unbind(-len(columns) - 1)) for column in columns]
    for axis, row in enumerate(rows):
        row[axis] = row[axis] + 1
    return determinant(rows)


def determinant(rows: Sequence[Sequence[Tensor]]) -> Tensor:
    """That of 2 by 2 or 3 by 3 matrices, given as a tensor for each entry."""

    def minor(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
        return (a * d).addcmul(b, c, value=-1)

    if len(rows) == 2:
        return minor(*rows[0], *rows[1])
    (a, b, c), (d, e, f), (g, h, i) = rows
    return (a * minor(e, f, h, i)).addcmul(b, minor(f, d, i, g)).addcmul(c, minor(d, e, g, h))


def folded_share(field: Transform | Tensor, grid: Grid | None = None) -> Tensor:
    """The share of all voxels, from 0 to 1, whose `jacobian_determinant` is not positive."""
    with torch.no_grad():
        return 1 - (jacobian_determinant(field, grid) > 0).float().mean()


def _grid_of(transform: Transform, grid: Grid | None) -> Grid:
    if grid is None:
        if not isinstance(first := steps_of(transform)[0], Deformable):
            raise InputError(f"this {type(transform).__name__} has no grid of its own: pass one")
        return first.grid
    if not isinstance(grid, Grid):
        raise InputError(f"grid must be one Grid, not a {type(grid).__name__}")
    return grid


def _checked(field: Tensor, grid: Grid | None) -> Tensor:
    field = as_field(field)
    if grid is not None and not isinstance(grid, Grid):
        raise InputError(f"grid must be one Grid, not a {type(grid).__name__}; a penalty takes voxel sizes as spacing=")
    if grid is not None and grid.shape != tuple(field.shape[2:]):
        raise InputError(f"a displacement of shape {tuple(field.shape)} does not lie on a grid of shape {grid.shape}")
    return field


def _sampled(transform: Transform, grid: Grid) -> Tensor:
    """Its displacement, in float64 if all its weights are."""
    dtypes = [each.dtype for each in (*transform.parameters(), *transform.buffers()) if each.is_floating_point()]
    return dense_displacement(transform, grid, torch.float64 if set(dtypes) == {torch.float64} else torch.float32)


def _central_columns(vectors: Tensor, ndim: int) -> list[Tensor]:
    """For each axis, the derivatives of a displacement in voxels."""
    return [
        torch.gradient(vectors, dim=axis)[0] if vectors.shape[axis] > 1 else torch.zeros_like(vectors)
        for axis in range(-ndim, 0)
    ]


def _spline_columns(layer: Transform, grid: Grid) -> list[Tensor]:
    """For each axis of a layer's lattice, the derivatives of the displacement in its cells."""
    if isinstance(layer, FreeForm):
        cells = to_voxels(layer.weights, layer.lattice)
        columns = [on_grid(cells, layer.lattice, 3, grid, axis) for axis in range(grid.ndim)]
        if found := [column for column in columns if column is not None]:
            return found
    raise InputError(_NOT_EXACT)


def _squared_sizes(grid: Grid) -> np.ndarray:
    return grid.spacing[None] ** 2


def _terms(lattice: Grid | int, diffusion: float, bending: float) -> Terms:
    """Those of a weighted sum of both penalties, on a lattice or on so many axes of unit steps."""
    matrix = lattice.affine[:-1, :-1] if isinstance(lattice, Grid) else np.eye(lattice)
    return [
        (*pair, len(matrix) * weight * factor)
        for order, weight in ((1, diffusion), (2, bending))
        for pair, factor in (_products(tuple(map(tuple, matrix.tolist())), order) if weight else {}).items()
    ]


@functools.lru_cache(maxsize=32)
def _products(axes: tuple[tuple[float, ...], ...], order: int) -> dict[tuple[Orders, Orders], float]:
    """The summed squares of world derivatives, as factors of products of two derivatives by index."""
    ndim, metric = len(axes), np.linalg.inv(np.transpose(axes) @ np.array(axes))
    # Headers store rotations in single precision, which is no shear.
    metric[np.abs(metric) < 1e-5 * np.sqrt(np.outer(np.diag(metric), np.diag(metric)))] = 0
    products: dict[tuple[Orders, Orders], float] = {}
    for first, second in itertools.product(itertools.product(range(ndim), repeat=order), repeat=2):
        if factor := float(metric[first, second].prod()):
            low, high = sorted(tuple(Counter(by)[axis] for axis in range(ndim)) for by in (first, second))
            products[low, high] = products.get((low, high), 0.0) + factor
    return products


def _spline_roughness(coefficients: Tensor, lattice: Grid, diffusion: float, bending: float) -> Tensor:
    """The exact integrals over a cubic spline's cells."""
    terms = precomputed(_terms, lattice, diffusion, bending)
    if is_sheared(terms):
        nodes = precomputed(_quadratures, lattice, like=coefficients)
        return sum_of_terms(
            coefficients, terms, lambda orders: along_axes(coefficients, [nodes[i][n] for i, n in enumerate(orders)])
        )
    to_modes, bends, gains = precomputed(_spectrum, lattice, diffusion, bending, like=coefficients)
    modes = along_axes(coefficients, to_modes)
    total = _inner(modes * gains, modes)
    for orders, _, factor in terms:
        if 2 in orders:
            bent = along_axes(modes, [bend if order else None for bend, order in zip(bends, orders, strict=True)])
            total = total + factor * _inner(bent, bent)
    return total


def _quadratures(lattice: Grid) -> list[list[np.ndarray]]:
    return [[_quadrature(count, order) for order in range(3)] for count in lattice.shape]


def _spectrum(lattice: Grid, diffusion: float, bending: float) -> tuple[Any, Any, np.ndarray]:
    to_modes, _, bends = zip(*map(_modes, lattice.shape), strict=True)
    factors = tuple((orders, factor) for orders, _, factor in _terms(lattice, diffusion, bending))
    return to_modes, bends, _slope_gains(lattice.shape, factors)


def _inner(first: Tensor, second: Tensor) -> Tensor:
    """The mean product, in one pass over the values."""
    with without_autocast(first.device):
        return first.flatten() @ second.flatten() / first.numel()


@functools.lru_cache(maxsize=2)
def _slope_gains(shape: tuple[int, ...], factors: tuple[tuple[tuple[int, ...], float], ...]) -> np.ndarray:
    """What each mode pays for the derivatives that are of first order at most along every axis."""
    slopes, gains = np.ix_(*(_modes(count)[1] for count in shape)), np.zeros(shape)
    for orders, factor in factors:
        if 2 not in orders:
            gains += math.prod((each for each, order in zip(slopes, orders, strict=True) if order), start=factor)
    return gains


def _quadrature(count: int, order: int) -> np.ndarray:
    """From coefficients to values whose mean products are those of the cubic spline's derivatives, by Gauss's rule."""
    nodes, shares = np.polynomial.legendre.leggauss(4)
    positions = (np.arange(1, count - 2)[:, None] + (nodes + 1) / 2).ravel()
    return np.sqrt(np.tile(2 * shares, count - 3))[:, None] * basis_matrix(positions, count, 3, order)


@functools.lru_cache(maxsize=32)
def _modes(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A basis of cubic splines in which values and first derivatives are both orthogonal.

    Returns the matrix from coefficients to it, each mode's squared slope, and a square root of the bending in it.
    """
    values, slopes, bends = (np.linalg.qr(_quadrature(count, order), mode="r") for order in range(3))
    _, gains, rotation = np.linalg.svd(slopes @ np.linalg.inv(values))
    to_modes = rotation @ values
    return to_modes * math.sqrt(1 / (4 - 12 / count)), gains**2, bends @ np.linalg.inv(to_modes)
