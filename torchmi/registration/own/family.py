"""Finding out, by calling it, what a user's transform can do."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchmi.errors import InputError
from torchmi.image import Grid, apply_matrix
from torchmi.optim.levenberg import minimise
from torchmi.optim.parameters import assign, flat
from torchmi.registration.engine.objective import Objective
from torchmi.registration.engine.parts import checked, describe
from torchmi.registration.engine.problems import WeightProblem, has_few_weights
from torchmi.registration.prepare.sampling import scattered
from torchmi.transforms.base import Transform, detached_copy, precision_of, weights_of
from torchmi.transforms.linear import Parametric
from torchmi.transforms.matrices import is_linear

_POINTS = 2048


def adopted(transform: Transform, grid: Grid) -> Transform:
    """A checked copy of a user's transform that is ready to be fitted, and that knows if it is a matrix."""
    name = f"the transform {describe(transform)}"
    if getattr(transform, "ndim", None) != grid.ndim:
        raise InputError(f"{name} must be {grid.ndim}-D, as the images are: call Transform.__init__ with {grid.ndim}")
    if transform.batch is not None:
        raise InputError(f"{name} is a batch of {transform.batch}; register fits one, and RegistrationLayer a batch")
    own = detached_copy(transform)
    for module in own.modules():
        if isinstance(weights := getattr(module, "weights", None), Tensor) and not isinstance(weights, nn.Parameter):
            module.weights = nn.Parameter(weights)
        if isinstance(module, Parametric):
            module.anchor(grid)
        elif isinstance(module, Transform) and not type(module).__module__.startswith("torchmi."):
            module.register_forward_pre_hook(_in_own_precision)
    if not weights_of(own) and not weights_of(own.requires_grad_()):
        raise InputError(f"{name} has no weights to fit")
    points = probe_points(grid, own)[None]
    with torch.enable_grad():
        checked("transform", own, own(points), weights_of(own), points.shape)
    if not is_linear(own) and _stays_a_matrix(own, points):
        own.affine_on = grid
    return own


def _in_own_precision(layer: nn.Module, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """Lets a user's `forward` take points of any dtype. A pickle of a fitted transform names this function."""
    return (*(points.to(precision_of(layer, points).dtype) for points in arguments[:1]), *arguments[1:])


def probe_points(grid: Grid, transform: Transform) -> Tensor:
    """(N, D) world points all over a grid, in the precision and on the device of a transform's weights."""
    like = weights_of(transform)[0]
    # Out to the faces of the voxels, so that motion across a single slice shows too.
    indices = scattered(tuple(length + 1 for length in grid.shape), _POINTS, 0) - 0.5
    return torch.from_numpy(grid.to_world(indices)).to(like.dtype).to(like.device)


def imitate(layer: Transform, pose: np.ndarray, points: Tensor) -> bool:
    """Bring a layer as near to a matrix as its family allows, and say if it got there."""
    if not has_few_weights(layer):
        return False
    cloud = points.cpu().double().numpy()
    size = float(np.linalg.norm(cloud.std(0)))
    problem = WeightProblem(Objective([_Distance(points, points.new_tensor(apply_matrix(pose, cloud)))]), layer, points)
    solution = minimise(problem, problem.origin, tolerance=1e-6 * size, longest=2 * size, evaluations=100)
    problem.assign(solution.parameters[0])
    return bool(solution.loss[0] < (1e-4 * size) ** 2)


class _Distance:
    """The mean squared distance of a transform's points from their targets, as a term of an objective."""

    bins = 0

    def __init__(self, points: Tensor, targets: Tensor) -> None:
        self.points, self.targets = points, targets

    def __len__(self) -> int:
        return len(self.points)

    def __call__(self, transform: Transform) -> Tensor:
        return (transform(self.points[None]) - self.targets).square().sum(-1).mean()


@torch.no_grad()
def _stays_a_matrix(transform: Transform, points: Tensor) -> bool:
    """Whether a transform is affine at its present weights and at some others, to within its rounding."""
    weights = weights_of(transform)
    present, cloud = flat(weights), points[0].cpu().double().numpy()
    known = np.column_stack([cloud - cloud.mean(0), np.full(len(cloud), cloud.std())])
    rounding, is_affine = max(64 * torch.finfo(weights[0].dtype).eps, 1e-9), True
    for size in (0, 1e-3, 0.3):
        assign(weights, present + size * np.random.default_rng(0).normal(size=len(present)))
        moved = transform(points)[0].cpu().double().numpy()
        rest = moved - known @ np.linalg.lstsq(known, np.nan_to_num(moved))[0]
        is_affine &= bool(np.abs(rest).max() <= rounding * max(np.abs(moved).max(), np.abs(cloud).max()))
    assign(weights, present)
    return is_affine
