"""The default optimizer for training."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

# Of the Newton-Schulz iteration; they are those of torch.optim.Muon.
_POLYNOMIAL = (3.4445, -4.775, 2.0315)
_MOMENTUM, _SQUARES_MOMENTUM = 0.9, 0.99
_FEWEST_ROWS = 8
_ADAM_RATE = 0.5


class ConvolutionMuon(torch.optim.Optimizer):
    """Muon for weight matrices and convolution kernels, and Adam at half the rate for all else.

    Muon makes the singular values of each update equal, and registration networks learn several times faster
    for it. `torch.optim.Muon` refuses kernels and biases, and computes in bfloat16, which most CPUs emulate.
    """

    def __init__(self, params: Iterable[Tensor], lr: float = 4e-3) -> None:
        super().__init__(params, {"lr": lr})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for parameter in group["params"]:
                    if parameter.grad is not None:
                        parameter.sub_(self._update(parameter.grad, self.state[parameter]), alpha=group["lr"])
        return loss

    def _update(self, gradient: Tensor, state: dict[str, Any]) -> Tensor:
        count = state["count"] = state.get("count", 0) + 1
        mean = state.setdefault("mean", torch.zeros_like(gradient)).lerp_(gradient, 1 - _MOMENTUM)
        if gradient.ndim > 1 and min(len(gradient), gradient[0].numel()) >= _FEWEST_ROWS:
            matrix = _orthogonalised(gradient.lerp(mean, _MOMENTUM).flatten(1))
            # Scaled to the typical size of Adam's update, so that the usual rates apply.
            return matrix.reshape(gradient.shape) * (0.2 * max(matrix.shape) ** 0.5)
        squares = state.setdefault("squares", torch.zeros_like(gradient))
        squares.lerp_(gradient.square(), 1 - _SQUARES_MOMENTUM)
        size = (squares / (1 - _SQUARES_MOMENTUM**count)).sqrt() + 1e-8
        return mean / size * (_ADAM_RATE / (1 - _MOMENTUM**count))


def _orthogonalised(matrix: Tensor) -> Tensor:
    """The matrix with its singular values brought near to 1."""
    if len(matrix) > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    linear, cubic, quintic = _POLYNOMIAL
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = linear * matrix + (cubic * gram + quintic * gram @ gram) @ matrix
    return matrix
