"""Slices through both images of a result, and their joint histograms."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from nibabel.orientations import io_orientation
from torch.nn.functional import grid_sample

from torchmi.image import Grid, Image, apply_matrix
from torchmi.intensity import finite_sample, intensity_range
from torchmi.io.images import as_array
from torchmi.io.tiled.lazy import overview_of
from torchmi.results.history import Blocks, LevelRecord
from torchmi.results.outcome import Outcome
from torchmi.results.report.data import ReportData, View
from torchmi.transforms.base import Transform
from torchmi.transforms.homography import project
from torchmi.transforms.matrices import is_linear, linear_part

_PIXELS = 280
_BINS = 48
_HISTOGRAM_POINTS = 60_000
# The world axes that run rightwards and upwards, and the labels at the left, right, bottom and top.
_PLANES = {"axial": (0, 1, "LRPA"), "coronal": (0, 2, "LRIS"), "sagittal": (1, 2, "PAIS")}


class _Probe:
    """An image's values at world points, scaled so that outliers do not set the contrast."""

    def __init__(self, image: Image) -> None:
        voxels = as_array(image := overview_of(image))
        self.low, high = intensity_range(finite_sample(voxels), 0.005)
        self.high = high if high > self.low else self.low + 1
        scaled = np.subtract(voxels, self.low, dtype=np.float32)
        scaled /= self.high - self.low
        # In memory order, so that no volume is transposed.
        order = np.argsort(scaled.strides)[::-1]
        self.grid = Grid(tuple(np.take(scaled.shape, order)), image.affine[:, [*order, -1]])
        self.voxels = torch.from_numpy(scaled.transpose(order))[None, None]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        # Torch's own sampler, because one more kernel would add seconds to a first run.
        places = torch.from_numpy(self.grid.to_indices(points)).float()
        places = ((2 * places + 1) / torch.tensor(self.grid.shape) - 1).flip(-1)
        line = places.reshape(1, *[1] * (self.grid.ndim - 1), -1, self.grid.ndim)
        values = grid_sample(self.voxels, line, padding_mode="border", align_corners=False).reshape(points.shape[:-1])
        return values.clamp(0, 1).where(places.abs().amax(-1) <= 1, math.nan).numpy()


def sample_slices(result: Outcome, history: list[LevelRecord], blocks: Blocks | None = None) -> ReportData:
    """Sample both images, before and after, for the report."""
    fixed, moving = _Probe(result.fixed), _Probe(result.moving)

    def values(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        with torch.no_grad():
            moved = result.transform(torch.from_numpy(points)[None])[0].numpy()
        return fixed(points), moving(points), moving(moved)

    grid = result.fixed.grid
    scattered = grid.to_world(
        np.random.default_rng(0).random((_HISTOGRAM_POINTS, grid.ndim)) * (np.array(grid.shape) - 1)
    )
    own, before, after = values(scattered)
    weights = np.nan_to_num(own) * np.isfinite(after)
    centre = np.average(scattered, 0, weights) if weights.any() else grid.centre
    views = []
    for name, labels, points, axes in _planes(grid, centre):
        view = View(
            name, labels, *values(points), *_deformation(result.transform, points, axes, grid.spacing.min() / 2)
        )
        views.append(replace(view, votes=_votes(blocks, points, axes)))
    return ReportData(
        kind=result.settings.transform,
        doubt=None if result.status == "ok" else result.reason or "check it",
        views=views,
        histograms=[_histogram(own, before), _histogram(own, after)],
        limits=(fixed.low, fixed.high, moving.low, moving.high),
        history=history,
        unit=grid.unit,
        uncertainty=result.uncertainty,
    )


def _deformation(transform: Transform, points: np.ndarray, axes: np.ndarray, step: float) -> tuple[np.ndarray, ...]:
    """`View.moved` and `View.volumes` of a plane whose pixels have the (D, 2) `axes`; nothing for a matrix."""
    if is_linear(transform):
        return ()
    ndim = points.shape[-1]
    around = points + step * np.concatenate([np.eye(ndim), -np.eye(ndim)])[:, None, None]
    with torch.no_grad():
        moved = transform(torch.from_numpy(around)[None])[0].numpy()
    bent = project(np.linalg.inv(linear_part(transform)), moved.reshape(-1, ndim)).reshape(moved.shape)
    volumes = np.linalg.det(np.moveaxis(bent[:ndim] - bent[ndim:], 0, -1) / (2 * step))
    return np.moveaxis((bent.mean(0) - points) @ np.linalg.pinv(axes).T, -1, 0), volumes


def _votes(blocks: Blocks | None, points: np.ndarray, axes: np.ndarray) -> np.ndarray | None:
    """`View.votes` of the layer of blocks that lies nearest to a plane whose pixels have the (D, 2) `axes`."""
    if blocks is None:
        return None
    offsets, to_pixels = blocks.centres - points[0, 0], np.linalg.pinv(axes).T
    heights = np.linalg.norm(offsets - offsets @ to_pixels @ axes.T, axis=1)
    gaps = np.linalg.norm(offsets[:, None] - offsets, axis=2)
    is_near = heights < heights.min() + np.min(gaps, initial=np.inf, where=gaps > 0) / 4
    return np.column_stack([offsets @ to_pixels, blocks.shifts @ to_pixels, blocks.agreeing])[is_near]


def _histogram(fixed: np.ndarray, moving: np.ndarray) -> np.ndarray:
    both = np.isfinite(fixed + moving)
    rows, columns = (np.minimum(values[both] * _BINS, _BINS - 1).astype(int) for values in (moving, fixed))
    return np.bincount(rows * _BINS + columns, minlength=_BINS**2).reshape(_BINS, _BINS)


def _planes(grid: Grid, centre: np.ndarray) -> list[tuple[str, str, np.ndarray, np.ndarray]]:
    """The name, labels, (rows, columns, D) world points and (D, 2) pixel axes of each plane through `centre`."""
    # Planes follow the voxel axes nearest to the world's, or an oblique slab would show as a sliver.
    order, signs = io_orientation(grid.affine).T
    left, _, right = np.linalg.svd((grid.affine[:-1, :-1] / grid.spacing * signs)[:, np.argsort(order)])
    frame = np.eye(grid.ndim + 1)
    frame[:-1, :-1], frame[:-1, -1] = left @ right, centre
    as_shown = grid.picture or np.array_equal(grid.affine, np.eye(3))
    if as_shown:
        frame[:2, :2] = np.diag([1, -1]) if grid.picture else [[0, -1], [1, 0]]
    outline = grid.to_indices(grid.corners)
    outline += np.where(np.indices([2] * grid.ndim).reshape(grid.ndim, -1).T, 0.5, -0.5)
    bounds = apply_matrix(np.linalg.inv(frame), grid.to_world(outline))
    low, high = bounds.min(0), bounds.max(0)
    step = (high - low).max() / _PIXELS
    ticks = [
        np.arange(min(start + step / 2, (start + stop) / 2), stop, step) for start, stop in zip(low, high, strict=True)
    ]
    planes = []
    for name, (across, up, labels) in list(_PLANES.items())[: 1 if grid.ndim == 2 else 3]:
        local = np.zeros((len(ticks[up]), len(ticks[across]), grid.ndim))
        local[..., across], local[..., up] = ticks[across], ticks[up][:, None]
        if as_shown or grid.ndim == 2:
            name = "" if grid.ndim == 2 else "xy"[across] + "xyz"[up]
        planes.append((name, "" if as_shown else labels, apply_matrix(frame, local), step * frame[:-1, [across, up]]))
    return planes
