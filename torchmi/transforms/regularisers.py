"""How smooth a deformation is, and whether it folds."""

from __future__ import annotations

import functools
import itertools
import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchmi.errors import InputError
from torchmi.image import Grid
from torchmi.transforms.base import Chain, Transform
from torchmi.transforms.deformable import (
    Deformable,
    Displacement,
    FreeForm,
    dense_displacement,
    mix_components,
)
from torchmi.transforms.lattice import along_axes, basis_matrix, on_grid
from torchmi.transforms.linear import Linear
from torchmi.transforms.matrices import steps_of


def diffusion_penalty(field: Transform | Tensor, grid: Grid | None = None) -> Tensor:
    """The mean, over space and batch, of the summed squares of a field's first derivatives. It has no unit.

    Derivatives are those of millimetres by millimetres, so the value does not depend on the grid's voxel
    size or orientation.

    Args:
        field: a transform, or a (B, D, *spatial) displacement in voxels. For a `Velocity` the penalty is that
            of the velocities; for a `FreeForm`, the exact integral over its cells.
        grid: where the displacement's voxels lie (by default 1 mm apart), or where to sample the transform
            (by default on its own grid).

    >>> stretch = 0.5 * torch.arange(4.0).expand(1, 2, 4, 4)
    >>> diffusion_penalty(stretch)
    tensor(0.5000)
    """
    return roughness(field, grid, diffusion=1.0)


def bending_penalty(field: Transform | Tensor, grid: Grid | None = None) -> Tensor:
    """The mean of the summed squares of a field's second derivatives, in 1/mm²; zero for an affine field.

    See `diffusion_penalty` for the arguments.
    """
    return roughness(field, grid, bending=1.0)


def roughness(
    field: Transform | Tensor, grid: Grid | None = None, *, diffusion: float = 0.0, bending: float = 0.0
) -> Tensor:
    """`diffusion * diffusion_penalty + bending * bending_penalty`, for little more than the cost of one."""
    layer, grid = _resolve(field, grid)
    if not isinstance(layer, Deformable) or not grid.matches(layer.grid):
        layer = Displacement.from_transform(layer, grid)
    weights = layer.weights.to(torch.promote_types(layer.weights.dtype, torch.float32))
    axes = tuple(map(tuple, layer.lattice.affine[:-1, :-1].tolist()))
    products = {
        pair: layer.ndim * weight * factor
        for order, weight in ((1, diffusion), (2, bending))
        for pair, factor in (_products(axes, order) if weight else {}).items()
    }
    sheared = any(first != second for first, second in products)
    if isinstance(layer, FreeForm) and not sheared:
        return _spline_squares(
            weights, layer.lattice.shape, {orders: factor for (orders, _), factor in products.items()}
        )
    derivatives = {
        orders: along_axes(weights, list(map(_quadrature, layer.lattice.shape, orders)))
        if isinstance(layer, FreeForm)
        else _difference(weights, orders, sheared)
        for orders in {orders for pair in products for orders in pair}
    }
    total = weights[..., :0].sum()
    for (first, second), factor in products.items():
        product = derivatives[first] * derivatives[second]
        if product.numel():
            total = total + factor * product.mean()
    return total


def jacobian_determinant(field: Transform | Tensor, grid: Grid | None = None, *, exact: bool = False) -> Tensor:
    """([B,] *grid.shape) moving volume per unit of fixed volume, by central differences.

    Args:
        field: a transform, or a (B, D, *spatial) displacement in voxels.
        grid: where to sample the transform; by default on its own grid.
        exact: take the spline's own derivatives instead. This needs a `FreeForm`, alone or before matrices, and
            a grid that is parallel to it.
    """
    transform, grid = _resolve(field, grid)
    *rest, last = steps_of(transform)
    if rest and isinstance(last, Linear) and last.is_affine and transform.batch is None:
        # Without the matrix, a field can be evaluated axis by axis.
        volumes = jacobian_determinant(Chain(*rest) if rest[1:] else rest[0], grid, exact=exact)
        return volumes * last.matrix.cpu().det().to(volumes)
    columns = _spline_columns(transform, grid) if exact else _central_columns(transform, grid)
    rows = [list(column.unbind(-grid.ndim - 1)) for column in columns]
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


