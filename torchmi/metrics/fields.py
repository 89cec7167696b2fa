"""How regular a deformation is, and how near it brings landmarks."""

from __future__ import annotations

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchmi.errors import InputError
from torchmi.image import Grid, as_tensor, converted
from torchmi.kernels.filters.prefilter import prefilter
from torchmi.kernels.interpolate.op import MIRROR, Positions, sample
from torchmi.transforms.base import Transform
from torchmi.transforms.regularisers import jacobian_determinant
from torchmi.transforms.spacing import Spacing, as_field, voxel_sizes

_MARGIN = 2


def sdlogj(field: Transform | Tensor, grid: Grid | None = None, *, mask: Tensor | None = None) -> Tensor:
    """(B,) standard deviations of log(3 + `jacobian_determinant`), without the two outer voxels of each face.

    The 3 is Learn2Reg's, and keeps folded voxels finite. An axis too short for that margin counts whole.

    Args:
        field: a (B, D, *spatial) displacement in voxels, or a transform.
        grid: where to sample a transform; by default on its own grid.
        mask: (B or 1, 1, *spatial); only voxels where it is positive count.

    >>> sdlogj(torch.zeros(1, 2, 8, 8))
    tensor([0.])
    """
    volumes = jacobian_determinant(field, grid)
    if isinstance(field, Transform) and field.batch is None:
        volumes = volumes[None]
    shape = volumes.shape[1:]
    if mask is not None and mask.shape not in ((1, 1, *shape), (len(volumes), 1, *shape)):
        raise InputError(f"the mask must have shape {(len(volumes), 1, *shape)}, not {tuple(mask.shape)}")
    inner = (..., *(slice(_MARGIN, -_MARGIN) if length > 2 * _MARGIN else slice(None) for length in shape))
    # Over 4, the usual values lie about zero, where rounding is least.
    logs = ((volumes[inner] + 3).clamp(1e-9, 1e9) / 4).log().flatten(1)
    if mask is None:
        return logs.std(1, correction=0)
    counts = (mask[inner] > 0).flatten(1)
    mean = logs.where(counts, 0).sum(1, keepdim=True) / counts.sum(1, keepdim=True)
    return ((logs - mean).where(counts, 0).square().sum(1) / counts.sum(1)).sqrt()


def tre(
    fixed: Tensor | ArrayLike, moving: Tensor | ArrayLike, field: Transform | Tensor, spacing: Spacing | None = None
) -> Tensor:
    """(B, N) target registration errors: how far from its moving landmark each fixed one lands. Differentiable.

    Args:
        fixed, moving: (B, N, D) or (N, D) landmarks, in voxel indices; for a transform, in its worlds. A landmark
            that is NaN, as padding may be, gives NaN and no gradient.
        field: a (B, D, *spatial) displacement in voxels, which is interpolated by cubic splines; or a transform.
        spacing: the moving image's voxel sizes, (D,) or (B, D), if the landmarks count voxels.

    >>> tre([[1.0, 1.0]], [[2.0, 4.0]], torch.ones(1, 2, 5, 5), spacing=(1, 2)).round()
    tensor([[4.]])
    """
    starts, targets = as_tensor(fixed), as_tensor(moving)
    if isinstance(field, Tensor):
        field = as_field(field)
    ndim, batch = (field.ndim, field.batch or 1) if isinstance(field, Transform) else (field.shape[1], len(field))
    if starts.shape != targets.shape or starts.ndim not in (2, 3) or starts.shape[-1] != ndim:
        raise InputError(
            f"landmarks are two (B, N, {ndim}) arrays alike, not {tuple(starts.shape)} and {tuple(targets.shape)}"
        )
    if starts.ndim == 2:
        starts, targets = starts[None], targets[None]
    if len({batch, len(starts)} - {1}) > 1:
        raise InputError(f"{len(starts)} sets of landmarks do not fit a batch of {batch}")
    like = field if isinstance(field, Tensor) else starts.to(torch.promote_types(starts.dtype, torch.float32))
    batch = max(batch, len(starts))
    starts, targets = (converted(each, like).expand(batch, -1, -1) for each in (starts, targets))
    known = (starts + targets).isfinite().all(-1, keepdim=True)
    starts, targets = starts.where(known, 0), targets.where(known, 0)
    if isinstance(field, Transform):
        errors = field(starts) - targets
    else:
        spline = prefilter(field, 3, ndim).expand(batch, *field.shape[1:])
        errors = starts + sample(spline, Positions.at(starts.mT), 3, MIRROR).flatten(2).mT - targets
    if spacing is not None:
        errors = errors * voxel_sizes(spacing, batch, ndim, errors)[:, None]
    return errors.norm(dim=-1).where(known[..., 0], torch.nan)
