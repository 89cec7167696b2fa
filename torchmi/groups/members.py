"""The images of a group. Files are read when they are needed, and only the latest stay in memory."""

from __future__ import annotations

import hashlib
import math
import os
import threading
import warnings
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from torchmi.errors import InputError
from torchmi.image import Grid, Image
from torchmi.io.files import expanded, stem_of
from torchmi.io.images import ImageLike, as_array, as_image, load
from torchmi.io.pictures import with_pixel_size
from torchmi.io.voxels import pick_channel
from torchmi.results.resample import resample
from torchmi.transforms.base import Transform

T = TypeVar("T")

_MOST_KEPT_BYTES = 1 << 30


class Memory:
    """Keeps what was made last, up to a total size. A copy in another process starts empty."""

    def __init__(self) -> None:
        self._kept: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._size, self._lock = 0, threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, ()

    def get(self, key: Hashable, size: int, make: Callable[[], T]) -> T:
        """What `make` gives, of about `size` bytes."""
        with self._lock:
            if key not in self._kept:
                self._kept[key] = make(), size
                self._size += size
            self._kept.move_to_end(key)
            while self._size > _MOST_KEPT_BYTES and len(self._kept) > 1:
                self._size -= self._kept.popitem(last=False)[1][1]
            return self._kept[key][0]

    def clear(self) -> None:
        self._kept.clear()
        self._size = 0


@dataclass(frozen=True, eq=False)
class Member:
    """One image of a group. It can be sent to another process.

    Args:
        name: for people.
        source: its file, or the image itself.
        grid: where it lies. One that cannot be read has another member's.
        digest: of its voxels and their grid.
        dtype: of its voxels.
        channels: how many it has, or 0 for no axis of channels.
        problem: why it cannot be read, or does not belong with the others.
        is_blank: whether all its voxels are equal.
        reading: the keywords of `load`.
    """

    name: str
    source: Path | Image
    grid: Grid
    digest: str = ""
    dtype: np.dtype = np.dtype(np.uint8)  # noqa: RUF009
    channels: int = 0
    problem: str | None = None
    is_blank: bool = False
    reading: dict[str, Any] = field(default_factory=dict)
    memory: Memory = field(default_factory=Memory)

    @classmethod
    def of(cls, image: Image, memory: Memory, name: str = "") -> Member:
        """An image that is in memory."""
        voxels = as_array(image)
        known = voxels[np.isfinite(voxels)] if voxels.dtype.kind == "f" else voxels
        is_blank = not known.size or known.min() == known.max()
        whole, digest = image.original or image, fingerprint(voxels, image.grid)
        dtype, channels = as_array(whole).dtype, len(whole.channels or ())
        return cls(name, image, image.grid, digest, dtype, channels, None, is_blank, memory=memory)

    @property
    def image(self) -> Image:
        """The channel that is registered; `whole` has all."""
        if isinstance(path := self.source, Image):
            return path.placed(self.grid)
        return self.memory.get(self._key, self.size, partial(_read_again, path, self.reading)).placed(self.grid)

    @property
    def deferred(self) -> Image:
        """`image`, unread until it is used; zeros if it cannot be."""
        return Deferred(self.grid, partial(_zeros, self.grid) if self.problem else partial(getattr, self, "image"))

    def deferred_on(self, transform: Transform, grid: Grid) -> Image:
        """`image` through a transform, once it is used."""
        return Deferred(grid, partial(resample, self.deferred, transform, grid), keep=True)

    @property
    def whole(self) -> Image:
        image = self.image
        return image.original or image

    @property
    def is_usable(self) -> bool:
        return self.problem is None and not self.is_blank

    @property
    def flaw(self) -> str | None:
        """Why it cannot be registered."""
        return self.problem or ("it is blank" if self.is_blank else None)

    @property
    def size(self) -> int:
        """In bytes."""
        return math.prod(self.grid.shape) * self.dtype.itemsize * (1 + self.channels)

    @property
    def _key(self) -> Hashable:
        return self.source, repr(self.reading)


class Deferred(Image):
    """An image whose voxels are made when they are used, and only kept if it is told to."""

    def __init__(self, grid: Grid, make: Callable[[], Image], keep: bool = False) -> None:
        self.grid, self._make, self._keep = grid, make, keep
        self._kept: Image | None = None

    @property
    def _made(self) -> Image:
        made = self._kept or self._make()
        self._kept = made if self._keep else None
        return made

    data = property(attrgetter("_made.data"))
    channels = property(attrgetter("_made.channels"))
    original = property(attrgetter("_made.original"))
    metadata = property(attrgetter("_made.metadata"))

    def placed(self, grid: Grid) -> Image:
        return self._made.placed(grid)


def _read_again(path: Path, reading: dict[str, Any]) -> Image:
    with warnings.catch_warnings(action="ignore"):  # They were given the first time.
        return load(path, **reading)


def _zeros(grid: Grid) -> Image:
    return Image(np.zeros(grid.shape, np.uint8), grid)


