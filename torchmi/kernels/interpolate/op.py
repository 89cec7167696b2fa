"""A batch of splines sampled at many points, differentiable to any order.

Output voxel p of item b lies at `matrix[b] @ (*p, 1) + field[b, :, p]` in the spline's voxel indices. A
linear map needs no field; a displacement has the identity matrix; loose points have a zero matrix.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmi.kernels.choice import use_triton
from torchmi.kernels.interpolate import cpu, portable
from torchmi.kernels.interpolate.cpu_locate import BORDER, FILL, MIRROR
from torchmi.kernels.ops import define
from torchmi.kernels.runtime import use_fused

__all__ = ["BORDER", "FILL", "MIRROR", "Positions", "nearest", "sample", "sample_gradient"]


class Positions(NamedTuple):
    """Where to sample.

    Args:
        matrix: (B, D, D+1), float32 or float64.
        field: (B, D, *shape) in the coefficients' dtype, or None.
        shape: of the output, D sizes.
    """

    matrix: Tensor
    field: Tensor | None
    shape: tuple[int, ...]

    @classmethod
    def at(cls, indices: Tensor) -> "Positions":
        """Loose points, from (B, D, N) voxel indices. The output has shape (1, ..., N)."""
        batch, ndim, count = indices.shape
        shape = (*[1] * (ndim - 1), count)
        matrix = torch.zeros(batch, ndim, ndim + 1, dtype=indices.dtype, device=indices.device)
        return cls(matrix, indices.reshape(batch, ndim, *shape), shape)

    def detach(self) -> "Positions":
        """The same positions, outside autograd."""
        return Positions(self.matrix.detach(), None if self.field is None else self.field.detach(), self.shape)


def sample(coefficients: Tensor, positions: Positions, degree: int, padding: int, fill: float = 0.0) -> Tensor:
    """(B, C, *shape) values of (B, C, *size) coefficients.

    With FILL, a position more than half a voxel beyond the outer voxel centres gives `fill`. BORDER moves it
    to the nearest point between those centres. A NaN position gives NaN and passes no gradient.
    """
    matrix, field, shape = positions
    if degree and _wants_early_slopes(coefficients, positions):
        found = _sample_with_slopes(coefficients.detach(), *positions.detach(), degree, padding, fill)
        return _attach(coefficients, matrix, field, *found, degree, padding)
    return _sample(coefficients, matrix, field, shape, degree, padding, fill, (0,) * len(shape))


def sample_gradient(coefficients: Tensor, positions: Positions, degree: int, padding: int) -> Tensor:
    """(B, D, *shape) derivatives of (B, 1, *size) coefficients along their axes, per voxel."""
    matrix, field, shape = positions
    ones = coefficients.new_ones(len(coefficients), 1, *shape)
    return _pull_back(ones, coefficients, matrix, field, degree, padding, (False, True), (0,) * len(shape))[1]


def nearest(size: tuple[int, ...], positions: Positions, padding: int) -> Tensor:
    """(B, *shape) flat indices of the nearest voxels in an image of `size`; -1 where there is none."""
    matrix, field, shape = positions.detach()
    return _nearest(matrix, field, size, shape, padding)


def _wants_early_slopes(coefficients: Tensor, positions: Positions) -> bool:
    """The portable kernels spend most of their time fetching taps, so they keep the slopes and fetch once.

    With one channel the slopes take no more memory than a field.
    """
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active() or not torch.is_grad_enabled():
        return False
    if use_fused(coefficients) or use_triton(coefficients.device) or coefficients.shape[1] != 1:
        return False
    return any(x is not None and x.requires_grad for x in positions[:2])


def _split(slopes: Tensor, matrix: Tensor, wanted: tuple[bool, ...]) -> tuple[Tensor | None, Tensor | None]:
    """The gradients in the matrix and in the field, from that in the positions."""
    if not wanted[0]:
        return None, slopes if wanted[1] else None
    columns, rest = [], slopes
    while rest.ndim > 2:
        steps = torch.arange(rest.shape[-1], dtype=matrix.dtype, device=matrix.device)
        profile = rest.flatten(2, -2).sum(2) if rest.ndim > 3 else rest
        columns.append((profile * steps).sum(-1))
        rest = rest.sum(-1).to(matrix.dtype)
    return torch.stack([*columns[::-1], rest], -1), slopes if wanted[1] else None


def _sample_backward(needs: tuple[bool, ...], arguments: tuple[Any, ...], gradient: Tensor) -> tuple[Any, ...]:
    coefficients, matrix, field, _, degree, padding, _, orders = arguments
    wanted = needs[0], any(needs[1:])
    spread, slopes = _pull_back(gradient, coefficients, matrix, field, degree, padding, wanted, orders)
    return spread, *_split(slopes, matrix, needs[1:])


def _attach_backward(needs: tuple[bool, ...], arguments: tuple[Any, ...], gradient: Tensor) -> tuple[Any, ...]:
    coefficients, matrix, field, _, slopes, skipped, degree, padding = arguments
    # The slopes that were kept cannot be differentiated again.
    again = torch.is_grad_enabled()
    wanted, orders = (needs[0], again), (0,) * slopes.shape[1]
    spread, found = _pull_back(gradient, coefficients, matrix, field, degree, padding, wanted, orders)
    slopes = found if again else (gradient * slopes).masked_fill_(skipped, 0)
    return spread, *_split(slopes, matrix, needs[1:3]), None, None, None


def _copy_values(*arguments: Any) -> Tensor:
    return arguments[3].clone()


def _pull_back_backward(
    needs: tuple[bool, ...], arguments: tuple[Any, ...], by_spread: Tensor, by_slopes: Tensor
) -> tuple[Any, ...]:
    # Against its cotangents, the pull-back is a sum of terms <gradient * factor, sample(spline)>.
    gradient, coefficients, matrix, field, degree, padding, wanted, orders = arguments
    terms: list[tuple[Any, Tensor, int | None]] = [(1, by_spread, None)] if wanted[0] else []
    if wanted[1]:
        terms += [(by_slopes[:, axis, None], coefficients, axis) for axis in range(by_slopes.shape[1])]
    values, spreads, slopes = [], [], []
    for factor, spline, axis in terms:
        higher = tuple(order + (index == axis) for index, order in enumerate(orders))
        if needs[0]:
            values.append(factor * _sample(spline, matrix, field, gradient.shape[2:], degree, padding, 0.0, higher))
        both = needs[1] and axis is not None, any(needs[2:])
        spread, slope = _pull_back(gradient * factor, spline, matrix, field, degree, padding, both, higher)
        spreads += [spread] if both[0] else []
        slopes.append(slope)
    value, spread, slope = (sum(parts[1:], parts[0]) if parts else None for parts in (values, spreads, slopes))
    assert slope is not None
    return value, spread, *_split(slope, matrix, needs[2:])


def _fake_pull_back(gradient: Tensor, coefficients: Tensor, *arguments: Any) -> tuple[Tensor, Tensor]:
    wanted, (batch, _, *shape) = arguments[-2], gradient.shape
    return (
        coefficients.new_empty(coefficients.shape if wanted[0] else 0),
        coefficients.new_empty((batch, len(shape), *shape) if wanted[1] else 0),
    )


# `orders` counts how often the spline is differentiated along each axis before it is sampled.
_sample = define(
    "sample(Tensor coefficients, Tensor matrix, Tensor? field, SymInt[] shape, int degree, int padding, float fill,"
    " int[] orders) -> Tensor",
    fake=lambda coefficients, matrix, field, shape, *_: coefficients.new_empty(*coefficients.shape[:2], *shape),
    portable=portable.sample,
    cpu=cpu.sample,
    triton="torchmi.kernels.interpolate.gpu:sample",
    backward=_sample_backward,
)
_sample_with_slopes = define(
    "sample_with_slopes(Tensor coefficients, Tensor matrix, Tensor? field, SymInt[] shape, int degree, int padding,"
    " float fill) -> (Tensor, Tensor, Tensor)",
    fake=lambda coefficients, matrix, field, shape, *_: portable.empty_with_slopes(coefficients, shape),
    portable=portable.sample_with_slopes,
    cpu=portable.sample_with_slopes,
)
# Returns the values, and carries their slopes to the backward pass.
_attach = define(
    "sampled_values(Tensor coefficients, Tensor matrix, Tensor? field, Tensor values, Tensor slopes, Tensor skipped,"
    " int degree, int padding) -> Tensor",
    fake=_copy_values,
    portable=_copy_values,
    cpu=_copy_values,
    backward=_attach_backward,
)
_pull_back = define(
    "sample_backward(Tensor gradient, Tensor coefficients, Tensor matrix, Tensor? field, int degree, int padding,"
    " bool[] wanted, int[] orders) -> (Tensor, Tensor)",
    fake=_fake_pull_back,
    portable=portable.pull_back,
    cpu=cpu.pull_back,
    triton="torchmi.kernels.interpolate.gpu:pull_back",
    backward=_pull_back_backward,
)
_nearest = define(
    "nearest(Tensor matrix, Tensor? field, SymInt[] size, SymInt[] shape, int padding) -> Tensor",
    fake=lambda matrix, field, size, shape, padding: matrix.new_empty(matrix.shape[0], *shape, dtype=torch.int64),
    portable=portable.nearest,
    cpu=cpu.nearest,
    triton="torchmi.kernels.interpolate.gpu:nearest",
)
