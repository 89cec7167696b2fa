"""Reading OME-Zarr 0.4 and 0.5: an image, bioformats2raw's collection of them, a plate or a well."""

import hashlib
import math
import os
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchmi.errors import InputError
from torchmi.image import Grid, as_tensor
from torchmi.io import pictures
from torchmi.io.files import is_zarr, require
from torchmi.io.tiled.boxes import Box, steps_between
from torchmi.io.tiled.lazy import LazyImage, Stored, check_level
from torchmi.io.voxels import colour_names, millimetres, seconds
from torchmi.objects import COLOURS

_ORDER = "ZYXTC"
_VERSIONS = ("0.4", "0.5")
_KINDS = {"time": "T", "channel": "C"}
_PRIMARIES = ["FF0000", "00FF00", "0000FF"]


@dataclass(frozen=True, eq=False)
class _Regions:
    """The reader of an array whose axes are `named`, with "1" for those that are left out."""

    array: Any
    path: Path
    named: str
    no_data: float | None

    def __call__(self, box: Box, channel: int | None) -> np.ndarray:
        parts = dict(zip("ZYX"[-len(box) :], box, strict=True)) | {"1": 0} | ({} if channel is None else {"C": channel})
        index = tuple(parts.get(axis, slice(None)) for axis in self.named)
        kept = [axis for axis, part in zip(self.named, index, strict=True) if isinstance(part, slice)]
        voxels = as_tensor(self.array[index]).numpy().transpose([kept.index(axis) for axis in _ORDER if axis in kept])
        if self.no_data is not None and (unknown := voxels == self.no_data).any():
            return np.where(unknown, np.float32(np.nan), voxels)
        return voxels

    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr((self.path, self.named, self.no_data)).encode())
        for file in sorted(path for path in self.path.rglob("*") if path.is_file()):
            digest.update(repr((file, file.stat().st_size, file.stat().st_mtime_ns)).encode())
        return digest.hexdigest()


def read(path: Path, series: int | str | None, axes: str | None, indices: bool, level: int | None) -> LazyImage:
    """([Z,] Y, X[, T][, C]) voxels; in millimetres if the axes have a unit of length."""
    path = _choose(path.absolute(), series)
    node = _open(path)
    if hasattr(node, "shape"):
        return _bare(path, node, axes, level)
    described = _described(node)
    image = described["multiscales"][0]
    if (version := str(image.get("version") or described.get("version") or "0.4")) not in _VERSIONS:
        raise InputError(f"it is OME-Zarr {version}, and only {' and '.join(_VERSIONS)} are read")
    folders = [_below(path, each["path"]) for each in image["datasets"]]
    arrays = [_open(folder) if is_zarr(folder) else None for folder in folders]
    if arrays[0] is None:
        raise InputError(f"its finest level, {folders[0].name}, is missing")
    named = _name_axes(axes or _letters(image["axes"]), arrays[0].shape)
    spatial = [named.index(axis) for axis in "ZYX" if axis in named]
    shapes = [tuple(array.shape[at] for at in spatial) if array is not None else () for array in arrays]
    first = check_level(level, shapes)
    # Chunks that hold only zeros need not be stored, but then no coarser level has any either.
    filled = [index for index, folder in enumerate(folders) if arrays[index] is not None and _has_chunks(folder)]
    if arrays[first] is None or (first not in filled and any(index > first for index in filled)):
        raise InputError(f"level {first} holds no voxels; choose one of {filled} with --level or load(level=)")
    no_data = float(node.attrs["no_data"]) if "no_data" in node.attrs else None
    places = [_place(each, image, len(named)) for each in image["datasets"]]
    (scale, origin), levels = places[0], []
    for index in sorted({0, first, *filled}):
        steps, shift = (places[index][0] / scale)[spatial], ((places[index][1] - origin) / scale)[spatial]
        is_shifted = any(move["type"] == "translation" for move in _moves(image["datasets"][index]))
        if (np.abs(np.divide(shapes[0], steps) - shapes[index]) > 2).any():
            # The stated scale is not that of the array.
            steps, is_shifted = steps_between(shapes[0], shapes[index]), False
        regions = _Regions(arrays[index], folders[index], named, None if indices else no_data)
        if index in (0, first) or index > first:
            levels.append(Stored(shapes[index], steps, shift if is_shifted else (steps - 1) / 2, regions))
    units = [axis.get("unit", "") for axis in image["axes"]]
    grid = _grid(shapes[0], scale[spatial], origin[spatial], [units[at] for at in spatial], path)
    found = _image(levels, grid, arrays[0], named, described.get("omero", {}).get("channels", []), path)
    time_step = "T" in named and float(scale[named.index("T")]) * seconds(units[named.index("T")])
    found.metadata = {"time_step": time_step} if time_step else {}
    if no_data is not None:
        found.metadata |= {"no_data": no_data, "stored_dtype": found.dtype.name}
    return found.at(1) if first else found


