"""How well two label maps agree."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torchmi.errors import InputError
from torchmi.metrics.surfaces import surface_areas
from torchmi.transforms.spacing import Spacing, voxel_sizes


def dice(a: Tensor, b: Tensor, *, labels: Sequence[int] | Tensor | None = None) -> Tensor:
    """(B, L) overlaps from 0 to 1: twice the voxels that have a label in both maps, over those in each.

    A label that neither map of an item holds gives NaN, so average with `nanmean`.

    Args:
        a, b: (B, 1, *spatial) whole numbers, of any dtype.
        labels: the L labels to score; by default all but 0 that the batch holds, in rising order.

    >>> dice(torch.tensor([[[0, 1, 1, 2]]]), torch.tensor([[[0, 1, 0, 0]]]))
    tensor([[0.6667, 0.0000]])
    """
    first, second, count = _numbered(a, b, labels)
    both, in_first, in_second = (
        torch.stack([item.flatten().bincount(minlength=count + 1)[1:] for item in part])
        for part in (first * (first == second), first, second)
    )
    return (2 * both / (in_first + in_second)).to(a.device)


def hd95(
    a: Tensor, b: Tensor, spacing: Spacing | None = None, *, labels: Sequence[int] | Tensor | None = None
) -> Tensor:
    """(B, L) distances within which 95% of the area of each label's surface lies from the other map's, both ways.

    A label that one map lacks gives infinity, and one that both lack NaN.

    Args:
        a, b: (B, 1, *spatial) whole numbers, 2-D or 3-D.
        spacing: the voxel sizes, (D,) or (B, D). By default distances count voxels, as Learn2Reg's do.
        labels: as for `dice`.
    """
    first, second, count = _numbered(a, b, labels)
    if a.ndim not in (4, 5):
        raise InputError(f"hd95 takes 2-D or 3-D label maps, not {tuple(a.shape)}")
    sizes = voxel_sizes(1.0 if spacing is None else spacing, len(a), a.ndim - 2, torch.empty(0, dtype=torch.float64))
    found = np.full((len(a), count), np.nan)
    for item, size in enumerate(sizes.expand(len(a), -1).tolist() if count else []):
        maps = first[item, 0].numpy(), second[item, 0].numpy()
        for index, boxes in enumerate(zip(*(ndimage.find_objects(each, count) for each in maps), strict=True)):
            if all(boxes):
                box = tuple(slice(min(s.start, t.start), max(s.stop, t.stop)) for s, t in zip(*boxes, strict=True))
                areas = [surface_areas(each[box] == index + 1, tuple(size)) for each in maps]
                found[item, index] = max(_reach(areas[0], areas[1], size), _reach(areas[1], areas[0], size))
            elif any(boxes):
                found[item, index] = np.inf
    return torch.from_numpy(found).float().to(a.device)


def shared_labels(fixed: Tensor, moving: Tensor) -> Tensor:
    """The labels by which Learn2Reg scores a pair: those but 0 that both maps hold before the registration."""
    first, second = (each.cpu().long().unique() for each in (fixed, moving))
    return first[torch.isin(first, second) & (first != 0)]


def _reach(source: np.ndarray, target: np.ndarray, spacing: list[float]) -> float:
    distances = ndimage.distance_transform_edt(target == 0, spacing)[source > 0]
    return float(np.quantile(distances, 0.95, weights=source[source > 0], method="inverted_cdf"))


def _numbered(a: Tensor, b: Tensor, labels: Sequence[int] | Tensor | None) -> tuple[Tensor, Tensor, int]:
    """Both maps on the CPU, with the L scored labels as 1 to L and all others as 0; and L."""
    if not isinstance(a, Tensor) or not isinstance(b, Tensor):
        raise InputError(f"label maps are tensors, not {type(a).__name__} and {type(b).__name__}")
    if a.shape != b.shape or a.ndim < 3 or a.shape[1] != 1 or not a.numel():
        raise InputError(
            f"label maps are two (B, 1, *spatial) tensors of one shape, not {tuple(a.shape)} and {tuple(b.shape)}"
        )
    maps = [each.detach().cpu() for each in (a, b)]
    if any(each.is_floating_point() and each.frac().any() for each in maps):
        raise InputError("label maps hold whole numbers; resample them with warp(..., labels=True)")
    present, places = torch.stack([each.long() for each in maps]).unique(return_inverse=True)
    wanted = present[present != 0].tolist() if labels is None else torch.as_tensor(labels).flatten().tolist()
    numbers = {label: number for number, label in enumerate(wanted, 1)}
    if len(numbers) < len(wanted):
        raise InputError(f"labels names a label twice: {wanted}")
    first, second = torch.tensor([numbers.get(label, 0) for label in present.tolist()])[places]
    return first, second, len(wanted)
