"""What every transform layer offers."""

from __future__ import annotations

import copy
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchmi.errors import InputError
from torchmi.image import Grid
from torchmi.transforms.placement import Outcome, Placement, Rows


class Transform(nn.Module):
    """A map from fixed world points to moving world points, in millimetres.

    Calling it on (..., D) points gives (..., D) points. A batch of B transforms takes (B, ..., D) or
    (1, ..., D) points and gives (B, ..., D). `a @ b` applies b first, as matrices do. Indexing a batch gives one of its
    transforms, or a smaller batch.

    A layer with parameters keeps them all in `weights`. Your own needs those and `forward`.
    """

    weights: Tensor
    # Set by `register` on its copy of a user's transform, if that has proved to be a matrix, or a homography.
    affine_on: Grid | None = None
    in_perspective = False

    def __init__(self, ndim: int) -> None:
        super().__init__()
        if ndim not in (2, 3):
            raise InputError(f"transforms are 2-D or 3-D, not {ndim}-D")
        self.ndim = ndim

    @property
    def batch(self) -> int | None:
        """B for a batch of transforms, None for a single one."""
        return None

    def inverse(self) -> Transform:
        """The map from moving points to fixed points. It follows later changes to the parameters."""
        raise NotImplementedError(f"{type(self).__name__} defines no inverse; Displacement.from_transform has one")

    def using(self, weights: Tensor) -> Self:
        """This layer with parameters that are passed in, such as a network's output, in place of its own."""
        # Not copy.copy, which torch.compile cannot follow.
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        twin._parameters = {name: value for name, value in self._parameters.items() if name != "weights"}
        twin._buffers = {**self._buffers, "weights": weights}
        return twin

    def __matmul__(self, first: Transform) -> Transform:
        return Chain(first, self)

    def __getitem__(self, index: Any) -> Transform:
        if self.batch is None:
            raise InputError(f"only a batch of transforms has items, and this {type(self).__name__} is a single one")
        rows = np.arange(self.batch)[index.cpu().numpy() if isinstance(index, Tensor) else index]
        if rows.ndim > 1:
            raise InputError(f"a batch of transforms has one axis, so it cannot be indexed by {index!r}")
        return self._take(rows.tolist())

    def _take(self, rows: Rows) -> Transform:
        return self.using(self.weights[rows])


class Placeable(Transform):
    """A transform that may be a `RegistrationLayer`'s result, or be made of one. It then knows its tensors' grids."""

    placement: Placement | None = None
    converged: Tensor | None = None
    outcome: Outcome | None = None

    @property
    def loss(self) -> Tensor | None:
        """([B,]) what a `RegistrationLayer` minimised, with its gradient; infinite if there was nothing to compare."""
        return None if self.outcome is None else self.outcome.loss

    @property
    def significance(self) -> Tensor | None:
        """([B,]) the evidence that a `RegistrationLayer`'s result is no chance match. It is measured on first use."""
        return None if self.outcome is None else self.outcome.significance

    def displacement(self, grid: Grid | None = None) -> Tensor:
        """([B,] D, *grid.shape) world components of transform(x) - x; by default on the fixed tensor's grid."""
        if grid is not None:
            return self._displacement(grid)
        if self.placement is None:
            raise InputError(f"this {type(self).__name__} has no grid of its own: pass one")
        if len(grids := self.placement.fixed) == 1:
            return self._displacement(grids[0])
        return torch.stack([self._part(row)._displacement(each) for row, each in enumerate(grids)])

    def _displacement(self, grid: Grid) -> Tensor:
        like = precision_of(self, torch.zeros(0))
        points = grid.points(torch.promote_types(like.dtype, torch.float32), like.device)
        points = points if self.batch is None else points[None]
        return (self(points) - points).movedim(-1, -grid.ndim - 1)

    def _take(self, rows: Rows) -> Transform:
        part = self._part(rows)
        part.placement = None if self.placement is None else self.placement.take(rows)
        part.outcome = None if self.outcome is None else self.outcome.take(rows)
        part.converged = None if self.converged is None else self.converged[rows]
        return part

    def _part(self, rows: Rows) -> Placeable:
        """A new transform of these items."""
        return self.using(self.weights[rows])

    def __matmul__(self, first: Transform) -> Transform:
        chain = Chain(first, self)
        return chain if chain.placement is None else Placed(chain, chain.placement)


