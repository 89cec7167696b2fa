"""How smooth a deformation is, and whether it folds."""

from __future__ import annotations

import itertools
from collections import Counter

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
from torchmi.transforms.lattice import along_axes, basis_matrix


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
    return _energy(field, grid, order=1)


def bending_penalty(field: Transform | Tensor, grid: Grid | None = None) -> Tensor:
    """The mean of the summed squares of a field's second derivatives, in 1/mm²; zero for an affine field.

    See `diffusion_penalty` for the arguments.
    """
    return _energy(field, grid, order=2)


def jacobian_determinant(field: Transform | Tensor, grid: Grid | None = None) -> Tensor:
    """([B,] *grid.shape) moving volume per unit of fixed volume, by central differences.

    Args:
        field: a transform, or a (B, D, *spatial) displacement in voxels.
        grid: where to sample the transform; by default on its own grid.
    """
    transform, grid = _resolve(field, grid)
    precise = isinstance(transform, Deformable) and transform.weights.dtype == torch.float64
    vectors = dense_displacement(transform, grid, torch.float64 if precise else torch.float32)
    vectors = mix_components(np.linalg.inv(grid.affine[:-1, :-1]), vectors)

    def entry(row: int, column: int) -> Tensor:
        component = vectors.select(-grid.ndim - 1, row)
        if grid.shape[column] == 1:
            return torch.full_like(component, float(row == column))
        return torch.gradient(component, dim=column - grid.ndim)[0] + float(row == column)

    rows = [[entry(row, column) for column in range(grid.ndim)] for row in range(grid.ndim)]
    if grid.ndim == 2:
        return rows[0][0] * rows[1][1] - rows[0][1] * rows[1][0]
    (a, b, c), (d, e, f), (g, h, i) = rows
    return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)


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


def _energy(field: Transform | Tensor, grid: Grid | None, order: int) -> Tensor:
    layer, grid = _resolve(field, grid)
    if not isinstance(layer, Deformable) or not grid.matches(layer.grid):
        layer = Displacement.from_transform(layer, grid)
    weights = layer.weights.to(torch.promote_types(layer.weights.dtype, torch.float32))
    products = _products(layer.lattice, order)
    sheared = any(first != second for first, second in products)
    derivatives = {
        orders: _spline_derivative(weights, orders, sheared)
        if isinstance(layer, FreeForm)
        else _difference(weights, orders, sheared)
        for orders in {orders for pair in products for orders in pair}
    }
    total = weights[..., :0].sum()
    for (first, second), factor in products.items():
        product = derivatives[first] * derivatives[second]
        if product.numel():
            total = total + factor * layer.ndim * product.mean()
    return total


def _products(lattice: Grid, order: int) -> dict[tuple[tuple[int, ...], tuple[int, ...]], float]:
    """The summed squares of world derivatives, as factors of products of two derivatives by index.

    A derivative is named by its order along each axis.
    """
    axes = lattice.affine[:-1, :-1]
    metric = np.linalg.inv(axes.T @ axes)
    # Headers store rotations in single precision, which is no shear.
    metric[np.abs(metric) < 1e-5 * np.sqrt(np.outer(np.diag(metric), np.diag(metric)))] = 0
    products: dict[tuple[tuple[int, ...], tuple[int, ...]], float] = {}
    for first, second in itertools.product(itertools.product(range(lattice.ndim), repeat=order), repeat=2):
        if factor := float(metric[first, second].prod()):
            low, high = sorted(tuple(Counter(by)[axis] for axis in range(lattice.ndim)) for by in (first, second))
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


def _spline_derivative(coefficients: Tensor, orders: tuple[int, ...], sheared: bool) -> Tensor:
    """Values whose mean products are those of the cubic spline's derivatives, by Gaussian quadrature."""
    nodes, shares = np.polynomial.legendre.leggauss(4)
    matrices = []
    for count, order in zip(coefficients.shape[-len(orders) :], orders, strict=True):
        positions = (np.arange(1, count - 2)[:, None] + (nodes + 1) / 2).ravel()
        roots = np.sqrt(np.tile(shares / 2, count - 3) / (count - 3))
        matrix = roots[:, None] * basis_matrix(positions, count, 3, order)
        if not sheared:
            # Only squares are needed, and the triangular factor gives the same with a quarter of the rows.
            matrix = np.linalg.qr(matrix, mode="r")
        matrices.append(matrix * np.sqrt(len(matrix)))
    return along_axes(coefficients, matrices)
