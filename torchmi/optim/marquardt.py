"""Levenberg-Marquardt as a torch optimizer."""

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchmi.errors import InputError
from torchmi.optim.least_squares import Region, descend_by_squares
from torchmi.optim.levenberg import State, iterate
from torchmi.optim.parameters import assign, flat, jacobian_of, positive_hessian
from torchmi.optim.problem import Quadratic

CurvatureName = Literal["parzen", "paper"]
_MOST_PARAMETERS = 2000
# In voxels. A quadratic model of an image's loss does not reach further.
_LONGEST_STEP = 4.0


@dataclass
class Request:
    """What `LevenbergMarquardt` asks of the criteria that its closure calls, and what they answer.

    Attributes:
        offers: for each criterion, its (B, P, P) curvatures and the (B,) weights of its losses in the closure's.
        voxel: the largest voxel size among them.
        batch: the number of transforms of a criterion that has a batch of them.
    """

    parameters: list[Tensor]
    curvature: CurvatureName
    offers: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)
    voxel: float | None = None
    batch: int | None = None

    def offer(self, losses: Tensor, curvatures: np.ndarray | None, voxel: float) -> None:
        """Hand in the curvatures of (B,) losses that are linear in the parameters."""
        self.voxel = max(voxel, self.voxel or 0.0)
        if curvatures is not None and losses.requires_grad:
            weights = np.zeros(len(losses))
            losses.register_hook(lambda gradient: np.copyto(weights, flat([gradient]).clip(0)))
            self.offers.append((curvatures, weights))


REQUEST: ContextVar[Request | None] = ContextVar("request", default=None)


