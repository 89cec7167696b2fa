"""SciPy's derivative-free optimizers on one small problem."""

from collections.abc import Callable, Sequence

import numpy as np

from torchmi.optim.problem import Solution, made_finite

Loss = Callable[[np.ndarray], float]

_MOST_SWEEPS = 20
# Each block of a sweep may be off by the tolerance, so a whole sweep never gets quite that short.
_SETTLED = 5


def search_directly(
    name: str, loss: Loss, start: np.ndarray, *, tolerance: float, longest: float, evaluations: int
) -> Solution:
    """Run "powell" or "nelder-mead" from (1, P) parameters. Powell takes the parameters in their order."""
    from scipy.optimize import minimize, minimize_scalar

    count = start.shape[1]
    losses = [loss(start[0])]
    best, least = np.zeros(count), losses[0]
    if not np.isfinite(least):
        return Solution(start, np.array([least]), losses)

    def recorded(offset: np.ndarray) -> float:
        nonlocal best, least
        # Brent's tolerance is relative to the step, so near the optimum it would split hairs for ever.
        if np.linalg.norm(offset - best) < tolerance / 2:
            return least
        losses.append(made_finite(loss(start[0] + offset), losses[0]))
        if losses[-1] < least:
            best, least = offset.copy(), losses[-1]
        return losses[-1]

    def stop_when_spent(_: np.ndarray) -> None:
        if len(losses) >= evaluations:
            raise StopIteration

    steps = np.eye(count) * longest / 2
    if name == "powell" and count == 1:
        minimize_scalar(lambda share: recorded(share * steps[0]), options={"xtol": 1e-3})
    else:
        options = (
            # The thresholds of Maes et al.; SciPy multiplies xtol by 100 for Brent's line search.
            {"direc": steps, "xtol": 1e-5, "ftol": 1e-5}
            if name == "powell"
            else {"initial_simplex": np.vstack([best, steps]), "xatol": tolerance, "fatol": np.inf}
        )
        options["maxiter"] = evaluations
        minimize(recorded, best, method=name, callback=stop_when_spent, options=options)
    return Solution(start + best, np.array([least]), losses)


def search_in_turn(
    name: str,
    blocks: Sequence[tuple[Loss, np.ndarray]],
    start: np.ndarray,
    *,
    tolerance: float,
    longest: float,
    evaluations: int,
) -> Solution:
    """Sweep over blocks of parameters until a sweep hardly moves them, as in section IV-A of Xu et al.

    A block is a loss of all P parameters, and the (K, P) orthonormal directions in which `name` minimises it.
    """
    position, losses = start[0], list[float]()
    reach = longest
    for _ in range(_MOST_SWEEPS):
        before = position
        # While the other blocks are far off, this one's optimum is not worth finding exactly.
        precision = max(tolerance, reach / 20)
        for loss, directions in blocks:
            found = search_directly(
                name,
                _restricted(loss, position, directions),
                np.zeros((1, len(directions))),
                tolerance=precision,
                longest=reach,
                evaluations=evaluations,
            )
            position = position + found.parameters[0] @ directions
            losses += found.losses
        moved = float(np.linalg.norm(position - before))
        if max(moved, precision) <= _SETTLED * tolerance or len(losses) >= evaluations:
            break
        reach = min(max(2 * moved, 20 * tolerance), longest)
    return Solution(position[None], found.loss, losses)


def _restricted(loss: Loss, position: np.ndarray, directions: np.ndarray) -> Loss:
    return lambda offset: loss(position + offset @ directions)
