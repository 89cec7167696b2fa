"""Small parts of two large images, at any resolution, where their overviews have most to show."""

import numpy as np
import torch

from torchmi.image import Grid, Image
from torchmi.io.tiled.boxes import Box, resolution
from torchmi.io.tiled.lazy import LazyImage
from torchmi.kernels.runtime import map_threads
from torchmi.registration.prepare import sampling
from torchmi.registration.prepare.inputs import Inputs
from torchmi.registration.prepare.pair import Pair, scale_of
from torchmi.registration.prepare.pyramid import ImagePyramid
from torchmi.transforms.homography import project

# Several times the parameters of any matrix, so that a few patches may be blank or disagree.
COUNT = 24
# In voxels, by dimension: enough for a histogram of its own.
_SIDES = {2: 256, 3: 48}
# In voxels, by which the moving patch is wider: the pose is still off, and a spline's edge is not exact.
_SLACK = 8
_CANDIDATES_EACH = 32


def places(pair: Pair, pose: np.ndarray, spacing: float, seed: int) -> np.ndarray:
    """Up to (COUNT, D) fixed world points: the most varied of each part of the overlap, for voxels of this size."""
    foreground, ndim = pair.foregrounds[0], len(pose) - 1
    shared = foreground.region & foreground.overlap(pair.pyramids[1].grid, pose)
    if not shared.any():
        return np.empty((0, ndim))
    points = foreground.grid.to_world(sampling.scattered(shared.shape, COUNT * _CANDIDATES_EACH, seed, shared))
    reach = max(_SIDES[ndim] * spacing / 2, 2 * pair.spacings[0])
    around = points[:, None] + reach * np.random.default_rng(seed).uniform(-1, 1, (32, ndim))
    variety = _variance(pair.pyramids[0], around) * _variance(
        pair.pyramids[1], project(pose, around.reshape(-1, ndim)).reshape(around.shape)
    )
    return np.reshape(_best_of_parts(points[variety > 0], variety[variety > 0], COUNT), (-1, ndim))


def _variance(image: ImagePyramid, points: np.ndarray) -> np.ndarray:
    """Over each row of (N, K, D) world points, times the share of them that count."""
    level = image.level()
    indices = level.grid.to_indices(points)
    indices[..., image.thin_axes] = 0
    values, seen = (
        each.cpu().double().numpy() for each in level.look_up(torch.from_numpy(indices).to(level.spline.coefficients))
    )
    mean = (values * seen).sum(1, keepdims=True) / seen.sum(1, keepdims=True).clip(1)
    return (seen * (values - mean) ** 2).mean(1)


def _best_of_parts(points: np.ndarray, scores: np.ndarray, count: int) -> list[np.ndarray]:
    """The points are cut across their longest extent, until there are so many parts."""
    if count == 1 or len(points) < 2:
        return [points[scores.argmax()]] if len(points) else []
    order = np.argsort(points[:, np.ptp(points, axis=0).argmax()])
    parts = zip(np.split(order, [len(order) * (count // 2) // count]), (count // 2, count - count // 2), strict=True)
    return [best for part, share in parts for best in _best_of_parts(points[part], scores[part], share)]


def read_patches(inputs: Inputs, pair: Pair, centres: np.ndarray, pose: np.ndarray, spacing: float) -> list[Inputs]:
    """Around each fixed world point, all contrasts with voxels of about this size, under the overviews' masks."""
    ndim, zoom = len(pose) - 1, scale_of(pair.affine_of(pose)[:-1, :-1])
    contrasts = [each.whole or each.images for each in (inputs, *inputs.others)]
    levels = [[_level_for(each[side], spacing * zoom**side) for each in contrasts] for side in (0, 1)]
    signs = 2 * np.indices([2] * ndim).reshape(ndim, -1).T - 1

    def read(index: int) -> Inputs | None:
        corners = centres[index] + signs * spacing * _SIDES[ndim] / 2
        fixed = [_region(level, corners, 0) for level in levels[0]]
        moving = (
            [_region(level, project(pose, fixed[0].grid.corners), _SLACK) for level in levels[1]] if fixed[0] else []
        )
        if not all(fixed) or not all(moving):
            return None
        sides = [[each for each in side if each] for side in (fixed, moving)]
        masks = [_mask(pyramid, side[0].grid) for pyramid, side in zip(pair.pyramids, sides, strict=True)]
        if any(mask is not None and not mask.any() for mask in masks):
            return None
        return Inputs.read(sides[0], sides[1], masks[0], masks[1], inputs.device)

    return [each for each in map_threads(read, len(centres), inputs.device, most=4) if each is not None]


def _level_for(image: Image, spacing: float) -> LazyImage:
    """The coarsest level whose voxels are about as fine."""
    finest, *others = LazyImage.of(image).ladder()
    return [finest, *(each for each in others if resolution(each.grid, finest.grid) < 1.2 * spacing)][-1]


def _region(level: LazyImage, corners: np.ndarray, slack: int) -> Image | None:
    indices = level.grid.to_indices(corners)
    low, high = (
        np.floor(indices.min(0) - slack).clip(0),
        np.minimum(np.ceil(indices.max(0) + slack + 1), level.grid.shape),
    )
    if not (high - low >= np.minimum(_SLACK, level.grid.shape)).all():
        return None
    box: Box = tuple(slice(int(start), int(stop)) for start, stop in zip(low, high, strict=True))
    return level.region(box)


def _mask(overview: ImagePyramid, grid: Grid) -> np.ndarray | None:
    if overview.mask is None:
        return None
    indices = overview.grid.to_indices(grid.points(torch.float64).numpy())
    seen = overview.level().sees(torch.from_numpy(indices).float().to(overview.device)).cpu().numpy()
    return None if seen.all() else seen
