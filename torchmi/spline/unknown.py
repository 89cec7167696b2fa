"""Stand-ins for voxels that are NaN or infinite, which a spline would spread over their neighbours."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchmi.kernels.ops import define

# A known voxel counts this much less with each step away, so the nearest ones decide.
_DECAY = 1 / 8
# The share of the whole image's mean, which shows only where no known voxel is within reach.
_FAINT = 1e-12


def with_stand_ins(voxels: Tensor, degree: int) -> Tensor:
    """(B, C, *spatial) voxels, each unknown one replaced by a mean of the nearest known ones of its channel.

    It is differentiable and never looks at a value, so it neither stalls an accelerator nor breaks a graph.
    Deeper in a void than a spline of `degree` sees, stand-ins are the channel's mean, or zero if it has none.

    >>> with_stand_ins(torch.tensor([[[2.0, torch.nan, 4.0, 9.0]]]), 1)
    tensor([[[2., 3., 4., 9.]]])
    """
    known = voxels.detach().abs() < torch.inf
    # Beyond 7 voxels, even the quintic prefilter's response is down to a thousandth.
    steps = (1, 2, 4) if degree > 1 else (1,)
    both = torch.stack([torch.where(known, voxels, 0), known.to(voxels.dtype)], 1)
    sums, weights = _spread(both, voxels.ndim - 2, steps).unbind(1)
    return torch.where(known, voxels, sums / weights.detach().clamp(min=torch.finfo(voxels.dtype).tiny))


def _portable(tensor: Tensor, ndim: int, steps: list[int]) -> Tensor:
    """A blur over the last axes with zeros beyond the edges, plus a trace of the mean. It is its own adjoint."""
    axes = tuple(range(-ndim, 0))
    blurred = functional.pad(tensor, [sum(steps)] * 2 * ndim)
    for axis in axes:
        for step in steps:
            length = blurred.shape[axis] - 2 * step
            before, centre, after = (blurred.narrow(axis, start, length) for start in (0, step, 2 * step))
            sides = before + after
            blurred = torch.add(centre, sides, alpha=_DECAY**step, out=sides)
    return blurred.add_(tensor.mean(axes, keepdim=True), alpha=_FAINT).contiguous()


def _backward(_: Any, arguments: tuple[Any, ...], gradient: Tensor) -> tuple[Tensor]:
    return (_spread(gradient, *arguments[1:]),)


_spread = define(
    "spread(Tensor tensor, int ndim, int[] steps) -> Tensor",
    fake=lambda tensor, *_: tensor.new_empty(tensor.shape),
    portable=_portable,
    cpu=_portable,
    backward=_backward,
    linear=True,
)
