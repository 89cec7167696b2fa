"""Where in an image the foreground is: its centre and spread, and how densely to sample each place."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import ndimage

from torchmi.image import Grid
from torchmi.intensity import background_level, box_edges, intensity_range
from torchmi.similarity.estimator import Level
from torchmi.transforms.homography import has_perspective, project, tangent

_CONTRAST = 0.15
_SURROUND = 3
# The rim is this many of the images' own voxels deep, but one or two of the level's.
_RIM_VOXELS = 4
_RIM_DENSITY = 0.01
_FEATURELESS = 0.03


class Foreground:
    """The part of a coarse level that differs from a uniform surround, or all of it if there is no surround.

    Args:
        level: of the image.
        voxel: the longest voxel edge of the two images, in millimetres, by which an outline is blurred.

    Attributes:
        grid: of the arrays below.
        region: booleans, the foreground with a few voxels around it.
        detail: the foreground, sparser at its rim. The outline holds the strongest edges, and each modality
            puts them in a slightly different place, so at full weight they would bias the result. A
            foreground that is thin, or flat inside, keeps its rim.
        centre: (D,) world point.
        spread: (D, D) covariance of the foreground's points.
        volume: in cubic millimetres, or square ones in 2-D.
    """

    def __init__(self, level: Level, voxel: float) -> None:
        self.grid = level.grid
        values = _blurred(level.spline.coefficients.cpu().numpy())
        allowed = np.ones(values.shape, bool) if level.mask is None else touched(level.mask.cpu().numpy(), values.shape)
        foreground = _standing_out(values) & allowed
        if foreground.sum() < max(2**values.ndim, allowed.sum() / 100):
            foreground = allowed
        rim = _widened(foreground)
        self.region = _widened(rim, _SURROUND - 1) & allowed
        depth = min(max(round(_RIM_VOXELS * voxel / self.grid.spacing[np.array(values.shape) > 1].min()), 1), 2)
        interior = ~_widened(~foreground & allowed, depth, diagonals=False) & allowed
        rim &= allowed
        has_detail = interior.sum() > foreground.sum() / 4 and values[interior].std() > _FEATURELESS * np.ptp(values)
        self.detail = np.maximum(interior, (_RIM_DENSITY if has_detail else 1) * rim, dtype=np.float32)

        indices = np.array(foreground.nonzero(), np.float64)
        self._some = indices[:, :: indices.shape[1] // 1009 + 1].T.copy()
        mean, linear = indices.mean(1), self.grid.affine[:-1, :-1]
        indices -= mean[:, None]
        covariance = np.einsum("in,jn->ij", indices, indices) / indices.shape[1] + np.eye(values.ndim) / 12
        self.centre, self.spread = self.grid.to_world(mean), linear @ covariance @ linear.T
        self.volume = indices.shape[1] * abs(float(np.linalg.det(linear)))

    @property
    def radius(self) -> float:
        """The root-mean-square distance of the foreground from its centre."""
        return float(np.sqrt(np.trace(self.spread)))

    @cached_property
    def typical_points(self) -> np.ndarray:
        """(2 D, D) world points with the foreground's centre and spread."""
        axes = np.linalg.cholesky(len(self.centre) * self.spread).T
        return self.centre + np.concatenate([axes, -axes])

    def share_in(self, other: Foreground, pose: np.ndarray) -> float:
        """Of the foreground that the world matrix `pose` leads into the other's grid, the share in its region."""
        matrix = np.linalg.inv(other.grid.affine) @ pose @ self.grid.affine
        landed = project(matrix, self._some).round().astype(int)
        landed = landed[((landed >= 0) & (landed < other.grid.shape)).all(1)]
        return float(other.region[tuple(landed.T)].mean()) if len(landed) else 0.0

    def overlap(self, other: Grid, pose: np.ndarray) -> np.ndarray:
        """Booleans: where the world matrix `pose` leads into another grid, or within a voxel of it."""
        matrix = np.linalg.inv(other.affine) @ pose @ self.grid.affine
        if has_perspective(matrix):
            landed = project(matrix, np.indices(self.grid.shape).reshape(other.ndim, -1).T)
            reach = np.abs(tangent(matrix, np.divide(self.grid.shape, 2))[:-1, :-1]).sum(1) + 0.5
            return ((landed > -reach) & (landed < reach + other.shape - 1)).all(1).reshape(self.grid.shape)
        *across, along = np.ix_(*map(np.arange, self.grid.shape))
        # Each line along the last axis enters and leaves the other grid once.
        first, last = np.float64(0), np.float64(along.size)
        for row, length in zip(matrix[:-1], other.shape, strict=True):
            start = sum((step * axis for step, axis in zip(row, across, strict=False)), row[-1] - (length - 1) / 2)
            reach, rate = length / 2 + np.abs(row[:-1]).sum(), np.copysign(max(abs(row[-2]), 1e-12), row[-2])
            first = np.maximum(first, -start / rate - reach / abs(rate))
            last = np.minimum(last, -start / rate + reach / abs(rate))
        steps = along.astype(np.float32)
        return (steps >= first.astype(np.float32)) & (steps <= last.astype(np.float32))


