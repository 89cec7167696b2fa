"""An image whose voxels stay where they are stored until a box of them is asked for."""

from __future__ import annotations

import copy
import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchmi.errors import InputError
from torchmi.image import Grid, Image, as_tensor, significant
from torchmi.io.files import reading
from torchmi.io.memory import check_memory
from torchmi.io.tiled import canvas
from torchmi.io.tiled.boxes import Box, cells, coarser, cropped, halving, inside, regridded, shape_of, shrunk, whole
from torchmi.io.voxels import EVERY_CHANNEL, Channel, as_array, channel_index, check_size, pick_channel
from torchmi.kernels.runtime import map_threads

Reader = Callable[[Box, int | None], np.ndarray]
"""From a box to its (*box[, T][, C]) voxels; given a channel's index, to that channel's alone. It pickles."""

# Images of more values are left in their file, by whether that is stored in tiles.
LARGE = {True: 1 << 24, False: 1 << 27}
OVERVIEW_VOXELS = 3 << 20
ADVICE = "choose a coarser level with --level or load(level=), or write to .ome.zarr or .ome.tif, which streams"


class Stored(NamedTuple):
    """A level: its voxels are `steps` of the finest level's apart, and begin at that level's indices `first`."""

    shape: tuple[int, ...]
    steps: np.ndarray
    first: np.ndarray
    read: Reader

    @classmethod
    def finest(cls, shape: Sequence[int], read: Reader) -> Stored:
        return cls(tuple(shape), np.ones(len(shape)), np.zeros(len(shape)), read)

    def on(self, grid: Grid) -> Grid:
        """Its grid, given the finest level's."""
        is_finest = self.shape == grid.shape and (self.steps == 1).all()
        return grid if is_finest else regridded(grid, self.shape, self.steps, self.first)


