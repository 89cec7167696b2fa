"""The warp as files need it: a background that suits the image, and a series one volume at a time."""

import math
import warnings
from functools import partial

import numpy as np
import torch

from torchmi.image import Grid, Image
from torchmi.intensity import background_level, box_edges, finite_sample, intensity_range
from torchmi.io.components import INTENTS
from torchmi.io.memory import check_memory
from torchmi.io.tiled.lazy import LazyImage, overview_of
from torchmi.io.voxels import as_array, is_colour, opaque
from torchmi.results.reorient import turn_notes
from torchmi.results.tiles import TileWarp, holds
from torchmi.results.volumes import blur_widths, blurred, item_of, items_of
from torchmi.transforms.base import Transform
from torchmi.transforms.linear import Linear
from torchmi.transforms.matrices import is_affine, is_linear, linear_part, nearest_matrix
from torchmi.transforms.warp import warp

# A picture has a background if this share of its frame lies within so much of its range from one brightness.
_PLAIN_SHARE, _PLAIN_WITHIN = 1 / 3, 0.05
# A grey level with this share of the picture clearly below it, and as much above, is one of the subject's own.
_EACH_SIDE = 0.1
_ADVICE = "write to .ome.zarr or .ome.tif, which streams"


def background(image: Image) -> float:
    """What lies out of view, for an image of one channel. See `backgrounds`."""
    return float(backgrounds(image)[0])


def backgrounds(image: Image) -> np.ndarray:
    """What lies out of view, for each channel.

    It is a picture's plain background, and transparent if any of the picture is. For other images it is 0, unless
    their surroundings are well below that, as air is in CT and in z-scores.
    """
    image = overview_of(image)
    voxels, fills = as_array(image), np.zeros(len(image.channels or [None]))
    if image.intent in INTENTS:
        return fills
    if image.channels and not is_colour(image):
        return np.array([background(Image(voxels[..., index], image.grid)) for index in range(len(fills))])
    colour = _plain_colour(voxels, image.ndim, len(fills)) if image.grid.picture or image.channels else None
    if colour is not None and (image.channels or not _is_mid_tone(voxels, image.ndim, colour[0])):
        fills[:] = colour
    elif not image.channels:
        level = background_level(voxels, image.ndim)
        fills[:] = level if level < 0 and level < -0.02 * np.ptp(intensity_range(finite_sample(voxels), 0.01)) else 0
    if image.channels and image.channels[-1] == "alpha" and opaque(image) is not None:
        fills[-1] = 0
    return fills


def _plain_colour(voxels: np.ndarray, ndim: int, channels: int) -> np.ndarray | None:
    frame = box_edges(voxels, ndim).reshape(-1, channels).astype(np.float64)
    frame = frame[np.isfinite(frame).all(1)]
    if not len(frame):
        return None
    frame = frame[np.argsort(frame.mean(1))]
    brightness = frame.mean(1)
    width = 2 * _PLAIN_WITHIN * np.ptp(intensity_range(finite_sample(voxels), 0.0))
    counts = np.searchsorted(brightness, brightness + width, "right") - np.arange(len(frame))
    start = counts.argmax()
    return np.median(frame[start : start + counts[start]], 0) if counts[start] >= _PLAIN_SHARE * len(frame) else None


def _is_mid_tone(voxels: np.ndarray, ndim: int, level: float) -> bool:
    """Tissue that fills the field passes for plain where a few bright spots widen the range, as in fluorescence."""
    values = finite_sample(voxels)
    steps = finite_sample(np.abs(np.diff(voxels[(0,) * (ndim - 1)].astype(np.float64), axis=0, prepend=np.nan)))
    noise = np.median(steps) if steps.size else 0.0
    margin = max(_PLAIN_WITHIN * np.ptp(intensity_range(values, 0.01)), 3 * noise)
    return bool(min(np.mean(values < level - margin), np.mean(values > level + margin)) > _EACH_SIDE)


