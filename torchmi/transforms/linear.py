"""Transforms that are one matrix."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torchmi.errors import InputError
from torchmi.image import Grid, converted
from torchmi.transforms.base import Placeable, Transform, part_of
from torchmi.transforms.homography import divisor, tangent
from torchmi.transforms.placement import Placement, Rows
from torchmi.transforms.rotation import rotation_matrix, rotation_vector


class Linear(Placeable):
    """A transform with a `matrix`. Inverses and products of linear transforms are linear."""

    # Of a `RegistrationLayer`'s result whose items share them. Older pickles have these and no `placement`.
    grids: tuple[Grid, Grid] | None = None
    # False for a homography, whose points are divided by the matrix's last row.
    is_affine = True

    @property
    def matrix(self) -> Tensor:
        """(D+1, D+1) or (B, D+1, D+1), fixed world point to moving world point; differentiable."""
        raise NotImplementedError

    @property
    def batch(self) -> int | None:
        matrix = self.matrix
        return len(matrix) if matrix.ndim == 3 else None

    def forward(self, points: Tensor) -> Tensor:
        return transform_points(self.matrix, points, self.is_affine)

    def inverse(self) -> Linear:
        return _Inverse(self)

    def __matmul__(self, first: Transform) -> Transform:
        return _Product(self, first) if isinstance(first, Linear) else super().__matmul__(first)


class _Inverse(Linear):
    def __init__(self, original: Linear) -> None:
        super().__init__(original.ndim)
        self.original, self.grids = original, original.grids and (original.grids[1], original.grids[0])
        self.is_affine, self.placement = original.is_affine, original.placement and original.placement.inverse()

    @property
    def matrix(self) -> Tensor:
        return torch.linalg.inv(self.original.matrix)

    def _part(self, rows: Rows) -> Linear:
        return _Inverse(part_of(self.original, rows))


class _Product(Linear):
    def __init__(self, second: Linear, first: Linear) -> None:
        if first.ndim != second.ndim:
            raise InputError(f"cannot chain transforms of dimensions {[first.ndim, second.ndim]}")
        super().__init__(first.ndim)
        self.second, self.first, self.is_affine = second, first, second.is_affine and first.is_affine
        self.placement = Placement.across([first, second])

    @property
    def matrix(self) -> Tensor:
        second = self.second.matrix
        return matrix_product(second, converted(self.first.matrix, second))

    def _part(self, rows: Rows) -> Linear:
        return _Product(part_of(self.second, rows), part_of(self.first, rows))


class Parametric(Linear):
    """y = A (x - centre) + centre + translation, starting at the identity.

    `weights` is (P,) or (B, P): the translation, then the parameters of A times `radius`. Every weight is
    thus the millimetres by which it moves a point `radius` from the centre, and one step size suits all.

    Args:
        ndim: 2 or 3.
        centre: (D,) world point. If neither this nor `radius` is given, a `Criterion` takes both from its
            fixed image; until then they are the origin and 1.
        radius: millimetres.
        batch: the number of independent transforms, if more than one.
        dtype: of the parameters. Points are transformed in their own precision, float32 at least.
    """

    centre: Tensor
    radius: Tensor
    anchored: Tensor

    def __init__(
        self,
        ndim: int,
        centre: ArrayLike | None = None,
        radius: float | None = None,
        *,
        batch: int | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__(ndim)
        point = np.zeros(ndim) if centre is None else np.asarray(centre, np.float64)
        if point.shape != (ndim,):
            raise InputError(f"the centre of a {ndim}-D transform has {ndim} coordinates, not {point.shape}")
        if radius is not None and not radius > 0:
            raise InputError(f"radius must be positive, not {radius}")
        count = ndim + self._fit(np.eye(ndim)).size
        self.weights = nn.Parameter(torch.zeros((count,) if batch is None else (batch, count), dtype=dtype))
        self.register_buffer("centre", torch.tensor(point, dtype=dtype))
        self.register_buffer("radius", torch.tensor(radius or 1.0, dtype=dtype))
        self.register_buffer("anchored", torch.tensor([centre is not None, radius is not None]))

    @classmethod
    def from_matrix(
        cls, matrix: ArrayLike | Tensor, centre: ArrayLike | None = None, radius: float | None = None
    ) -> Self:
        """The transform of this kind nearest to a (D+1, D+1) or (B, D+1, D+1) matrix; exact at `centre`."""
        if isinstance(matrix, Tensor) and matrix.requires_grad and torch.is_grad_enabled():
            warnings.warn(
                "from_matrix makes new parameters, so no gradient reaches the matrix; pass the matrix itself to "
                "warp, or detach it",
                stacklevel=2,
            )
        array = np.asarray(matrix.detach().cpu() if isinstance(matrix, Tensor) else matrix, np.float64)
        if array.ndim not in (2, 3) or array.shape[-2:] not in ((3, 3), (4, 4)):
            raise InputError(f"a transform matrix is 3x3 or 4x4, not {array.shape}")
        if not np.isfinite(array).all():
            raise InputError("the transform matrix holds NaN or infinity")
        transform = cls(array.shape[-1] - 1, centre, radius, batch=len(array) if array.ndim == 3 else None)
        transform._assign(array)
        return transform

    @property
    def batch(self) -> int | None:
        return len(self.weights) if self.weights.ndim == 2 else None

    @property
    def matrix(self) -> Tensor:
        return self.matrix_of(self.weights)

    def matrix_of(self, weights: Tensor) -> Tensor:
        """The (..., D+1, D+1) matrices of any (..., P) weights."""
        weights = weights.to(torch.promote_types(weights.dtype, torch.float32))
        centre = converted(self.centre, weights)
        linear = self._linear(weights[..., self.ndim :] / converted(self.radius, weights)[..., None])
        offset = centre + weights[..., : self.ndim] - (linear * centre[..., None, :]).sum(-1)
        last_row = torch.eye(self.ndim + 1, dtype=weights.dtype, device=weights.device)[-1:]
        top = torch.cat([linear, offset[..., None]], -1)
        return torch.cat([top, last_row.expand(*top.shape[:-2], 1, -1)], -2)

    def using(self, weights: Tensor) -> Self:
        count = self.weights.shape[-1]
        if weights.ndim not in (1, 2) or weights.shape[-1] != count:
            raise InputError(f"{type(self).__name__} takes ({count},) or (B, {count}) weights, not {weights.shape}")
        return super().using(weights)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Batches of this kind as one, in which each item keeps its own centre and radius."""
        whole = parts[0].using(torch.cat([each.weights for each in parts]))
        whole.centre = torch.cat([each.centre.expand(len(each.weights), -1) for each in parts])
        whole.radius = torch.cat([each.radius.expand(len(each.weights)) for each in parts])
        return whole

    def _part(self, rows: Rows) -> Self:
        part = self.using(self.weights[rows])
        if self.radius.ndim:
            part.centre, part.radius = self.centre[rows], self.radius[rows]
        return part

    def anchor(self, grid: Grid) -> None:
        """Take from `grid` whichever of centre and radius was not given. The map stays the same."""
        has_centre, has_radius = self.anchored.tolist()
        if not isinstance(self.weights, nn.Parameter) or (has_centre and has_radius):
            return
        matrix = self.matrix.detach().cpu().double().numpy()
        if not has_centre:
            self.centre.copy_(torch.from_numpy(grid.centre))
        if not has_radius:
            self.radius.fill_(grid.radius)
        self.anchored.fill_(True)
        self._assign(matrix)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        try:
            fn(self.radius)
        except TypeError:
            # The device has no float64, which is these layers' default.
            super()._apply(lambda tensor: tensor.float() if tensor.is_floating_point() else tensor)
        return super()._apply(fn, recurse)

    def _assign(self, matrix: np.ndarray) -> None:
        centre = self.centre.cpu().numpy()
        matrix = tangent(matrix, centre)
        linear = matrix[..., :-1, :-1]
        translation = linear @ centre + matrix[..., :-1, -1] - centre
        weights = np.concatenate([translation, self._fit(linear) * self.radius.item()], -1)
        with torch.no_grad():
            self.weights.copy_(torch.from_numpy(weights))

    def _linear(self, parameters: Tensor) -> Tensor:
        """A from its dimensionless parameters."""
        raise NotImplementedError

    def _fit(self, linear: np.ndarray) -> np.ndarray:
        """The dimensionless parameters that come nearest to A."""
        raise NotImplementedError


