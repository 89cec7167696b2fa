"""The one loop over levels, which matrices, layers, deformations and batches all go through."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import numpy as np

from torchmi.registration.plan import LevelPlan
from torchmi.results.history import LevelRecord
from torchmi.settings import Progress


class Described(Protocol):
    """What the history keeps of a level's objective."""

    samples: int
    bins: int
    name: str


LevelT = TypeVar("LevelT", bound=LevelPlan, contravariant=True)
ObjectiveT = TypeVar("ObjectiveT", bound=Described, contravariant=True)
Advance = Callable[[float], None]
"""Told the share of a level's work that is done."""


class Model(Protocol[LevelT, ObjectiveT]):
    """What is being fitted. It holds its parameters, and knows which steps suit them."""

    @property
    def pose(self) -> np.ndarray:
        """The (D+1, D+1) matrix that it is, or that is its linear part; of a batch, the first."""

    def improve(self, objective: ObjectiveT, level: LevelT, advance: Advance) -> list[float]:
        """Lower the objective from the present parameters, and return the loss at each evaluation."""


def fit(
    model: Model[LevelT, ObjectiveT],
    terms: Callable[[LevelT, np.ndarray], ObjectiveT],
    schedule: Sequence[LevelT],
    progress: Progress | None = None,
) -> list[LevelRecord]:
    """Improve a model in place at each level, on the objective that `terms` gives for that level and its pose."""
    work = np.cumsum([0, *(max(level.samples, 1) * (level.evaluations or 1) for level in schedule)])
    history: list[LevelRecord] = []
    for index, level in enumerate(schedule):

        def advance(share: float, index: int = index) -> None:
            if progress is not None:
                done = work[index] + share * (work[index + 1] - work[index])
                progress(f"level {index + 1} of {len(schedule)}", float(done / work[-1]))

        advance(0.0)
        objective = terms(level, model.pose)
        losses = model.improve(objective, level, advance)
        matrix = model.pose.tolist()
        history.append(LevelRecord(level.spacing, objective.samples, objective.bins, losses, matrix, objective.name))
        if level.least_information is not None and -min(losses) < level.least_information:
            break
    return history


def within(progress: Progress, start: float, stop: float, prefix: str = "") -> Progress:
    """The progress of a part of the work, which lies between two shares of the whole."""
    return lambda step, share: progress(prefix + step, start + share * (stop - start))
