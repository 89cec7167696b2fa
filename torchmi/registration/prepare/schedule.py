"""The level schedule: voxel sizes, sample counts, and the grey cone."""

import math

import numpy as np

from torchmi.image import Grid
from torchmi.spline.pyramid import coarse_shape

# By the number of axes along which an image extends.
_FEWEST_VOXELS = {1: 16, 2: 700, 3: 4000}
_FEWEST_SAMPLES = 6000
# Up to here samples are cheap enough for two to a voxel. A picture has no other work to hide them behind.
_ENOUGH = {2: 1 << 20, 3: 1 << 17}
_MOST = {2: 1 << 20, 3: 600_000}
# For each of several views.
_MOST_IN_DETAIL = 60_000
_BINS = 24, 96
# With more, a volume's few samples on strong edges sit alone in their bins and make the loss rough.
_MOST_BINS_IN_VOLUMES = 64


def spacings(fixed: Grid, moving: Grid, count: int | None = None) -> list[float]:
    """Voxel sizes from fine to coarse. Detail that only one image has cannot be matched, so they start at the
    coarser image's, and end where either would have too few voxels left.

    >>> head = Grid((181, 217, 181), np.eye(4))
    >>> spacings(head, head)
    [1.0, 2.0, 4.0, 8.0]
    """
    grids = fixed, moving
    sizes = [max(float(grid.spacing[np.array(grid.shape) > 1].min()) for grid in grids)]

    def worth_adding(spacing: float) -> bool:
        shapes = [coarse_shape(grid, spacing) for grid in grids]
        shrinks = any(shape != coarse_shape(grid, sizes[-1]) for shape, grid in zip(shapes, grids, strict=True))
        return shrinks and all(_has_enough(shape) for shape in shapes)

    while worth_adding(2 * sizes[-1]) if count is None else len(sizes) < count:
        sizes.append(2 * sizes[-1])
    return sizes


def outline_spacing(grid: Grid, sizes: list[float]) -> float:
    """The coarsest of `sizes` that still shows the foreground's outline."""
    fine_enough = [size for size in sizes if _has_enough(coarse_shape(grid, size), times=8)]
    return max(fine_enough, default=sizes[0])


def sample_count(voxels: float, ndim: int, level: int, most: int | None, in_detail: bool = False) -> int:
    """Samples at `level`, where the finest is 0 and has `voxels` voxels of the foreground."""
    finest = most or np.clip(max(voxels / 8, min(2 * voxels, _ENOUGH[ndim])), _FEWEST_SAMPLES, _MOST[ndim])
    if in_detail and not most:
        finest = min(finest, _MOST_IN_DETAIL)
    # Coarser levels only have to bring the pose within reach of the next.
    return int(finest if level == 0 else min(finest, max(min(finest, 1 << 17) / 4**level, _FEWEST_SAMPLES)))


def grey_cone(samples: int, ndim: int = 2) -> int:
    """Bins per image: their square grows with the samples, as in section III-C of Thévenaz and Unser.

    >>> grey_cone(256 * 256), grey_cone(512 * 512)
    (32, 64)
    """
    return int(np.clip(math.sqrt(samples) / 8, _BINS[0], _BINS[1] if ndim == 2 else _MOST_BINS_IN_VOLUMES))


def _has_enough(shape: tuple[int, ...], times: int = 1) -> bool:
    extents = [length for length in shape if length > 3]
    return bool(extents) and math.prod(extents) >= times * _FEWEST_VOXELS[len(extents)]
