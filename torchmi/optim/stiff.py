"""Many parameters for each of B independent problems, solved closely enough for the optimum to be differentiated.

Each loss is a smooth function plus a quadratic penalty with a diagonal Hessian. Vectors are (B, P) tensors on any
device, and no item's path depends on the others.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vecdot

_MEMORY = 12
# A step under this share of the longest changes the loss by little more than rounding does.
_SHORT = 0.02

Slopes = Callable[[Tensor, np.ndarray], tuple[Tensor, Tensor]]
"""Takes (K, P) parameters and the (K,) numbers of their problems; gives (K,) losses and (K, P) gradients."""


class Settled(NamedTuple):
    """Where B problems ended.

    Args:
        parameters, loss: the best of each.
        converged: whether its steps became short before the evaluations ran out.
        diagonal: (B, P), a guess at its Hessian.
        losses: the least among the problems at each evaluation.
    """

    parameters: Tensor
    loss: Tensor
    converged: np.ndarray
    diagonal: Tensor
    losses: list[float]


def settle(
    slopes: Slopes,
    start: Tensor,
    stiffness: Tensor,
    mass: Tensor,
    length: Callable[[Tensor], Tensor],
    *,
    tolerance: float,
    longest: float,
    evaluations: int,
) -> Settled:
    """Minimise by limited-memory BFGS, from the Hessian `stiffness` plus a measured multiple of `mass`.

    Args:
        slopes: of the whole losses.
        start: (B, P).
        stiffness: (B, P), the penalty's Hessian.
        mass: (P,), the shape of the rest of the Hessian.
        length: the (K,) sizes of (K, P) steps.
        tolerance: a problem ends when it would take a shorter step.
        longest: the limit of a step.
        evaluations: the most.
    """
    active = np.arange(len(start))
    loss, gradient = slopes(start, active)
    here, reach, losses = start, torch.full_like(loss, longest / 2), [loss.min()]
    # So much that the first step stays within reach, whatever the stiffness.
    weight = (length(gradient) / reach / mass.max()).clamp_min(1e-20)
    found = Settled(start.clone(), loss.clone(), np.zeros(len(start), bool), torch.ones_like(start), [])
    memory: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=_MEMORY)
    for count in range(evaluations + 1):
        diagonal = stiffness + weight[:, None] * mass
        step = -_two_loops(gradient, diagonal, memory)
        size = length(step)
        # Until a curvature has been measured, a step says little about the distance.
        is_short = size <= (tolerance if count else tolerance / 100)
        is_usable = (size + loss).isfinite() & (reach > tolerance / 100)
        is_done, goes_on = torch.stack([is_short & is_usable, ~is_short & is_usable]).cpu().numpy()
        goes_on &= count < evaluations
        if not goes_on.all():
            rows, rest = (torch.from_numpy(each).to(start.device) for each in (active, np.flatnonzero(goes_on)))
            found.parameters[rows], found.loss[rows], found.diagonal[rows] = here, loss, diagonal
            found.converged[active], active = is_done, active[goes_on]
            if not len(active):
                break
            state = here, loss, gradient, step, size, reach, weight, stiffness
            here, loss, gradient, step, size, reach, weight, stiffness = (each[rest] for each in state)
            memory = deque([(a[rest], b[rest], c[rest]) for a, b, c in memory], _MEMORY)
        step, size = step * (reach / size).clamp_max(1)[:, None], size.minimum(reach)
        trial_loss, trial_gradient = slopes(here + step, active)
        losses.append(trial_loss.min())
        change, is_finite = trial_gradient - gradient, (trial_loss + trial_gradient.sum(1)).isfinite()
        descends = vecdot(gradient + trial_gradient, step) < 0
        kept = torch.where(size < _SHORT * longest, descends, trial_loss < loss) & is_finite
        # A rejected step has measured a curvature too.
        change = change.where(is_finite[:, None], 0)
        curvature = vecdot(step, change)
        memory.append((step, change, (1 / curvature).where(curvature > 1e-30, 0)))
        rest_of_it = (curvature - vecdot(step, stiffness * step)) / vecdot(step, mass * step)
        weight = rest_of_it.nan_to_num().clamp(weight / 2, weight * 10)
        reach = torch.where(kept, (2 * reach).clamp_max(longest), size / 3)
        here, gradient = (here + step).where(kept[:, None], here), trial_gradient.where(kept[:, None], gradient)
        loss = trial_loss.where(kept, loss)
    return found._replace(losses=torch.stack(losses).tolist())


def _two_loops(gradient: Tensor, diagonal: Tensor, memory: deque[tuple[Tensor, Tensor, Tensor]]) -> Tensor:
    """The inverse Hessians that the remembered (step, change of gradient, 1 / their product) imply, times gradients."""
    vector, shares = gradient.clone(), []
    for step, change, over in reversed(memory):
        shares.append(over * vecdot(step, vector))
        vector.addcmul_(change, shares[-1][:, None], value=-1)
    vector /= diagonal
    for (step, change, over), share in zip(memory, reversed(shares), strict=True):
        vector.addcmul_(step, (share - over * vecdot(change, vector))[:, None])
    return vector


def conjugate_gradients(
    product: Callable[[Tensor, np.ndarray], Tensor], right: Tensor, diagonal: Tensor, tolerance: float, most: int
) -> tuple[Tensor, np.ndarray]:
    """Solve B positive definite systems, and say which were solved.

    Args:
        product: the matrices of the (K,) numbered systems times (K, P) vectors.
        right: (B, P) right-hand sides.
        diagonal: (B, P), a guess at each matrix.
        tolerance: the share of a right-hand side that may be left.
        most: products.
    """
    solution, is_solved, active = torch.zeros_like(right), np.zeros(len(right), bool), np.arange(len(right))
    rows, residual, direction = torch.arange(len(right), device=right.device), right, right / diagonal
    left = vecdot(residual, direction)
    goal, is_positive = tolerance**2 * left, torch.ones_like(left, dtype=torch.bool)
    for count in range(most + 1):
        is_solved[active], goes_on = torch.stack([left <= goal, (left > goal) & is_positive]).cpu().numpy()
        if count == most or not goes_on.any():
            break
        if not goes_on.all():
            active, rest = active[goes_on], torch.from_numpy(np.flatnonzero(goes_on)).to(right.device)
            state = rows, residual, direction, diagonal, left, goal
            rows, residual, direction, diagonal, left, goal = (each[rest] for each in state)
        bent = product(direction, active)
        is_positive = (curvature := vecdot(direction, bent)) > 0
        rate = (left / curvature).where(is_positive, 0)[:, None]
        solution[rows] += rate * direction
        residual, before = (residual - rate * bent).where(is_positive[:, None], residual), left
        left = vecdot(residual, smoothed := residual / diagonal)
        direction = smoothed + (left / before)[:, None] * direction
    return solution, is_solved
