"""What validation reports beside the loss."""

from __future__ import annotations

import torch
from torch import Tensor


def mean_dice(first: Tensor, second: Tensor) -> Tensor:
    """The Dice overlap of two label maps, averaged over the labels but 0 that either holds.

    >>> mean_dice(torch.tensor([0, 1, 1, 2]), torch.tensor([0, 1, 0, 0]))
    tensor(0.3333)
    """
    labels, (ones, others) = torch.stack([first, second]).flatten(1).unique(return_inverse=True)
    both, in_first, in_second = (part.bincount(minlength=len(labels)) for part in (ones[ones == others], ones, others))
    return (2 * both / (in_first + in_second))[labels != 0].mean()


def overlay(fixed: Tensor, moving: Tensor, warped: Tensor) -> Tensor:
    """An (H, W, 3) uint8 picture of (*spatial) images from 0 to 1, with a row for each middle slice.

    Its columns are fixed, moving, warped, and then fixed in magenta under moving and under warped in green.
    """
    panels = torch.stack([fixed, moving, warped]).detach().float().cpu()
    if fixed.ndim == 2:
        planes = [panels.mT]
    else:
        planes = [panels.select(axis, panels.shape[axis] // 2).mT.flip(1) for axis in (3, 2, 1)]
    width, rows = max(plane.shape[-1] for plane in planes), []
    for plane in planes:
        plane = torch.nn.functional.pad(plane, (1, 1 + width - plane.shape[-1], 1, 1))
        colours = [(0, 0, 0), (1, 1, 1), (2, 2, 2), (0, 1, 0), (0, 2, 0)]
        rows.append(torch.cat([plane[list(channels)] for channels in colours], -1))
    picture, zoom = (torch.cat(rows, 1).clamp(0, 1) * 255).byte().movedim(0, -1), max(1, 200 // width)
    return picture.repeat_interleave(zoom, 0).repeat_interleave(zoom, 1)
