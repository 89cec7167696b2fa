"""Resampling one box of the output at a time, from only the voxels that it needs."""

from __future__ import annotations

import hashlib
import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch

from torchmi.image import Grid, Image, apply_matrix
from torchmi.io.memory import check_memory
from torchmi.io.tiled import canvas
from torchmi.io.tiled.boxes import Box, cells, cropped, inside, shape_of, whole
from torchmi.io.tiled.lazy import ADVICE, LazyImage
from torchmi.io.voxels import is_colour
from torchmi.kernels.bspline import poles
from torchmi.kernels.runtime import map_threads
from torchmi.results.volumes import blur_widths, blurred, items_of
from torchmi.spline.model import check_degree
from torchmi.transforms.base import Chain, Transform, detached_copy
from torchmi.transforms.deformable import Deformable, Displacement, Velocity
from torchmi.transforms.linear import Affine
from torchmi.transforms.matrices import is_affine, linear_part, steps_of
from torchmi.transforms.own import is_own
from torchmi.transforms.warp import warp

# A voxel beyond a box's margin has less than this weight in it.
_FAINTEST = 1e-5
# A block that needs more than so many blocks of the input is made in halves.
_MOST_BLOCKS = 3
_POINTS_AT_ONCE = 1 << 18
_NOWHERE = -1e9


class TileWarp:
    """Makes any (*box[, T][, C]) voxels of `resample`'s output, in a dtype of choice. It pickles.

    Args:
        fills: the value out of view, for each channel.
        dtype: integers are rounded and clipped, and have the image's no-data value in place of NaN.
    """

    def __init__(
        self,
        image: LazyImage,
        transform: Transform,
        grid: Grid,
        fills: Sequence[float],
        dtype: np.dtype,
        *,
        degree: int = 3,
        labels: bool = False,
        antialias: bool = False,
    ) -> None:
        check_degree(degree)
        self.image, self.grid, self.fills, self.dtype = image, grid, list(fills), dtype
        self.degree, self.labels = 0 if labels else degree, labels
        self.items = items_of(_ready(transform), image)
        self.widths = [blur_widths(image.grid, item, grid) if antialias else None for item in self.items]
        reach = (
            max((math.log(_FAINTEST, abs(pole)) for pole in poles(self.degree)), default=0) if self.degree > 1 else 0
        )
        widest = np.max([np.zeros(grid.ndim) if each is None else each for each in self.widths], 0)
        self.margins = np.ceil(reach + (self.degree + 1) / 2 + 4 * widest).astype(int)

    def __call__(self, box: Box) -> np.ndarray:
        count, shape = math.prod(self.image.extra), shape_of(box)
        voxels = np.moveaxis(np.empty((count, *shape), self.dtype), 0, -1)
        with torch.no_grad():
            self._fill(box, voxels)
        return voxels.reshape(*shape, *self.image.extra)

    def everything(self) -> np.ndarray:
        """The whole output, in memory."""
        shape = (*self.grid.shape, *self.image.extra)
        check_memory(math.prod(shape) * self.dtype.itemsize, "an output of", shape, ADVICE)
        side = math.ceil((canvas.BLOCK_VALUES / math.prod(self.image.extra)) ** (1 / self.grid.ndim))
        voxels, boxes = np.empty(shape, self.dtype), cells(whole(self.grid.shape), [side] * self.grid.ndim)
        map_threads(lambda at: np.copyto(voxels[boxes[at]], self(boxes[at])), len(boxes), most=canvas.BLOCKS_AT_ONCE)
        return voxels

    def fingerprint(self) -> str | None:
        """Changes when the output does; None if that cannot be told."""
        steps = [step for item in self.items for step in steps_of(item)]
        if any(map(is_own, steps)) or (source := self.image.fingerprint()) is None:
            return None
        choices = source, self.fills, self.degree, self.labels, self.widths, self.image.affine.tolist()
        digest = hashlib.sha256(repr(choices).encode())
        for part in (part for step in steps for part in step.modules()):
            digest.update(repr((type(part), isinstance(part, Deformable) and part.lattice.affine.tolist())).encode())
        for tensor in (tensor for step in steps for tensor in (*step.parameters(), *step.buffers())):
            digest.update(tensor.detach().double().numpy().tobytes())
        return digest.hexdigest()

    def _fill(self, box: Box, target: np.ndarray) -> None:
        """Write into (*box, volumes) voxels."""
        source, count = self.image.grid, target.shape[-1]
        places = [_Places(item, cropped(self.grid, box), source) for item in self.items]
        seen = [each for each in places if (each.high >= -1).all() and (each.low <= source.shape).all()]
        if not seen:
            for index in range(count):
                self._store(np.array([float(self.fills[index % len(self.fills)])]), target[..., index], is_fill=True)
            return
        low = np.floor(np.min([each.low for each in seen], 0).clip(0)).astype(int)
        high = np.ceil(np.minimum(np.max([each.high for each in seen], 0), source.shape)).astype(int)
        if (high - low).prod() * count > _MOST_BLOCKS * canvas.BLOCK_VALUES and max(shape_of(box)) > 1:
            del places, seen
            for half in _halves(box):
                self._fill(half, target[inside(half, box)])
            return
        ends = zip((low - self.margins).clip(0), np.minimum(high + 1 + self.margins, source.shape), strict=True)
        window = tuple(slice(int(start), int(stop)) for start, stop in ends)
        voxels = self.image.read(0, window).reshape(*shape_of(window), count)
        moves, grid = [each.within(window) for each in places], Grid(shape_of(box), np.eye(len(box) + 1))
        exact = voxels.dtype if self.labels else np.promote_types(self.dtype, np.float32)

        def move(index: int) -> None:
            item = index * len(moves) // count
            volume = torch.from_numpy(np.ascontiguousarray(voxels[..., index], exact))
            if (widths := self.widths[item]) is not None:
                volume = blurred(volume, widths)
            fill = self.fills[index % len(self.fills)]
            moved = warp(Image(volume), moves[item], grid=grid, degree=self.degree, padding=fill, labels=self.labels)
            self._store(moved.data.numpy(), target[..., index])

        map_threads(move, count)

    def _store(self, values: np.ndarray, target: np.ndarray, is_fill: bool = False) -> None:
        no_data = self.image.metadata.get("no_data")
        if self.dtype.kind != "f" and values.dtype.kind == "f":
            limits = np.iinfo(self.dtype) if self.dtype.kind != "b" else np.iinfo(np.uint8)
            np.rint(values, out=values).clip(limits.min, limits.max, out=values)
            if no_data is not None:
                if not (is_fill or self.labels or is_colour(self.image) or self.fills[0] == no_data):
                    # Ringing and rounding must not make a known voxel unknown.
                    values[values == no_data] += 1 if no_data < limits.max else -1
                np.copyto(values, no_data, where=np.isnan(values))
        np.copyto(target, values, "unsafe")


