"""An image made ready for registration: one axis order, finite voxels, no outliers, and a pyramid."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchmi.errors import InputError
from torchmi.image import Grid, Image
from torchmi.intensity import extend_known, finite_sample, intensity_range
from torchmi.kernels.filters.prefilter import prefilter_
from torchmi.kernels.runtime import map_spans
from torchmi.registration.prepare.camera import scene_mask
from torchmi.registration.prepare.features import Feature, Field
from torchmi.registration.prepare.foreground import Foreground, touched
from torchmi.registration.prepare.noise import peak_range, smooth_noise
from torchmi.registration.prepare.schedule import outline_spacing
from torchmi.registration.prepare.source import Source
from torchmi.registration.prepare.views import View
from torchmi.similarity.estimator import Level
from torchmi.spline.model import SplineImage
from torchmi.spline.pyramid import reduce
from torchmi.spline.voxels import voxels_of
from torchmi.transforms.homography import project

_OUTLIER_SHARE = 0.001
_RANGE_SAMPLES = 50_000
_MASK_BORDER = 4
_THIN = 3
# Voxels to a NumPy call: they stay in the cache, and keep a thread busy for longer than handing over the GIL takes.
_CHUNK = 1 << 18
# Room in the histogram for the spline's ringing, and beyond it for clipped outliers to stay out of the way.
_LIMITS = -0.025, 1.1
_CLIP = -0.1, 1.2


class BlankImage(InputError):
    """An image that shows nothing."""


@dataclass(frozen=True)
class Cleaning:
    """What is done to an image before it is compared.

    Args:
        denoise: smooth it if it is noisy.
        scene_only: also mask a frame, a field stop, padding, or the emptiness around a small object.
    """

    denoise: bool = False
    scene_only: bool = False


UNTOUCHED = Cleaning()


class ImagePyramid:
    """The levels of one image, made on demand. Intensities are rescaled so that nearly all lie in [0, 1].

    Args:
        source: 2-D or 3-D. Voxels that are NaN or infinite count as masked.
        mask: booleans of the stored level's shape, or None. Only the box around it is read.
        role: names the image in error messages.
        cleaning: what is done to it first.
        stored: the source's level that becomes the finest here.
        degree: of the spline.
        dtype, device: of the splines.

    Attributes:
        grid: the image's grid, cropped to the mask, with the axes in one standard order.
        origin, unit: the intensity that became 0, and the difference that became 1.
        limits: the rescaled intensities at the ends of the histogram.
        unmasked: the share of the image's voxels that count.
        zoom: this image's lengths over those in which its levels are asked for.
    """

    zoom = 1.0

    def __init__(
        self,
        source: Source,
        mask: np.ndarray | None,
        role: str,
        cleaning: Cleaning = UNTOUCHED,
        *,
        stored: int = 0,
        degree: int = 3,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str = "cpu",
    ) -> None:
        grid, denoise = source.grids[stored], cleaning.denoise
        if cleaning.scene_only:
            mask = within_scene(source, stored, mask)
        window, order, self.grid = _standard_view(grid, mask)
        self._order, self._flipped = order, [axis for axis, kept in enumerate(window) if kept.step < 0]
        self._window, self._degree, self._denoise, self._dtype, self._device = window, degree, denoise, dtype, device
        voxels = _read(source, stored, window, order)
        mask = None if mask is None else mask[window].transpose(order)
        self.origin, top = _usual_range(voxels, mask, role)
        if denoise and (peaks := peak_range(voxels, mask)) is not None:
            self.origin, top = min(self.origin, peaks[0]), max(top, peaks[1])
        self.unit, self.limits = top - self.origin, _LIMITS
        scaled, finite = self._rescaled(voxels)
        if finite is not None:
            mask = finite if mask is None else mask & finite
        self.mask = None if mask is None else np.ascontiguousarray(mask)
        self.unmasked = (scaled.size if mask is None else np.count_nonzero(mask)) / float(np.prod(grid.shape))
        self._device_mask = None if self.mask is None else torch.from_numpy(self.mask).to(device)
        self._begin(scaled)

    def like(self, source: Source) -> ImagePyramid | None:
        """Another image on the same grid, with this one's mask and intensity range; None if it needs its own mask."""
        scaled, finite = self._rescaled(_read(source, 0, self._window, self._order))
        if finite is not None and (self.mask is None or not finite[self.mask].all()):
            return None
        other = copy.copy(self)
        other._begin(scaled)
        return other

    def around(self, points: np.ndarray, margin: float) -> ImagePyramid | None:
        """The box that reaches `margin` beyond (N, D) world points; None if too little of the image lies in it."""
        indices, reach = project(np.linalg.inv(self.grid.affine), points), margin / self.grid.spacing
        low = np.where(self.thin_axes, 0, np.floor(indices.min(0) - reach)).clip(0, self.grid.shape).astype(int)
        high = np.where(self.thin_axes, _THIN, np.ceil(indices.max(0) + reach) + 1).clip(0, self.grid.shape).astype(int)
        box, to_whole = tuple(map(slice, low, high)), np.eye(self.grid.ndim + 1)
        if (high - low <= _THIN)[~self.thin_axes].any() or not (self.mask is None or self.mask[box].any()):
            return None
        part, to_whole[:-1, -1] = copy.copy(self), low
        part.grid = Grid(tuple((high - low).tolist()), self.grid.affine @ to_whole)
        if self.mask is not None and self._device_mask is not None:
            part.mask, part._device_mask = self.mask[box], self._device_mask[box].contiguous()
        part._hold(self._splines[0.0].coefficients[box].contiguous())
        return part

    def _rescaled(self, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        return _rescale(voxels, self.origin, self.unit, np.float64 if self._dtype == torch.float64 else np.float32)

    def _begin(self, scaled: np.ndarray) -> None:
        """Make the finest level from rescaled voxels, in their memory."""
        if self.mask is not None:
            extend_known(scaled, self.mask)
        if self._denoise:
            smooth_noise(scaled, self.grid.spacing)
        coefficients = torch.from_numpy(scaled).to(self._device)
        prefilter_(coefficients, self._degree, self.grid.ndim)
        self._hold(coefficients)

    def _hold(self, coefficients: Tensor) -> None:
        self._splines = {0.0: SplineImage.from_coefficients(coefficients, self.grid, self._degree)}
        self._foregrounds: dict[tuple[float, float], Foreground] = {}
        self._views: dict[tuple[float, View], SplineImage] = {}
        self._fields: dict[tuple[Feature, int], Field] = {}

    @property
    def device(self) -> torch.device:
        return torch.device(self._device)

    @property
    def nominal_grid(self) -> Grid:
        """`grid` in the lengths in which levels are asked for."""
        return Grid(self.grid.shape, self.grid.affine / np.append([self.zoom] * self.grid.ndim, 1)[:, None])

    def level(self, spacing: float = 0.0, view: View = View.PLAIN) -> Level:
        """The image with voxels near `spacing` mm, reduced from the nearest finer level that exists."""
        spacing *= self.zoom
        if spacing not in self._splines:
            self._splines[spacing] = self._reduced(spacing)
        spline = self._splines[spacing]
        # Beyond the outer voxel centres the spline only mirrors, but a slice or two need their thickness.
        margins = np.where(self.thin_axes, 0.499, 1e-3)
        if view is View.PLAIN:
            return Level(spline, self._device_mask, margins, self.limits)
        if (spacing, view) not in self._views:
            voxels = view.of(voxels_of(spline), spline.grid.spacing)
            self._views[spacing, view] = SplineImage(Image(voxels, spline.grid), spline.degree)
        return Level(self._views[spacing, view], self._device_mask, margins, _LIMITS)

    def field(self, feature: Feature, cell: float) -> Field:
        """A feature of the image, on the host, for cells of about this size in the image's own lengths."""
        voxel = float(self.grid.spacing[~self.thin_axes].min())
        half_octaves = round(2 * np.log2(cell / voxel))
        if (feature, half_octaves) not in self._fields:
            cell = voxel * 2 ** (half_octaves / 2)
            spline = self._reduced(cell / 2)
            values = voxels_of(spline).float().cpu().numpy()
            known = np.ones(values.shape, bool) if self.mask is None else touched(self.mask, values.shape)
            self._fields[feature, half_octaves] = feature(values, known, spline.grid, cell)
        return self._fields[feature, half_octaves]

    def foreground(self, spacings: list[float], voxel: float) -> Foreground:
        """Make the levels of these voxel sizes, and find the foreground on one; `voxel` is as for `Foreground`."""
        for spacing in spacings:
            self.level(spacing)
        spacing = outline_spacing(self.nominal_grid, spacings)
        key = spacing * self.zoom, voxel * self.zoom
        if key not in self._foregrounds:
            self._foregrounds[key] = Foreground(self.level(spacing), key[1])
        return self._foregrounds[key]

    def _reduced(self, spacing: float) -> SplineImage:
        return reduce(self._splines[max(known for known in self._splines if known <= spacing)], spacing)

    def in_original_order(self, values: Tensor) -> Tensor:
        """(B, C, *spatial) values along the axes of `grid`, with the image's own axes instead."""
        values = values.permute(0, 1, *(2 + int(axis) for axis in np.argsort(self._order)))
        return values.flip([2 + axis for axis in self._flipped]) if self._flipped else values

    @property
    def thin_axes(self) -> np.ndarray:
        """(D,) whether an axis of `grid` has too few voxels to observe a motion along it."""
        return np.array(self.grid.shape) <= _THIN

    @property
    def is_flat(self) -> bool:
        """Whether it extends along two axes only."""
        return np.count_nonzero(~self.thin_axes) == 2

    @property
    def normal(self) -> np.ndarray:
        """(D,) the unit world vector across a thin image."""
        normal = np.linalg.inv(self.grid.affine)[self.thin_axes.argmax(), :-1]
        return normal / np.linalg.norm(normal)

    def in_standard_order(self, step: float | tuple[float, ...]) -> np.ndarray:
        """(D,) sampling steps along the axes of `grid`, from one number or one for each axis of the image."""
        if np.size(step) not in (1, self.grid.ndim):
            raise InputError(f"step must be one number or {self.grid.ndim}, not {step}")
        return np.broadcast_to(step, self.grid.ndim)[list(self._order)]


def on_one_range(levels: list[Level], pyramids: list[ImagePyramid]) -> list[Level]:
    """Levels of these images that are binned on one range of their original intensities, so that values compare."""
    ends = [each.origin + each.unit * limit for each in pyramids for limit in _LIMITS]
    limits = [((min(ends) - each.origin) / each.unit, (max(ends) - each.origin) / each.unit) for each in pyramids]
    return [replace(level, limits=own) for level, own in zip(levels, limits, strict=True)]


def in_own_terms(
    similarity: Callable[..., Tensor], fixed: list[ImagePyramid], moving: list[ImagePyramid]
) -> Callable[..., Tensor]:
    """A similarity of levels, from one that expects the original intensities and the fixed image's axes."""
    return partial(_in_own_terms, similarity, fixed, moving)


def _in_own_terms(
    similarity: Callable[..., Tensor], fixed: list[ImagePyramid], moving: list[ImagePyramid], *tensors: Tensor
) -> Tensor:
    *images, mask = map(fixed[0].in_original_order, tensors)
    warped, target = (
        torch.stack([channel * each.unit + each.origin for channel, each in zip(image.unbind(1), side, strict=True)], 1)
        for image, side in zip(images, (moving, fixed), strict=True)
    )
    return similarity(warped, target, mask)


def mask_extent(mask: np.ndarray) -> list[range]:
    """For each axis, the indices that a mask's bounding box spans."""
    axes = range(mask.ndim)
    used = (np.flatnonzero(mask.any(tuple(other for other in axes if other != axis))) for axis in axes)
    return [range(indices[0], indices[-1] + 1) for indices in used]


def _read(source: Source, stored: int, window: tuple[slice, ...], order: tuple[int, ...]) -> np.ndarray:
    """The voxels within slices that may run backwards, with their axes in a new order."""
    kept = [range(length)[part] for length, part in zip(source.grids[stored].shape, window, strict=True)]
    voxels = source.read(stored, tuple(slice(min(each[0], each[-1]), max(each[0], each[-1]) + 1) for each in kept))
    return voxels[tuple(slice(None, None, each.step) for each in kept)].transpose(order)


def within_scene(source: Source, stored: int, mask: np.ndarray | None) -> np.ndarray | None:
    """The mask without the camera's parts, unless it has nothing else."""
    window, order, grid = _standard_view(source.grids[stored], None)
    if (scene := scene_mask(_read(source, stored, window, order), grid.spacing)) is None:
        return mask
    both = np.ones(source.grids[stored].shape, bool) if mask is None else mask.copy()
    both[window].transpose(order)[...] &= scene
    return both if both.any() else mask


def _standard_view(grid: Grid, mask: np.ndarray | None) -> tuple[tuple[slice, ...], tuple[int, ...], Grid]:
    """Slices and an axis order that crop to the mask and run along +z, +y, +x, with the grid that results.

    However a file stores a scan, the samples then fall on the same anatomy and give the same result.
    """
    directions = (grid.affine[:-1, :-1] / grid.spacing)[::-1]
    world_axes = range(grid.ndim)
    order = max(itertools.permutations(world_axes), key=lambda axes: np.abs(directions[world_axes, axes]).sum())
    window, to_original = [], np.eye(grid.ndim + 1)
    extent = map(range, grid.shape) if mask is None else mask_extent(mask)
    for axis, (length, used) in enumerate(zip(grid.shape, extent, strict=True)):
        kept = range(max(used.start - _MASK_BORDER, 0), min(used.stop + _MASK_BORDER, length))
        if directions[order.index(axis), axis] < 0:
            kept = kept[::-1]
        window.append(kept)
        to_original[axis, [axis, -1]] = kept.step, kept.start
    shape = tuple(len(window[axis]) for axis in order)
    slices = tuple(slice(kept.start, None if kept.stop < 0 else kept.stop, kept.step) for kept in window)
    return slices, order, Grid(shape, (grid.affine @ to_original)[:, [*order, -1]], grid.picture)


def _usual_range(voxels: np.ndarray, mask: np.ndarray | None, role: str) -> tuple[float, float]:
    """The intensities inside the mask, but for a few at either end."""
    for count in (_RANGE_SAMPLES, np.inf):
        values = finite_sample(voxels, count, mask)
        # A flat background must not count towards the share, or a small object would be all outliers.
        varied = np.count_nonzero(values != np.sort(values)[len(values) // 2]) if len(values) else 0
        if varied >= 1 / _OUTLIER_SHARE or (count == np.inf and varied):
            dropped = int(_OUTLIER_SHARE * (varied if varied < len(values) / 4 else len(values)))
            return intensity_range(values, dropped / (len(values) - 1))
    where = "" if mask is None else " inside its mask"
    if not len(values):
        raise BlankImage(f"the {role} image has no finite voxel{where}")
    raise BlankImage(f"the {role} image is constant{where}: every voxel is {values[0]:g}")


def _rescale(voxels: np.ndarray, origin: float, unit: float, dtype: type) -> tuple[np.ndarray, np.ndarray | None]:
    """(voxels - origin) / unit with outliers clipped, and which voxels are finite if not all are."""
    scaled: np.ndarray = np.empty(voxels.shape, dtype)
    rows = max(1, _CHUNK // scaled[0].size)
    narrow = voxels.dtype.itemsize <= 2 or voxels.dtype == np.float32
    working = dtype if narrow else np.float64

    def convert(start: int, stop: int) -> bool:
        finite = True
        for row in range(start, stop, rows):
            source, target = (array[row : min(row + rows, stop)] for array in (voxels, scaled))
            with np.errstate(over="ignore", invalid="ignore"):
                np.subtract(source, origin, out=target, dtype=working, casting="unsafe")
                finite &= voxels.dtype.kind != "f" or bool(np.isfinite(target).all())
                target *= 1 / unit
                target.clip(*_CLIP, out=target)
        return finite

    finite = all(map_spans(convert, len(scaled), rows, most=4))
    return scaled, None if finite else np.isfinite(voxels)
