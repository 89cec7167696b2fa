"""What every stage minimises: the terms of all contrasts, plus a penalty."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchmi.optim.marquardt import REQUEST, Request
from torchmi.optim.problem import Quadratic
from torchmi.registration.engine.terms import HistogramTerm, Term
from torchmi.transforms.base import Transform
from torchmi.transforms.linear import Linear

Penalty = Callable[[Transform], Tensor]


class Objective:
    """The mean of some terms, plus a penalty on the transform.

    Calling it on any transform goes through autograd. Matrices can instead take the fused kernels' closed-form
    derivatives, if all terms are histograms.
    """

    def __init__(self, terms: Sequence[Term], penalty: Penalty | None = None) -> None:
        self.terms, self.penalty = list(terms), penalty
        self.histogram_terms = [term for term in terms if isinstance(term, HistogramTerm)]
        self.has_closed_form = sum(term.differentiable for term in self.histogram_terms) == len(terms)
        self.samples, self.bins = len(terms[0]), terms[0].bins

    def __call__(self, transform: Transform) -> Tensor:
        """The ([B,]) loss."""
        request = REQUEST.get()
        if request is not None and isinstance(transform, Linear) and self.has_closed_form:
            loss = self._tangent(transform, request)
        else:
            first, *others = (term(transform) for term in self.terms)
            loss = sum(others, first) / len(self.terms) if others else first
        return loss if self.penalty is None else loss + self.penalty(transform).to(loss.device)

    def quadratic(self, poses: np.ndarray, slopes: np.ndarray) -> Quadratic:
        """`HistogramTerm.quadratic` for all terms; without the penalty."""
        # A term that is listed several times weighs more, and is computed once.
        models = {term: term.quadratic(poses, slopes) for term in dict.fromkeys(self.histogram_terms)}
        first, *others = (models[term] for term in self.histogram_terms)
        if not others:
            return first
        losses, gradients, curvatures = zip(first, *others, strict=True)
        curvature = None if first.curvature is None else np.mean(curvatures, 0)
        return Quadratic(np.mean(losses, 0), np.mean(gradients, 0), curvature)

    def counts(self, poses: np.ndarray) -> Tensor:
        """The (terms, B, moving bins, fixed bins) joint histograms at (B, D+1, D+1) world matrices."""
        return torch.from_numpy(np.stack([term.counts(poses) for term in self.histogram_terms]))

    def _tangent(self, transform: Linear, request: Request) -> Tensor:
        """A loss with this one's value and gradient, whose curvature goes to the optimizer that is asking."""
        parameters, terms = request.parameters, self.histogram_terms
        losses, gradients, curvatures = self.quadratic(*linearised(transform, parameters))
        if request.curvature == "paper":
            total = np.mean([term.paper_curvature(transform, parameters) for term in terms], 0)
            curvatures = np.stack([total / len(losses)] * len(losses))
        here = torch.cat([each.flatten() for each in parameters])
        loss = here.new_tensor(losses) + here.new_tensor(gradients) @ (here - here.detach())
        request.offer(loss, curvatures, terms[0].voxel)
        return loss[0] if transform.batch is None else loss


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