class _Places:
    """Where a transform sends a grid's voxels, in the indices of a source, and the box from `low` to `high` of them."""

    def __init__(self, transform: Transform, grid: Grid, source: Grid) -> None:
        self.field = None
        if is_affine(transform):
            self.matrix = np.linalg.solve(source.affine, linear_part(transform) @ grid.affine)
            corners = apply_matrix(self.matrix, list(itertools.product(*((0, n - 1) for n in grid.shape))))
            self.low, self.high = corners.min(0), corners.max(0)
            return
        # Counted from a voxel nearby, so that float32 is exact enough in an image of any size.
        middle = source.to_indices(transform(torch.from_numpy(grid.centre)[None])[0].numpy())
        self.origin = np.nan_to_num(middle).clip(0, source.shape).round()
        to_indices = np.linalg.inv(source.affine)
        to_indices[:-1, -1] -= self.origin
        self.field = _positions(transform, grid, to_indices).nan_to_num_(_NOWHERE, _NOWHERE, _NOWHERE)
        flat = self.field.flatten(1)
        self.low, self.high = flat.amin(1).numpy() + self.origin, flat.amax(1).numpy() + self.origin

    def within(self, window: Box) -> Transform | torch.Tensor:
        """What `warp` takes for that box of the source, where both worlds are indices. It is asked once."""
        corner = np.array([part.start for part in window])
        if self.field is None:
            self.matrix[:-1, -1] -= corner
            return Affine.from_matrix(self.matrix)
        for axis, component in enumerate(self.field):
            steps = torch.arange(component.shape[axis]) + float(corner[axis] - self.origin[axis])
            component -= steps.view(-1, *[1] * (len(window) - axis - 1))
        return self.field[None]


def _positions(transform: Transform, grid: Grid, to_indices: np.ndarray) -> torch.Tensor:
    """(D, *grid.shape), in float32."""
    first, *rest = steps_of(transform)
    if isinstance(first, Deformable) and first.batch is None and all(map(is_affine, rest)):
        # A field on a lattice is far cheaper to evaluate axis by axis than point by point.
        matrix = to_indices @ linear_part(transform)
        vectors = first.displacement(grid, axes=matrix[:-1, :-1]).float()
        return vectors.add_(Grid(grid.shape, matrix @ grid.affine).points().movedim(-1, 0)).contiguous()
    positions, matrix = torch.empty(grid.ndim, *grid.shape), torch.from_numpy(to_indices)
    rows = max(_POINTS_AT_ONCE // math.prod(grid.shape[1:]), 1)
    for slab in cells(whole(grid.shape), (rows, *grid.shape[1:])):
        moved = transform(cropped(grid, slab).points(torch.float64)[None])[0].double()
        positions[:, slab[0]] = (moved @ matrix[:-1, :-1].T + matrix[:-1, -1]).movedim(-1, 0)
    return positions


def _ready(transform: Transform) -> Transform:
    """A copy on the CPU, in which a flow is integrated once and not for each tile."""
    steps = []
    for step in steps_of(detached_copy(transform).cpu().requires_grad_(False)):
        flow = step if isinstance(step, Velocity) else getattr(step, "original", None)
        if isinstance(flow, Velocity):
            flow = flow if flow is step else flow.using(-flow.weights)
            step = Displacement(flow.grid).using(flow.displacement())
        steps.append(step)
    return Chain(*steps)


def _halves(box: Box) -> list[Box]:
    axis = int(np.argmax(shape_of(box)))
    start, stop = box[axis].start, box[axis].stop
    middle = (start + stop) // 2
    return [(*box[:axis], part, *box[axis + 1 :]) for part in (slice(start, middle), slice(middle, stop))]


def holds(fills: Sequence[float], dtype: np.dtype) -> bool:
    """Whether a dtype holds these values."""
    with np.errstate(invalid="ignore"):
        return dtype.kind == "f" or bool((np.array(fills, float).astype(dtype) == fills).all())
