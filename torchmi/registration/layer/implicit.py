"""Differentiating a batch's solution by the implicit function theorem.

At an optimum w of a loss L, dw/dx = -H⁻¹ ∂²L/∂w∂x for anything x that L depends on, where H is L's true Hessian.
Both second derivatives are differences of exact gradients, so they take the fused first-order kernels, and a user's
loss need not be differentiable twice.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchmi.image import converted
from torchmi.registration.engine.parts import own_autograd
from torchmi.transforms.placement import outside_graph

# In voxels. The differences' step balances rounding against the change of the Hessian.
NUDGE = {torch.float32: 5e-3, torch.float64: 1e-5}


class Solved(Protocol):
    """A model after its finest level.

    Attributes:
        weights, loss: (B, P) and (B,).
        converged: (B,), which items reached a true optimum.
        inputs: the tensors that the losses depend on; the first two are the problem's `target` and `source`.
        nudge: the length of a step for differences.
    """

    weights: Tensor
    loss: Tensor
    converged: np.ndarray
    inputs: Sequence[Tensor]
    nudge: float

    def losses(self, weights: Tensor, which: np.ndarray, inputs: Sequence[Tensor]) -> Tensor:
        """The (K,) losses of the items `which` at (K, P) weights, under autograd."""

    def lengths(self, steps: Tensor) -> Tensor:
        """How far each of (K, P) steps moves the image."""

    def unbend(self, pulls: Tensor, which: np.ndarray) -> Tensor:
        """H⁻¹ times (K, P) vectors."""


def attached(model: Solved, has_parameters: bool) -> tuple[Tensor, Tensor]:
    """The weights and the losses on the images' device, with their gradients to all that the losses depend on."""
    which = np.flatnonzero(model.converged)[:1]
    others: list[Tensor] = []
    if has_parameters and len(which) and torch.is_grad_enabled():
        others = _leaves(model.losses(model.weights[which], which, [each.detach() for each in model.inputs]))
    return _Solution.apply(model, *model.inputs, *others)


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
    def forward(ctx: Any, model: Solved, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        ctx.model, ctx.others = model, inputs[len(model.inputs) :]
        return converted(model.weights, inputs[0]).clone(), converted(model.loss, inputs[0]).clone()

    @staticmethod
    def backward(ctx: Any, *pulls: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise NotImplementedError("RegistrationLayer has first derivatives only, so create_graph must be False")
        with own_autograd(), torch.no_grad():
            return None, *outside_graph(_pulled_back)(ctx.model, ctx.others, ctx.needs_input_grad[1:], *pulls)


def _pulled_back(
    model: Solved, others: Sequence[Tensor], wanted: Sequence[bool], by_weights: Tensor, by_loss: Tensor
) -> list[Tensor | None]:
    inputs = [each.detach().requires_grad_(is_wanted) for each, is_wanted in zip(model.inputs, wanted, strict=False)]
    tracked = [each for each, is_wanted in zip((*inputs, *others), wanted, strict=True) if is_wanted]
    totals, which = [torch.zeros_like(each) for each in tracked], np.flatnonzero(model.converged)
    if len(which):
        pulls, by_loss = (converted(each, model.weights)[which] for each in (by_weights, by_loss))
        # A pull that is not finite, as a gradient scaler tries, must reach the gradients and not the samples.
        sizes = pulls.abs().amax(1)
        directions = model.unbend((pulls / sizes[:, None]).nan_to_num(0, 0, 0), which)
        lengths = model.lengths(directions)
        steps = (model.nudge * directions / lengths[:, None]).nan_to_num(0, 0, 0)
        for sign in (1, -1):
            with torch.enable_grad():
                losses = model.losses(model.weights[which] + sign * steps, which, inputs)
            # The weights do not change the loss at an optimum, so the mean of both sides is its whole gradient.
            shares = converted(by_loss / 2 - sign * sizes * lengths / (2 * model.nudge), losses)
            parts = torch.autograd.grad(losses, tracked, shares, retain_graph=True, materialize_grads=True)
            totals = [total + part for total, part in zip(totals, parts, strict=True)]
    found = iter(totals)
    return [next(found) if is_wanted else None for is_wanted in wanted]
