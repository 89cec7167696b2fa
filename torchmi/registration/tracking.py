"""Following a series from volume to volume, which needs no search, no new samples and no new look at each image."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchmi.image import Image
from torchmi.registration import decide
from torchmi.registration.engine.factory import Terms
from torchmi.registration.engine.fit import fit
from torchmi.registration.engine.increments import Freedom
from torchmi.registration.engine.objective import Objective
from torchmi.registration.engine.poses import Poses, increments_of
from torchmi.registration.engine.terms import HistogramTerm
from torchmi.registration.plan import LevelPlan
from torchmi.registration.prepare.pyramid import ImagePyramid
from torchmi.registration.prepare.source import InMemory
from torchmi.results.history import LevelRecord
from torchmi.settings import Settings
from torchmi.transforms.homography import project

# A pose beside the right one keeps much less of the information than this, and noise takes away less.
_LEAST_MATCH = 0.8
# In voxels: what two measures may differ by; what needs a rehearsal to be reached.
_SAME, _RESTLESS = 0.25, 0.25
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
        terms: that volume's.
        pose: its (D+1, D+1) matrix.
        freedom: as it was registered with.

    Attributes:
        agrees: whether plain MI leads to that pose too. If it does not, the series needs more than that.
    """

    def __init__(self, terms: Terms, pose: np.ndarray, freedom: Freedom) -> None:
        self.reference, self._terms, self._start, self._pose = terms.pair, terms, pose, pose
        self._model, self._is_restless = Poses(pose, increments_of(terms.pair, freedom, pose)), False
        self._levels, self._sampled = decide.tracking_levels(terms, pose), dict[LevelPlan, HistogramTerm]()
        self._fit(terms.pair.pyramids[1], 0)
        self._loss = float(self._model.solution.loss[0])
        self.agrees = self._loss < 0 and self._between(self._model.pose, pose) < _SAME * terms.pair.spacings[0]

    def follow(self, volume: Image) -> Tracked | None:
        """The next volume's pose; None if it is lost, or has drifted from what the reference's check covers."""
        moving, spacings = self.reference.pyramids[1].like(InMemory(volume)), self.reference.spacings
        if moving is None:
            return None
        # First the finest level alone, then the whole pyramid for a volume that has jumped.
        for rehearsals in (int(self._is_restless), len(spacings)):
            history, pose, solution = self._fit(moving, rehearsals), self._model.pose, self._model.solution
            match = float(solution.loss[0]) / self._loss
            if solution.converged is not None and solution.converged[0] and match > _LEAST_MATCH:
                if self._between(pose, self._start) > self.reference.foregrounds[0].radius / 2:
                    return None
                self._is_restless, self._pose = self._between(pose, self._pose) > _RESTLESS * spacings[0], pose
                return Tracked(pose, history, match)
        return None

    def _fit(self, moving: ImagePyramid, rehearsals: int) -> list[LevelRecord]:
        def objective(level: LevelPlan, _: np.ndarray) -> Objective:
            if level not in self._sampled:
                (self._sampled[level],) = self._terms(level, self._start).histogram_terms
            term = self._sampled[level]
            return Objective(
                [HistogramTerm(term.measure, term.sides[0][0].against(moving.level(level.spacing)))], name="mi"
            )

        self._model.poses = self._pose[None]
        return fit(self._model, objective, self._levels[-1 - rehearsals :])

    def _between(self, first: np.ndarray, second: np.ndarray) -> float:
        corners = self.reference.pyramids[0].grid.corners
        return float(np.linalg.norm(project(first, corners) - project(second, corners), axis=1).mean())
