"""The arguments of a call of the layer, checked and spread over the batch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torchmi.errors import InputError
from torchmi.image import Grid, as_tensor
from torchmi.transforms.base import Transform
from torchmi.transforms.lattice import index_grid
from torchmi.transforms.matrices import is_linear, product_of


class Side(NamedTuple):
    """The fixed or the moving images.

    Args:
        voxels: (B, C, *spatial), all finite. Nothing that was masked is left in them.
        mask: (B, 1, *spatial) booleans, or None if all count.
        grids: one, or B.
    """

    voxels: Tensor
    mask: Tensor | None
    grids: tuple[Grid, ...]

    @classmethod
    def read(cls, voxels: Tensor, mask: Tensor | None, grids: Any, count: int, role: str) -> Side:
        voxels = voxels.expand(count, *voxels.shape[1:])
        counts = voxels.isfinite().all(1, keepdim=True)
        if mask is not None:
            if not isinstance(mask, Tensor) or mask.shape[1:] != counts.shape[1:] or len(mask) not in (1, count):
                found = tuple(mask.shape) if isinstance(mask, Tensor) else type(mask).__name__
                raise InputError(f"{role}_mask must be of shape {tuple(counts.shape)} or a batch of one, not {found}")
            if mask.requires_grad:
                raise InputError(f"RegistrationLayer has no gradient to {role}_mask: detach it")
            counts &= mask.to(voxels.device) > 0
        grids = _grids(grids, tuple(voxels.shape[2:]), count, role)
        # A copy, because it is read again after the call.
        return cls(voxels.clone(), None, grids) if counts.all() else cls(_filled(voxels, counts), counts, grids)

    def item(self, row: int) -> Side:
        """A batch of one."""
        mask = None if self.mask is None else self.mask[row : row + 1]
        return Side(self.voxels[row : row + 1], mask, (self.grids[row % len(self.grids)],))


def batch_size(fixed: Tensor, moving: Tensor) -> int:
    """B, of images that can be registered."""
    for role, image in (("fixed", fixed), ("moving", moving)):
        if not isinstance(image, Tensor) or image.is_complex() or image.ndim not in (4, 5) or 0 in image.shape:
            found = tuple(image.shape) if isinstance(image, Tensor) else type(image).__name__
            raise InputError(f"{role} must be a real (B, C, *spatial) tensor with 2 or 3 spatial axes, not {found}")
        if sum(length > 3 for length in image.shape[2:]) < 2:
            raise InputError(f"the {role} images are too small to register: {tuple(image.shape[2:])} voxels")
    if fixed.ndim != moving.ndim or fixed.shape[1] != moving.shape[1] or len({len(fixed), len(moving)} - {1}) > 1:
        raise InputError(
            f"fixed {tuple(fixed.shape)} and moving {tuple(moving.shape)} differ in batch, channels or axes"
        )
    if fixed.device != moving.device:
        raise InputError(f"fixed is on {fixed.device} but moving is on {moving.device}")
    return max(len(fixed), len(moving))


def starts(initial: Any, count: int, ndim: int) -> Tensor:
    """(B, D+1, D+1) float64 matrices on the CPU, with the gradient of `initial`."""
    size = ndim + 1
    if isinstance(initial, Transform):
        if not is_linear(initial):
            raise InputError("a RegistrationLayer starts from a linear transform, not a deformable one")
        initial = product_of(initial).matrix
    initial = np.eye(size) if initial is None else initial
    poses = (initial if isinstance(initial, Tensor) else as_tensor(initial)).cpu().double()
    if poses.shape not in ((size, size), (1, size, size), (count, size, size)):
        raise InputError(f"initial must be of shape ({count}, {size}, {size}) or one matrix, not {tuple(poses.shape)}")
    return poses.expand(count, size, size)


def _grids(given: Any, shape: tuple[int, ...], count: int, role: str) -> tuple[Grid, ...]:
    if given is None:
        return (index_grid(shape),)
    grids = tuple(given) if isinstance(given, Sequence) else (given,)
    if len(grids) not in (1, count) or not all(isinstance(each, Grid) and each.shape == shape for each in grids):
        raise InputError(f"{role}_grid must be one Grid of the images' shape {shape}, or a list of {count}")
    return grids[:1] if all(np.array_equal(each.affine, grids[0].affine) for each in grids) else grids


def _filled(voxels: Tensor, counts: Tensor) -> Tensor:
    """Voxels that do not count become copies of the nearest that do, since splines and pyramids spread them."""
    hidden = ~counts[:, 0].cpu().numpy()
    sources = np.tile(np.arange(hidden[0].size), (len(hidden), 1))
    for row, each in enumerate(hidden):
        if each.any() and not each.all():
            nearest = ndimage.distance_transform_edt(each, return_distances=False, return_indices=True)
            sources[row] = np.ravel_multi_index(tuple(nearest), each.shape).ravel()
    indices = torch.from_numpy(sources).to(voxels.device)[:, None].expand(-1, voxels.shape[1], -1)
    return voxels.where(counts, 0).flatten(2).gather(2, indices).view(voxels.shape)
