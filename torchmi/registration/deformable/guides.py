"""The terms by which landmarks and label maps steer a deformation."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchmi.image import Image
from torchmi.registration.deformable.schedule import SplineLevel
from torchmi.registration.engine.terms import PenaltyTerm
from torchmi.similarity.estimator import Level
from torchmi.spline.model import SplineImage
from torchmi.spline.pyramid import reduce
from torchmi.spline.voxels import voxels_of
from torchmi.transforms.base import Transform
from torchmi.transforms.homography import project
from torchmi.transforms.matrices import steps_of

# A landmark outweighs the few windows of the local correlation that lie around it.
_SAMPLES_PER_LANDMARK = 300.0
# A sample with the wrong label costs several times what any mismatch of the images does.
_WRONG_LABEL = 4.0
# Each channel is resampled at every evaluation, so more labels share these.
_MOST_CHANNELS = 6


def landmark_term(
    landmarks: np.ndarray, pose: np.ndarray, level: SplineLevel, samples: int, like: Tensor
) -> PenaltyTerm:
    """How far a field before `pose` misses (2, N, D) landmarks, on the scale of a mean over so many `samples`.

    Beyond a voxel the pull grows no further, so that one wrong landmark does not overrule the rest.
    """
    points, targets = (
        like.new_tensor(each) for each in (landmarks[0].copy(), project(np.linalg.inv(pose), landmarks[1]))
    )

    def penalty(transform: Transform) -> Tensor:
        misses = ((steps_of(transform)[0](points) - targets) / level.spacing).square().sum(-1)
        return ((1 + misses).sqrt() - 1).sum() * (_SAMPLES_PER_LANDMARK / max(samples, 1))

    return PenaltyTerm(penalty)


def label_difference(warped: Tensor, fixed: Tensor, mask: Tensor) -> Tensor:
    """The loss between the channels of two `LabelPyramid`s."""
    return ((warped - fixed).square().sum(1, keepdim=True) * mask).sum() * (_WRONG_LABEL / mask.sum().clamp_min(1))


class LabelPyramid:
    """A label map as a few channels, in which each of `count` labels has its own unit vector and the rest is 0.

    Blurring them at the coarser levels lets an outline draw another from afar.
    """

    def __init__(self, labels: Image, count: int, finest: float, device: torch.device) -> None:
        codes = np.eye(count) if count <= _MOST_CHANNELS else _spread_directions(count)
        table = torch.from_numpy(np.vstack([0 * codes[:1], codes]).T.astype(np.float32))
        indices = labels.data.cpu().long()
        self._splines = [
            reduce(SplineImage.from_coefficients(values[indices].to(device), labels.grid), finest) for values in table
        ]

    def levels(self, spacing: float) -> list[Level]:
        """One for each channel."""
        splines = (reduce(each, spacing) for each in self._splines)
        linear = [SplineImage.from_coefficients(voxels_of(each), each.grid, 1) for each in splines]
        return [Level(each, None, np.full(each.grid.ndim, 0.499), (0, 1)) for each in linear]


def _spread_directions(count: int) -> np.ndarray:
    """(count, channels) unit vectors, each the furthest from those before it among many random ones."""
    candidates = np.random.default_rng(0).normal(size=(max(4096, 2 * count), _MOST_CHANNELS))
    candidates /= np.linalg.norm(candidates, axis=1, keepdims=True)
    chosen, nearness = [0], np.full(len(candidates), -1.0)
    while len(chosen) < count:
        nearness = np.maximum(nearness, candidates @ candidates[chosen[-1]])
        chosen.append(int(nearness.argmin()))
    return candidates[chosen]
