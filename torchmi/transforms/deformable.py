"""Transforms that move each point by its own vector."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torchmi.errors import InputError
from torchmi.image import Grid, converted
from torchmi.kernels.constants import precomputed
from torchmi.transforms.base import Transform
from torchmi.transforms.lattice import (
    along_axes,
    bases_on,
    cell_points,
    index_grid,
    index_points,
    interpolate,
    on_grid,
    shifted,
)
from torchmi.transforms.linear import transform_points
from torchmi.transforms.placement import Rows
from torchmi.transforms.spacing import as_field


class Deformable(Transform):
    """y = x + u(x), where u is a spline on a lattice. It starts at the identity.

    `weights` is (D, *lattice.shape) or (B, D, *lattice.shape): world components, in millimetres. Beyond the
    lattice, u keeps the value that it has at the edge.

    Attributes:
        grid: the fixed-image grid that the transform covers.
        lattice: where the weights lie.
        degree: of the spline.
    """

    degree = 1

    def __init__(self, grid: Grid, lattice: Grid, batch: int | None, dtype: torch.dtype) -> None:
        super().__init__(grid.ndim)
        self.grid, self.lattice = grid, lattice
        shape = (grid.ndim, *lattice.shape)
        self.weights = nn.Parameter(torch.zeros(shape if batch is None else (batch, *shape), dtype=dtype))

    @property
    def batch(self) -> int | None:
        return len(self.weights) if self.weights.ndim == self.ndim + 2 else None

    def using(self, weights: Tensor) -> Self:
        shape = (self.ndim, *self.lattice.shape)
        if tuple(weights.shape) != shape and tuple(weights.shape[1:]) != shape:
            raise InputError(
                f"{type(self).__name__} takes weights of shape {shape}, or a batch of them, not {tuple(weights.shape)}"
            )
        return super().using(weights)

    def forward(self, points: Tensor) -> Tensor:
        return self._moved(self._coefficients(), points)

    def displacement(self, grid: Grid | None = None, *, axes: np.ndarray | None = None) -> Tensor:
        """([B,] D, *grid.shape) world components of u in millimetres, by default on the layer's own grid.

        On a grid whose axes are parallel to the layer's, this is far faster than transforming its points.
        `axes` is a (D, D) matrix by which each vector is multiplied, as into another image's voxels.
        """
        grid = _as_grid(grid or self.grid)
        if grid.ndim != self.ndim:
            raise InputError(f"a {self.ndim}-D transform has no displacement on a {grid.ndim}-D grid")
        coefficients = self._coefficients()
        if axes is not None:
            coefficients = mix_components(axes, coefficients)
        vectors = on_grid(coefficients, self.lattice, self.degree, grid)
        if vectors is not None:
            return vectors
        vectors = _displacement_of_points(self, grid, coefficients.dtype, coefficients.device)
        return vectors if axes is None else mix_components(axes, vectors)

    def inverse(self) -> Transform:
        """The inverse by fixed-point iteration, to about 1e-4 voxel. It exists only where nothing folds."""
        return _IteratedInverse(self)

    def _coefficients(self) -> Tensor:
        """The spline coefficients of u, shaped like `weights`."""
        return self.weights.to(torch.promote_types(self.weights.dtype, torch.float32))

    def _moved(self, coefficients: Tensor, points: Tensor) -> Tensor:
        """The map of these coefficients, so that many calls share the work of finding them."""
        batch = self.batch
        points = points.to(torch.promote_types(points.dtype, torch.float32))
        indices = transform_points(precomputed(_affine, self.lattice, -1, like=points), points)
        if batch in (None, 1):
            field = converted(coefficients, indices).reshape(1, self.ndim, *self.lattice.shape)
            vectors = interpolate(field, indices.reshape(1, -1, self.ndim), self.degree)
            return points + vectors.mT.reshape(points.shape)
        if points.ndim < 2 or len(points) not in (1, batch):
            raise InputError(
                f"a batch of {batch} transforms takes points of shape ({batch} or 1, ..., {self.ndim}), "
                f"not {tuple(points.shape)}"
            )
        indices = indices.reshape(len(points), -1, self.ndim).expand(batch, -1, -1)
        vectors = interpolate(converted(coefficients, indices), indices, self.degree)
        return points + vectors.mT.reshape(batch, *points.shape[1:])


class Displacement(Deformable):
    """One vector for each voxel, interpolated linearly as in ITK. See `Deformable` for the weights.

    Args:
        grid: a `Grid`, or a shape if world is the array's indices.
        batch: the number of independent transforms, if more than one.
        dtype: of the parameters.

    >>> Displacement((4, 5)).using(torch.ones(2, 4, 5))(torch.tensor([1.5, 2.0]))
    tensor([2.5000, 3.0000])
    """

    def __init__(
        self, grid: Grid | tuple[int, ...], *, batch: int | None = None, dtype: torch.dtype = torch.float32
    ) -> None:
        grid = _as_grid(grid)
        super().__init__(grid, grid, batch, dtype)

    @classmethod
    def from_transform(cls, transform: Transform, grid: Grid, dtype: torch.dtype = torch.float32) -> Self:
        """Any transform, sampled at the voxels of `grid`. Gradients flow back to its parameters."""
        return cls(grid, dtype=dtype).using(dense_displacement(transform, grid, dtype))


class FreeForm(Deformable):
    """A cubic B-spline free-form deformation. See `Deformable` for the weights.

    The control points, `lattice`, are centred on `grid` and parallel to it, and reach one beyond each edge.

    Args:
        grid: a `Grid`, or a shape if world is the array's indices.
        spacing: millimetres between control points; one number, or one for each array axis.
        batch: the number of independent transforms, if more than one.
        dtype: of the parameters.

    >>> FreeForm((40, 50), spacing=10).weights.shape
    torch.Size([2, 7, 8])
    """

    degree = 3

    def __init__(
        self,
        grid: Grid | tuple[int, ...],
        spacing: ArrayLike,
        *,
        batch: int | None = None,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        grid, sizes = _as_grid(grid), np.asarray(spacing, np.float64)
        if sizes.shape not in ((), (grid.ndim,)) or not (np.isfinite(sizes) & (sizes > 0)).all():
            raise InputError(f"spacing must be one positive number or {grid.ndim}, not {sizes.tolist()}")
        steps = sizes / grid.spacing
        cells = np.maximum(np.ceil(np.array(grid.shape) / steps - 1e-6), 1)
        super().__init__(grid, centred_grid(grid, cells + 3, steps), batch, dtype)

    @property
    def spacing(self) -> np.ndarray:
        """(D,) millimetres between control points."""
        return self.lattice.spacing

    def refined(self, spacing: ArrayLike | None = None) -> FreeForm:
        """A new layer with its own parameters: the same map at half the spacing, or the nearest one at `spacing`."""
        finer = FreeForm(self.grid, self.spacing / 2 if spacing is None else spacing)
        if spacing is None:
            # Its knots then include these, which makes the least-squares fit exact.
            finer.lattice = centred_grid(self.lattice, 2 * np.array(self.lattice.shape) - 3, 0.5)
        bases = [bases_on(cell_points(finer.lattice, 3), each.lattice) for each in (finer, self)]
        matrices = [np.linalg.solve(new.T @ new, new.T @ old) for new, old in zip(*bases, strict=True)]
        finer.weights = nn.Parameter(along_axes(self.weights.detach(), matrices))
        return finer


class Velocity(Deformable):
    """The flow of a stationary velocity field, by scaling and squaring. Smooth fields do not fold.

    `weights` holds the velocities; see `Deformable`. To halve the resolution, pass a coarser grid.

    Args:
        grid: a `Grid`, or a shape if world is the array's indices.
        steps: the number of squarings. The velocity over 2^steps should be well under a voxel.
        batch: the number of independent transforms, if more than one.
        dtype: of the parameters.
    """

    def __init__(
        self,
        grid: Grid | tuple[int, ...],
        steps: int = 6,
        *,
        batch: int | None = None,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        if steps < 0:
            raise InputError(f"steps must be 0 or more, not {steps}")
        grid = _as_grid(grid)
        super().__init__(grid, grid, batch, dtype)
        self.steps = steps

    def inverse(self) -> Transform:
        """The flow of the negated field. It undoes this one up to the error of interpolating on the grid."""
        return _Reversed(self)

    def _coefficients(self) -> Tensor:
        velocity = super()._coefficients()
        voxels = to_voxels(velocity, self.grid).reshape(-1, self.ndim, *self.grid.shape)
        return to_world(integrate(voxels, self.steps), self.grid).reshape(velocity.shape)


def integrate(velocity: Tensor, steps: int = 6) -> Tensor:
    """The displacement that a stationary velocity field flows to, by scaling and squaring. Negate it for the inverse.

    Args:
        velocity: (B, D, *spatial) in voxels, as the result is. Half precision becomes float32.
        steps: the number of squarings. The velocity over 2^steps should be well under a voxel.

    >>> integrate(torch.ones(1, 2, 3, 3))[0, :, 1, 1]
    tensor([1., 1.])
    """
    if not isinstance(steps, (int, np.integer)) or steps < 0:
        raise InputError(f"steps must be a whole number, 0 or more; not {steps!r}")
    field = as_field(velocity, "velocity") * 0.5**steps
    for _ in range(steps):
        field = field + shifted(field, field)
    return field


class _Inverse(Transform):
    def __init__(self, original: Deformable) -> None:
        super().__init__(original.ndim)
        self.original = original

    @property
    def batch(self) -> int | None:
        return self.original.batch

    def inverse(self) -> Transform:
        return self.original

    def _take(self, rows: Rows) -> Transform:
        return self.original[rows].inverse()


class _Reversed(_Inverse):
    def forward(self, points: Tensor) -> Tensor:
        return self.original.using(-self.original.weights)(points)


class _IteratedInverse(_Inverse):
    def forward(self, points: Tensor) -> Tensor:
        return _Preimage.apply(self.original, self.original._coefficients(), points)


class _Preimage(torch.autograd.Function):
    """The points that a deformation sends to `targets`. No iteration is kept in memory.

    The gradient is written in terms of the result, so it can be differentiated again, to any order.
    """

    @staticmethod
    def forward(ctx: Any, layer: Deformable, coefficients: Tensor, targets: Tensor) -> Tensor:
        found = _solve(partial(layer._moved, coefficients), targets, 1e-4 * float(layer.grid.spacing.min()))
        ctx.layer, ctx.shape = layer, targets.shape
        ctx.save_for_backward(coefficients, found)
        return found

    @staticmethod
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor | None, ...]:
        options: dict[str, Any] = {"create_graph": torch.is_grad_enabled(), "retain_graph": True}
        with torch.enable_grad():
            # New views, so that these derivatives are partial ones.
            coefficients, found = (each.view_as(each).requires_grad_() for each in ctx.saved_tensors)
            moved = ctx.layer._moved(coefficients, found)
            rows = [torch.autograd.grad(row.sum(), found, **options)[0] for row in moved.unbind(-1)]
        undo = torch.linalg.inv_ex(torch.stack(rows, -2)).inverse.nan_to_num(0.0, 0.0, 0.0)
        by_targets = (undo * pull[..., None]).sum(-2)
        wanted = ctx.needs_input_grad[1]
        by_coefficients = torch.autograd.grad(moved, coefficients, -by_targets, **options)[0] if wanted else None
        return None, by_coefficients, by_targets.sum_to_size(ctx.shape)


def _solve(move: Callable[[Tensor], Tensor], targets: Tensor, tolerance: float) -> Tensor:
    """The points that `move` sends to `targets`."""
    found = 2 * targets - move(targets)
    if not found.numel():
        return found
    tolerance = max(tolerance, 4 * torch.finfo(found.dtype).eps * float(found.abs().nan_to_num().max()))
    residual = move(found) - targets
    rate = torch.ones_like(found[..., :1])
    for _ in range(100):
        if not (residual.abs() > tolerance).any():
            break
        found = found - rate * residual
        previous, residual = residual, move(found) - targets
        # The plain iteration diverges where the map stretches twofold and crawls where it compresses,
        # so each point takes its rate from the secant of its last step.
        change = (previous - residual).norm(dim=-1, keepdim=True)
        rate = (rate * previous.norm(dim=-1, keepdim=True) / change).nan_to_num(1.0).clamp(0.05, 4.0)
    return found


def dense_displacement(transform: Transform, grid: Grid, dtype: torch.dtype = torch.float32) -> Tensor:
    """([B,] D, *grid.shape) world components of transform(x) - x at the voxels of `grid`, in millimetres."""
    if isinstance(transform, Deformable):
        return transform.displacement(grid).to(dtype)
    tensors = [*transform.parameters(), *transform.buffers()]
    return _displacement_of_points(transform, grid, dtype, tensors[0].device if tensors else None)


def _displacement_of_points(
    transform: Transform, grid: Grid, dtype: torch.dtype, device: torch.device | None
) -> Tensor:
    affine = precomputed(_affine, grid, 1, like=torch.empty(0, dtype=dtype, device=device))
    points = transform_points(affine, index_points(grid.shape, affine))
    if transform.batch is not None:
        points = points[None]
    return (transform(points) - points).movedim(-1, -grid.ndim - 1).contiguous()


def mix_components(matrix: np.ndarray | Tensor, field: Tensor) -> Tensor:
    """Multiply each vector of a ([B,] D, *spatial) field by a (D, D) matrix."""
    ndim = len(matrix)
    return along_axes(field.flatten(-ndim), [matrix, None]).reshape(field.shape)


def to_world(field: Tensor, grid: Grid) -> Tensor:
    """A ([B,] D, *spatial) field that counts the voxels of `grid`, in world components."""
    return _mixed(field, grid, 1)


def to_voxels(field: Tensor, grid: Grid) -> Tensor:
    """The inverse of `to_world`."""
    return _mixed(field, grid, -1)


def _mixed(field: Tensor, grid: Grid, power: int) -> Tensor:
    if counts_indices(grid):
        return field
    return mix_components(precomputed(_affine, grid, power, like=field)[:-1, :-1], field)


def counts_indices(grid: Grid) -> bool:
    """Whether a grid's world is its indices."""
    return precomputed(_is_identity, grid)


def _is_identity(grid: Grid) -> bool:
    return np.array_equal(grid.affine, np.eye(grid.ndim + 1))


def _affine(grid: Grid, power: int) -> np.ndarray:
    return np.linalg.matrix_power(grid.affine, power)


def centred_grid(grid: Grid, shape: ArrayLike, steps: ArrayLike) -> Grid:
    """A grid of `shape` with the centre and axes of `grid`, whose voxels are `steps` of those apart."""
    lengths, affine = np.asarray(shape), grid.affine.copy()
    affine[:-1, :-1] *= np.asarray(steps)
    affine[:-1, -1] = grid.centre - affine[:-1, :-1] @ ((lengths - 1) / 2)
    return Grid(tuple(lengths), affine, grid.picture)


def _as_grid(grid: Grid | tuple[int, ...]) -> Grid:
    return grid if isinstance(grid, Grid) else index_grid(grid)
