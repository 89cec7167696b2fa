"""The surface of a region, as the pieces that marching cubes would draw between its voxels and the others."""

import functools
import itertools

import numpy as np
from scipy import ndimage


def surface_areas(region: np.ndarray, spacing: tuple[float, ...]) -> np.ndarray:
    """The area of a boolean region's surface around each corner of its voxels; in 2-D, the length."""
    padded, patterns = np.pad(region, 1).astype(np.uint8), np.zeros(np.add(region.shape, 1), np.uint8)
    for bit, corner in enumerate(np.ndindex((2,) * region.ndim)):
        patterns |= padded[tuple(map(slice, corner, np.add(corner, patterns.shape)))] << bit
    return _areas(spacing)[patterns]


@functools.lru_cache(maxsize=16)
def _areas(spacing: tuple[float, ...]) -> np.ndarray:
    """For each pattern of the voxels around a corner."""
    patterns, spans = _pieces(len(spacing))
    spans = spans * spacing
    sizes = np.linalg.norm(spans[:, 0] if len(spacing) == 2 else np.cross(spans[:, 0], spans[:, 1]) / 2, axis=1)
    return np.bincount(patterns, sizes, 2**2 ** len(spacing))


@functools.cache
def _pieces(ndim: int) -> tuple[np.ndarray, np.ndarray]:
    """The pattern of each line or triangle, and two vectors that span it."""
    patterns, spans, cell = [], [], (2,) * ndim
    for pattern in range(2**2**ndim):
        inside = (pattern >> np.arange(2**ndim) & 1).reshape(cell)
        # One outline goes round each connected group of the fewer kind of voxel.
        groups, count = ndimage.label(inside if 2 * inside.sum() <= inside.size else 1 - inside)
        for group in range(1, count + 1):
            pairs = itertools.product(np.argwhere(groups == group), np.argwhere(groups != group))
            cuts = [(one + other) / 2 for one, other in pairs if np.abs(one - other).sum() == 1]
            for one, other in itertools.combinations(cuts, 2):
                if ndim == 2 or ((one == other) & (one != 0.5)).any():  # They lie on one face.
                    patterns.append(pattern)
                    spans.append([one - other, one - np.mean(cuts, 0)])
    return np.array(patterns), np.array(spans)
