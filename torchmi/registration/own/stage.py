"""The stage for a layer that is fitted by its own weights: search, refine, check."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
import torch

from torchmi.errors import InputError
from torchmi.optim.first_order import Restrained, descend
from torchmi.optim.parameters import assign, flat
from torchmi.registration.engine.increments import Freedom
from torchmi.registration.engine.objective import Objective
from torchmi.registration.engine.parts import describe
from torchmi.registration.engine.problems import MOST_DENSE, WeightProblem, has_few_weights, sensitivities
from torchmi.registration.engine.solve import DERIVATIVE_FREE, optimise, step_limits
from torchmi.registration.linear.quality import Quality, check_quality
from torchmi.registration.linear.search import find_start
from torchmi.registration.linear.stage import challenged
from torchmi.registration.own.family import imitate, probe_points
from torchmi.registration.prepare import schedule
from torchmi.registration.prepare.pair import Pair
from torchmi.results.history import LevelRecord
from torchmi.settings import Progress, Settings
from torchmi.transforms.base import Chain, Transform, weights_of
from torchmi.transforms.linear import Affine, Linear
from torchmi.transforms.matrices import is_linear, nearest_matrix, product_of

# At each level. A user's optimizer stops sooner once it has settled.
_MOST_STEPS = 300
_ADAM_STEPS = 60


class LayerFit:
    """Fits a layer in place, from its present weights.

    Args:
        pair: the images, and the user's other parts.
        layer: the transform.
        given: a first guess to start from instead. If the layer cannot represent it, it is chained behind.
        settings: as for `register`.

    Attributes:
        transform: the layer, or that chain.
    """

    def __init__(self, pair: Pair, layer: Transform, given: np.ndarray | None, settings: Settings) -> None:
        self.pair, self.layer, self.settings, self.transform = pair, layer, settings, layer
        self.grid, self.is_matrix = pair.pyramids[0].grid, is_linear(layer)
        if not self.is_matrix:
            layer.to(pair.device)
        self.weights, self.points = weights_of(layer), probe_points(self.grid, layer)
        self.spacings = schedule.spacings(self.grid, pair.pyramids[1].grid, settings.levels)
        present = flat(self.weights)
        if given is not None and not imitate(layer, given, self.points):
            assign(self.weights, present)
            behind = Affine.from_matrix(given, self.grid.centre, self.grid.radius).requires_grad_(False)
            self.transform = Chain(layer, behind)
        self._fitted = product_of(self.transform) if self.is_matrix else self.transform

    def run(self, progress: Progress) -> tuple[list[LevelRecord], Quality]:
        """Search and refine; the record of each level, and whether the result can be trusted."""
        progress("searching", 0.0)
        runners_up, history = self._search(), list[LevelRecord]()
        for done, level in enumerate(reversed(range(len(self.spacings)))):
            progress(f"level {done + 1} of {len(self.spacings)}", 0.2 + 0.6 * done / len(self.spacings))
            objective = self._objective(level, self._pose() if self.is_matrix else None)
            losses = self._solve(objective, level, self.settings.optimizer_at(done))
            if not np.isfinite(flat(self.weights)).all():
                raise InputError(f"the optimizer {describe(self.pair.parts.optimizer)} made the weights NaN")
            spacing, matrix = self.spacings[level], self._pose().tolist()
            history.append(LevelRecord(spacing, objective.samples, objective.bins, losses, matrix))
        self.layer.cpu().requires_grad_(False)
        lenient = self.settings.is_deformable or not self.is_matrix
        quality = check_quality(self.pair, self._pose(), Freedom.ROTATION, runners_up, lenient)
        if runners_up is None and not lenient:
            quality = challenged(self.pair, self._pose(), Freedom.ROTATION, quality)
        return history, quality

    def _solve(self, objective: Objective, level: int, name: str) -> list[float]:
        limits = step_limits(self.spacings[level], level)
        loss: Callable[[], torch.Tensor] = partial(objective, self._fitted)
        if self.pair.parts.optimizer is not None:
            optimizer = self.pair.parts.make_optimizer(self.weights)
            sizes = np.linalg.norm(sensitivities(self._fitted, self.weights, self.points, 8), axis=0)
            loss = Restrained(loss, optimizer, self.weights, 4 * sizes / limits["longest"])
            return descend(optimizer, loss, _MOST_STEPS, position=self._position, tolerance=limits["tolerance"])
        if has_few_weights(self.layer):
            return self._solve_densely(objective, name, limits)
        if name in DERIVATIVE_FREE:
            raise InputError(f'optimizer="{name}" takes a transform of at most {MOST_DENSE} weights')
        # A step of this size in every weight moves the points by a quarter of a voxel.
        reaches = (np.linalg.norm(sensitivities(self._fitted, [each], self.points, 4)) for each in self.weights)
        rates = (self.spacings[level] / 4 / (reach or 1) for reach in reaches)
        groups = [{"params": [each], "lr": rate} for each, rate in zip(self.weights, rates, strict=True)]
        return descend(torch.optim.Adam(groups, betas=(0.9, 0.99)), loss, _ADAM_STEPS)

    def _solve_densely(self, objective: Objective, name: str, limits: dict[str, float]) -> list[float]:
        problem = WeightProblem(objective, self._fitted, self.points)
        solution = optimise(name, problem, **limits)
        problem.assign(solution.parameters[0])
        return solution.losses

    def _search(self) -> dict[str, float] | None:
        """Move to the pose that the search finds, unless the present one leads further; return its runners-up."""
        if self.settings.search == "none" or not has_few_weights(self.layer):
            return None
        start, present = find_start(self.pair, self.settings.search, self._freedom(), self._pose()), flat(self.weights)
        # The search knows neither the family nor the user's loss, so both starts try those on a coarse level.
        level = max(len(self.spacings) - 2, 0)
        objective = self._objective(level, None)
        own_loss, own_overlap = self._trial(objective, level)
        imitate(self._fitted, start.pose, self.points)
        loss, overlap = self._trial(objective, level)
        # A mean over a smaller overlap can be low by chance.
        if own_loss < loss and own_overlap > 0.8 * overlap:
            assign(self.weights, present)
        return start.runners_up if self.settings.search in ("auto", "global") else None

    def _trial(self, objective: Objective, level: int) -> tuple[float, float]:
        """The loss and the overlap at the optimum next to the present weights."""
        name = self.settings.optimizer if self.settings.optimizer in DERIVATIVE_FREE else "lm"
        with self._restoring():
            losses = self._solve_densely(objective, name, step_limits(self.spacings[level], 1))
            counts = self.pair.survey(self.spacings[-1], 2000, 16).counts(self._pose()[None])
        return min(losses), float(counts.sum())

    def _freedom(self) -> Freedom:
        """The most that a search may do and the layer can follow. Shear is left to the refinement."""
        for freedom in (Freedom.SCALE, Freedom.ROTATION):
            increments = self.pair.increments(freedom)
            (motion,) = increments.matrices(np.full((1, len(increments)), self.pair.foregrounds[0].radius / 20))
            with self._restoring():
                if imitate(self._fitted, motion @ self._pose(), self.points):
                    return freedom
        return Freedom.SHIFT

    def _objective(self, level: int, pose: np.ndarray | None) -> Objective:
        parts = self.pair.parts
        terms = self.pair.terms(pose, self.settings, level, self.spacings[level])
        return Objective(terms, None if parts.penalty is None else lambda _: parts.penalise(self.layer))

    def _pose(self) -> np.ndarray:
        if isinstance(self._fitted, Linear):
            return self._fitted.matrix.detach().cpu().double().numpy()
        return nearest_matrix(self._fitted, self.grid)[0]

    @torch.no_grad()
    def _position(self) -> np.ndarray:
        return flat([self._fitted(self.points[None])]) / np.sqrt(len(self.points))

    @contextmanager
    def _restoring(self) -> Iterator[None]:
        before = flat(self.weights)
        yield
        assign(self.weights, before)
