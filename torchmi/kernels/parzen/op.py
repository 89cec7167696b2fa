"""The joint histogram under B-spline Parzen windows, as a differentiable torch operator."""

from itertools import compress
from typing import Any

import torch
from torch import Tensor

from torchmi.errors import InputError
from torchmi.kernels.constants import widest_float
from torchmi.kernels.ops import define
from torchmi.kernels.parzen import cpu, cpu_ranges, portable


def parzen_histogram(
    moving: Tensor,
    fixed: Tensor,
    weights: Tensor | None,
    offsets: Tensor,
    scales: Tensor,
    bins: tuple[int, int],
    degree: int,
) -> Tensor:
    """One unnormalised histogram per row, (rows, *bins), in float64 where the device has it.

    A value lies at bin position (degree - 1) / 2 + (value - offset) * scale, where the product is clamped to
    [0, bins - degree] with zero gradient outside. So the range (low, high) has offset `low` and the
    scale of `bspline.bin_scale`. Differentiable to any order in `moving`, `fixed` and `weights`.

    Args:
        moving, fixed: (rows, N), float32 or float64.
        weights: (rows, N), boolean or real. A sample whose weight is not positive is left out, whatever its
            values; a NaN in any other puts NaN in its row's histogram.
        offsets, scales: (rows, 2) or (2,), for (moving, fixed). They are constants to autograd.
        bins: for (moving, fixed), each more than `degree`.
        degree: of the window.
    """
    _check_shapes(moving, fixed, weights)
    if not 0 <= degree < min(bins):
        raise InputError(f"a window of degree {degree} needs more than {degree} bins, not {bins}")
    dtype = sample_dtype(moving, fixed)
    if weights is not None and weights.dtype != torch.bool:
        weights = weights.to(dtype)
    offsets, scales = (x.detach().to(dtype).expand(len(moving), 2) for x in (offsets, scales))
    return _histogram(moving.to(dtype), fixed.to(dtype), weights, offsets, scales, *bins, degree)


def sample_dtype(moving: Tensor, fixed: Tensor) -> torch.dtype:
    """The dtype in which values are placed among the bins: never narrower than float32."""
    return torch.float64 if torch.float64 in (moving.dtype, fixed.dtype) else torch.float32


def value_ranges(moving: Tensor, fixed: Tensor, weights: Tensor | None, trim_one_in: int = 0) -> Tensor:
    """The detached (low, high) of each row's values of positive weight, (rows, 2 images, 2).

    The arguments are (rows, N) of one dtype, though `weights` may be boolean. With `trim_one_in`, that share
    of the values, rounded up, is first dropped from each end. A row without values has no low below its high.
    """
    _check_shapes(moving, fixed, weights)
    return _ranges(moving.detach(), fixed.detach(), None if weights is None else weights.detach(), trim_one_in)


def _check_shapes(moving: Tensor, fixed: Tensor, weights: Tensor | None) -> None:
    # The kernels check no bounds.
    if moving.ndim != 2 or any(x is not None and x.shape != moving.shape for x in (fixed, weights)):
        shapes = [tuple(x.shape) for x in (moving, fixed, weights) if x is not None]
        raise InputError(f"samples and weights must share one shape (rows, N), not {shapes}")


def _histogram_backward(needs: tuple[bool, ...], arguments: tuple[Any, ...], table: Tensor) -> tuple[Any, ...]:
    return *_adjoint(table, *arguments[:5], arguments[-1], needs[:3]), None, None


def _adjoint_backward(needs: tuple[bool, ...], arguments: tuple[Any, ...], *cotangents: Tensor) -> tuple[Any, ...]:
    # Second derivatives are rare enough to be left to autograd.
    table, moving, fixed, weights, offsets, scales, degree, wanted = arguments

    def gradients(table: Tensor, moving: Tensor, fixed: Tensor, weights: Tensor = weights) -> list[Tensor]:
        return portable.differentiable_adjoint(table, moving, fixed, weights, offsets, scales, degree, wanted)

    inputs = (table, moving, fixed, weights)[: 4 if needs[3] else 3]
    pull_back = torch.func.vjp(gradients, *inputs)[1]
    return *pull_back(list(compress(cotangents, wanted))), *[None] * (6 - len(inputs))


def _fake_histogram(moving: Tensor, *arguments: Any) -> Tensor:
    *_, height, width, _ = arguments
    return moving.new_empty(moving.shape[0], height, width, dtype=widest_float(moving.device))


_SAMPLES = "Tensor moving, Tensor fixed, Tensor? weights"
_ranges = define(
    f"value_ranges({_SAMPLES}, int trim_one_in) -> Tensor",
    fake=lambda moving, *_: moving.new_empty(moving.shape[0], 2, 2),
    portable=portable.ranges,
    cpu=cpu_ranges.ranges,
)
_histogram = define(
    f"parzen_histogram({_SAMPLES}, Tensor offsets, Tensor scales, SymInt height, SymInt width, int degree) -> Tensor",
    fake=_fake_histogram,
    portable=portable.histogram,
    cpu=cpu.histogram,
    triton="torchmi.kernels.parzen.gpu:histogram",
    backward=_histogram_backward,
)
# The gradients of sum(table * histogram) to (moving, fixed, weights); those not wanted are empty.
_adjoint = define(
    f"parzen_adjoint(Tensor table, {_SAMPLES}, Tensor offsets, Tensor scales, int degree, bool[] wanted)"
    " -> (Tensor, Tensor, Tensor)",
    fake=lambda table, moving, *arguments: portable.empty_gradients(moving, arguments[-1]),
    portable=portable.adjoint,
    cpu=cpu.adjoint,
    triton="torchmi.kernels.parzen.gpu:adjoint",
    backward=_adjoint_backward,
)
