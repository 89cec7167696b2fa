"""What an image shows whatever its contrast, as fields that can be correlated: edge directions, and spots."""

import functools
import itertools
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from torchmi.image import Grid
from torchmi.transforms.homography import divisor, has_perspective

# An edge with this share of the mean squared gradient counts half as much as the strongest.
_FAINT = 0.1
# In cells. What is the same over this width, such as a lamp's falloff or a grid of streets, places nothing.
_WIDE = 12
# A spot stands this many deviations clear of the noise, and an image with a larger share of such cells has none.
_CLEAR_OF_NOISE = 4
_SPARSE = 0.15


class Field:
    """(C, *grid.shape) values: one number, or the components of a symmetric tensor with no trace."""

    def __init__(self, values: np.ndarray, grid: Grid) -> None:
        self.grid, self.is_blank = grid, not values.any()
        # A layer of zeros all round answers for every point outside.
        self._field = np.pad(values, [(0, 0)] + [(1, 1)] * grid.ndim).reshape(len(values), -1)

    def on(self, shape: tuple[int, ...], affines: np.ndarray, rotations: np.ndarray) -> np.ndarray:
        """(B, C, *shape) values at the nodes of B grids, each seen from a frame that a rotation turns into ours."""
        matrices = (np.linalg.inv(self.grid.affine) @ affines).astype(np.float32)
        rows = np.moveaxis(matrices, 0, -1).reshape(*affines.shape[1:], -1, *[1] * len(shape))
        axes = np.ix_(*(np.arange(length, dtype=np.float32) for length in shape))
        flat = np.zeros((len(affines), *shape), np.int32)

        def along(row: np.ndarray, offset: float = 0.0) -> np.ndarray:
            return sum((step * axis for step, axis in zip(row, axes, strict=False)), row[-1] + offset)

        depths = divisor(along(rows[-1])) if has_perspective(affines) else None
        for row, length in zip(rows, self.grid.shape, strict=False):
            positions = along(row, 1.5) if depths is None else along(row) / depths + 1.5
            flat *= length + 2
            flat += positions.clip(0, length + 1).astype(np.int32)
        values = self._field.take(flat, 1)
        if len(values) == 1:
            return values.swapaxes(0, 1)
        basis = _basis(self.grid.ndim)
        rotated = np.einsum("cij,bdij->bcd", basis, rotations.mT[:, None] @ basis @ rotations[:, None])
        return np.einsum("bcd,db...->bc...", rotated.astype(np.float32), values)


Feature = Callable[[np.ndarray, np.ndarray, Grid, float], Field]
"""Takes float32 voxels of about half a cell, booleans where they count, their grid, and the length of a cell."""


def orientations(values: np.ndarray, known: np.ndarray, grid: Grid, cell: float) -> Field:
    """Which way the edges run: the structure tensor, saturated so that faint edges count nearly as much as strong.

    Edges are found on the voxels and pooled, so a cell keeps the direction of lines thinner than itself.
    """
    slopes = [np.gradient(values, axis=axis) if n > 3 else 0 * values for axis, n in enumerate(grid.shape)]
    inside = ndimage.binary_erosion(known, border_value=1).astype(np.float32)
    gradient = _mixed(cell * np.linalg.inv(grid.affine)[:-1, :-1].T, _unusual(np.stack(slopes), inside, grid, cell))
    basis = np.concatenate([_basis(grid.ndim), np.eye(grid.ndim)[None]])
    tensors = _mixed(basis.reshape(len(basis), -1), (gradient[:, None] * gradient).reshape(-1, *grid.shape))
    tensors = _pooled(tensors, grid, cell)
    usual = tensors[-1].sum() / max(inside.sum(), 1)
    return Field(_unusual(tensors[:-1] / (tensors[-1] + _FAINT * usual + 1e-20), inside, grid, cell), grid)


def spots(values: np.ndarray, known: np.ndarray, grid: Grid, cell: float) -> Field:
    """Where a few small things stand out of a plain or noisy background; blank for any other image."""
    heights = np.abs(_unusual(_pooled(values[None], grid, cell), known.astype(np.float32), grid, cell))
    noise = np.median(heights[0][known]) / 0.6745
    heights = (heights - max(_CLEAR_OF_NOISE * noise, _FAINT * heights.max())).clip(0)
    if not 0 < np.count_nonzero(heights) < _SPARSE * np.count_nonzero(known):
        return Field(0 * heights, grid)
    return Field(heights / (heights + np.median(heights[heights > 0])), grid)


def shading(values: np.ndarray, known: np.ndarray, grid: Grid, cell: float) -> Field:
    """Where an image is lighter or darker than its surroundings, which outlasts noise that drowns every edge."""
    return Field(_unusual(_pooled(values[None], grid, cell), known.astype(np.float32), grid, cell), grid)


def _pooled(channels: np.ndarray, grid: Grid, cell: float) -> np.ndarray:
    return ndimage.gaussian_filter(
        channels, [0, *(0.45 * cell / grid.spacing * (np.array(grid.shape) > 1))], truncate=2.5
    )


def _unusual(channels: np.ndarray, inside: np.ndarray, grid: Grid, cell: float) -> np.ndarray:
    """The channels less their mean over a wide window, and 0 where `inside` is."""
    sides = 2 * np.rint(_WIDE / 2 * cell / grid.spacing).astype(int) * (np.array(grid.shape) > 1) + 1
    means = ndimage.uniform_filter(np.concatenate([channels * inside, inside[None]]), [1, *sides])
    return (channels - means[:-1] / means[-1].clip(0.01)) * inside


@functools.cache
def _basis(ndim: int) -> np.ndarray:
    """(C, D, D) orthonormal symmetric matrices with no trace: two in a plane, five in space."""
    unit = np.eye(ndim)
    shears = [np.outer(a, b) + np.outer(b, a) for a, b in itertools.combinations(unit, 2)]
    stretches = [np.diag(unit[:axis].sum(0) - axis * unit[axis]) for axis in range(1, ndim)]
    return np.array([each / np.linalg.norm(each) for each in shears + stretches])


def _mixed(matrix: np.ndarray, channels: np.ndarray) -> np.ndarray:
    # einsum, because a matrix product would wake BLAS threads.
    return np.einsum("cd,d...->c...", matrix.astype(np.float32), channels)