class Translation(Parametric):
    """A shift: D weights in millimetres. See `Parametric` for the arguments."""

    def _linear(self, parameters: Tensor) -> Tensor:
        identity = torch.eye(self.ndim, dtype=parameters.dtype, device=parameters.device)
        return identity.expand(*parameters.shape[:-1], -1, -1)

    def _fit(self, linear: np.ndarray) -> np.ndarray:
        return np.empty((*linear.shape[:-2], 0))


class Rigid(Parametric):
    """A shift and a rotation vector: 3 weights in 2-D, 6 in 3-D. See `Parametric` for the arguments.

    >>> quarter_turn = Rigid(2).using(torch.tensor([10.0, 0.0, torch.pi / 2]))
    >>> quarter_turn(torch.tensor([1.0, 0.0])).round()
    tensor([10.,  1.])
    """

    def _linear(self, parameters: Tensor) -> Tensor:
        return rotation_matrix(parameters)

    def _fit(self, linear: np.ndarray) -> np.ndarray:
        return rotation_vector(linear)


class Similarity(Parametric):
    """`Rigid` plus the logarithm of one scale: 4 weights in 2-D, 7 in 3-D. See `Parametric` for units."""

    def _linear(self, parameters: Tensor) -> Tensor:
        return rotation_matrix(parameters[..., :-1]) * parameters[..., -1:, None].exp()

    def _fit(self, linear: np.ndarray) -> np.ndarray:
        log_scale = np.linalg.slogdet(linear).logabsdet / self.ndim
        return np.concatenate([rotation_vector(linear), np.asarray(log_scale)[..., None]], -1)