class LazyImage(Image):
    """An `Image` that is read in boxes, at any of its levels. `data` reads all of it, if that fits.

    Args:
        levels: from fine to coarse.
        grid: of the first.
        dtype: as stored. A box with unknown voxels comes in floats.
        extra: the lengths of the axes of time and channels that it has.
        path: of its file.
        is_tiled: a box is read without much else.
    """

    max_voxels: int | None = None

    def __init__(
        self,
        levels: Sequence[Stored],
        grid: Grid,
        dtype: np.dtype,
        extra: tuple[int, ...] = (),
        *,
        intent: str | None = None,
        channels: Sequence[str] | None = None,
        path: Path | None = None,
        is_tiled: bool = True,
    ) -> None:
        self._levels, self.grid, self.dtype, self.extra = list(levels), grid, dtype, extra
        self.intent, self.channels = intent, tuple(channels) if channels else None
        self.path, self.is_tiled = path and path.absolute(), is_tiled
        self._overviews: dict[tuple[int, ...], np.ndarray] = {}

    @classmethod
    def of(cls, source: Any) -> LazyImage:
        """Any `Image`, or an array of Dask or zarr, whose world is its indices."""
        if isinstance(source, LazyImage):
            return source
        if not isinstance(source, Image):
            dtype = as_tensor(np.empty(0, source.dtype)).numpy().dtype
            grid = Grid(source.shape, np.eye(len(source.shape) + 1))
            return cls([Stored.finest(grid.shape, _Sliced(source))], grid, dtype)
        voxels, grid = as_array(source), source.grid
        image = cls([Stored.finest(grid.shape, _Sliced(voxels))], grid, voxels.dtype, voxels.shape[grid.ndim :])
        image.intent, image.channels, image.metadata = source.intent, source.channels, source.metadata
        image.original, image.is_tiled = source.original and cls.of(source.original), False
        return image

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.grid.shape, *self.extra

    @property
    def is_large(self) -> bool:
        """Whether it is better left unread."""
        return math.prod((self.original or self).shape) > LARGE[self.is_tiled]

    @property
    def levels(self) -> list[Stored]:
        if "data" in vars(self):
            # Whoever has read it may have changed it.
            return [Stored.finest(self.grid.shape, _Sliced(as_array(self)))]
        return self._levels

    @property
    def grids(self) -> list[Grid]:
        """Of the stored levels."""
        return [level.on(self.grid) for level in self.levels]

    def read(self, level: int, box: Box) -> np.ndarray:
        """The (*box[, T][, C]) voxels of a stored level."""
        if self.path is None:
            return self.levels[level].read(box, None)
        with reading(self.path):
            return self.levels[level].read(box, None)

    @cached_property
    def data(self) -> torch.Tensor:  # type: ignore[override]
        check_size(self.grid.shape, self.max_voxels)
        check_memory(math.prod(self.shape) * self.dtype.itemsize, "reading", self.shape, ADVICE)
        return as_tensor(self.read(0, whole(self.grid.shape)))

    def region(self, box: Box) -> Image:
        """A box of the finest level, in memory."""
        return self._in_memory(self.read(0, box), cropped(self.grid, box), lambda original: original.region(box))

    def loaded(self) -> Image:
        """All of the finest level, in memory."""
        image = self.with_data(self.data)
        image.original = self.original and LazyImage.of(self.original).loaded()
        return image

    def overview(self, most: int = OVERVIEW_VOXELS) -> Image:
        """The finest level of at most so many voxels, in memory. Where none is stored, it is made in one pass."""
        rungs = self.ladder()
        level = next((each for each in rungs if math.prod(each.grid.shape) <= most), rungs[-1])
        shape = level.grid.shape
        if shape not in self._overviews or "data" in vars(self):
            self._overviews[shape] = level.read(0, whole(shape))
        return self._in_memory(self._overviews[shape], level.grid, lambda original: original.overview(most))

    def _in_memory(self, voxels: np.ndarray, grid: Grid, likewise: Callable[[LazyImage], Image]) -> Image:
        image = self.with_data(voxels, grid)
        if isinstance(self.original, LazyImage) and (self.original.channels or [""])[-1] == "alpha":
            image.original = likewise(self.original)
        return image

    def at(self, level: int) -> LazyImage:
        """The image from a stored level on."""
        return self._from(self.levels[level:], self.original and LazyImage.of(self.original).at(level))

    def ladder(self) -> list[LazyImage]:
        """The image at each stored level, and at the halvings of them that fill any gap, down to a few voxels."""
        rungs: list[Stored] = []
        for stored, after in zip(self.levels, [*self.levels[1:], None], strict=True):
            rung, factors = stored, np.ones(self.ndim, int)
            while rung is stored or math.prod(rung.shape) > (1.5 * math.prod(after.shape) if after else 8):
                rungs.append(rung)
                factors = factors * halving(rung.on(self.grid))
                read = _Shrunk(stored.read, stored.shape, tuple(map(int, factors)), math.prod(self.extra))
                first = stored.first + stored.steps * (factors - 1) / 2
                rung = Stored(shape_of(coarser(whole(stored.shape), read.factors)), stored.steps * factors, first, read)
        originals = LazyImage.of(self.original).ladder() if self.original else []
        by_shape = {each.grid.shape: each for each in originals}
        return [self._from([rung], by_shape.get(rung.shape)) for rung in rungs]

    def _from(self, levels: list[Stored], original: Image | None) -> LazyImage:
        image, (_, steps, first, _) = self._twin(), levels[0]
        image.grid, image.original = levels[0].on(self.grid), original
        image._levels = [each._replace(steps=each.steps / steps, first=(each.first - first) / steps) for each in levels]
        return image

    def _twin(self) -> LazyImage:
        image = copy.copy(self)
        vars(image).pop("data", None)
        image._overviews = {}
        return image

    def channel(self, channel: Channel) -> LazyImage:
        """As `pick_channel`."""
        if self.channels is None or channel in EVERY_CHANNEL:
            return self
        probe = pick_channel(self.with_data(np.zeros((1, len(self.channels)), self.dtype), _POINT), channel)
        image = self._twin()
        image._levels = [each._replace(read=_Picked(each.read, self.channels, channel)) for each in self.levels]
        image.dtype, image.extra, image.channels = as_array(probe).dtype, self.extra[:-1], None
        image.original = probe.original and self
        return image

    def fingerprint(self) -> str | None:
        """Changes when the voxels do; None if that cannot be told."""
        read, digest = self.levels[0].read, hashlib.sha256(repr((self.shape, self.dtype, self.channels)).encode())
        while isinstance(read, _Picked):
            digest.update(repr(read.channel).encode())
            read = read.read
        if isinstance(read, _Sliced) and isinstance(read.array, np.ndarray):
            digest.update(np.ascontiguousarray(read.array).data)
        elif isinstance(read, _Sliced) and hasattr(read.array, "dask"):
            digest.update(read.array.name.encode())
        elif hasattr(read, "fingerprint"):
            digest.update(read.fingerprint().encode())
        else:
            return None
        return digest.hexdigest()

    def __repr__(self) -> str:
        spacing, count = significant(self.grid.spacing), len(self.levels)
        return f"Image(shape={self.shape}, spacing={spacing}, {self.dtype}, read on demand from {count} levels)"