def fingerprint(*things: Any) -> str:
    """Tells apart arrays, grids, members, lists of those, and whatever its `repr` describes."""
    digest = hashlib.sha256()
    for thing in things:
        if isinstance(thing, np.ndarray):
            digest.update(np.ascontiguousarray(thing).data)
            thing = thing.shape, thing.dtype.str
        elif isinstance(thing, Grid):
            thing = fingerprint(thing.shape, thing.affine, thing.picture)
        elif isinstance(thing, Member):
            thing = fingerprint(thing.digest, thing.grid)
        elif isinstance(thing, list | tuple):
            thing = fingerprint(*thing)
        digest.update(repr(thing).encode())
    return digest.hexdigest()[:32]


def is_paged(grid: Grid) -> bool:
    """Whether its axes are ([pages,] rows, columns), as those of a picture or an array are, and not (x, y[, z])."""
    return grid.picture or np.array_equal(grid.affine, np.eye(grid.ndim + 1))


def listed(images: Iterable[ImageLike], what: str, least: int = 2) -> list[ImageLike]:
    """The images of a group as a list."""
    if isinstance(images, str | os.PathLike) or not isinstance(images, Iterable):
        raise InputError(f"{what} must be a list of files or images, not one {type(images).__name__}")
    if len(found := list(images)) < least:
        raise InputError(f"at least {least} {what} are needed, not {len(found)}")
    return found


def read_members(
    images: Sequence[ImageLike],
    names: Sequence[str],
    reading: dict[str, Any],
    memory: Memory,
    advance: Callable[[float], None],
) -> list[Member]:
    """Look at each image once. One that cannot be read, or is unlike the rest, gets a `problem`."""
    found: list[Member] = []
    unknown = Grid((1, 1), np.eye(3))
    for source, name in zip(images, names, strict=True):
        advance(len(found) / len(images))
        try:
            found.append(_read(source, name, reading, memory))
        except InputError as error:
            blank = expanded(source).absolute() if isinstance(source, str | os.PathLike) else Image(np.zeros((1, 1)))
            found.append(Member(name, blank, unknown, problem=str(error)))
    if not any(each.is_usable for each in found):
        raise InputError(f"no image can be used; {found[0].name}: {found[0].flaw}")
    return _alike(found)


def _read(source: ImageLike, name: str, reading: dict[str, Any], memory: Memory) -> Member:
    if isinstance(source, str | os.PathLike):
        image = load(source, **reading)
        member = replace(Member.of(image, memory, name), source=expanded(source).absolute(), reading=reading)
        memory.get(member._key, member.size, lambda: image)
    else:
        image = pick_channel(as_image(source, channel="all"), reading.get("channel"))
        member = Member.of(image, memory, name)
    if image.shape != image.grid.shape or image.ndim not in (2, 3) or not math.prod(image.shape):
        raise InputError(f"it must be one 2-D or 3-D image, not of shape {image.shape}")
    return member


def _alike(members: list[Member]) -> list[Member]:
    """The members with the number of axes that most have, and in one unit."""
    ndim = Counter(each.grid.ndim for each in members if each.is_usable).most_common(1)[0][0]
    for index, each in enumerate(members):
        if not each.problem and each.grid.ndim != ndim:
            members[index] = replace(each, problem=f"it is {each.grid.ndim}-D, and the others are {ndim}-D")
    grids = [each.grid for each in members if not each.problem]
    if all(grid.picture for grid in grids) and len({grid.unit for grid in grids}) > 1:
        said = "not every picture has a pixel size, so all are taken in pixels; --spacing or spacing= gives one"
        warnings.warn(said, stacklevel=5)
        members = [replace(each, grid=with_pixel_size(each.grid, None)) for each in members]
    usual = next(each.grid for each in members if each.is_usable)
    return [replace(each, grid=usual) if each.problem else each for each in members]


def with_one_layout(members: Sequence[Member]) -> list[Member]:
    """The members, with a problem for each that cannot share an array with the rest."""
    usual = Counter(each.channels for each in members if each.is_usable).most_common(1)[0][0]
    said = "it has {} channels, and the others {}".format
    return [
        each if each.problem or each.channels == usual else replace(each, problem=said(each.channels or 1, usual or 1))
        for each in members
    ]


def names_of(images: Sequence[ImageLike]) -> list[str]:
    """Each file's stem, after as many of its folders as tell them apart; an index for what is no file."""
    paths = {i: expanded(each).absolute() for i, each in enumerate(images) if isinstance(each, str | os.PathLike)}
    named: dict[int, str] = {}
    for depth in range(4):
        deeper = {
            i: "_".join([*path.parent.parts[:0:-1][:depth][::-1], stem_of(path).removesuffix(".ome")])
            for i, path in paths.items()
        }
        if len(set(deeper.values())) > len(set(named.values())):
            named = deeper
    return [named.get(index, f"{index:0{len(str(len(images) - 1))}}") for index in range(len(images))]