def _open(path: Path) -> Any:
    return require("zarr", "formats", "OME-Zarr").open(path, mode="r")


def _described(node: Any) -> dict[str, Any]:
    return dict(node.attrs.get("ome", node.attrs))


def _below(folder: Path, stated: str | int) -> Path:
    name = str(stated)
    if Path(name).is_absolute() or ".." in Path(name).parts or not Path(name).parts:
        raise InputError(f"its metadata name {name!r}, which is not inside it")
    return folder / name


def _has_chunks(folder: Path) -> bool:
    with os.scandir(folder) as entries:
        return any(entry.name != "zarr.json" and not entry.name.startswith(".") for entry in entries)


def _images_in(path: Path) -> list[Path]:
    if not is_zarr(path):
        return []
    node = _open(path)
    described = _described(node)
    if "multiscales" in described or hasattr(node, "shape"):
        return [path]
    listed = described.get("plate", {}).get("wells") or described.get("well", {}).get("images") or []
    folders = [_below(path, each["path"]) for each in listed]
    if not folders:
        # As bioformats2raw numbers its images, and a well its fields.
        folders = sorted((each for each in path.iterdir() if each.name.isdecimal()), key=lambda each: int(each.name))
    return [image for folder in folders for image in _images_in(folder)]


def _choose(path: Path, series: int | str | None) -> Path:
    found = _images_in(path)
    if not found:
        raise InputError("it holds no OME-Zarr image: its metadata have no multiscales, or are missing")
    if len(found) == 1:
        return found[0]
    names = [each.relative_to(path).as_posix() for each in found]
    if series is not None and str(series) in names:
        return found[names.index(str(series))]
    if series is not None and str(series).isdecimal() and int(series) < len(found):
        return found[int(series)]
    listing = "; ".join(f"{index}: {name}" for index, name in enumerate(names[:12]))
    if (
        series is None
        and "bioformats2raw.layout" in (described := _described(_open(path)))
        and "plate" not in described
    ):
        finest = (_below(each, _described(_open(each))["multiscales"][0]["datasets"][0]["path"]) for each in found)
        shapes = [_open(each).shape for each in finest]
        areas = [math.prod(shape[-2:]) for shape in shapes]
        listing = "; ".join(f"{name}: {shape}" for name, shape in zip(names[:12], shapes, strict=False))
        if areas.count(max(areas)) == 1:
            warnings.warn(f"{path}: reading the largest of its images, which --series changes: {listing}", stacklevel=2)
            return found[areas.index(max(areas))]
    raise InputError(f"it holds {len(found)} images; choose with --series or load(series=): {listing}")


def _letters(axes: list[dict[str, str]]) -> str:
    kinds = [axis.get("type") or {"t": "time", "c": "channel"}.get(axis["name"].lower(), "space") for axis in axes]
    names = [axis["name"].upper() for axis, kind in zip(axes, kinds, strict=True) if kind == "space"]
    in_order = "ZYX"[-len(names) :]
    spatial = iter(names if sorted(names) == sorted(in_order) else in_order)
    return "".join(next(spatial, "?") if kind == "space" else _KINDS.get(kind, "C") for kind in kinds)