def part_of(step: Transform, rows: Rows) -> Any:
    """Some items of a step that serves a batch, although it may be a single transform or a batch of one."""
    if step.batch is None or (step.batch == 1 and not isinstance(rows, int) and rows):
        return step
    return step[0 if step.batch == 1 and isinstance(rows, int) else rows]


class Placed(Placeable):
    """Any transform between the worlds of two batches of tensors."""

    def __init__(self, transform: Transform, placement: Placement) -> None:
        super().__init__(transform.ndim)
        self.transform, self.placement = transform, placement

    @property
    def batch(self) -> int | None:
        return self.transform.batch

    @property
    def weights(self) -> Tensor:  # type: ignore[override]
        """Those of the first step."""
        first = self.transform
        while isinstance(first, Chain):
            first = first.steps[0]
        return first.weights

    def forward(self, points: Tensor) -> Tensor:
        return self.transform(points)

    def inverse(self) -> Transform:
        assert self.placement is not None
        return Placed(self.transform.inverse(), self.placement.inverse())

    def using(self, weights: Tensor) -> Self:
        assert self.placement is not None
        first, *rest = self.transform.steps if isinstance(self.transform, Chain) else [self.transform]
        return type(self)(Chain(first.using(weights), *rest) if rest else first.using(weights), self.placement)

    def _displacement(self, grid: Grid) -> Tensor:
        # A spline is far faster on a grid than at its points.
        own = getattr(self.transform, "displacement", None)
        return super()._displacement(grid) if own is None else own(grid)

    def _part(self, rows: Rows) -> Placeable:
        assert self.placement is not None
        return Placed(self.transform[rows], self.placement)


class Separate(Transform):
    """Single transforms as a batch, where they share no lattice or centre."""

    def __init__(self, items: list[Transform], ndim: int) -> None:
        super().__init__(ndim)
        self.items: Any = nn.ModuleList(items)

    @property
    def batch(self) -> int | None:
        return len(self.items)

    def forward(self, points: Tensor) -> Tensor:
        if points.ndim < 2 or len(points) not in (1, len(self.items)):
            raise InputError(
                f"a batch of {self.batch} transforms takes points of shape ({self.batch} or 1, ..., {self.ndim}), "
                f"not {tuple(points.shape)}"
            )
        moved = [item(points[row % len(points)]) for row, item in enumerate(self.items)]
        return torch.stack(moved) if moved else points[:0]

    def inverse(self) -> Transform:
        return Separate([item.inverse() for item in self.items], self.ndim)

    def _take(self, rows: Rows) -> Transform:
        return self.items[rows] if isinstance(rows, int) else Separate([self.items[row] for row in rows], self.ndim)


class Chain(Placeable):
    """Transforms applied to a fixed point one after another, so that an image is resampled only once."""

    def __init__(self, *steps: Transform) -> None:
        if len({step.ndim for step in steps}) != 1:
            raise InputError(f"cannot chain transforms of dimensions {[step.ndim for step in steps]}")
        super().__init__(steps[0].ndim)
        self._steps, self.placement = nn.ModuleList(steps), Placement.across(steps)

    @property
    def steps(self) -> list[Transform]:
        """The transforms, in the order in which they act on a fixed point."""
        return [step for step in self._steps if isinstance(step, Transform)]

    @property
    def batch(self) -> int | None:
        # Not max's default, which torch.compile cannot follow.
        batches = [step.batch for step in self.steps if step.batch is not None]
        return max(batches) if batches else None

    def forward(self, points: Tensor) -> Tensor:
        for step in self.steps:
            points = step(points)
        return points

    def inverse(self) -> Transform:
        return Chain(*(step.inverse() for step in reversed(self.steps)))

    def _part(self, rows: Rows) -> Placeable:
        return Chain(*(part_of(step, rows) for step in self.steps))


def weights_of(transform: Transform) -> list[nn.Parameter]:
    """The parameters that are not frozen."""
    return [each for each in transform.parameters() if each.requires_grad]


def precision_of(transform: nn.Module, otherwise: Tensor) -> Tensor:
    """A tensor with the dtype and device of a layer's weights, be they its own or passed in."""
    tensors = (*transform.parameters(), *transform.buffers())
    return next((tensor for tensor in tensors if tensor.is_floating_point()), otherwise)


def detached_copy(transform: Transform) -> Transform:
    """A deep copy. Weights that were passed in may hang on a graph, which cannot be copied."""
    return copy.deepcopy(transform, {id(each): each.detach().clone() for each in transform.buffers()})
