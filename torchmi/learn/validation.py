"""What validation reports beside the loss."""

from __future__ import annotations

import torch
from torch import Tensor

from torchmi.metrics import dice, hd95, sdlogj, tre
from torchmi.metrics.labels import shared_labels
from torchmi.transforms.base import Transform
from torchmi.transforms.linear import Translation
from torchmi.transforms.warp import warp

SCORES = ("dice_before", "dice", "hd95", "tre_before", "tre", "sdlogj")


def score(batch: dict[str, Tensor], transform: Transform, field: Tensor, spacing: float) -> Tensor:
    """(len(SCORES), B) on the CPU, with NaN for a pair that lacks what a score needs. `field` is in voxels."""
    scores = dict(zip(SCORES, torch.full((len(SCORES), len(field)), torch.nan), strict=True))
    scores["sdlogj"] = sdlogj(field)
    if "fixed_labels" in batch and "moving_labels" in batch:
        maps = batch["fixed_labels"], batch["moving_labels"], warp(batch["moving_labels"], field, labels=True)
        for item, (fixed, before, after) in enumerate(zip(*(each.cpu().split(1) for each in maps), strict=True)):
            labels = shared_labels(fixed, before)
            scores["dice_before"][item] = dice(fixed, before, labels=labels).mean()
            scores["dice"][item] = dice(fixed, after, labels=labels).mean()
            scores["hd95"][item] = hd95(fixed, after, spacing, labels=labels).mean()
    if "fixed_landmarks" in batch and "moving_landmarks" in batch:
        for name, each in (("tre_before", Translation(transform.ndim)), ("tre", transform)):
            scores[name] = tre(batch["fixed_landmarks"], batch["moving_landmarks"], each, spacing).nanmean(1)
    return torch.stack([scores[name].detach().cpu().float() for name in SCORES])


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