def _name_axes(letters: str, shape: tuple[int, ...]) -> str:
    letters = letters.upper().replace("S", "C")
    if not (set("YX") <= set(letters) <= set(_ORDER) and len(letters) == len(set(letters)) == len(shape)):
        said = "say which of its axes are T, Z, C, Y and X with --axes or load(axes=)"
        raise InputError(f"its shape is {shape}, for which {letters!r} will not do; {said}")
    return "".join(axis if length > 1 or axis in "YX" else "1" for axis, length in zip(letters, shape, strict=True))


def _moves(described: dict[str, Any]) -> list[dict[str, Any]]:
    return described.get("coordinateTransformations") or []


def _place(dataset: dict[str, Any], image: dict[str, Any], count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each axis, the size of a voxel and the place of the first one's centre."""
    scale, origin = np.ones(count), np.zeros(count)
    for move in _moves(dataset) + _moves(image):
        if move["type"] not in ("identity", "scale", "translation") or "path" in move:
            raise InputError(f"its {move['type']} is not read; only a scale and a translation in its metadata are")
        scale, origin = scale * move.get("scale", 1), origin * move.get("scale", 1) + move.get("translation", 0)
    # Writers give an axis of one voxel any size.
    return np.where(scale == 0, 1, scale), origin


def _grid(shape: tuple[int, ...], scale: np.ndarray, origin: np.ndarray, units: list[str], path: Path) -> Grid:
    grid, lengths = pictures.picture_grid(shape), [millimetres(unit) for unit in units]
    grid.affine[:-1, -1] = (origin / scale)[::-1]
    if not (lengths[-1] and lengths[-2]):
        if any(units) or np.ptp(scale):
            warnings.warn(f"{path}: its axes have no known unit of length; --spacing gives pixels a size", stacklevel=2)
        return replace(grid)
    if not lengths[0]:
        said = "no distance between slices is given, so it is taken to be a pixel; --spacing sets it"
        warnings.warn(f"{path}: {said}", stacklevel=2)
    sizes = [size * length if length else scale[-1] * lengths[-1] for size, length in zip(scale, lengths, strict=True)]
    return pictures.with_pixel_size(grid, np.array(sizes[::-1]))


def _image(levels: list[Stored], grid: Grid, array: Any, named: str, shown: list[Any], path: Path) -> LazyImage:
    lengths, dtype = dict(zip(named, array.shape, strict=True)), as_tensor(np.empty(0, array.dtype)).numpy().dtype
    names = [str(channel.get("label") or "") for channel in shown]
    is_unnamed = not any(name.lower().removeprefix("channel").strip(" _:0123456789") for name in names)
    tints = [str(channel.get("color", "")).upper().lstrip("#") for channel in shown]
    if tuple(map(str.lower, names)) == colour_names(len(names)):
        names = [*map(str.lower, names)]
    elif tints == _PRIMARIES and dtype == np.uint8 and (is_unnamed or "".join(names).upper() == "RGB"):
        names = list(COLOURS[:3])
    if len(set(names)) != lengths.get("C") or not all(names):
        names = [*map(str, range(lengths.get("C", 0)))]
    extra = tuple(lengths[axis] for axis in "TC" if axis in lengths)
    return LazyImage(levels, grid, dtype, extra, intent="series" if "T" in named else None, channels=names, path=path)


def _bare(path: Path, array: Any, axes: str | None, level: int | None) -> LazyImage:
    """An array without OME's metadata, as a picture in pixels."""
    if is_zarr(path.parent) and "multiscales" in _described(_open(path.parent)):
        raise InputError(f"it is one level of {path.parent}; name that, and choose with --level or load(level=)")
    stated = "".join(name or "?" for name in getattr(array.metadata, "dimension_names", None) or ())
    named = _name_axes(axes or stated or "ZYX"[-array.ndim :], array.shape)
    shape = tuple(array.shape[named.index(axis)] for axis in "ZYX" if axis in named)
    check_level(level, [shape])
    finest = Stored.finest(shape, _Regions(array, path, named, None))
    return _image([finest], pictures.picture_grid(shape), array, named, [], path)
