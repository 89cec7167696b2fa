"""The arguments that functions of a plain displacement tensor share."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmi.errors import InputError
from torchmi.image import converted

Spacing = float | Sequence[float] | Sequence[Sequence[float]] | np.ndarray | Tensor


def as_field(field: Tensor, name: str = "displacement") -> Tensor:
    """A checked (B, D, *spatial) field, in float32 at least."""
    if not isinstance(field, Tensor) or field.ndim not in (4, 5) or field.shape[1] != field.ndim - 2:
        found = tuple(field.shape) if isinstance(field, Tensor) else type(field).__name__
        raise InputError(f"a {name} is (B, 2, H, W) or (B, 3, X, Y, Z), not {found}")
    return field.to(torch.promote_types(field.dtype, torch.float32))


def voxel_sizes(spacing: Spacing, batch: int, ndim: int, like: Tensor) -> Tensor:
    """One size, (D,) or (B, D) sizes, as a (B or 1, D) tensor with the dtype and device of `like`.

    Nothing is uploaded for numbers, nor read from a tensor on an accelerator, whose values are thus not checked.
    """
    is_traced = torch.compiler.is_compiling()
    if isinstance(spacing, np.ndarray) and is_traced:
        spacing = torch.from_numpy(spacing)
    if not isinstance(spacing, Tensor):
        sizes = _filled(spacing, like)
    elif spacing.device.type == "cpu" and not is_traced and not torch._C._are_functorch_transforms_active():
        sizes = _filled(spacing.tolist(), like)
    else:
        sizes = converted(spacing.detach(), like)
    if sizes.shape not in ((), (ndim,), (1, ndim), (batch, ndim)):
        raise InputError(f"spacing must be one number, {ndim}, or ({batch}, {ndim}); not of shape {tuple(sizes.shape)}")
    return sizes if sizes.ndim == 2 else sizes.expand(1, ndim)


def _filled(sizes: Any, like: Tensor) -> Tensor:
    if isinstance(sizes, (np.ndarray, np.generic, Tensor)):
        sizes = sizes.tolist()
    if isinstance(sizes, (int, float)) and 0 < sizes < math.inf:
        return like.new_ones(()) * sizes
    parts = [_filled(each, like) for each in sizes] if isinstance(sizes, (list, tuple)) else []
    if not parts or any(part.shape != parts[0].shape for part in parts):
        raise InputError(f"spacing must hold positive numbers, as many for each item; not {sizes!r}")
    return torch.stack(parts)
