"""What a `RegistrationLayer` attaches to its transforms: where the tensors' voxels lie, and how each item fared."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmi.image import Grid

Rows = int | list[int]
"""One item of a batch, or a smaller batch."""


@dataclass(frozen=True)
class Placement:
    """The grids of the fixed and of the moving tensors: one for all items, or one for each."""

    fixed: tuple[Grid, ...]
    moving: tuple[Grid, ...]

    @classmethod
    def across(cls, steps: Sequence[Any]) -> Placement | None:
        """That of transforms which act in this order: from the first that has one to the last."""
        known = [step.placement for step in steps if isinstance(getattr(step, "placement", None), Placement)]
        return cls(known[0].fixed, known[-1].moving) if known else None

    @property
    def is_shared(self) -> bool:
        return len(self.fixed) == len(self.moving) == 1

    def inverse(self) -> Placement:
        return Placement(self.moving, self.fixed)

    def take(self, rows: Rows) -> Placement:
        rows = [rows] if isinstance(rows, int) else rows
        fixed, moving = (
            tuple(side[row] for row in rows) if len(side) > 1 and rows else side[:1]
            for side in (self.fixed, self.moving)
        )
        return Placement(fixed, moving)

    def for_moving(self, size: tuple[int, ...]) -> tuple[Grid, Grid]:
        """The shared (fixed, moving) grids, both as much finer or coarser as a moving tensor of this size is."""
        fixed, moving = self.fixed[0], self.moving[0]
        if moving.shape == size:
            return fixed, moving
        shape = np.rint(np.multiply(fixed.shape, size) / moving.shape).clip(1).astype(int)
        return _resized(fixed, tuple(shape)), _resized(moving, size)


def outside_graph(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that `torch.compile` does not look into. Its compiler takes seconds to load, so only once it has."""
    return torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function


def _resized(grid: Grid, shape: tuple[int, ...]) -> Grid:
    """The grid of another shape whose voxels fill the same box."""
    steps = np.divide(grid.shape, shape)
    to_voxels = np.diag([*steps, 1.0])
    to_voxels[:-1, -1] = (steps - 1) / 2
    return Grid(shape, grid.affine @ to_voxels, grid.picture, grid.calibrated)


@dataclass(frozen=True)
class Outcome:
    """The ([B,]) losses, and for each item a function that gives its significance."""

    loss: Tensor
    judges: tuple[Callable[[], float], ...]

    @property
    def significance(self) -> Tensor:
        return self.loss.new_tensor([outside_graph(judge)() for judge in self.judges]).view_as(self.loss)

    def take(self, rows: Rows) -> Outcome:
        return Outcome(self.loss[rows], tuple(self.judges[row] for row in ([rows] if isinstance(rows, int) else rows)))

    def __deepcopy__(self, _: Any) -> Outcome:
        # A graph cannot be copied.
        return Outcome(self.loss.detach().clone(), self.judges)
