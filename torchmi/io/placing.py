"""Where a picture, or points in it, lie in the world of another picture of the same scene."""

import warnings
from dataclasses import replace

import numpy as np

from torchmi.errors import InputError
from torchmi.image import Grid
from torchmi.io import geotiff
from torchmi.io.pictures import in_units_of, picture_grid, with_pixel_size

# A picture that is scaled by less may as well be cropped or padded.
_LEAST_SCALE = 1.2


def in_world_of(grid: Grid, other: Grid | None) -> Grid:
    """A picture's grid in another's world: by the map, by its pixel size, or else by its number of pixels."""
    if other is None or not (grid.picture and other.picture) or grid.ndim != other.ndim:
        return grid
    own, theirs = grid.full or grid, other.full or other
    if (to_theirs := geotiff.between(own, theirs)) is None:
        if not _counts_pixels(own, theirs):
            return in_units_of(grid, other)
        if own.shape == other.shape:
            theirs = other
        if (steps := scale_between(own.shape, theirs.shape)) is None:
            steps = np.ones(grid.ndim)
        else:
            shapes = ["x".join(map(str, each.shape)) for each in (own, theirs)]
            said = "so it is taken for the same field at another resolution"
            warnings.warn(f"a picture of {shapes[0]} pixels meets one of {shapes[1]}, {said}", stacklevel=4)
        to_theirs = np.diag([*steps, 1.0])
        to_theirs[:-1, -1] = (steps - 1) / 2
    full = replace(own, affine=theirs.affine @ to_theirs, calibrated=theirs.calibrated)
    if grid.full is None:
        return full
    return replace(
        grid, affine=full.affine @ np.linalg.solve(own.affine, grid.affine), calibrated=full.calibrated, full=full
    )


def _counts_pixels(own: Grid, theirs: Grid) -> bool:
    """Whether only its pixels say where a picture lies in the other's world."""
    is_plain = np.allclose(with_pixel_size(own, None).affine, picture_grid(own.shape).affine)
    if own.calibrated and theirs.calibrated:
        # A TIFF does not keep the stage's position.
        return (
            is_plain and own.shape == theirs.shape and np.allclose(own.spacing / theirs.spacing, 1, atol=0, rtol=1e-6)
        )
    return is_plain or own.calibrated


def scale_between(shape: tuple[int, ...], other: tuple[int, ...]) -> np.ndarray | None:
    """How many pixels of the other shape each of this one spans, if they look like one field at two resolutions.

    >>> scale_between((100, 50), (400, 200)), scale_between((100, 50), (400, 120))
    (array([4., 4.]), None)
    """
    ratios = np.divide(other, shape)
    (rows, columns), (more_rows, more_columns) = sorted([shape[-2:], other[-2:]])
    # The smaller one's sides were rounded to whole pixels.
    is_similar = abs(rows / more_rows - columns / more_columns) < 1 / more_rows + 1 / more_columns
    return ratios if is_similar and more_columns >= _LEAST_SCALE * columns else None


def pixels_to_world(grid: Grid | None, ndim: int) -> np.ndarray:
    """The matrix from a picture's (x, y[, z]) pixels at full resolution to its world. Without a grid, they are it."""
    if grid is None or (not grid.picture and np.array_equal(grid.affine, np.eye(ndim + 1))):
        return np.eye(ndim + 1) if grid is None else picture_grid(grid.shape).affine
    if not grid.picture:
        raise InputError("only a picture's points can count pixels, and this result is between other images")
    return (grid.full or grid).affine @ np.linalg.inv(picture_grid(grid.shape).affine)


def is_far_outside(grid: Grid, points: np.ndarray) -> bool:
    """Whether most (..., D) world points lie more than half the picture's size beyond its edge."""
    full = grid.full or grid
    is_far = (np.abs(full.to_indices(points) - full.to_indices(full.centre)) > full.shape)[..., -2:].any(-1)
    return bool(2 * is_far.sum() >= max(is_far.size, 1))
