"""A user's own transform, which may take points of only its own dtype, device and shape."""

import numpy as np
from torch import Tensor

from torchmi.image import Grid
from torchmi.transforms.base import Chain, Transform, precision_of
from torchmi.transforms.deformable import Deformable
from torchmi.transforms.linear import Linear
from torchmi.transforms.matrices import linear_part, nearest_matrix, steps_of


class _AtOwnPrecision(Transform):
    def __init__(self, layer: Transform) -> None:
        super().__init__(layer.ndim)
        self.layer = layer

    @property
    def batch(self) -> int | None:
        return None if self.layer.batch == 1 else self.layer.batch

    def forward(self, points: Tensor) -> Tensor:
        given = points.reshape(1, -1, self.ndim) if self.batch is None else points
        moved = self.layer(given.to(precision_of(self.layer, points))).to(points)
        return moved.reshape(points.shape) if self.batch is None else moved

    def inverse(self) -> Transform:
        return for_any_points(self.layer.inverse())


def is_own(step: Transform) -> bool:
    """Whether a step is of a class that a user has written, and no matrix or spline."""
    return not isinstance(step, Linear | Deformable) and type(step).__module__ != Deformable.__module__


def matrix_of(transform: Transform, grid: Grid) -> np.ndarray:
    """The linear part. A user's own step does not say what its is, so then it is the nearest matrix over `grid`."""
    has_own = any(map(is_own, steps_of(transform)))
    return nearest_matrix(for_any_points(transform), grid)[0] if has_own else linear_part(transform)


def for_any_points(transform: Transform) -> Transform:
    """The same map, for points of any dtype and device, as the library's own layers take them."""
    steps = steps_of(transform)
    if not any(map(is_own, steps)):
        return transform
    wanted = (is_own(step) and not isinstance(step, _AtOwnPrecision) for step in steps)
    return Chain(*(_AtOwnPrecision(step) if wrap else step for step, wrap in zip(steps, wanted, strict=True)))
