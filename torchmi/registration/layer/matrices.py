"""The layer's model of B matrices. They have so few weights that each Hessian is measured whole."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchmi.errors import InputError
from torchmi.image import Grid
from torchmi.optim.levenberg import State, iterate
from torchmi.optim.problem import Model, Quadratic
from torchmi.registration.engine.fit import Advance
from torchmi.registration.engine.increments import FREEDOMS
from torchmi.registration.layer.batch import BatchProblem
from torchmi.registration.layer.implicit import NUDGE
from torchmi.registration.plan import LevelPlan
from torchmi.transforms.homography import scaled_at
from torchmi.transforms.linear import Parametric

# In voxels.
_CONVERGED = 0.05
_MOST_ROUNDS = 4
_POINTS_PER_WEIGHT = 8
# A direction in which the loss bends less than this share of the most is not determined by the images.
_SINGULAR = 1e-4


class Matrices:
    """B independent transforms of one linear kind, with their weights on the CPU. See `Solved` for the attributes.

    Args:
        kind: its name.
        grid: the fixed images'.
        poses: (B, D+1, D+1), where they start.
        usable: (B,); the other items stay as they are.
    """

    evaluations = 60
    tolerance = {torch.float32: 2e-4, torch.float64: 1e-6}  # noqa: RUF012
    inputs: Sequence[Tensor]

    def __init__(self, kind: str, grid: Grid, poses: Tensor, usable: np.ndarray) -> None:
        self.layer = FREEDOMS[kind].layer.from_matrix(poses.detach(), grid.centre, grid.radius).requires_grad_(False)
        given = scaled_at(poses.detach().numpy(), grid.centre)
        if not np.allclose(self.layer.matrix[:, :, :-1], given[:, :, :-1], rtol=0, atol=1e-3):
            raise InputError(f"initial is no {kind} transform, and the layer's result would have to be")
        self.weights, self._usable, self.is_affine = self.layer.weights.detach().clone(), usable, self.layer.is_affine
        self._curvatures = np.full((*self.weights.shape, self.weights.shape[1]), np.nan)

    @property
    def pose(self) -> np.ndarray:
        return self.layer.matrix_of(self.weights[0]).numpy()

    def improve(self, objective: BatchProblem, level: LevelPlan, advance: Advance) -> list[float]:
        weights, voxel, losses = self.weights.numpy(), level.spacing, list[float]()
        self._problem, self._voxel, self.inputs = objective, voxel, (objective.target, objective.source)
        which, self.compared = np.flatnonzero(self._usable), self._usable.copy()
        # The overlap is chosen anew for as long as an item moves further than its margin.
        for _ in range(_MOST_ROUNDS):
            if len(which):
                # Rounding keeps a slight change of the images from changing the choice, and so the solution's jumping.
                poses = self.layer.matrix_of((2 * self.weights[which] / voxel).round() * voxel / 2)
                self.compared[which] = objective.choose_overlap(poses, which) >= _POINTS_PER_WEIGHT * weights.shape[1]
                which = which[self.compared[which]]
            if not len(which):
                break
            model = self._among(which)
            state = State.at(weights[which], model(weights[which], np.arange(len(which))), 1e-3, voxel / 2)
            state.curvature = np.where(np.isnan(self._curvatures[which]), state.curvature, self._curvatures[which])
            losses += iterate(model, state, evaluations=level.evaluations or 1, strictly=False, **level.limits).losses
            moved = np.linalg.norm(state.parameters - weights[which], axis=1)
            weights[which], self._curvatures[which] = state.parameters, state.curvature
            which = which[moved > voxel]
        return losses

    def finish(self) -> None:
        """Measure the true Hessians, check that each item sits in an optimum, and end with a Newton step."""
        weights, which, (count, size) = self.weights.numpy(), np.flatnonzero(self.compared), self.weights.shape
        self.nudge = NUDGE[self._problem.source.dtype] * self._voxel
        self.converged, self._hessians = np.zeros(count, bool), np.tile(np.eye(size), (count, 1, 1))
        self.loss = self.weights.new_full((count,), torch.inf)
        if not len(which):
            return
        nudges = self.nudge * np.concatenate([np.eye(size), -np.eye(size)])
        losses, gradients, _ = zip(*(self._slopes(weights[which] + each, which) for each in nudges), strict=True)
        ahead, behind = np.split(np.stack(gradients, 1), 2, 1)
        self.loss[which] = torch.from_numpy(np.nan_to_num(np.mean(losses, 0), nan=np.inf, posinf=np.inf))
        measured = np.nan_to_num((ahead - behind) / (2 * self.nudge), posinf=0, neginf=0)
        measured = (measured + measured.mT) / 2
        bends = np.linalg.eigvalsh(measured)
        is_regular = (bends[:, 0] > _SINGULAR * np.abs(bends[:, -1])) & np.isfinite(losses).all(0)
        which, gradient = which[is_regular], (ahead + behind).mean(1)[is_regular] / 2
        self._hessians[which] = measured[is_regular]
        steps = -np.linalg.solve(self._hessians[which], gradient[..., None])[..., 0]
        self.converged[which] = np.linalg.norm(steps, axis=1) < _CONVERGED * self._voxel
        weights[which] += np.where(self.converged[which, None], steps, 0)

    def transform(self, weights: Tensor) -> Parametric:
        """The batch that has these (B, P) weights, on their device."""
        return copy.deepcopy(self.layer).to(weights.dtype).to(weights.device).using(weights)

    def losses(self, weights: Tensor, which: np.ndarray, inputs: Sequence[Tensor]) -> Tensor:
        return self._problem.compare(self._problem.positions(self.layer.matrix_of(weights)), which, *inputs)

    def lengths(self, steps: Tensor) -> Tensor:
        return steps.norm(dim=1)

    def unbend(self, pulls: Tensor, which: np.ndarray) -> Tensor:
        return torch.from_numpy(np.linalg.solve(self._hessians[which], pulls.numpy()[..., None])[..., 0])

    @torch.enable_grad()
    def _slopes(self, weights: np.ndarray, which: np.ndarray) -> Quadratic:
        leaf = torch.from_numpy(weights).requires_grad_()
        losses = self.losses(leaf, which, [each.detach() for each in self.inputs])
        gradients = torch.autograd.grad(losses.sum(), leaf, retain_graph=True)[0]
        return Quadratic(losses.detach().cpu().double().numpy(), gradients.numpy())

    def _among(self, which: np.ndarray) -> Model:
        return lambda weights, some: self._slopes(weights, which[some])
