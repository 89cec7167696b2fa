"""The Levenberg-Marquardt iteration of Thévenaz and Unser, on a batch of small independent problems."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchmi.optim.problem import Model, Quadratic, Solution

_DAMPING_FACTOR = 10.0
_DAMPING_RANGE = 1e-6, 1e12


@dataclass
class State:
    """The best point so far of each of B problems, with its model and damping.

    `scale` is the measured curvature along the last step over the one that the loss offers. Noise and
    distance from the optimum both inflate the offered one, and uncorrected steps would crawl.
    """

    parameters: np.ndarray
    loss: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    damping: np.ndarray
    scale: np.ndarray

    @classmethod
    def at(cls, parameters: np.ndarray, model: Quadratic, damping: float, first_step: float) -> State:
        """The state before any step. A loss without curvature gets one that gives a step of `first_step`."""
        curvature = model.curvature
        if curvature is None:
            steepness = np.linalg.norm(model.gradient, axis=1) / first_step
            curvature = steepness[:, None, None] * np.eye(parameters.shape[1])
        ones = np.ones(len(parameters))
        return cls(
            parameters.copy(),
            model.loss.copy(),
            model.gradient.copy(),
            curvature.copy(),
            damping * ones,
            ones,
        )

    def propose(self, longest: float) -> np.ndarray:
        """(B, P) steps by equations (34) and (35), shortened to at most `longest`."""
        diagonal = np.einsum("bii->bi", self.curvature)
        # The floor keeps a parameter that the loss cannot see where it is.
        floor = 1e-9 * diagonal.max(1, keepdims=True) + 1e-30
        extra = self.damping[:, None] * diagonal + floor
        damped = self.curvature + extra[:, :, None] * np.eye(diagonal.shape[1])
        step = -np.linalg.solve(damped, self.gradient[..., None])[..., 0]
        step[~np.isfinite(step)] = 0
        return step / np.maximum(1, _lengths(step) / longest)[:, None]

    def update(self, which: np.ndarray, step: np.ndarray, trial: Quadratic, smooth_within: float) -> np.ndarray:
        """Keep or reject the `trial` at the end of each step of the problems `which`; returns which were kept.

        Samples that enter or leave the overlap make the loss jump, which the gradient ignores. So a step
        shorter than `smooth_within` is also kept if the gradients at its two ends say that it descends.
        """
        gradient = self.gradient[which]
        descends = np.vecdot(gradient + trial.gradient, step) < 0
        is_short, usable = _lengths(step) < smooth_within, np.isfinite(trial.loss)
        kept = ((trial.loss < self.loss[which]) | (descends & is_short)) & usable

        change = trial.gradient - gradient
        curvature = self.curvature[which]
        if trial.curvature is not None:
            offered, measured = _along(trial.curvature, step), np.vecdot(change, step)
            before = self.scale[which]
            scale = _between(_between(_ratio(measured, offered, offered > 0, 1), before / 4, 4 * before), 1e-3, 1e3)
            # Only halfway: the ratio is measured in one direction and applied to all.
            self.scale[which] = scale = np.where(kept, np.sqrt(scale * before), before)
            curvature = np.where(kept[:, None, None], scale[:, None, None] * trial.curvature, curvature)
        self.curvature[which] = np.where(usable[:, None, None], _secant_update(curvature, step, change), curvature)

        damping = self.damping[which]
        # After a rejection the damping must be large enough to shorten the next step at all.
        damping = np.where(kept, damping / _DAMPING_FACTOR, np.maximum(damping * _DAMPING_FACTOR, 0.5))
        self.damping[which] = _between(damping, *_DAMPING_RANGE)
        moved = which[kept]
        self.parameters[moved] += step[kept]
        self.loss[moved], self.gradient[moved] = trial.loss[kept], trial.gradient[kept]
        return kept


def minimise(
    model: Model,
    start: np.ndarray,
    *,
    tolerance: float,
    longest: float,
    evaluations: int,
    scale: float = 1.0,
) -> Solution:
    """Iterate from (B, P) parameters until every step is shorter than `tolerance` or the evaluations run out.

    No step is longer than `longest`. `scale` multiplies the curvature that the loss offers at first.
    """
    first = model(start, np.arange(len(start)))
    state = State.at(start, first, damping=1e-3, first_step=longest / 4)
    if first.curvature is not None:
        state.scale *= scale
        state.curvature *= scale
    return iterate(model, state, tolerance=tolerance, longest=longest, evaluations=evaluations - 1)


def iterate(
    model: Model, state: State, *, tolerance: float, longest: float, evaluations: int, strictly: bool = False
) -> Solution:
    """The loop of `minimise`, which improves a state in place. `strictly` takes only steps seen to lower the loss."""
    active, losses = np.arange(len(state.loss)), [float(state.loss.min())]
    for count in range(evaluations + 1):
        step = state.propose(longest)[active]
        # The first step of a problem may be short only because its curvature is not yet corrected.
        done = _lengths(step) <= (tolerance if count or strictly else tolerance / 10)
        if not strictly:
            state.parameters[active[done]] += step[done]
        active, step = active[~done], step[~done]
        if not len(active) or count == evaluations:
            break
        trial = model(state.parameters[active] + step, active)
        losses.append(float(trial.loss.min()))
        state.update(active, step, trial, smooth_within=0 if strictly else longest / 4)
    converged = np.isfinite(state.loss)
    converged[active] = False
    return Solution(state.parameters, state.loss, losses, converged, float(state.scale[0]))


# NumPy's own norm and clip spend longer on their arguments than on arrays this small.
def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.vecdot(vectors, vectors))


def _between(values: np.ndarray, low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
    return np.minimum(np.maximum(values, low), high)


def _ratio(above: np.ndarray | float, below: np.ndarray, where: np.ndarray, otherwise: float) -> np.ndarray:
    return np.where(where, above / np.where(where, below, 1), otherwise)


def _along(curvature: np.ndarray, step: np.ndarray) -> np.ndarray:
    return np.vecdot(np.vecdot(curvature, step[:, None]), step)


def _secant_update(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """BFGS with Powell's damping: match the gradient's change along the step, and stay positive definite."""
    predicted = np.vecdot(curvature, step[:, None])
    change = np.where(np.isfinite(change), change, predicted)
    expected, measured = np.vecdot(predicted, step), np.vecdot(change, step)
    trust = _ratio(0.8 * expected, expected - measured, measured < 0.2 * expected, 1)[:, None]
    change = trust * change + (1 - trust) * predicted

    def outer(vector: np.ndarray) -> np.ndarray:
        norm = np.vecdot(vector, step)[:, None]
        return vector[:, :, None] * _ratio(vector, norm, norm > 0, 0)[:, None, :]

    return curvature + outer(change) - outer(predicted)
