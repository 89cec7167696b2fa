"""torch's own optimizers on one small problem, with the step sizes worked out."""

import numpy as np
import torch

from torchmi.optim.problem import Model, Solution, made_finite

_ONLY = np.array([0])
_PATIENCE = 5


def descend(
    name: str, model: Model, start: np.ndarray, *, tolerance: float, longest: float, evaluations: int
) -> Solution:
    """Run "adam", "sgd" or "lbfgs" from (1, P) parameters; the arguments are those of `levenberg.minimise`."""
    first = model(start, _ONLY)
    losses = [float(first.loss[0])]
    # Adam's steps do not depend on the size of the gradient. The other two take theirs in units in which the
    # curvature at the start is the identity.
    if name == "adam":
        to_parameters = np.eye(start.shape[1]) * longest / 8
    elif first.curvature is None:
        steepness = max(float(np.linalg.norm(first.gradient)), 1e-30)
        to_parameters = np.eye(start.shape[1]) * np.sqrt(longest / 4 / steepness)
    else:
        bends, directions = np.linalg.eigh(first.curvature[0])
        to_parameters = directions / np.sqrt(bends.clip(1e-4 * bends[-1] + 1e-30))
    position = torch.zeros(start.shape[1], dtype=torch.float64, requires_grad=True)

    def parameters() -> np.ndarray:
        return start + to_parameters @ position.detach().numpy()

    def closure() -> float:
        local = model(parameters(), _ONLY)
        position.grad = torch.from_numpy(local.gradient[0] @ to_parameters)
        losses.append(made_finite(float(local.loss[0]), losses[0]))
        return losses[-1]

    if name == "lbfgs":
        torch.optim.LBFGS([position], max_iter=evaluations, line_search_fn="strong_wolfe").step(closure)
        return Solution(parameters(), np.array([min(losses)]), losses)

    optimizer = (
        torch.optim.Adam([position], lr=1.0, betas=(0.7, 0.99))
        if name == "adam"
        else torch.optim.SGD([position], lr=0.5, momentum=0.7)
    )
    step, quiet_steps = np.zeros_like(start), 0
    while len(losses) < evaluations and quiet_steps < _PATIENCE:
        before, last_step = parameters(), step
        optimizer.step(closure)
        step = parameters() - before
        # A step that turns back has overshot.
        optimizer.param_groups[0]["lr"] *= 0.6 if (step * last_step).sum() < 0 else 1.0
        quiet_steps = quiet_steps + 1 if np.linalg.norm(step) < tolerance / 4 else 0
    return Solution(parameters(), np.array(losses[-1:]), losses)
