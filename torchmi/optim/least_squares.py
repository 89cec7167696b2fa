"""Levenberg-Marquardt for a sum of squares, with the damping that a trust region asks for, as in Moré's method."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Residuals = Callable[[np.ndarray], tuple[np.ndarray, Callable[[], np.ndarray]]]
"""From (P,) parameters to (M,) residuals, and a function for their (M, P) Jacobian that holds until the next call."""

# The first region, over the parameters' own size. It lets most problems begin with a full Gauss-Newton step.
_FIRST_RADIUS = 100.0
# Gains and steps under this share end the iteration, if the numbers are precise enough to show them.
_NEGLIGIBLE = 1e-9


@dataclass
class Region:
    """The best parameters so far, their sum of squares, and how far the linear model is trusted around them.

    Args:
        scales: (P,), the most that each parameter has been seen to change the residuals. Lengths count in these.
        radius: None until the first Jacobian.
    """

    parameters: np.ndarray
    loss: float
    scales: np.ndarray
    radius: float | None = None


def descend_by_squares(
    evaluate: Residuals,
    first: tuple[np.ndarray, Callable[[], np.ndarray]],
    region: Region,
    *,
    precision: float,
    tolerance: float,
    trials: int,
) -> None:
    """Improve a region in place.

    Args:
        evaluate: is called once for each trial.
        first: what it gives at the region's parameters.
        region: where to start.
        precision: the relative rounding error of the parameters and the residuals.
        tolerance: a step that is shorter, in the parameters' unit, is not tried.
        trials: the most.
    """
    (residuals, jacobian), has_moved, negligible = first, True, max(_NEGLIGIBLE, precision)
    for _ in range(trials):
        if has_moved:
            slopes = np.nan_to_num(jacobian(), posinf=0, neginf=0)
            region.scales = np.maximum(region.scales, np.linalg.norm(slopes, axis=0))
            scales = np.where(region.scales > 0, region.scales, 1)
            effects, strengths, directions = np.linalg.svd(slopes / scales, full_matrices=False)
            is_seen = strengths > precision * strengths[0]
            shares, strengths, directions = residuals @ effects[:, is_seen], strengths[is_seen], directions[is_seen]
        size = float(np.linalg.norm(region.scales * region.parameters))
        radius = region.radius or _FIRST_RADIUS * (size or np.sqrt(region.loss))
        amounts, damping = _within(radius, shares, strengths)
        step, length = -amounts @ directions / scales, float(np.linalg.norm(amounts))
        slope = float(shares @ (strengths * amounts))
        expected = 2 * slope - float(np.square(strengths * amounts).sum())
        is_slight = (np.abs(step) <= negligible * np.abs(region.parameters)).all() or np.linalg.norm(step) <= tolerance
        if is_slight or expected <= negligible * region.loss:
            return
        tried, tried_jacobian = evaluate(region.parameters + step)
        with np.errstate(over="ignore", invalid="ignore"):
            loss = float(np.nan_to_num(tried @ tried, nan=np.inf, posinf=np.inf))
        gain, radius = region.loss - loss, region.radius or length
        if gain <= 0.25 * expected:
            # To where a parabola along the step is least.
            radius = min(radius, 10 * length) * (0.5 if gain >= 0 else max(slope / (2 * slope - gain), 0.1))
        elif not damping or gain >= 0.75 * expected:
            radius = 2 * length
        region.radius, has_moved = radius, gain > 1e-4 * expected
        if has_moved:
            region.parameters, region.loss = region.parameters + step, loss
            residuals, jacobian = tried, tried_jacobian


def _within(radius: float, shares: np.ndarray, strengths: np.ndarray) -> tuple[np.ndarray, float]:
    """The step along a Jacobian's singular directions, and the least damping that keeps it about within a radius."""
    damping = 0.0
    while True:
        bends = strengths**2 + damping
        amounts = shares * strengths / bends
        if not (length := float(np.linalg.norm(amounts))) > 1.1 * radius:
            return amounts, damping
        # Newton's method on 1 / length, which is nearly linear and is never overshot.
        damping += (length / radius - 1) / float(np.square(amounts / length) @ (1 / bends))
