"""The illumination that all tiles share: measured, or estimated from how their overlaps differ."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from torchmi.errors import InputError
from torchmi.groups.members import Member, is_paged
from torchmi.groups.overlaps import shared_box
from torchmi.image import Grid
from torchmi.io.images import ImageLike, as_array, as_image, load
from torchmi.io.tiled.boxes import Box, cropped


class Light(NamedTuple):
    """What a camera adds to every voxel, and how evenly it is lit.

    Args:
        gain: from a tile's shape and a box of it to an array that broadcasts to (*box, C). Its mean is 1.
        dark: for all channels, or each.
    """

    gain: Callable[[tuple[int, ...], Box], np.ndarray]
    dark: float | np.ndarray = 0.0

    def evened(self, values: np.ndarray, shape: tuple[int, ...], box: Box) -> np.ndarray:
        """The (*box, C) values of a tile of this shape, as under even light."""
        return (values - self.dark) / self.gain(shape, box) + self.dark


_MOST_PAIRS, _SAMPLES = 200, 300
_DARK_LEVELS, _REWEIGHTINGS = 11, 8
# Against the mean square of the terms: what the overlaps do not show, such as the second axis of one row, stays even.
_RIDGE = 1e-4


def flat_field_of(
    choice: bool | ImageLike,
    tiles: Sequence[Member],
    poses: np.ndarray,
    pairs: Sequence[tuple[int, int]],
    reading: dict[str, Any],
) -> Light | None:
    """The light that `stitch` is asked to divide by, given the tiles' poses and the pairs that overlap."""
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
    return Light(partial(_measured, values / values.mean(tuple(range(image.ndim)))))


def _measured(values: np.ndarray, _: tuple[int, ...], box: Box) -> np.ndarray:
    return values[box[1 - values.ndim :]]


def _plane(grid: Grid) -> tuple[int, int]:
    """The array axes of the camera's sensor."""
    return (grid.ndim - 2, grid.ndim - 1) if is_paged(grid) else (0, 1)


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
        warnings.warn("no two usable tiles overlap, so the illumination is unknown and stays as it is", stacklevel=4)
        return None
    terms, values = np.vstack(rows), np.hstack(ratios)
    weights, darks = zip(*(_fitted(terms, each) for each in np.moveaxis(values, -1, 0)), strict=True)
    gain = partial(_modelled, np.array(weights, np.float32).T, _plane(tiles[pairs[0][0]].grid))
    return Light(gain, np.array(darks, np.float32))


def _sampled(tile: Member, grid: Grid, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A tile's (P, C) values at world points, NaN beyond it or where it is saturated, and the (P, K) terms there."""
    voxels, indices = as_array(tile.whole).reshape(*grid.shape, -1), grid.to_indices(points).T
    voxels = voxels.astype(np.float32) if voxels.dtype == np.float16 else voxels
    channels = np.moveaxis(voxels, -1, 0)
    values = np.transpose([ndimage.map_coordinates(each, indices, np.float64, 1, cval=np.nan) for each in channels])
    if voxels.dtype.kind in "iu":
        values[values > np.iinfo(voxels.dtype).max - 1] = np.nan
    return values, np.transpose(_terms(list(indices), grid.shape, _plane(tile.grid)))


def _fitted(terms: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float]:
    """The terms' weights and the dark level under which (2, P) values differ least, by absolute differences."""
    valid = (values > 0).all(0)
    if np.count_nonzero(valid) < _SAMPLES / 2:
        return np.zeros(terms.shape[1]), 0.0
    terms, values, trials = terms[valid], values[:, valid], []
    for dark in np.linspace(0, np.quantile(values, 0.01), _DARK_LEVELS):
        lit = np.maximum(values - dark, 1e-6 * values.max())
        ratios, levels = np.log(lit[0] / lit[1]), np.sqrt(lit[0] * lit[1])
        trust = levels
        for _ in range(_REWEIGHTINGS):
            normal = terms.T * trust @ terms
            ridge = (_RIDGE * np.trace(normal) + 1e-12) * np.eye(len(normal))
            weights = np.linalg.solve(normal + ridge, terms.T * trust @ ratios)
            trust = levels / np.hypot(ratios - terms @ weights, 0.01)
        half = np.exp(terms @ weights / 2)
        trials.append((np.abs(lit[0] / half - lit[1] * half).mean(), weights, dark))
    return min(trials, key=lambda trial: trial[0])[1:]
