"""Following a series from volume to volume, which needs no search, no new samples and no new look at each image."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchmi.image import Image
from torchmi.optim.levenberg import minimise
from torchmi.optim.problem import Solution
from torchmi.registration.engine.increments import Freedom
from torchmi.registration.engine.objective import Objective
from torchmi.registration.engine.problems import PoseProblem
from torchmi.registration.engine.solve import step_limits
from torchmi.registration.engine.terms import HistogramTerm
from torchmi.registration.prepare import schedule
from torchmi.registration.prepare.pair import Pair
from torchmi.registration.prepare.pyramid import ImagePyramid
from torchmi.results.history import LevelRecord
from torchmi.settings import Settings

# A pose beside the right one keeps much less of the information than this, and noise takes away less.
_LEAST_MATCH = 0.8
# In voxels: what the samples can resolve; what two measures may differ by; what needs a rehearsal to be reached.
_TOLERANCE, _SAME, _RESTLESS = 0.015, 0.25, 0.25
_EVALUATIONS = 12
_FEW_SAMPLES = 4000
# The settings that a `Tracker` honours. Any other, a new one too, must be at its default.
_HONOURED = "transform", "search", "measure", "bins", "samples", "degree", "device", "seed"


def can_track(settings: Settings) -> bool:
    """Whether tracking does what these settings ask for."""
    honoured = Settings(**{name: getattr(settings, name) for name in _HONOURED})
    return settings == honoured and settings.measure in ("auto", "mi")


class Tracked(NamedTuple):
    """A (D+1, D+1) pose, how it was reached, and its information as a share of the reference's."""

    pose: np.ndarray
    history: list[LevelRecord]
    match: float


class Tracker:
    """Registers volumes that are like one that was registered and checked in full, each from its neighbour's pose.

    Args:
        reference: that volume's pair.
        pose: its (D+1, D+1) matrix.
        freedom, settings: as it was registered with.

    Attributes:
        agrees: whether plain MI leads to that pose too. If it does not, the series needs more than that.
    """

    def __init__(self, reference: Pair, pose: np.ndarray, freedom: Freedom, settings: Settings) -> None:
        self.reference, self._increments = reference, reference.increments(freedom)
        self._settings = settings
        self._start = self._pose = pose
        self._terms: dict[tuple[int, bool], HistogramTerm] = {}
        self._scale, self._is_restless = 1.0, False
        found, solution, _ = self._solve(reference.pyramids[1], pose, 0, rough=False)
        self._loss = float(solution.loss[0])
        self.agrees = self._loss < 0 and self._between(found, pose) < _SAME * reference.spacings[0]

    def follow(self, volume: Image) -> Tracked | None:
        """The next volume's pose; None if it is lost, or has drifted from what the reference's check covers."""
        moving, spacings = self.reference.pyramids[1].like(volume), self.reference.spacings
        if moving is None:
            return None
        # First the finest level alone, then the whole pyramid for a volume that has jumped.
        for rehearsals in (range(int(self._is_restless)), range(len(spacings))):
            pose, history = self._pose, []
            for level, rough in [*((level, True) for level in reversed(rehearsals)), (0, False)]:
                pose, solution, record = self._solve(moving, pose, level, rough)
                history.append(record)
            match = float(solution.loss[0]) / self._loss
            if solution.converged is not None and solution.converged[0] and match > _LEAST_MATCH:
                if self._between(pose, self._start) > self.reference.foregrounds[0].radius / 2:
                    return None
                self._is_restless = self._between(pose, self._pose) > _RESTLESS * spacings[0]
                self._pose, self._scale = pose, solution.scale
                return Tracked(pose, history, match)
        return None

    def _solve(
        self, moving: ImagePyramid, pose: np.ndarray, level: int, rough: bool
    ) -> tuple[np.ndarray, Solution, LevelRecord]:
        spacing, term = self.reference.spacings[level], self._term(level, rough)
        objective = Objective([HistogramTerm(term.measure, term.sides[0][0].against(moving.level(spacing)))])
        problem = PoseProblem(objective, self._increments, pose[None])
        limits, scale = step_limits(spacing, rough, _TOLERANCE), 1.0 if rough else self._scale
        solution = minimise(problem, problem.origin, evaluations=_EVALUATIONS, scale=scale, **limits)
        (pose,) = problem.poses(solution.parameters)
        record = LevelRecord(spacing, objective.samples, objective.bins, solution.losses, pose.tolist(), "mi")
        return pose, solution, record

    def _term(self, level: int, rough: bool) -> HistogramTerm:
        """Samples in the fixed image alone, because those serve every volume."""
        if (level, rough) not in self._terms:
            pair = self.reference
            densities = pair.densities(self._start, detail=level == 0, sides=(0,))
            assert densities[0] is not None
            grid = pair.pyramids[0].level(pair.spacings[0]).grid
            # Beyond one for each voxel, more samples only meet the same noise again.
            voxels = float(np.mean(densities[0] > 0) * np.prod(grid.shape))
            count = _FEW_SAMPLES if rough else schedule.sample_count(voxels / 2, grid.ndim, 0, self._settings.samples)
            bins = self._settings.bins or schedule.grey_cone(2 * count, grid.ndim)
            self._terms[level, rough] = pair.term(pair.spacings[level], densities, count, bins)
        return self._terms[level, rough]

    def _between(self, first: np.ndarray, second: np.ndarray) -> float:
        corners = np.insert(self.reference.pyramids[0].grid.corners, len(first) - 1, 1, axis=1)
        return float(np.linalg.norm(corners @ (first - second).T, axis=1).mean())