class LevenbergMarquardt(torch.optim.Optimizer):
    """Damped Newton steps for up to 2000 parameters of any module. Frozen parameters are skipped.

    A call of `step` iterates until it converges or has made `max_iter` trials, and never raises the loss.

    `step(residuals=closure)` minimises the sum of squares of the tensor, or tensors, that the closure returns, by
    Gauss-Newton steps within a trust region. Autograd gives the Jacobian, so the closure must not call `backward`.

    `step(closure)` minimises a scalar loss, after Thévenaz and Unser, equations (34) and (35). The closure may call
    `backward` or leave that out, so `optimizer.step(criterion)` works. Each `Criterion` of a matrix that the closure
    calls brings its curvature along, whatever is added to it, and autograd gives that of the rest. For any other loss
    it is estimated from the gradients.

    Args:
        params: one group of parameters.
        curvature: of a criterion. "parzen" keeps the window's part of the term that the paper drops from equation (29),
            and usually needs fewer evaluations. "paper" is equation (31), negated to be positive semi-definite.
        damping: for a loss, the first lambda of equation (34).
        max_iter: the most trial steps per call.
        tolerance: a shorter step ends the call, in the parameters' unit: millimetres for a transform layer. By
            default it is 1e-4 of a criterion's voxel, or else of 1; residuals go on until they stop falling.

    >>> line, x = torch.nn.Linear(1, 1), torch.tensor([[0.0], [1.0], [2.0]])
    >>> _ = LevenbergMarquardt(line.parameters()).step(residuals=lambda: line(x) - (3 * x + 1))
    >>> round(line.weight.item(), 4), round(line.bias.item(), 4)
    (3.0, 1.0)
    """

    def __init__(
        self,
        params: ParamsT,
        curvature: CurvatureName = "parzen",
        damping: float = 1e-3,
        max_iter: int = 20,
        tolerance: float | None = None,
    ) -> None:
        if curvature not in ("parzen", "paper"):
            raise InputError(f'curvature must be "parzen" or "paper", not {curvature!r}')
        if not (damping > 0 and max_iter >= 1 and (tolerance or 0) >= 0):
            raise InputError(
                "damping and max_iter must be positive and tolerance not negative, "
                f"not {damping}, {max_iter} and {tolerance}"
            )
        options = {"curvature": curvature, "damping": damping, "max_iter": max_iter, "tolerance": tolerance}
        super().__init__(params, options)
        self._unfrozen()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise InputError("LevenbergMarquardt takes one group of parameters")
        super().add_param_group(param_group)

    def step(  # type: ignore[override]
        self,
        closure: Callable[[], Tensor] | None = None,
        *,
        residuals: Callable[[], Tensor | Sequence[Tensor]] | None = None,
    ) -> Tensor:
        """Improve the parameters, and return the loss or the sum of squares from before, as torch's optimizers do."""
        parameters, memory = self._unfrozen(), self.state[self.param_groups[0]["params"][0]]
        # What the last call learned holds as long as the parameters, and the loss, are those that it left.
        frozen = [index for index, each in enumerate(self.param_groups[0]["params"]) if not each.requires_grad]
        if memory.get("frozen", []) != frozen or ("radius" in memory) != (residuals is not None):
            memory.clear()
        memory["frozen"] = frozen
        if closure is not None and residuals is None:
            return self._lower_loss(closure, parameters, memory) if parameters else closure()
        if residuals is not None and closure is None:
            return self._lower_squares(residuals, parameters, memory) if parameters else _row(residuals).square().sum()
        raise InputError("LevenbergMarquardt.step needs a closure that returns the loss, or else residuals=closure")

    def _unfrozen(self) -> list[Tensor]:
        parameters = [each for each in self.param_groups[0]["params"] if each.requires_grad]
        if (count := sum(parameter.numel() for parameter in parameters)) > _MOST_PARAMETERS:
            raise InputError(
                f"LevenbergMarquardt solves a dense system, so it takes at most {_MOST_PARAMETERS} parameters, "
                f"not {count}; use torch.optim.LBFGS or Adam"
            )
        return parameters

    def _lower_squares(self, closure: Callable[[], Any], parameters: list[Tensor], memory: dict[str, Any]) -> Tensor:
        def described(row: Tensor) -> tuple[np.ndarray, Callable[[], np.ndarray]]:
            return flat([row]), partial(jacobian_of, row, parameters)

        def evaluate(values: np.ndarray) -> tuple[np.ndarray, Callable[[], np.ndarray]]:
            assign(parameters, values)
            return described(_row(closure))

        group, row, start = self.param_groups[0], _row(closure), flat(parameters)
        if not row.requires_grad:
            raise InputError("the residuals have no gradient; they need a derivative-free optimizer")
        if not row.isfinite().all():
            raise InputError("the residuals hold NaN or infinity before any step")
        first = described(row)
        region = Region(start, float(first[0] @ first[0]), np.zeros_like(start))
        if math.isclose(memory.get("loss", math.nan), region.loss, rel_tol=1e-6):
            region.scales, region.radius = np.array(memory["scales"]), memory["radius"]
        limits = {"tolerance": group["tolerance"] or 0.0, "trials": group["max_iter"]}
        precision = max(torch.finfo(each.dtype).eps for each in (row, *parameters))
        try:
            descend_by_squares(evaluate, first, region, precision=precision, **limits)
        finally:
            assign(parameters, region.parameters)
        memory.update(loss=region.loss, scales=region.scales.tolist(), radius=region.radius)
        return row.detach().square().sum()

    def _lower_loss(self, closure: Callable[[], Tensor], parameters: list[Tensor], memory: dict[str, Any]) -> Tensor:
        group = self.param_groups[0]
        loss, first, voxel = self._evaluate(closure, parameters)
        state = State.at(flat(parameters)[None], first, group["damping"], first_step=voxel or 1.0)
        if math.isclose(memory.get("loss", math.nan), first.loss[0], rel_tol=1e-6):
            state.damping[0], state.scale[0], state.curvature[0] = (
                memory[name] for name in ("damping", "scale", "curvature")
            )

        def model(values: np.ndarray, _: np.ndarray) -> Quadratic:
            assign(parameters, values[0])
            return self._evaluate(closure, parameters)[1]

        tolerance = 1e-4 * (voxel or 1.0) if group["tolerance"] is None else group["tolerance"]
        longest = math.inf if voxel is None else _LONGEST_STEP * voxel
        try:
            iterate(model, state, tolerance=tolerance, longest=longest, evaluations=group["max_iter"], strictly=True)
        finally:
            assign(parameters, state.parameters[0])
        # Plain numbers, because `load_state_dict` would round tensors to the parameters' dtype.
        memory.update({name: getattr(state, name)[0].tolist() for name in ("loss", "damping", "scale", "curvature")})
        return loss

    def _evaluate(
        self, closure: Callable[[], Tensor], parameters: list[Tensor]
    ) -> tuple[Tensor, Quadratic, float | None]:
        """The closure's loss, its local model, and the voxel size of its criteria if it has any."""
        request = Request(parameters, self.param_groups[0]["curvature"])
        self.zero_grad()
        with torch.enable_grad():
            token = REQUEST.set(request)
            try:
                loss = torch.as_tensor(closure())
            finally:
                REQUEST.reset(token)
            if loss.numel() != 1 and loss.shape != (request.batch,):
                raise InputError(
                    f"the closure must return one loss, not shape {tuple(loss.shape)}: for least squares call "
                    "step(residuals=closure), or else sum the losses"
                )
            total = loss.sum()
            if all(parameter.grad is None for parameter in parameters):
                if not loss.requires_grad:
                    raise InputError("the closure's loss has no gradient; it needs a derivative-free optimizer")
                total.backward(retain_graph=True)
        gradient = flat([torch.zeros_like(p) if p.grad is None else p.grad for p in parameters])
        curvature = None
        if request.offers:
            offered = sum(np.tensordot(weights, curvatures, 1) for curvatures, weights in request.offers)
            curvature = (offered + positive_hessian(total, parameters))[None]
        return loss.detach(), Quadratic(flat([total]), gradient[None], curvature), request.voxel


@torch.enable_grad()
def _row(closure: Callable[[], Any]) -> Tensor:
    """All the residuals that a closure returns."""
    found = closure()
    parts = found if isinstance(found, list | tuple) else [found]
    if not all(isinstance(each, Tensor) and each.is_floating_point() for each in parts):
        raise InputError(f"the residuals must be one real tensor or a list of them, not this {type(found).__name__}")
    if not sum(each.numel() for each in parts):
        raise InputError("the closure returned no residuals")
    return torch.cat([each.flatten() for each in parts])