class Affine(Parametric):
    """A shift and A minus the identity, row by row: 6 weights in 2-D, 12 in 3-D. See `Parametric` for units."""

    def _linear(self, parameters: Tensor) -> Tensor:
        identity = torch.eye(self.ndim, dtype=parameters.dtype, device=parameters.device)
        return identity + parameters.unflatten(-1, (self.ndim, self.ndim))

    def _fit(self, linear: np.ndarray) -> np.ndarray:
        return (linear - np.eye(self.ndim)).reshape(*linear.shape[:-2], -1)


def matrix_product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, which autocast would round to half precision."""
    return (left[..., None] * right[..., None, :, :]).sum(-2)


def transform_points(matrix: Tensor, points: Tensor, is_affine: bool = True) -> Tensor:
    """Send (..., D) points through one matrix, or (B or 1, ..., D) points through (B, D+1, D+1) matrices."""
    ndim = matrix.shape[-1] - 1
    if points.shape[-1] != ndim:
        raise InputError(f"a {ndim}-D transform takes (..., {ndim}) points, not {tuple(points.shape)}")
    points = points.to(torch.promote_types(points.dtype, torch.float32))
    matrix = converted(matrix, points)
    if matrix.ndim == 3:
        if points.ndim < 2 or (len(points) not in (1, len(matrix)) and len(matrix) != 1):
            raise InputError(
                f"a batch of {len(matrix)} transforms takes points of shape ({len(matrix)} or 1, ..., {ndim}), "
                f"not {tuple(points.shape)}"
            )
        matrix = matrix.reshape(len(matrix), *[1] * (points.ndim - 2), ndim + 1, ndim + 1)
    # Not a matrix product, which autocast would round to half precision.
    rows = matrix[..., :-1, :] if is_affine else matrix
    moved = rows[..., -1]
    for axis in range(ndim):
        moved = torch.addcmul(moved, rows[..., axis], points[..., axis, None])
    return moved if is_affine else moved[..., :-1] / divisor(moved[..., -1:])