def _resolve(field: Transform | Tensor, grid: Grid | None) -> tuple[Transform, Grid]:
    if isinstance(field, Transform):
        first = field
        while isinstance(first, Chain):
            first = first.steps[0]
        if grid is not None:
            return field, grid
        if not isinstance(first, Deformable):
            raise InputError(f"this {type(field).__name__} has no grid of its own: pass one")
        return field, first.grid
    if field.ndim not in (4, 5) or field.shape[1] != field.ndim - 2:
        raise InputError(f"a displacement is (B, 2, H, W) or (B, 3, X, Y, Z), not {tuple(field.shape)}")
    layer = Displacement(grid or tuple(field.shape[2:]))
    voxels = layer.using(field).displacement()
    return layer.using(mix_components(layer.grid.affine[:-1, :-1], voxels)), layer.grid


def _central_columns(transform: Transform, grid: Grid) -> list[Tensor]:
    """For each axis of the grid, the derivatives of the displacement in its voxels."""
    precise = isinstance(transform, Deformable) and transform.weights.dtype == torch.float64
    vectors = dense_displacement(transform, grid, torch.float64 if precise else torch.float32)
    vectors = mix_components(np.linalg.inv(grid.affine[:-1, :-1]), vectors)
    return [
        torch.gradient(vectors, dim=axis - grid.ndim)[0] if length > 1 else torch.zeros_like(vectors)
        for axis, length in enumerate(grid.shape)
    ]


def _spline_columns(layer: Transform, grid: Grid) -> list[Tensor]:
    """For each axis of a layer's lattice, the derivatives of the displacement in its cells."""
    if isinstance(layer, FreeForm):
        cells = mix_components(np.linalg.inv(layer.lattice.affine[:-1, :-1]), layer.weights)
        columns = [on_grid(cells, layer.lattice, 3, grid, axis) for axis in range(grid.ndim)]
        if found := [column for column in columns if column is not None]:
            return found
    raise InputError("exact derivatives need a FreeForm, and a grid whose axes are parallel to it")


@functools.lru_cache(maxsize=32)
def _products(axes: tuple[tuple[float, ...], ...], order: int) -> dict[tuple[tuple[int, ...], tuple[int, ...]], float]:
    """The summed squares of world derivatives, as factors of products of two derivatives by index.

    A derivative is named by its order along each axis.
    """
    ndim, metric = len(axes), np.linalg.inv(np.transpose(axes) @ np.array(axes))
    # Headers store rotations in single precision, which is no shear.
    metric[np.abs(metric) < 1e-5 * np.sqrt(np.outer(np.diag(metric), np.diag(metric)))] = 0
    products: dict[tuple[tuple[int, ...], tuple[int, ...]], float] = {}
    for first, second in itertools.product(itertools.product(range(ndim), repeat=order), repeat=2):
        if factor := float(metric[first, second].prod()):
            low, high = sorted(tuple(Counter(by)[axis] for axis in range(ndim)) for by in (first, second))
            products[low, high] = products.get((low, high), 0.0) + factor
    return products


def _difference(values: Tensor, orders: tuple[int, ...], sheared: bool) -> Tensor:
    """Differences of neighbours, which unlike central differences see a checkerboard."""
    for axis, order in enumerate(orders, start=-len(orders)):
        common = max(values.shape[axis] - sum(orders), 1)
        if order:
            values = values.diff(order, axis)
        if sheared:
            values = values.narrow(axis, 0, min(common, values.shape[axis]))
    return values


def _spline_squares(coefficients: Tensor, shape: tuple[int, ...], factors: dict[tuple[int, ...], float]) -> Tensor:
    """The weighted mean squares of a cubic spline's derivatives, which are named by their order along each axis."""
    to_modes, _, bends = zip(*map(_modes, shape), strict=True)
    modes = along_axes(coefficients, to_modes)
    total = _inner(modes * modes.new_tensor(_slope_gains(shape, tuple(factors.items()))), modes)
    for orders, factor in factors.items():
        if 2 in orders:
            bent = along_axes(modes, [bend if order else None for bend, order in zip(bends, orders, strict=True)])
            total = total + factor * _inner(bent, bent)
    return total


def _inner(first: Tensor, second: Tensor) -> Tensor:
    """The mean product, in one pass over the values."""
    with torch.autocast(first.device.type, enabled=False):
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
