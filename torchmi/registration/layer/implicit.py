"""Solving a batch, and differentiating the solution by the implicit function theorem.

At an optimum w of a loss L, dw/dx = -H⁻¹ ∂²L/∂w∂x for anything x that L depends on, where H is L's true Hessian.
Both second derivatives are central differences of exact gradients, so they take the fused first-order kernels,
and a user's loss need not be differentiable twice.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmi.optim.levenberg import State, iterate
from torchmi.optim.problem import Model
from torchmi.registration.engine.fit import Advance
from torchmi.registration.layer.batch import BatchProblem
from torchmi.registration.plan import LevelPlan
from torchmi.transforms.linear import Parametric

# Lengths are in voxels. The differences' step balances rounding against the change of the Hessian.
_NUDGE = {torch.float32: 1e-2, torch.float64: 1e-5}
_CONVERGED = 0.05
_MOST_ROUNDS = 4
_POINTS_PER_WEIGHT = 8
# A direction in which the loss bends less than this share of the most is not determined by the images.
_SINGULAR = 1e-4


class Solved(NamedTuple):
    """(B, P) weights, which items reached a true optimum, and their (B, P, P) Hessians there."""

    weights: np.ndarray
    converged: np.ndarray
    hessians: np.ndarray


class Batch:
    """The model of B independent linear layers, from (B, P) weights. Items that are not `usable` stay as they are."""

    def __init__(self, layer: Parametric, usable: np.ndarray) -> None:
        self.layer, self.weights, self.usable = layer, layer.weights.numpy().copy(), usable.copy()
        self._curvatures = np.full((*self.weights.shape, self.weights.shape[1]), np.nan)
        self._overlaps = usable.copy()

    @property
    def pose(self) -> np.ndarray:
        return self.layer.matrix_of(torch.from_numpy(self.weights[0])).numpy()

    def improve(self, objective: BatchProblem, level: LevelPlan, advance: Advance) -> list[float]:
        weights, voxel, losses = self.weights, level.spacing, list[float]()
        which, self._overlaps = np.flatnonzero(self.usable), self.usable.copy()
        # The overlap is chosen anew for as long as an item moves further than its margin.
        for _ in range(_MOST_ROUNDS):
            if len(which):
                counts = objective.choose_overlap(weights[which], which, voxel)
                self._overlaps[which] = counts >= _POINTS_PER_WEIGHT * weights.shape[1]
                which = which[self._overlaps[which]]
            if not len(which):
                break
            model = _among(objective, which)
            state = State.at(weights[which], model(weights[which], np.arange(len(which))), 1e-3, voxel / 2)
            state.curvature = np.where(np.isnan(self._curvatures[which]), state.curvature, self._curvatures[which])
            losses += iterate(model, state, evaluations=level.evaluations or 1, strictly=False, **level.limits).losses
            moved = np.linalg.norm(state.parameters - weights[which], axis=1)
            weights[which], self._curvatures[which] = state.parameters, state.curvature
            which = which[moved > voxel]
        return losses

    def solved(self, problem: BatchProblem, voxel: float) -> Solved:
        """The outcome, after the finest level."""
        return _polished(problem, voxel, self.weights, np.flatnonzero(self._overlaps))


def _among(problem: BatchProblem, which: np.ndarray) -> Model:
    return lambda weights, some: problem(weights, which[some])


def _polished(problem: BatchProblem, voxel: float, weights: np.ndarray, which: np.ndarray) -> Solved:
    """Measure the true Hessians, check that each item sits in an optimum, and finish with a Newton step."""
    count, nudge = weights.shape[1], _NUDGE[problem.source.dtype] * voxel
    converged, hessians = np.zeros(len(weights), bool), np.tile(np.eye(count), (len(weights), 1, 1))
    if not len(which):
        return Solved(weights, converged, hessians)
    ahead, behind = (
        np.stack([problem(weights[which] + sign * step, which).gradient for step in nudge * np.eye(count)], 1)
        for sign in (1, -1)
    )
    measured = np.nan_to_num((ahead - behind) / (2 * nudge), posinf=0, neginf=0)
    measured = (measured + measured.mT) / 2
    bends = np.linalg.eigvalsh(measured)
    is_regular = bends[:, 0] > _SINGULAR * np.abs(bends[:, -1])
    which, gradients = which[is_regular], (ahead + behind).mean(1)[is_regular] / 2
    hessians[which] = measured[is_regular]
    steps = -np.linalg.solve(hessians[which], gradients[..., None])[..., 0]
    converged[which] = np.linalg.norm(steps, axis=1) < _CONVERGED * voxel
    weights[which] += np.where(converged[which, None], steps, 0)
    return Solved(weights, converged, hessians)


def attached(solved: Solved, problem: BatchProblem, voxel: float, has_parameters: bool) -> Tensor:
    """The solution's weights on the images' device, with its gradient to all that the losses depend on."""
    which = np.flatnonzero(solved.converged)[:1]
    others: list[Tensor] = []
    if has_parameters and len(which) and torch.is_grad_enabled():
        matrices = problem.source.new_tensor(problem.matrices(torch.from_numpy(solved.weights[which])).numpy())
        others = _leaves(problem.evaluate(matrices, problem.target.detach(), problem.source.detach(), which))
    return _Solution.apply(solved, problem, voxel, problem.target, problem.source, *others)


def _leaves(value: Tensor) -> list[Tensor]:
    """The tensors that collect a gradient from `value`: a user's function may hold parameters that no module lists."""
    seen, waiting, leaves = set(), [value.grad_fn], []
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            leaves += [node.variable] if hasattr(node, "variable") else []
            waiting += [earlier for earlier, _ in node.next_functions]
    return leaves


class _Solution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solved: Solved, problem: BatchProblem, voxel: float, *inputs: Tensor) -> Tensor:
        ctx.solved, ctx.problem, ctx.voxel, ctx.others = solved, problem, voxel, inputs[2:]
        return inputs[0].new_tensor(solved.weights)

    @staticmethod
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise NotImplementedError("RegistrationLayer has first derivatives only, so create_graph must be False")
        (weights, converged, hessians), problem, wanted = ctx.solved, ctx.problem, ctx.needs_input_grad[3:]
        which = np.flatnonzero(converged)
        target, source = (
            problem.target.detach().requires_grad_(wanted[0]),
            problem.source.detach().requires_grad_(wanted[1]),
        )
        inputs = [each for each, is_wanted in zip((target, source, *ctx.others), wanted, strict=True) if is_wanted]
        totals = [torch.zeros_like(each) for each in inputs]
        directions = np.linalg.solve(hessians[which], pull.cpu().double().numpy()[which, :, None])[..., 0]
        lengths, nudge = np.linalg.norm(directions, axis=1), _NUDGE[source.dtype] * ctx.voxel
        # A pull that is not finite, as a gradient scaler tries, must reach the gradients and not the samples.
        steps = np.nan_to_num(nudge * directions / lengths.clip(1e-300)[:, None])
        for sign in (1, -1) if len(which) else ():
            matrices = source.new_tensor(problem.matrices(torch.from_numpy(weights[which] + sign * steps)).numpy())
            with torch.enable_grad(), torch.autocast(source.device.type, enabled=False):
                losses = problem.evaluate(matrices, target, source, which)
            shares = losses.new_tensor(-sign * lengths / (2 * nudge))
            parts = torch.autograd.grad(losses, inputs, shares, retain_graph=True, materialize_grads=True)
            totals = [total + part for total, part in zip(totals, parts, strict=True)]
        found = iter(totals)
        return None, None, None, *(next(found) if is_wanted else None for is_wanted in wanted)
