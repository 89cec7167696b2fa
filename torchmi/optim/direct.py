"""SciPy's derivative-free optimizers on one small problem."""

from collections.abc import Callable

import numpy as np

from torchmi.optim.problem import Solution

Loss = Callable[[np.ndarray], float]


def search_directly(
    name: str, loss: Loss, start: np.ndarray, *, tolerance: float, longest: float, evaluations: int
) -> Solution:
    """Run "powell" or "nelder-mead" from (1, P) parameters. Powell takes the parameters in their order."""
    from scipy.optimize import minimize

    losses: list[float] = []

    def recorded(offset: np.ndarray) -> float:
        value = loss(start[0] + offset)
        # Where the images no longer overlap, a bracket needs a finite value to back away from.
        losses.append(value if np.isfinite(value) or not losses else losses[0] + 1)
        return losses[-1]

    count = start.shape[1]
    steps = np.eye(count) * longest / 2
    options = (
        # The thresholds of Maes et al.; SciPy multiplies xtol by 100 for Brent's line search.
        {"direc": steps, "xtol": 1e-5, "ftol": 1e-5}
        if name == "powell"
        else {"initial_simplex": np.vstack([np.zeros(count), steps]), "xatol": tolerance, "fatol": np.inf}
    )
    found = minimize(recorded, np.zeros(count), method=name, options={**options, "maxfev": evaluations})
    return Solution(start + found.x, np.array([found.fun]), np.array([found.success]), losses)
