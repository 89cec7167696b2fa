"""The model of any layer, which is fitted by its own weights and so never leaves its family."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from torchmi.errors import InputError
from torchmi.image import Grid
from torchmi.optim.first_order import Restrained, descend
from torchmi.optim.parameters import flat
from torchmi.registration.engine.fit import Advance
from torchmi.registration.engine.objective import Objective
from torchmi.registration.engine.parts import Parts
from torchmi.registration.engine.problems import MOST_DENSE, WeightProblem, has_few_weights, sensitivities
from torchmi.registration.engine.solve import DERIVATIVE_FREE, optimise
from torchmi.registration.own.family import probe_points
from torchmi.registration.plan import LevelPlan
from torchmi.transforms.base import Transform, weights_of
from torchmi.transforms.matrices import is_linear, linear_part, nearest_matrix, product_of

# At each level. A user's optimizer stops sooner once it has settled.
_MOST_STEPS = 300
_ADAM_STEPS = 60


class Weights:
    """A transform over the fixed `grid` whose free weights are changed in place, by any optimizer in `parts`."""

    def __init__(self, transform: Transform, grid: Grid, parts: Parts) -> None:
        self.grid, self.parts, self.is_matrix = grid, parts, is_linear(transform)
        self.transform = product_of(transform) if self.is_matrix else transform
        self.weights, self.points = weights_of(transform), probe_points(grid, transform)

    @property
    def pose(self) -> np.ndarray:
        return linear_part(self.transform) if self.is_matrix else nearest_matrix(self.transform, self.grid)[0]

    def improve(self, objective: Objective, level: LevelPlan, advance: Advance) -> list[float]:
        losses = self._descend(objective, level)
        self.parts.check_weights(self.weights)
        return losses

    def _descend(self, objective: Objective, level: LevelPlan) -> list[float]:
        loss: Callable[[], torch.Tensor] = partial(objective, self.transform)
        if self.parts.optimizer is not None:
            optimizer, limits = self.parts.make_optimizer(self.weights), level.limits
            sizes = np.linalg.norm(sensitivities(self.transform, self.weights, self.points, 8), axis=0)
            loss = Restrained(loss, optimizer, self.weights, 4 * sizes / limits["longest"])
            return descend(optimizer, loss, _MOST_STEPS, position=self._position, tolerance=limits["tolerance"])
        if has_few_weights(self.transform):
            problem = WeightProblem(objective, self.transform, self.points)
            solution = optimise(level, problem)
            problem.assign(solution.parameters[0])
            return solution.losses
        if level.optimizer in DERIVATIVE_FREE:
            raise InputError(f'optimizer="{level.optimizer}" takes a transform of at most {MOST_DENSE} weights')
        # A step of this size in every weight moves the points by a quarter of a voxel.
        reaches = (np.linalg.norm(sensitivities(self.transform, [each], self.points, 4)) for each in self.weights)
        rates = (level.spacing / 4 / (reach or 1) for reach in reaches)
        groups = [{"params": [each], "lr": rate} for each, rate in zip(self.weights, rates, strict=True)]
        return descend(torch.optim.Adam(groups, betas=(0.9, 0.99)), loss, _ADAM_STEPS)

    @torch.no_grad()
    def _position(self) -> np.ndarray:
        return flat([self.transform(self.points[None])]) / np.sqrt(len(self.points))