def fills_for(image: Image, fill: float | None, labels: bool) -> list[float]:
    """What lies out of view in each channel: `fill`; or else no data, if the image has a value for that."""
    channels, no_data = len(image.channels or [None]), image.metadata.get("no_data")
    if fill is None and no_data is not None and (not labels or holds([no_data], LazyImage.of(image).dtype)):
        return [no_data if labels else np.nan] * channels
    return backgrounds(image).tolist() if fill is None and not labels else [fill or 0] * channels


@torch.no_grad()
def resample(
    image: Image,
    transform: Transform,
    grid: Grid,
    *,
    degree: int = 3,
    labels: bool = False,
    fill: float | None = None,
    antialias: bool = False,
) -> Image:
    """`image` on `grid`. A batch of transforms moves a series by one transform for each volume."""
    fills, volume_count = fills_for(image, fill, labels), math.prod(image.shape[image.ndim :])
    if isinstance(image, LazyImage):
        dtype = image.dtype if labels or image.dtype == np.float64 else np.dtype(np.float32)
        tiles = TileWarp(image, transform, grid, fills, dtype, degree=degree, labels=labels, antialias=antialias)
        return image.with_data(tiles.everything(), grid)
    if image.data.is_cpu:
        # The coefficients of one volume, and the output.
        needed = 4 * math.prod(image.grid.shape) * (not labels) + 4 * math.prod(grid.shape) * volume_count
        check_memory(needed, "resampling onto", (*grid.shape, *image.shape[image.ndim :]), _ADVICE)
    volumes, items = image.data.detach().reshape(*image.grid.shape, -1).unbind(-1), items_of(transform, image)
    warped = None
    for index, volume in enumerate(volumes):
        if not labels and volume.dtype in (torch.float16, torch.bfloat16):
            volume = volume.float()
        move = partial(warp, degree=degree, padding=fills[index % len(fills)], labels=labels)
        item = items[index * len(items) // volume_count]
        if antialias:
            volume = blurred(volume, blur_widths(image.grid, item, grid))
        if volume.stride(0) < volume.stride(-1) and isinstance(item, Linear):
            # Files run fastest along their first axis. With the axes reversed, neither end is transposed.
            data = _reversed_axes(
                move(Image(_reversed_axes(volume), _reversed_grid(image.grid)), item, grid=_reversed_grid(grid)).data
            )
        else:
            data = move(Image(volume, image.grid), item, grid=grid).data
        if image.data.ndim == image.ndim:
            return with_turned_notes(image.with_data(data, grid), image.grid, transform)
        if warped is None:
            warped = _reversed_axes(data.new_empty(len(volumes), *grid.shape[::-1]))
        warped[..., index] = data
    assert warped is not None
    moved = image.with_data(warped.reshape(*grid.shape, *image.shape[image.ndim :]), grid)
    return with_turned_notes(moved, image.grid, transform)


def with_turned_notes(moved: Image, source: Grid, transform: Transform) -> Image:
    """`moved`, once what its header says of directions has followed the anatomy from the grid `source`."""
    if moved.metadata.keys() & {"gradients", "dim_info"}:
        if "gradients" in moved.metadata and not is_linear(transform):
            warnings.warn("a deformation turns each voxel differently; the gradients follow its mean", stacklevel=3)
        moved.metadata = turn_notes(moved.metadata, mean_matrices(transform, moved.grid), source, moved.grid)
    return moved


def mean_matrices(transform: Transform, grid: Grid) -> np.ndarray:
    """(B or 1, D+1, D+1): the matrix of each transform of a batch, or the nearest one over `grid`."""
    items = [transform] if transform.batch is None else [item_of(transform, index) for index in range(transform.batch)]
    return np.array([linear_part(one) if is_affine(one) else nearest_matrix(one, grid)[0] for one in items])


def _reversed_axes(data: torch.Tensor) -> torch.Tensor:
    return data.permute(*reversed(range(data.ndim)))


def _reversed_grid(grid: Grid) -> Grid:
    return Grid(grid.shape[::-1], grid.affine[:, [*reversed(range(grid.ndim)), grid.ndim]])
