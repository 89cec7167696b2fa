"""What every stage minimises: a weighted sum of terms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmi.optim.marquardt import REQUEST, Request
from torchmi.optim.problem import Quadratic
from torchmi.registration.engine.terms import HistogramTerm, Term
from torchmi.transforms.base import Transform
from torchmi.transforms.linear import Linear


class Objective:
    """A weighted sum of terms, by default their mean. The first says how many samples and bins it has.

    Calling it on any transform goes through autograd. For a matrix, each histogram that is differentiable also has
    closed-form derivatives, whatever the other terms are.

    Attributes:
        name: what the history calls it.
    """

    def __init__(self, terms: Sequence[Term], weights: Sequence[float] | None = None, name: str = "") -> None:
        self.terms, self.weights, self.name = list(terms), list(weights or [1 / len(terms)] * len(terms)), name
        self.samples, self.bins = len(terms[0]), terms[0].bins

    def plus(self, term: Term, weight: float = 1.0) -> Objective:
        """This objective with one more term."""
        return Objective([*self.terms, term], [*self.weights, weight], self.name)

    @property
    def histogram_terms(self) -> list[HistogramTerm]:
        return [term for term in self.terms if isinstance(term, HistogramTerm)]

    def split(self, is_matrix: bool = True) -> tuple[list[tuple[HistogramTerm, float]], list[tuple[Term, float]]]:
        """The terms that have a closed form, and the others, each with its weight."""
        closed, others = [], []
        for term, weight in zip(self.terms, self.weights, strict=True):
            if is_matrix and isinstance(term, HistogramTerm) and term.differentiable:
                closed.append((term, weight))
            else:
                others.append((term, weight))
        return closed, others

    def __call__(self, transform: Transform) -> Tensor:
        """The ([B,]) loss."""
        request = REQUEST.get()
        closed, others = self.split(request is not None and isinstance(transform, Linear))
        values = [term(transform) if weight == 1 else weight * term(transform) for term, weight in others]
        if closed and request is not None and isinstance(transform, Linear):
            values.insert(0, self._tangent(transform, request))
        return sum((value.to(values[0].device) for value in values[1:]), values[0])

    def quadratic(self, poses: np.ndarray, slopes: np.ndarray) -> Quadratic:
        """`HistogramTerm.quadratic`, summed over the terms that have it."""
        return weighted_sum([(term.quadratic(poses, slopes), weight) for term, weight in self.split()[0]])

    def counts(self, poses: np.ndarray) -> Tensor:
        """The (terms, B, moving bins, fixed bins) joint histograms at (B, D+1, D+1) world matrices."""
        return torch.from_numpy(np.stack([term.counts(poses) for term in self.histogram_terms]))

    def _tangent(self, transform: Linear, request: Request) -> Tensor:
        """A loss with the closed forms' value and gradient, whose curvature goes to the optimizer that is asking."""
        parameters, terms = request.parameters, self.split()[0]
        losses, gradients, curvatures = self.quadratic(*linearised(transform, parameters))
        if request.curvature == "paper":
            total = np.sum([weight * term.paper_curvature(transform, parameters) for term, weight in terms], 0)
            curvatures = np.stack([total / len(losses)] * len(losses))
        here = torch.cat([each.flatten() for each in parameters])
        loss = here.new_tensor(losses) + here.new_tensor(gradients) @ (here - here.detach())
        request.offer(loss, curvatures, terms[0][0].voxel)
        return loss[0] if transform.batch is None else loss

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles hold the plain mean of their terms.
        Objective.__init__(self, state["terms"], state.get("weights"), state.get("name", ""))


def weighted_sum(models: Sequence[tuple[Quadratic, float]]) -> Quadratic:
    """The local model of a sum. Its curvature is that of the terms which offer one, if the first does."""
    (first, weight), *others = models
    if not others and weight == 1:
        return first
    losses, gradients, curvatures = (
        np.sum([weight * part for model, weight in models if (part := model[index]) is not None], 0)
        for index in range(3)
    )
    return Quadratic(losses, gradients, None if first.curvature is None else curvatures)


def linearised(transform: Linear, parameters: Sequence[Tensor]) -> tuple[np.ndarray, np.ndarray]:
    """A transform's (B, D+1, D+1) matrices, and their (B, K, D+1, D+1) slopes along the K entries of `parameters`."""
    with torch.enable_grad():
        matrices = transform.matrix.reshape(-1, transform.ndim + 1, transform.ndim + 1)
        seeds = torch.eye(matrices.numel()).to(matrices)
        options = {"retain_graph": True, "allow_unused": True, "is_grads_batched": True}
        rows = torch.autograd.grad(matrices.flatten(), parameters, seeds, **options)
    columns = [
        np.zeros((len(seeds), parameter.numel())) if row is None else row.reshape(len(seeds), -1).cpu().double().numpy()
        for row, parameter in zip(rows, parameters, strict=True)
    ]
    return matrices.detach().cpu().double().numpy(), np.moveaxis(np.hstack(columns).reshape(*matrices.shape, -1), -1, 1)
