"""An objective as a function of a vector of parameters, which is how the optimizers see it.

Every parameter is the distance by which it moves a typical point, so that lengths mean the same for all.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchmi.optim.parameters import assign, flat, gradient_of
from torchmi.optim.problem import Quadratic
from torchmi.registration.engine.increments import PoseIncrements
from torchmi.registration.engine.objective import Objective, linearised, weighted_sum
from torchmi.transforms.base import Transform, weights_of
from torchmi.transforms.linear import Linear

# A dense system of more unknowns costs more than the steps that it saves.
MOST_DENSE = 100


class PoseProblem:
    """The poses `starts @ increment`, each as a function of its own increment's parameters.

    Args:
        objective: of histogram terms.
        increments: what the parameters mean.
        starts: (B, D+1, D+1) world matrices.

    Attributes:
        origin: (B, K) parameters of no increment.
    """

    def __init__(self, objective: Objective, increments: PoseIncrements, starts: np.ndarray) -> None:
        self.objective, self.increments, self.starts = objective, increments, starts
        self.origin = np.zeros((len(starts), len(increments)))

    def poses(self, parameters: np.ndarray) -> np.ndarray:
        """(B, D+1, D+1) world matrices."""
        return self.starts @ self.increments.matrices(parameters)

    def loss(self, parameters: np.ndarray) -> float:
        """The loss alone at the first start's (K,) parameters, for optimizers that use no derivative."""
        counts = self.objective.counts(self.poses(parameters[None])[:1])
        losses = self.objective.histogram_terms[0].measure(counts)[:, 0].numpy()
        return float(losses @ self.objective.weights) if counts.any() else np.inf

    def __call__(self, parameters: np.ndarray, which: np.ndarray) -> Quadratic:
        increments, slopes = self.increments.linearise(parameters)
        return self.objective.quadratic(self.starts[which] @ increments, self.starts[which, None] @ slopes)


class WeightProblem:
    """Any transform as a function of changes to its own weights, so that it never leaves its family.

    Args:
        objective: any.
        transform: is changed in place.
        points: (N, D) world points at which a change is measured.

    Attributes:
        weights: the tensors that are fitted.
        origin: (1, K) parameters of no change.
    """

    def __init__(self, objective: Objective, transform: Transform, points: Tensor) -> None:
        self.objective, self.transform = objective, transform
        self.weights = weights_of(transform)
        self._start = flat(self.weights)
        self._basis = _even_basis(sensitivities(transform, self.weights, points, 32 + 4 * len(self._start)))
        self.origin = np.zeros((1, len(self._start)))

    def assign(self, parameters: np.ndarray) -> None:
        """Give the transform the weights that (K,) parameters stand for."""
        assign(self.weights, self._start + self._basis @ parameters)

    @torch.no_grad()
    def loss(self, parameters: np.ndarray) -> float:
        """The loss alone at (K,) parameters."""
        self.assign(parameters)
        return float(self.objective(self.transform))

    @torch.enable_grad()
    def __call__(self, parameters: np.ndarray, which: np.ndarray) -> Quadratic:
        self.assign(parameters[0])
        transform, weights, basis = self.transform, self.weights, self._basis
        closed, others = self.objective.split(isinstance(transform, Linear))
        models = []
        if closed and isinstance(transform, Linear):
            poses, slopes = linearised(transform, weights)
            models.append((self.objective.quadratic(poses, np.einsum("pk,bpij->bkij", basis, slopes)), 1.0))
        for term, weight in others:
            value = term(transform)
            # Without the first term's curvature, the optimizer measures that of the whole sum.
            curvature = term.curvature(value, weights, basis) if closed else None
            gradient = gradient_of(value, weights) @ basis
            models.append(
                (Quadratic(flat([value]), gradient[None], None if curvature is None else curvature[None]), weight)
            )
        return weighted_sum(models)


Problem = PoseProblem | WeightProblem


def has_few_weights(transform: Transform) -> bool:
    """Whether a `WeightProblem` can afford this transform."""
    return sum(each.numel() for each in weights_of(transform)) <= MOST_DENSE


@torch.enable_grad()
def sensitivities(transform: Transform, weights: Sequence[Tensor], points: Tensor, count: int) -> np.ndarray:
    """(count, P) rows S such that |S w|² estimates the mean squared move of the points under a change w."""
    moved = transform(points[None])
    signs = torch.from_numpy(np.random.default_rng(0).integers(0, 2, (count, *moved.shape), np.int8) * 2 - 1).to(moved)
    return np.stack([gradient_of((moved * row).sum(), weights) for row in signs]) / np.sqrt(count * len(points))


def _even_basis(rows: np.ndarray) -> np.ndarray:
    """(P, P) columns: changes of the weights that each move the points by 1, and in unrelated ways."""
    sizes = np.linalg.norm(rows, axis=0)
    # A weight that has no effect yet keeps its own unit.
    idle = sizes == 0
    rows = rows / np.where(idle, 1, sizes)
    strengths, directions = np.linalg.eigh(rows.T @ rows + np.diag(idle))
    return directions / np.sqrt(strengths.clip(1e-6)) / np.where(idle, 1, sizes)[:, None]
