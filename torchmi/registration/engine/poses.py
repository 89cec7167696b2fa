"""The matrix model: poses that are fitted in NumPy, by the fused kernels' closed forms."""

from functools import lru_cache

import numpy as np

from torchmi.registration.engine.fit import Advance
from torchmi.registration.engine.increments import Freedom, PoseIncrements
from torchmi.registration.engine.objective import Objective
from torchmi.registration.engine.problems import PoseProblem
from torchmi.registration.engine.solve import DERIVATIVE_FREE, optimise
from torchmi.registration.plan import LevelPlan
from torchmi.registration.prepare.pair import Pair


class Poses:
    """(B, D+1, D+1) world matrices, or one, that each move to their own optimum.

    Attributes:
        objective, solution: of the last level.
    """

    def __init__(self, poses: np.ndarray, increments: PoseIncrements) -> None:
        self.poses, self.increments = poses.reshape(-1, *poses.shape[-2:]), increments
        self._scales: dict[tuple[object, ...], float] = {}

    @property
    def pose(self) -> np.ndarray:
        return self.poses[0]

    def improve(self, objective: Objective, level: LevelPlan, advance: Advance) -> list[float]:
        increments = self.increments.axial_first() if level.optimizer in DERIVATIVE_FREE else self.increments
        problem = PoseProblem(objective, increments, self.poses)
        # How far the offered curvature is off holds for other samples of the same loss.
        loss = level.spacing, level.views, level.region, level.bins
        self.objective, self.solution = objective, optimise(level, problem, self._scales.get(loss, 1.0))
        self.poses, self._scales[loss] = problem.poses(self.solution.parameters), self.solution.scale
        return self.solution.losses


def increments_of(pair: Pair, freedom: Freedom, pose: np.ndarray | None = None) -> PoseIncrements:
    """The motions with this freedom that the images can show near a pose, about the middle of the fixed foreground."""
    foreground = pair.foregrounds[0]
    free = _free(freedom, tuple(foreground.centre), foreground.radius)
    if pair.normals is not None:
        return free.in_plane(pair.normals[0], foreground.radius)
    if freedom < Freedom.SHEAR or not any(pair.thin) or len(foreground.centre) == 2:
        return free
    side = pair.thin.index(True)
    normal = pair.pyramids[side].normal
    return free.unstrained_along(normal @ pose[:-1, :-1] if side and pose is not None else normal)


@lru_cache(maxsize=32)
def _free(freedom: Freedom, centre: tuple[float, ...], radius: float) -> PoseIncrements:
    return PoseIncrements.of(freedom.layer(len(centre), centre, radius))
