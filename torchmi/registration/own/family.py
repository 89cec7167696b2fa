"""Finding out, by calling it, what a user's transform can do."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchmi.errors import InputError
from torchmi.image import Grid
from torchmi.optim.levenberg import minimise
from torchmi.optim.parameters import assign, flat
from torchmi.registration.engine.increments import Freedom
from torchmi.registration.engine.objective import Objective
from torchmi.registration.engine.parts import Check, describe
from torchmi.registration.engine.poses import increments_of
from torchmi.registration.engine.problems import WeightProblem, has_few_weights, sensitivities
from torchmi.registration.engine.terms import Term
from torchmi.registration.prepare.pair import Pair
from torchmi.registration.prepare.sampling import scattered
from torchmi.transforms.base import Transform, detached_copy, precision_of, weights_of
from torchmi.transforms.homography import homography_through, project
from torchmi.transforms.linear import Parametric
from torchmi.transforms.matrices import is_affine, is_linear, linear_part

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
        Check("transform", own)(own(points), weights_of(own), points.shape)
    for in_perspective in (False, True)[: 1 + (grid.ndim == 2)]:
        if not is_linear(own) and _stays_a_matrix(own, points, in_perspective):
            own.affine_on, own.in_perspective = grid, in_perspective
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


def freedom_of_family(transform: Transform, pair: Pair, points: Tensor) -> tuple[Freedom, bool]:
    """The most that the linear stage may do and a transform can follow, and whether that is all that it can do."""
    if kinds := [freedom for freedom in Freedom if type(transform) is freedom.layer]:
        return kinds[0], True
    if not has_few_weights(transform):
        return Freedom.SHEAR, False
    weights, may_divide = weights_of(transform), transform.ndim == 2 and not is_affine(transform)
    present = flat(weights)
    for freedom in list(Freedom)[: None if may_divide else -1][:0:-1]:
        increments = increments_of(pair, freedom)
        (motion,) = increments.matrices(np.full((1, len(increments)), pair.foregrounds[0].radius / 20))
        is_reached = imitate(transform, motion, points, onward=True)
        assign(weights, present)
        if is_reached:
            return freedom, is_linear(transform) and len(present) == len(increments)
    return Freedom.SHIFT, False


def imitate(layer: Transform, pose: np.ndarray, points: Tensor, onward: bool = False) -> bool:
    """Bring a layer as near to a matrix as its family allows, or `onward` by one, and say if it got there."""
    if not has_few_weights(layer):
        return False
    with torch.no_grad():
        cloud = (layer(points[None])[0] if onward else points).cpu().double().numpy()
    size, targets = float(np.linalg.norm(cloud.std(0))), points.new_tensor(project(pose, cloud))
    if any(type(layer) is freedom.layer for freedom in Freedom) and isinstance(layer, Parametric):
        layer._assign(pose @ linear_part(layer) if onward else pose)
    problem = WeightProblem(Objective([_Distance(points, targets)]), layer, points)
    solution = minimise(problem, problem.origin, tolerance=1e-6 * size, longest=2 * size, evaluations=100)
    problem.assign(solution.parameters[0])
    return bool(solution.loss[0] < (1e-4 * size) ** 2)


class _Distance(Term):
    """The mean squared distance of a transform's points from their targets, as a term of an objective."""

    bins = 0

    def __init__(self, points: Tensor, targets: Tensor) -> None:
        self.points, self.targets = points, targets

    def __len__(self) -> int:
        return len(self.points)

    def __call__(self, transform: Transform) -> Tensor:
        return (transform(self.points[None]) - self.targets).square().sum(-1).mean()


@torch.no_grad()
def _stays_a_matrix(transform: Transform, points: Tensor, in_perspective: bool) -> bool:
    """Whether a transform is affine, or a homography, at its present weights and at some others, to its rounding."""
    weights = weights_of(transform)
    present, cloud = flat(weights), points[0].cpu().double().numpy()
    known = np.column_stack([cloud - cloud.mean(0), np.full(len(cloud), cloud.std())])
    rounding, stays = max(64 * torch.finfo(weights[0].dtype).eps, 1e-9), True
    # A homography's weights may be in any unit, and must not be changed so much that its horizon comes into view.
    units = (
        1 / np.linalg.norm(sensitivities(transform, weights, points[0], 8), axis=0).clip(1e-12) if in_perspective else 1
    )
    for size in (0, 1e-3, 0.3) if not in_perspective else (0, cloud.std(0).mean() / 50):
        assign(weights, present + size * units * np.random.default_rng(0).normal(size=len(present)))
        moved = np.nan_to_num(transform(points)[0].cpu().double().numpy(), nan=1e30, posinf=1e30, neginf=1e30)
        matrix = homography_through(cloud, moved) if in_perspective else None
        nearest = known @ np.linalg.lstsq(known, moved)[0] if matrix is None else project(matrix, cloud)
        stays &= bool(np.abs(moved - nearest).max() <= rounding * max(np.abs(moved).max(), np.abs(cloud).max()) < 1e12)
    assign(weights, present)
    return stays
