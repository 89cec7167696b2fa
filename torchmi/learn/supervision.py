"""The losses of labels and landmarks, to which a pair that has none adds nothing; and the user's own."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torchmi.errors import InputError
from torchmi.metrics import tre
from torchmi.similarity.masking import takes
from torchmi.transforms.base import Transform
from torchmi.transforms.warp import warp


def by_name(losses: Sequence[Callable[..., Tensor]]) -> nn.ModuleDict:
    """The user's losses as modules, so that their parameters are trained and stored, by the names that logs show."""
    named = nn.ModuleDict()
    for loss in losses:
        name = re.sub(r"\W", "", getattr(loss, "__name__", type(loss).__name__))
        if not callable(loss) or not takes(loss, None, None):
            raise InputError(f"each of losses is called as loss(batch, transform), which {name} cannot be")
        name += f"_{len(named) + 1}" * hasattr(named, name)
        named[name] = loss if isinstance(loss, nn.Module) else _Function(loss)
    return named


class _Function(nn.Module):
    def __init__(self, function: Callable[..., Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, batch: dict[str, Tensor], transform: Transform) -> Tensor:
        return self.function(batch, transform)


def dice_loss(batch: dict[str, Tensor], field: Transform | Tensor, mask: Tensor) -> Tensor:
    """1 minus the soft Dice inside the mask, over the labels that both scans of a pair hold; the mean over pairs."""
    total = torch.zeros((), device=mask.device)
    if "fixed_labels" not in batch or "moving_labels" not in batch:
        return total
    labels = batch["fixed_labels"].unique()
    labels = labels[labels != 0].reshape(-1, *[1] * (mask.ndim - 2))
    if not len(labels):
        return total
    fixed, moving = (batch["fixed_labels"] == labels) & mask, batch["moving_labels"] == labels
    moved = (warp(moving, field, 1, padding="border") * mask).flatten(2)
    fixed, shared = fixed.flatten(2), fixed.flatten(2).any(2) & moving.flatten(2).any(2)
    overlaps = 2 * (moved * fixed).sum(2) / (moved.sum(2) + fixed.sum(2)).clamp(min=1)
    return (((1 - overlaps) * shared).sum(1) / shared.sum(1).clamp(min=1)).mean()


def landmark_loss(batch: dict[str, Tensor], transform: Transform, spacing: float) -> Tensor:
    """The mean distance of a pair's landmarks, in millimetres; the mean over all pairs."""
    if "fixed_landmarks" not in batch or "moving_landmarks" not in batch:
        return torch.zeros((), device=batch["fixed"].device)
    errors = tre(batch["fixed_landmarks"], batch["moving_landmarks"], transform, spacing)
    return (errors.nansum(1) / errors.isfinite().sum(1).clamp(min=1)).mean()
