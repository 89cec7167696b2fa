"""The optimizers by name, and which estimators they go with."""

import math
from numbers import Real

import numpy as np

from torchmi.errors import InputError
from torchmi.optim.direct import Loss, search_directly, search_in_turn
from torchmi.optim.first_order import descend_by_name
from torchmi.optim.levenberg import minimise
from torchmi.optim.problem import Solution
from torchmi.registration.engine.objective import Objective
from torchmi.registration.engine.problems import PoseProblem, Problem
from torchmi.registration.engine.terms import HistogramTerm
from torchmi.registration.plan import LevelPlan
from torchmi.settings import Settings
from torchmi.similarity import binned
from torchmi.similarity.continuous import Continuous
from torchmi.similarity.estimator import Estimator, Parzen

ESTIMATORS: dict[str, type[Estimator]] = {
    "parzen": Parzen,
    "nearest": binned.Nearest,
    "linear": binned.Trilinear,
    "pv": binned.PartialVolume,
    "gpv2": binned.QuadraticPartialVolume,
    "gpv3": binned.CubicPartialVolume,
    "continuous": Continuous,
}
DERIVATIVE_FREE = "powell", "nelder-mead"
MOST_SCALES = 16


def check_combination(settings: Settings) -> None:
    """Refuse choices that cannot work together, with the reason and an alternative that does."""
    if not ESTIMATORS[settings.histogram].differentiable and settings.optimizer not in DERIVATIVE_FREE:
        raise InputError(
            f'optimizer="{settings.optimizer}" needs a gradient, and histogram="{settings.histogram}" has '
            'none, because intensities jump between its bins: use optimizer="powell" or "nelder-mead", '
            'or histogram="pv"'
        )
    weights = settings.scale_weights
    if weights is None:
        return
    if settings.multiscale == "pyramid":
        raise InputError(
            'scale_weights weigh the scales of a decomposition, which multiscale="pyramid" does not make: '
            'use multiscale="multi-node" or "one-node"'
        )
    if not (
        isinstance(weights, tuple | list)
        and len(weights) <= MOST_SCALES
        and all(isinstance(weight, Real) and 0 <= float(weight) < math.inf for weight in weights)
        and any(weights)
    ):
        raise InputError(
            f"scale_weights must be a list of 1 to {MOST_SCALES} numbers, none negative and not all zero; "
            f"not {weights!r}"
        )


def optimise(level: LevelPlan, problem: Problem, scale: float = 1.0) -> Solution:
    """Run a level's optimizer from the problem's start. `scale` is as for `minimise`, which alone takes a batch."""
    name, limits, start = level.optimizer, level.limits, problem.origin
    if name == "lm":
        # Without a curvature, each parameter takes a few evaluations to measure its own.
        enough = 40 if isinstance(problem, PoseProblem) else 40 + 4 * start.size
        return minimise(problem, start, evaluations=level.evaluations or enough, scale=scale, **limits)
    if name not in DERIVATIVE_FREE:
        return descend_by_name(name, problem, start, evaluations=200, **limits)
    if isinstance(problem, PoseProblem) and (blocks := _axis_by_axis(problem)):
        return search_in_turn(name, blocks, start, evaluations=300 * start.size, **limits)
    return search_directly(name, problem.loss, start, evaluations=300 * start.size, **limits)


def _axis_by_axis(problem: PoseProblem) -> list[tuple[Loss, np.ndarray]]:
    """For stripes, the blocks of Xu et al.: a shift along each image axis, with stripes along it; then the rest."""
    terms, increments = problem.objective.histogram_terms, problem.increments
    estimators = [estimator for term in terms for estimator, _ in term.sides if isinstance(estimator, Continuous)]
    if not estimators:
        return []
    from scipy.linalg import null_space

    grid, blocks = estimators[0].fixed.grid, list[tuple[Loss, np.ndarray]]()
    for axis in reversed(range(grid.ndim)):
        # Two thin images cannot shift across their plane.
        direction = increments.shifts @ grid.affine[:-1, axis] / grid.spacing[axis]
        if (length := np.linalg.norm(direction)) > 0.7:
            along = Objective([HistogramTerm(terms[0].measure, estimator.along(axis)) for estimator in estimators])
            blocks.append((PoseProblem(along, increments, problem.starts).loss, direction[None] / length))
    rest = null_space(np.concatenate([direction for _, direction in blocks])).T
    return [*blocks, (problem.loss, rest)] if len(rest) else blocks
