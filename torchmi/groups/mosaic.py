"""Blending placed tiles, one box of the mosaic at a time."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchmi.groups.flat_field import Light
from torchmi.groups.members import Member
from torchmi.groups.overlaps import shared_box
from torchmi.groups.stacks import in_dtype
from torchmi.image import Grid, Image
from torchmi.io.images import as_array
from torchmi.io.tiled.boxes import Box, cells, coarse_level, cropped, shrunk, whole
from torchmi.io.tiled.canvas import Canvas
from torchmi.io.tiled.writer import write_tiled
from torchmi.io.voxels import check_size, opaque
from torchmi.results.resample import resample
from torchmi.transforms.projective import layer_for

# In voxels: beyond this, a cubic spline does not feel where its image was cut.
_MARGIN = 8
_BLOCK_VOXELS, _OVERVIEW_VOXELS = 1 << 22, 1 << 19


class Mosaic:
    """Tiles on one grid. Where they overlap, each counts by its distance from its own edges.

    Args:
        tiles: with equally many channels.
        poses: (N, D+1, D+1), from the grid's world to each tile's.
        guessed: (N,) whether a tile lies where only the stage put it. It then shows only where no other does.
        grid: of the mosaic.
        light: which is evened out in each tile.
    """

    def __init__(
        self, tiles: Sequence[Member], poses: np.ndarray, guessed: Sequence[bool], grid: Grid, light: Light | None
    ) -> None:
        self.grid, self._light, self._trust = grid, light, np.where(guessed, 1e-6, 1).astype(np.float32)
        # Each tile's voxels in the mosaic's world.
        self._grids = [
            replace(tile.grid, affine=np.linalg.solve(pose, tile.grid.affine))
            for tile, pose in zip(tiles, poses, strict=True)
        ]
        corners = np.array([grid.to_indices(each.corners) for each in self._grids])
        self._tiles, self._low, self._high = tiles, corners.min(1) - 0.5, corners.max(1) + 0.5
        like = next((each for each in tiles if each.is_usable), tiles[0]).whole
        dtype = np.result_type(*{each.dtype for each in tiles})
        self.canvas = Canvas(grid, np.dtype(np.uint8) if dtype.kind == "b" else dtype, like.channels)

    def whole(self) -> Image:
        """All of it, in memory."""
        check_size(self.grid.shape, None)
        voxels = np.empty((*self.grid.shape, *self.canvas.planes[1:] * bool(self.canvas.channels)), self.canvas.dtype)
        for box in cells(whole(self.grid.shape), [round(_BLOCK_VOXELS ** (1 / self.grid.ndim))] * self.grid.ndim):
            voxels[box] = self.voxels(box)
        return Image(voxels, self.grid, channels=self.canvas.channels)

    def write(self, path: Path) -> None:
        """Stream it to a tiled pyramid."""
        write_tiled(path, self.canvas, self.voxels)

    def voxels(self, box: Box) -> np.ndarray:
        """The (*box[, C]) voxels, in the tiles' dtype."""
        start, stop = np.array([[part.start, part.stop] for part in box]).T
        meeting = np.flatnonzero(((self._low < stop - 1) & (self._high > start)).all(1))
        return self._blended(cropped(self.grid, box), meeting.tolist(), [1] * len(box))

    def overview(self) -> Image:
        """A small copy, for which each tile is shrunk first."""
        factor = max(math.prod(self.grid.shape) / _OVERVIEW_VOXELS, 1) ** (1 / self.grid.ndim)
        factors = [min(math.ceil(factor), length) for length in self._tiles[0].grid.shape]
        grid = coarse_level(self.grid, factors)
        return Image(self._blended(grid, range(len(self._tiles)), factors), grid, channels=self.canvas.channels)

    def _blended(self, grid: Grid, indices: Sequence[int], factors: list[int]) -> np.ndarray:
        total = np.zeros((*grid.shape, self.canvas.planes[1]), np.promote_types(self.canvas.dtype, np.float32))
        weights, still = np.zeros_like(total), layer_for(np.eye(grid.ndim + 1))
        for index in indices:
            own = self._grids[index]
            part = cropped(grid, box := shared_box(grid, own, 0.0))
            source = self._source(index, shared_box(own, part, _MARGIN * own.spacing.max()), factors)
            values = as_array(resample(source, still, part, fill=np.nan))
            known = np.isfinite(values)
            weight = self._trust[index] * _feather(own, part)[..., None] * known
            total[box] += weight * np.where(known, values, 0)
            weights[box] += weight
        blend = np.divide(total, weights, out=total, where=weights > 0)
        return in_dtype(blend if self.canvas.channels else blend[..., 0], self.canvas.dtype)

    def _source(self, index: int, box: Box, factors: list[int]) -> Image:
        """(*box, C) of a tile in the mosaic's world, evenly lit, and NaN where it is transparent."""
        tile, grid = self._tiles[index].whole, cropped(self._grids[index], box)
        values = as_array(tile)[box].reshape(*grid.shape, -1).astype(np.promote_types(self.canvas.dtype, np.float32))
        if (shown := opaque(tile)) is not None:
            values[~shown[box]] = np.nan
        if self._light is not None:
            values = self._light.evened(values, tile.grid.shape, box)
        return Image(shrunk(values, factors), coarse_level(grid, factors)) if max(factors) > 1 else Image(values, grid)


def _feather(tile: Grid, grid: Grid) -> np.ndarray:
    """At the voxels of a grid, the product of the distances to a tile's edges, as shares of its sides."""
    to_tile = np.linalg.solve(tile.affine, grid.affine)[:-1].round(9)
    ticks, weights = np.ogrid[whole(grid.shape)], []
    for (*steps, offset), length in zip(to_tile, tile.shape, strict=True):
        places = sum((step * tick for step, tick in zip(steps, ticks, strict=True) if step), offset)
        weights.append((np.minimum(places + 1, length - places) / length).clip(1e-6).astype(np.float32))
    return functools.reduce(np.multiply, weights)
