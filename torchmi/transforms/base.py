"""What every transform layer offers."""

from __future__ import annotations

import copy
from typing import Self

from torch import Tensor, nn

from torchmi.errors import InputError
from torchmi.image import Grid


class Transform(nn.Module):
    """A map from fixed world points to moving world points, in millimetres.

    Calling it on (..., D) points gives (..., D) points. A batch of B transforms takes (B, ..., D) or
    (1, ..., D) points and gives (B, ..., D). `a @ b` applies b first, as matrices do.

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


class Chain(Transform):
    """Transforms applied to a fixed point one after another, so that an image is resampled only once."""

    def __init__(self, *steps: Transform) -> None:
        if len({step.ndim for step in steps}) != 1:
            raise InputError(f"cannot chain transforms of dimensions {[step.ndim for step in steps]}")
        super().__init__(steps[0].ndim)
        self._steps = nn.ModuleList(steps)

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
