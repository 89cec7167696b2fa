"""Levenberg-Marquardt as a torch optimizer."""

import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchmi.errors import InputError
from torchmi.optim.levenberg import State
from torchmi.optim.problem import Quadratic

CurvatureName = Literal["parzen", "paper"]
_MOST_PARAMETERS = 2000


class LevenbergMarquardt(torch.optim.Optimizer):
    """Damped Newton steps for a few parameters, after Thévenaz and Unser, equations (34) and (35).

    `step(closure)` iterates until it converges or has made `max_iter` trials, and never raises the loss. The
    closure returns the loss; it may call `backward` or leave that out, so `optimizer.step(criterion)` works.
    A `Criterion`'s loss brings its curvature along. For any other loss it is estimated from the gradients.

    Args:
        params: one group of parameters.
        curvature: "parzen" keeps the window's part of the term that the paper drops from equation (29), and
            usually needs fewer evaluations. "paper" is equation (31), negated to be positive semi-definite.
        damping: the first lambda of equation (34).
        max_iter: the most trial steps per call.
        tolerance: a shorter step ends the call, in the parameters' unit: millimetres for a transform layer.
    """

    def __init__(
        self,
        params: ParamsT,
        curvature: CurvatureName = "parzen",
        damping: float = 1e-3,
        max_iter: int = 20,
        tolerance: float = 1e-4,
    ) -> None:
        if curvature not in ("parzen", "paper"):
            raise InputError(f'curvature must be "parzen" or "paper", not {curvature!r}')
        if not (damping > 0 and max_iter >= 1 and tolerance >= 0):
            raise InputError(
                "damping and max_iter must be positive and tolerance not negative, "
                f"not {damping}, {max_iter} and {tolerance}"
            )
        options = {"curvature": curvature, "damping": damping, "max_iter": max_iter, "tolerance": tolerance}
        super().__init__(params, options)
        count = sum(parameter.numel() for parameter in self.param_groups[0]["params"])
        if count > _MOST_PARAMETERS:
            raise InputError(
                f"LevenbergMarquardt solves a dense system, so it takes at most {_MOST_PARAMETERS} parameters, "
                f"not {count}; use torch.optim.LBFGS or Adam"
            )

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise InputError("LevenbergMarquardt takes one group of parameters")
        super().add_param_group(param_group)

    def step(self, closure: Callable[[], Tensor] | None = None) -> Tensor:  # type: ignore[override]
        """Improve the parameters, and return the loss from before, as torch's optimizers do."""
        if closure is None:
            raise InputError("LevenbergMarquardt.step needs a closure that returns the loss")
        group = self.param_groups[0]
        memory = self.state[group["params"][0]]
        loss, model = self._evaluate(closure)
        start = np.concatenate([_flat(parameter) for parameter in group["params"]])[None]
        state = State.at(start, model, group["damping"], first_step=1.0)
        # What the last call learned holds as long as the loss is the one that it left.
        if memory and math.isclose(memory["loss"], model.loss[0], rel_tol=1e-6):
            state.damping[0], state.scale[0], state.curvature[0] = (
                memory[name] for name in ("damping", "scale", "curvature")
            )
        try:
            for _ in range(group["max_iter"]):
                step = state.propose(math.inf)
                if np.linalg.norm(step) <= group["tolerance"]:
                    break
                self._assign(state.parameters[0] + step[0])
                state.update(np.array([0]), step, self._evaluate(closure)[1], smooth_within=0)
        finally:
            self._assign(state.parameters[0])
        # Plain numbers, because `load_state_dict` would round tensors to the parameters' dtype.
        memory.update({name: getattr(state, name)[0].tolist() for name in ("loss", "damping", "scale", "curvature")})
        return loss

    def _evaluate(self, closure: Callable[[], Tensor]) -> tuple[Tensor, Quadratic]:
        group = self.param_groups[0]
        parameters = group["params"]
        self.zero_grad()
        with torch.enable_grad():
            loss = closure()
            if all(parameter.grad is None for parameter in parameters):
                if not (isinstance(loss, Tensor) and loss.requires_grad):
                    raise InputError("the closure's loss has no gradient; it needs a derivative-free optimizer")
                loss.sum().backward()
        gradient = np.concatenate([_flat(torch.zeros_like(p) if p.grad is None else p.grad) for p in parameters])
        offer = getattr(loss, "curvature", None)
        curvature = None if offer is None else offer(parameters, group["curvature"])
        loss = torch.as_tensor(loss).detach()
        return loss, Quadratic(_flat(loss.sum()), gradient[None], None if curvature is None else curvature[None])

    @torch.no_grad()
    def _assign(self, values: np.ndarray) -> None:
        parameters = self.param_groups[0]["params"]
        parts = torch.from_numpy(values).split([parameter.numel() for parameter in parameters])
        for parameter, part in zip(parameters, parts, strict=True):
            parameter.copy_(part.view(parameter.shape))


def _flat(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy().flatten()
