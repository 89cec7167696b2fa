"""How exact a pose is, from how much separate blocks of the images pull against each other.

With H the loss's Hessian and g the gradient summed over a block, the covariance is H⁻¹ (Σ g gᵀ) H⁻¹. That allows for
neighbouring voxels that share their errors, but cannot see a bias that all blocks share.
"""

from __future__ import annotations

import numpy as np

from torchmi.registration.engine.increments import PoseIncrements
from torchmi.registration.engine.objective import Objective
from torchmi.transforms.homography import tangent

_BLOCKS = 48
_STRIDE = 97
_CURVATURE_SAMPLES = 8_000
# In voxels: far enough for the change of the gradient to stand out of its noise, and within the narrowest peak.
_NUDGE = 0.5


def _covariance(objective: Objective, pose: np.ndarray, increments: PoseIncrements, cut: _Blocks) -> np.ndarray | None:
    """(K, K), of the increments' parameters at an optimum; None if the loss does not rise in every direction."""
    count = len(increments)
    pulls, hessian = np.zeros((1, count)), np.zeros((count, count))
    nudge = _NUDGE * objective.histogram_terms[0].voxel
    nudged, slopes = increments.linearise(nudge * np.concatenate([np.zeros((1, count)), np.eye(count)]))
    poses, slopes = pose @ nudged, pose @ slopes
    for term, weight in objective.split()[0]:
        by_block, tables = term.pulls(poses[:1], slopes[:1], cut, cut.count)
        some = term.thinned(max(len(term) // _CURVATURE_SAMPLES, 1))
        gradients = some.quadratic(poses, slopes, tables).gradient * len(term) / max(len(some), 1)
        pulls, hessian = pulls + weight * by_block, hessian + weight * (gradients[1:] - gradients[0]) / nudge
    bends, directions = np.linalg.eigh((hessian + hessian.T) / 2)
    if not bends[0] > 0:
        return None
    moves = pulls @ (directions / bends) @ directions.T
    return moves.T @ moves


def error_bar(
    objective: Objective, pose: np.ndarray, increments: PoseIncrements, points: np.ndarray | None = None
) -> float:
    """The expected root-mean-square error of the samples at an optimum, in the moving image's world units.

    Where the terms lie in different places, (N, D) fixed world `points` stand for them all.
    """
    if not objective.split()[0]:
        return np.inf
    points = objective.histogram_terms[0].world_points(pose, _STRIDE) if points is None else points
    if (found := _covariance(objective, pose, increments, _Blocks(points))) is None:
        return np.inf
    moves = np.einsum("ij,njk->nik", tangent(pose, points.mean(0))[:-1, :-1], increments.moves(points))
    return float(np.sqrt(np.einsum("nik,kl,nil->", moves, found, moves) / len(points)))


class _Blocks:
    """Numbers (N, D) world points by the boxes of a grid over some typical ones."""

    def __init__(self, points: np.ndarray) -> None:
        self._axes = np.linalg.eigh(np.cov(points.T))[1]
        low, high = np.quantile(points @ self._axes, [0.01, 0.99], axis=0)
        sides = np.maximum(high - low, 1e-9 * (high - low).max() + 1e-30)
        shape = np.ones(len(sides), int)
        while shape.prod() < _BLOCKS:
            shape[(sides / shape).argmax()] += 1
        self._low, self._scale, self._shape, self.count = low, shape / sides, shape, int(shape.prod())

    def __call__(self, to_world: np.ndarray, indices: np.ndarray) -> np.ndarray:
        to_cells = np.eye(len(to_world))
        to_cells[:-1, :-1], to_cells[:-1, -1] = self._scale[:, None] * self._axes.T, -self._scale * self._low
        rows, labels = (to_cells @ to_world).astype(np.float32), np.zeros(len(indices), np.uint8)
        *cells, depth = (
            sum((step * axis for step, axis in zip(row, indices.T, strict=False) if step), row[-1]) for row in rows
        )
        for cell, length in zip(cells, self._shape.tolist(), strict=True):
            labels = labels * length + np.clip(cell / depth, 0, length - 1).astype(np.uint8)
        return labels
