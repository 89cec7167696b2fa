"""Reading a box of a TIFF from only the tiles, strips or rows that it touches."""

from __future__ import annotations

import hashlib
import itertools
import math
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np

from torchmi.errors import InputError
from torchmi.io.memory import check_memory
from torchmi.io.tiff_pixels import Decoded, Meaning
from torchmi.io.tiled.boxes import Box, cells, in_cell, index_of, inside, shape_of
from torchmi.kernels.runtime import map_threads

# Bytes of decoded segments that are kept for the next box, by whether they are tiles. A strip serves a whole row.
_KEPT = {True: 1 << 25, False: 1 << 29}


class Planes:
    """The (rows, columns, samples) planes of a tifffile series. It holds no file open, so it pickles and forks."""

    def __init__(self, series: Any) -> None:
        page = series.keyframe
        self.separate, _, *self.shape, self.samples = page.shaped
        self.dtype, self.is_tiled, self.no_data = np.dtype(page.dtype), page.is_tiled, page.nodata
        self.cell = (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, page.imagewidth)
        self._key = os.path.abspath(page.parent.filehandle.path), page.offset  # noqa: PTH100 (stays text)
        self._stored = self.dtype.newbyteorder(page.parent.byteorder)
        # ImageJ lists only the first page of a large stack, and the others follow it.
        self._is_raw = series.dataoffset is not None and not page.is_tiled
        if self._is_raw:
            starts = series.dataoffset + page.nbytes * np.arange(series.size // page.size)
            self._pages = [(self._key[0], np.array([[start, page.nbytes]])) for start in starts]
        else:
            self._pages = [
                (str(Path(one.parent.filehandle.path).absolute()), np.array([one.dataoffsets, one.databytecounts]).T)
                for one in series.pages
            ]
        self._states = {name: _state(name) for name in {name for name, _ in self._pages}}
        self._across = [math.ceil(length / step) for length, step in zip(self.shape, self.cell, strict=True)]
        for name, segments in self._pages:
            is_short = not self._is_raw and len(segments) < self.separate * math.prod(self._across)
            if is_short or segments.sum(1).max() > self._states[name][0]:
                raise InputError("the file is truncated or damaged: it ends before its pixels do")
        self._begin()

    def _begin(self) -> None:
        self._kept: OrderedDict[tuple[int, int], np.ndarray] = OrderedDict()
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_kept", "_lock", "_decode")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._begin()

    def __len__(self) -> int:
        return len(self._pages) * self.separate

    def fingerprint(self) -> str:
        return hashlib.sha256(repr((self._key, sorted(self._states.items()))).encode()).hexdigest()

    def read(self, planes: list[int], box: Box) -> np.ndarray:
        """(planes, *box, samples)."""
        pixels = np.empty((len(planes), *shape_of(box), self.samples), self.dtype)
        parts = list(itertools.product(range(len(planes)), [box] if self._is_raw else cells(box, self.cell)))

        def copy(index: int) -> None:
            at, part = parts[index]
            found = self._rows(planes[at], part) if self._is_raw else self._segment(planes[at], part)
            pixels[(at, *inside(part, box))] = found

        map_threads(copy, len(parts))
        return pixels

    def _rows(self, plane: int, box: Box) -> np.ndarray:
        (name, segments), pixel = self._pages[plane // self.separate], self.samples * self.dtype.itemsize
        rows = np.empty((*shape_of(box), self.samples), self._stored)
        with self._opened(name) as stream:
            for row, target in enumerate(rows, plane % self.separate * self.shape[0] + box[0].start):
                stream.seek(int(segments[0, 0]) + (row * self.shape[1] + box[1].start) * pixel)
                stream.readinto(target.view(np.uint8).data)
        return rows

    def _segment(self, plane: int, part: Box) -> np.ndarray | float:
        (page, sample), (row, column) = divmod(plane, self.separate), index_of(part, self.cell)
        index, (name, segments) = (sample * self._across[0] + row) * self._across[1] + column, self._pages[page]
        if not segments[index].all():
            return self.no_data
        if (pixels := self._kept.get((page, index))) is None:
            size = math.prod(self.cell) * self.samples * self.dtype.itemsize
            check_memory(size, "its one piece of", self.cell, "store it in tiles, as vips or gdal_translate do")
            with self._opened(name) as stream:
                stream.seek(int(segments[index, 0]))
                pixels = self._decode(stream.read(int(segments[index, 1])), index)[0][0]
            with self._lock:
                self._kept[page, index] = pixels
                while len(self._kept) > max(_KEPT[self.is_tiled] // size, 1):
                    self._kept.popitem(last=False)
        return pixels[in_cell(part, self.cell)]

    @cached_property
    def _decode(self) -> Callable[..., Any]:
        import tifffile

        with tifffile.TiffFile(self._key[0]) as file:
            file.filehandle.seek(self._key[1])
            page = tifffile.TiffPage(file, 0)
            return partial(page.decode, jpegtables=page.jpegtables, jpegheader=page.jpegheader)

    @contextmanager
    def _opened(self, name: str) -> Iterator[FileIO]:
        with FileIO(name) as stream:
            if _state(stream.fileno()) != self._states[name]:
                raise InputError("the file has changed since it was opened; load it again")
            yield stream


def _state(file: str | int) -> tuple[int, int]:
    status = os.stat(file)  # noqa: PTH116 (also of an open file)
    return status.st_size, status.st_mtime_ns


@dataclass(frozen=True, eq=False)
class Regions:
    """The reader of one level.

    Args:
        named, shape: the axes of its series, but for those of length 1.
        shown: its page of transparency.
    """

    planes: Planes
    named: str
    shape: tuple[int, ...]
    meaning: Meaning
    shown: Planes | None

    @staticmethod
    def can_read(series: Any, named: str, shape: tuple[int, ...]) -> bool:
        """Whether the pages of a series are its planes of rows and columns."""
        _, depth, rows, columns, samples = series.keyframe.shaped
        at, plane = named.index("Y"), (rows, columns, samples)[: 2 + (samples > 1)]
        is_plane = named[at:] in ("YX", "YXS", "YXC") and shape[at:] == plane
        return is_plane and depth == 1 and series.transform is None and series.keyframe.dtype is not None

    def __call__(self, box: Box, channel: int | None) -> np.ndarray:
        at = self.named.index("Y")
        alone = channel is not None and "C" in self.named[:at] and "S" not in self.named
        parts = {"Z": box[0]} | ({"C": slice(channel, channel + 1)} if alone and channel is not None else {})
        voxels = self.decoded(tuple(parts.get(axis, slice(None)) for axis in self.named[:at]), box[-2:]).arranged()
        return voxels if channel is None else voxels[..., 0 if alone else channel]

    def decoded(self, planes: tuple[slice, ...], box: Box) -> Decoded:
        """The (rows, columns) of some planes, which are given by a slice for each axis before the rows."""
        numbers = np.arange(len(self.planes)).reshape(self.shape[: len(planes)])[planes]
        pixels = self.planes.read(numbers.ravel().tolist(), box)
        pixels = pixels.reshape(*numbers.shape, *shape_of(box), *self.shape[len(planes) + 2 :])
        shown = None if self.shown is None else self.shown.read([0], box)[0, ..., 0]
        return self.meaning.decode(pixels, self.named, shown)

    def fingerprint(self) -> str:
        return repr((self.planes.fingerprint(), self.named, self.meaning.indices))
