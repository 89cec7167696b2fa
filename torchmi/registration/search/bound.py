"""How far a pose may lie from the first guess."""

import math
from typing import NamedTuple

import numpy as np

from torchmi.transforms.homography import project


class Bound(NamedTuple):
    """None of (N, D) fixed world `points` may land further than `distance` from where the `start` sends it."""

    start: np.ndarray
    points: np.ndarray
    distance: float = math.inf

    @property
    def near(self) -> tuple[np.ndarray, float] | None:
        """The same for a `Correlator`."""
        return None if math.isinf(self.distance) else (self.start, self.distance)

    def moved(self, poses: np.ndarray) -> np.ndarray:
        """The longest move by each of (..., D+1, D+1) poses."""
        return np.linalg.norm(project(poses, self.points) - project(self.start, self.points), axis=-1).max(-1)

    def allows(self, pose: np.ndarray) -> bool:
        return bool(self.moved(pose) <= self.distance)

    def clipped(self, pose: np.ndarray) -> np.ndarray:
        """The furthest pose that is allowed on the way from the start to this one, and of the same kind."""
        from scipy.linalg import expm, logm

        motion, share = logm(np.linalg.solve(self.start, pose)).real, 1.0
        while not self.allows(pose):
            share *= min(self.distance / float(self.moved(pose)), 0.999)
            pose = self.start @ expm(share * motion)
        return pose
