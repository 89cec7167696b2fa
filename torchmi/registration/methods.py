"""The estimators and optimizers by name, and which of them go together."""

from torchmi.optim.direct import search_directly
from torchmi.optim.first_order import descend
from torchmi.optim.levenberg import minimise
from torchmi.optim.problem import Solution
from torchmi.registration.objective import Objective
from torchmi.similarity.estimator import Estimator, Parzen

ESTIMATORS: dict[str, type[Estimator]] = {"parzen": Parzen}
DERIVATIVE_FREE = "powell", "nelder-mead"


def optimise(name: str, objective: Objective, *, tolerance: float, longest: float) -> Solution:
    """Run an optimizer from the objective's one start; lengths are millimetres."""
    limits = {"tolerance": tolerance, "longest": longest}
    start = objective.origin
    if name == "lm":
        return minimise(objective, start, evaluations=40, **limits)
    if name in DERIVATIVE_FREE:
        return search_directly(name, objective.loss, start, evaluations=300 * start.size, **limits)
    return descend(name, objective, start, evaluations=200, **limits)
