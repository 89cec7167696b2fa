"""From a level's plan to its objective: where the samples lie, and one term for each contrast and view."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from torchmi.kernels.runtime import map_threads
from torchmi.registration.engine.objective import Objective
from torchmi.registration.engine.parts import Parts
from torchmi.registration.engine.solve import ESTIMATORS
from torchmi.registration.engine.terms import HistogramTerm, ImageTerm
from torchmi.registration.plan import LevelPlan, Region
from torchmi.registration.prepare import sampling
from torchmi.registration.prepare.pair import Pair
from torchmi.registration.prepare.pyramid import in_own_terms, on_one_range
from torchmi.registration.prepare.views import AS_THEY_ARE
from torchmi.settings import Settings
from torchmi.similarity.estimator import Estimator, Level, Parzen
from torchmi.similarity.measures import LOSSES, Measure

_NO_PARTS = Parts()
# Where the inside shares only its detail, the outline has to help, at this share of the inside's density.
_OUTLINE_DENSITY = 0.03


@dataclass(frozen=True, eq=False)
class Terms:
    """Makes the objectives of two prepared images.

    Near a pose, samples lie only where both images are in view. Without one they serve any transform.

    Args:
        has_guess: whether the user gave a first guess.
    """

    pair: Pair
    settings: Settings
    parts: Parts = _NO_PARTS
    has_guess: bool = False
    _overviews: dict[LevelPlan, Objective] = field(default_factory=dict, init=False)

    def using(self, **changes: Any) -> Terms:
        """The same images and parts with other settings."""
        return replace(self, settings=replace(self.settings, **changes))

    def __call__(self, level: LevelPlan, pose: np.ndarray | None = None) -> Objective:
        """What the settings and the user's measure or similarity ask to minimise, over all contrasts."""
        pair, settings, parts = self.pair.zoomed(level.octave), self.settings, self.parts
        name = parts.name_of(settings.measure) if level.views == AS_THEY_ARE else ""
        if parts.similarity is None:
            kind, measure = ESTIMATORS[settings.histogram], parts.loss(settings.measure)
            return self._histograms(pair, level, pose, kind, measure, settings.step, name)
        fixed, moving = ([each.pyramids[side] for each in pair.contrasts] for side in (0, 1))
        levels = [[each.level(level.spacing) for each in side] for side in (fixed, moving)]
        term = ImageTerm(in_own_terms(parts.comparer(), fixed, moving), levels[0], levels[1], levels[0][0].grid)
        return Objective([term], name=name)

    def information(self, level: LevelPlan, pose: np.ndarray | None = None) -> Objective:
        """Minus the mutual information of the leading contrasts, by which any pose is searched for and judged."""
        if pose is None and level in self._overviews:
            return self._overviews[level]
        objective = self._histograms(self.pair.leading.zoomed(level.octave), level, pose, Parzen, LOSSES["mi"])
        return objective if pose is not None else self._overviews.setdefault(level, objective)

    def _histograms(
        self,
        pair: Pair,
        level: LevelPlan,
        pose: np.ndarray | None,
        kind: type[Estimator],
        measure: Measure,
        step: float | tuple[float, ...] | None = None,
        name: str = "",
    ) -> Objective:
        terms, weights = [], []
        for contrast in pair.contrasts:
            points = self._points(contrast, level, pose, step)
            for view, weight in level.views:
                images = contrast.levels(level.spacing, view)
                if self.settings.measure == "mse":
                    images = on_one_range(images, contrast.pyramids)

                build = partial(_estimator, kind, images, points, level.bins)
                terms.append(HistogramTerm(measure, *map_threads(build, 2, pair.device)))
                weights.append(weight / len(pair.contrasts))
        return Objective(terms, weights, name or " + ".join(view for view, _ in level.views))

    def _points(
        self, pair: Pair, level: LevelPlan, pose: np.ndarray | None, step: float | tuple[float, ...] | None
    ) -> dict[int, np.ndarray]:
        """(N, D) voxel indices of the level, for each side that holds samples."""
        shapes, seed = [each.grid.shape for each in pair.levels(level.spacing)], self.settings.seed
        if step is not None:
            return {0: sampling.regular(shapes[0], pair.pyramids[0].in_standard_order(step))}
        if level.region is Region.EVERYWHERE:
            return {0: sampling.scattered(shapes[0], level.samples, seed)}
        found = list(densities(pair, level, pose).items())

        def scatter(index: int) -> tuple[int, np.ndarray]:
            side, density = found[index]
            return side, sampling.scattered(shapes[side], level.samples // len(found), seed, density)

        return dict(map_threads(scatter, len(found), pair.device))


def _estimator(
    kind: type[Estimator], images: list[Level], points: dict[int, np.ndarray], bins: int, side: int
) -> Estimator | None:
    return kind(images[side], images[1 - side], points[side], bins) if side in points else None


def densities(pair: Pair, level: LevelPlan, pose: np.ndarray | None) -> dict[int, np.ndarray]:
    """For each side that holds samples, how densely they lie on its foreground's grid."""
    found = {}
    for side in [side for side in level.sides if pair.can_sample(side)] or level.sides:
        foreground = pair.foregrounds[side]
        density = foreground.detail if level.region is Region.INTERIOR else foreground.region
        if level.region is Region.INTERIOR and level.views != AS_THEY_ARE:
            density = np.maximum(density, np.float32(_OUTLINE_DENSITY) * foreground.region)
        if pose is not None:
            near = density * foreground.overlap(pair.pyramids[1 - side].grid, np.linalg.inv(pose) if side else pose)
            density = near if near.any() else density
        found[side] = density
    return found
