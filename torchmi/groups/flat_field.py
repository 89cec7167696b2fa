"""The illumination that all tiles share: measured, or estimated from how their overlaps differ."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from torchmi.errors import InputError
from torchmi.groups.members import Member
from torchmi.groups.overlaps import shared_box
from torchmi.image import Grid, apply_matrix
from torchmi.io.images import ImageLike, as_array, as_image, load
from torchmi.io.tiled.boxes import Box, cropped, whole

Light = Callable[[tuple[int, ...], Box], np.ndarray]
"""From a tile's shape and a box of it to the light there, as an array that broadcasts to (*box, C). Its mean is 1."""

_MOST_PAIRS, _SAMPLES = 200, 300
# Against the mean square of the terms: what the overlaps do not show, such as the second axis of one row, stays even.
_RIDGE = 1e-4


def flat_field_of(
    choice: bool | ImageLike,
    tiles: Sequence[Member],
    poses: np.ndarray,
    pairs: Sequence[tuple[int, int]],
    reading: dict[str, Any],
) -> Light | None:
    """The light that `stitch` is asked to divide by, given the tiles' poses and the pairs that are known to meet."""
    if choice is False or choice is None:
        return None
    if choice is True:
        return _estimated(tiles, poses, pairs)
    is_file = isinstance(choice, str | os.PathLike)
    image = load(choice, channel="all", axes=reading.get("axes")) if is_file else as_image(choice, channel="all")  # type: ignore[arg-type]
    values = as_array(image).astype(np.float32).reshape(*image.grid.shape, -1)
    for tile in (each for each in tiles if not each.problem):
        if tile.grid.shape[-image.ndim :] != image.grid.shape or values.shape[-1] not in (1, tile.channels):
            raise InputError(f"a flat field of shape {image.shape} does not fit {tile.name}, of {tile.whole.shape}")
    if not (np.isfinite(values) & (values > 0)).all():
        raise InputError("a flat field must be above 0 everywhere")
    return partial(_measured, values / values.mean(tuple(range(image.ndim))))


def _measured(values: np.ndarray, _: tuple[int, ...], box: Box) -> np.ndarray:
    return values[box[1 - values.ndim :]]


def _plane(grid: Grid) -> tuple[int, int]:
    """The array axes of the camera's sensor."""
    is_paged = grid.picture or np.array_equal(grid.affine, np.eye(grid.ndim + 1))
    return (grid.ndim - 2, grid.ndim - 1) if is_paged else (0, 1)


def _terms(indices: Sequence[np.ndarray], shape: tuple[int, ...], axes: tuple[int, int]) -> list[np.ndarray]:
    """Those of the light's logarithm: any tilt and quadratic fall, and a steeper one towards the corners."""
    y, x = ((2 * indices[axis] + 1 - shape[axis]) / max(shape[each] for each in axes) for axis in axes)
    return [x, y, x * x, x * y, y * y, (x * x + y * y) ** 2]


def _modelled(weights: np.ndarray, axes: tuple[int, int], shape: tuple[int, ...], box: Box) -> np.ndarray:
    def light(indices: Sequence[np.ndarray]) -> np.ndarray:
        terms = zip(_terms(indices, shape, axes), weights, strict=True)
        return np.exp(sum(term[..., None].astype(np.float32) * weight for term, weight in terms))

    mean = light(np.ix_(*(np.linspace(0, length - 1, 32) for length in shape))).mean(tuple(range(len(shape))))
    return light(np.ogrid[box]) / mean


def _estimated(tiles: Sequence[Member], poses: np.ndarray, pairs: Sequence[tuple[int, int]]) -> Light | None:
    """A point that two tiles show differs in them by the ratio of the light at its two places, whatever the scene."""
    rng, rows, ratios = np.random.default_rng(0), [], []
    for i, j in pairs[:: max(len(pairs) // _MOST_PAIRS, 1)]:
        first, second = (replace(tiles[k].grid, affine=np.linalg.solve(poses[k], tiles[k].grid.affine)) for k in (i, j))
        shared = cropped(first, shared_box(first, second, 0.0))
        points = shared.to_world(rng.random((_SAMPLES, first.ndim)) * (np.array(shared.shape) - 1))
        (a, near), (b, far) = _sampled(tiles[i], first, points), _sampled(tiles[j], second, points)
        rows.append(near - far)
        ratios.append(np.stack([a, b]))
    if not rows:
        warnings.warn("no two tiles are linked, so the illumination is unknown and stays as it is", stacklevel=4)
        return None
    terms, values = np.vstack(rows), np.hstack(ratios)
    weights = np.transpose([_fitted(terms, *values[..., channel]) for channel in range(values.shape[-1])])
    return partial(_modelled, weights.astype(np.float32), _plane(tiles[pairs[0][0]].grid))


def _sampled(tile: Member, grid: Grid, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A tile's (P, C) values at world points, NaN beyond it or where it is saturated, and the (P, K) terms there."""
    voxels, indices = as_array(tile.whole).reshape(*grid.shape, -1), grid.to_indices(points).T
    voxels = voxels.astype(np.float32) if voxels.dtype == np.float16 else voxels
    channels = np.moveaxis(voxels, -1, 0)
    values = np.transpose([ndimage.map_coordinates(each, indices, np.float64, 1, cval=np.nan) for each in channels])
    if voxels.dtype.kind in "iu":
        values[values > np.iinfo(voxels.dtype).max - 1] = np.nan
    return values, np.transpose(_terms(list(indices), grid.shape, _plane(tile.grid)))


def _fitted(terms: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The terms' weights, by least absolute differences of the values, so that dark noise and dust count little."""
    valid = (first > 0) & (second > 0)
    if np.count_nonzero(valid) < _SAMPLES / 2:
        return np.zeros(terms.shape[1])
    terms, ratios, levels = terms[valid], np.log(first[valid] / second[valid]), np.sqrt(first[valid] * second[valid])
    trust = levels
    for _ in range(10):
        normal = terms.T * trust @ terms
        weights = np.linalg.solve(normal + (_RIDGE * np.trace(normal) + 1e-12) * np.eye(len(normal)), terms.T * trust @ ratios)
        trust = levels / np.hypot(ratios - terms @ weights, 0.01)
    return weights