def overview_of(image: Image) -> Image:
    """The image, or a level of it that fits in memory."""
    return image.overview() if isinstance(image, LazyImage) else image


def in_memory(image: Image) -> Image:
    """The image with all its voxels read, if they fit."""
    return image.loaded() if isinstance(image, LazyImage) else image


def is_chunked(source: object) -> bool:
    """Whether it is an array of Dask or of zarr."""
    return type(source).__module__.partition(".")[0] in ("dask", "zarr") and hasattr(source, "chunks")


def check_level(level: object, shapes: Sequence[Sequence[int]]) -> int:
    """The index of a level among those of these shapes; by default the first."""
    if level is not None and (not str(level).isdecimal() or int(str(level)) >= len(shapes)):
        listing = "; ".join(f"{index}: {'x'.join(map(str, shape))}" for index, shape in enumerate(shapes))
        raise InputError(f"it has no level {level}, only {listing}")
    return int(str(level or 0))


_POINT = Grid((1,), np.eye(2))


@dataclass(frozen=True, eq=False)
class _Sliced:
    array: Any

    def __call__(self, box: Box, channel: int | None) -> np.ndarray:
        return as_tensor(np.asanyarray(self.array[box if channel is None else (*box, ..., channel)])).numpy()


@dataclass(frozen=True, eq=False)
class _Picked:
    read: Reader
    names: tuple[str, ...]
    channel: Channel

    def __call__(self, box: Box, _: int | None) -> np.ndarray:
        if (index := channel_index(self.names, self.channel)) is not None:
            return self.read(box, index)
        voxels = self.read(box, None)
        return as_array(pick_channel(Image(voxels, np.eye(len(box) + 1), channels=self.names), self.channel))


@dataclass(frozen=True, eq=False)
class _Shrunk:
    """The means of cells of a stored level, which has this shape and so many values to a voxel."""

    read: Reader
    shape: tuple[int, ...]
    factors: tuple[int, ...]
    values: int

    def __call__(self, box: Box, channel: int | None) -> np.ndarray:
        side = 2 ** math.floor(math.log2(max(canvas.BLOCK_VALUES / self.values, 1)) / len(box))
        parts = cells(box, [max(side // step, 1) for step in self.factors])

        def reduce(index: int) -> np.ndarray:
            spans = zip(parts[index], self.factors, self.shape, strict=True)
            fine = tuple(slice(part.start * step, min(part.stop * step, length)) for part, step, length in spans)
            voxels = self.read(fine, channel)
            # A mean has more digits than its voxels, and a faint texture needs them.
            return shrunk(voxels, self.factors, dtype=np.promote_types(voxels.dtype, np.float32))

        pieces = map_threads(reduce, len(parts), most=canvas.BLOCKS_AT_ONCE)
        voxels = np.empty((*shape_of(box), *pieces[0].shape[len(box) :]), pieces[0].dtype)
        for part, piece in zip(parts, pieces, strict=True):
            voxels[inside(part, box)] = piece
        return voxels