def steepness(level: Level) -> float:
    """The share of a volume's strong edges that one voxel step climbs, of what four steps do: 1/4 if all is blurred."""
    planes = level.spline.coefficients.permute(np.argsort(-level.grid.spacing.round(2), kind="stable").tolist())
    some = planes[np.linspace(0, len(planes) - 1, 5)[1:-1].round().astype(int).tolist()].cpu().numpy()
    # Summing neighbouring lines keeps noise from passing for sharpness.
    lines = some[:, :-2:3] + some[:, 1:-1:3] + some[:, 2::3]
    lines = lines[..., :-2] + 4 * lines[..., 1:-1] + lines[..., 2:]
    one, four = (intensity_range(np.abs(lines[..., step:] - lines[..., :-step]), 0.01)[1] for step in (1, 4))
    return one / four if four else 0.0


def _standing_out(values: np.ndarray) -> np.ndarray:
    """What stands out from the frame of an image, holes included."""
    low, high = intensity_range(values, 0.001)
    plain = np.abs(values - background_level(values, values.ndim)) < _CONTRAST * (high - low)
    if box_edges(plain, values.ndim).mean() < 0.75:
        return np.ones(values.shape, bool)
    parts, count = ndimage.label(plain)
    inside = np.ones(count + 1, bool)
    inside[box_edges(parts, values.ndim)] = False
    return inside[parts] | ~plain


def _blurred(values: np.ndarray) -> np.ndarray:
    """The mean of three neighbours along each axis. Here and below, shifted slices are faster than ndimage."""
    for axis in range(values.ndim):
        before, values = values.swapaxes(0, axis), values.copy()
        sums = values.swapaxes(0, axis)
        sums[1:] += before[:-1]
        sums[:-1] += before[1:]
        sums[0] += before[0]
        sums[-1] += before[-1]
    return values / 3**values.ndim


def _widened(mask: np.ndarray, steps: int = 1, diagonals: bool = True) -> np.ndarray:
    """A mask dilated by a box, or by a diamond without `diagonals`."""
    mask = mask.copy()
    for _ in range(steps):
        before = mask if diagonals else mask.copy()
        for axis in range(mask.ndim):
            source, target = before.swapaxes(0, axis), mask.swapaxes(0, axis)
            target[1:] |= source[:-1]
            target[:-1] |= source[1:]
    return mask


def touched(mask: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Which nodes of a coarser grid with the same corners have any of the mask in their box."""
    for axis, (fine, coarse) in enumerate(zip(mask.shape, shape, strict=True)):
        firsts = np.ceil((np.arange(coarse) - 0.5) * (fine - 1) / max(coarse - 1, 1)).clip(0).astype(int)
        mask = np.logical_or.reduceat(mask, firsts, axis)
    return mask
