"""Which transforms are matrices, and those matrices."""

import functools

import numpy as np
import torch
from torch import Tensor

from torchmi.image import Grid, apply_matrix
from torchmi.transforms.base import Chain, Placed, Transform, precision_of
from torchmi.transforms.linear import Linear


class _MatrixOf(Linear):
    """A transform that is a matrix without saying so. Its matrix is read off where it sends a few points."""

    def __init__(self, original: Transform, grid: Grid) -> None:
        super().__init__(original.ndim)
        self.original, self.is_affine = original, not original.in_perspective
        corners = grid.centre + grid.radius * (
            np.eye(grid.ndim + 1, grid.ndim) - (not self.is_affine) / (grid.ndim + 1)
        )
        self._points = torch.from_numpy(corners if self.is_affine else np.vstack([corners, grid.centre]))
        self._undo = torch.from_numpy(np.insert(corners, grid.ndim, 1, axis=1)).T.inverse()

    @property
    def batch(self) -> None:
        return None

    @property
    def matrix(self) -> Tensor:
        like = precision_of(self.original, self._points)
        moved = self.original(self._points.to(like.dtype).to(like.device)[None])[0].cpu().double()
        if self.is_affine:
            return torch.cat([moved.T @ self._undo, torch.eye(self.ndim + 1)[-1:]])
        # Each corner's divisor follows from where their mean, the centre, lands.
        columns = torch.nn.functional.pad(moved, (0, 1), value=1).T
        return columns[:, :-1] * torch.linalg.solve(columns[:, :-1], columns[:, -1]) * (self.ndim + 1) @ self._undo


def steps_of(transform: Transform) -> list[Transform]:
    """The transforms inside nested chains, in the order in which they act on a fixed point."""
    if isinstance(transform, Placed):
        return steps_of(transform.transform)
    if isinstance(transform, Chain):
        return [inner for step in transform.steps for inner in steps_of(step)]
    return [transform if transform.affine_on is None else _MatrixOf(transform, transform.affine_on)]


def is_linear(transform: Transform) -> bool:
    """Whether one matrix says all that the transform does."""
    return all(isinstance(step, Linear) for step in steps_of(transform))


def is_affine(transform: Transform) -> bool:
    """Whether it is one matrix without perspective."""
    return all(isinstance(step, Linear) and step.is_affine for step in steps_of(transform))


def product_of(transform: Transform) -> Transform:
    """A transform that `is_linear`, as one `Linear` layer that follows its parameters."""
    return functools.reduce(lambda first, second: second @ first, steps_of(transform))


def linear_part(transform: Transform) -> np.ndarray:
    """The float64 product of the linear steps."""
    matrix = np.eye(transform.ndim + 1)
    with torch.no_grad():
        for step in steps_of(transform):
            if isinstance(step, Linear):
                matrix = step.matrix.cpu().double().numpy() @ matrix
    return matrix


def nearest_matrix(transform: Transform, grid: Grid) -> tuple[np.ndarray, float]:
    """The least-squares matrix of any transform over `grid`, and the root-mean-square millimetres left."""
    # Beyond both faces of a single slice, so that the matrix is determined there too.
    ticks = [np.linspace(0, length - 1, 9) if length > 1 else [-0.25, 0.25] for length in grid.shape]
    points = grid.to_world(np.stack(np.meshgrid(*ticks), -1).reshape(-1, grid.ndim))
    with torch.no_grad():
        like = precision_of(transform, torch.zeros(0))
        where = torch.from_numpy(points) if like.device.type == "cpu" else like.new_tensor(points)
        moved = transform(where).cpu().double().numpy()
    matrix = np.eye(grid.ndim + 1)
    matrix[:-1] = np.linalg.lstsq(np.column_stack([points, np.ones(len(points))]), moved)[0].T
    return matrix, float(np.sqrt(np.square(apply_matrix(matrix, points) - moved).sum(-1).mean()))
