"""TIFF, ImageJ and OME-TIFF files, through tifffile."""

import itertools
import logging
import math
import re
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import PIL.Image
from PIL import ImageSequence

from torchmi.errors import InputError
from torchmi.image import Grid, Image
from torchmi.io import geotiff, ome, pictures, scanimage
from torchmi.io.files import is_ome_tiff_name
from torchmi.io.memory import check_memory
from torchmi.io.tiff_pixels import NO_DATA, ORDER, Decoded, Meaning, needs_pillow
from torchmi.io.tiff_regions import Planes, Regions
from torchmi.io.tiled.boxes import regridded, steps_between
from torchmi.io.tiled.lazy import LARGE, LazyImage, Stored, check_level
from torchmi.io.tiled.tiff_store import SOFTWARE
from torchmi.io.voxels import MAX_VOXELS, Stated, check_size, is_colour, millimetres, seconds
from torchmi.objects import COLOURS

SUFFIXES = (".tif", ".tiff")


class _Level(NamedTuple):
    """The tifffile series that make up a level, and their axes, but for those of length 1."""

    parts: list[Any]
    named: str
    shape: tuple[int, ...]

    @property
    def page(self) -> Any:
        return self.parts[0].keyframe

    @property
    def spatial(self) -> tuple[int, ...]:
        return tuple(self.shape[self.named.index(axis)] for axis in "ZYX" if axis in self.named)


def read(
    path: Path,
    series: int | str | None,
    axes: str | None,
    indices: bool,
    max_voxels: int | None,
    level: int | None = None,
    lazy: bool = False,
) -> Image:
    """([Z,] Y, X[, T][, C]) pixels; in millimetres if ImageJ or OME metadata give their size.

    They are left in the file if they are many or `lazy` is set, and a box of them can be read.
    """
    with _complaints() as complaints, ome.opened(path, plain_if_alone=axes is not None) as (file, described):
        index, parts = _choose(file, series, path)
        if parts[0].kind == "scanimage":
            parts[0], stated = scanimage.series(file, as_pages=len(axes or "") == 3)
        else:
            stated = described[index] if index < len(described) else _imagej(file, parts[0].keyframe)
        levels = _levels(file, parts, axes)
        first, meaning = (
            check_level(level, [each.spatial for each in levels]),
            Meaning.of(file, levels[0].page, indices),
        )
        chosen, orientation = levels[first], int(levels[0].page.tags.valueof("Orientation", 1))
        lazy = lazy or math.prod(chosen.shape) > LARGE[chosen.page.is_tiled]
        lazy = lazy and orientation == 1 and _has_regions(chosen)
        counted = [n for axis, n in zip(chosen.named, chosen.shape, strict=True) if axis != "S" or n > len(COLOURS)]
        check_size(counted, max_voxels, sys.maxsize if lazy else MAX_VOXELS)
        _check_whole(parts, complaints)
        grid, steps = _grid(levels[0], stated.sizes, orientation, path), _steps(levels)
        if lazy:
            image, decoded = _lazy(file, levels[first:], steps[first:], grid, meaning, path)
            image.max_voxels = max_voxels
            found: Image = image
        else:
            decoded = _decode(file, chosen, meaning)
            pixels = pictures.upright(decoded.arranged(), orientation, grid.ndim - 2)
            turned = steps[first][[*range(grid.ndim - 2), -1, -2]] if 5 <= orientation <= 8 else steps[first]
            found = Image(
                pixels, regridded(grid, pixels.shape[: grid.ndim], turned, (turned - 1) / 2) if first else grid
            )
        _check_whole([], complaints)
    names = decoded.channel_names(stated.channels)
    found.intent, found.channels = "series" if "T" in chosen.named else None, tuple(names) if names else None
    palette = meaning.palette.ravel().tolist() if indices and meaning.palette is not None else None
    more = {"time_step": stated.time_step, "palette": palette}
    found.metadata = decoded.notes | {key: value for key, value in more.items() if value}
    return found


def _levels(file: Any, parts: list[Any], axes: str | None) -> list[_Level]:
    """From fine to coarse."""
    import tifffile

    stacks = [parts] if len(parts) > 1 else [[each] for each in parts[0].levels]
    if len(stacks) == 1 and parts[0].kind == "ome" and len(file.series) == len(parts[0]) == 1:
        # OME's metadata do not list the levels that follow a page.
        pages = (page.aspage() for page in file.pages[1:])
        stacks += [[tifffile.TiffPageSeries([page])] for page in pages if page.is_reduced and not page.is_mask]
    levels: list[_Level] = []
    for stack in stacks:
        shape, found = stack[0].shape, stack[0].axes
        if len(stack) > 1:
            shape, found = (len(stack), *shape), f"I{found}"
        named = _name_axes(found, shape, axes)
        kept = tuple(length for axis, length in zip(named, shape, strict=True) if axis != "1")
        levels.append(_Level(stack, named.replace("1", ""), kept))
    return [each for each in levels if each.named == levels[0].named]


def _steps(levels: list[_Level]) -> list[np.ndarray]:
    """For each level, how many of the finest level's pixels one of its own spans."""
    finest = levels[0]
    if geotiff.tags_in(finest.page) and finest.page.software != SOFTWARE:
        # GDAL's overviews all fill the same field.
        return [np.divide(finest.spatial, each.spatial) for each in levels]
    steps = [steps_between(fine.spatial, coarse.spatial) for fine, coarse in itertools.pairwise(levels)]
    return list(np.cumprod([np.ones(len(finest.spatial)), *steps], 0))


def _grid(finest: _Level, sizes: list[float], orientation: int, path: Path) -> Grid:
    *slices, rows, columns = finest.spatial
    is_turned = 5 <= orientation <= 8
    shape = (*slices, columns, rows) if is_turned else finest.spatial
    grid = pictures.picture_grid(shape, _pixels_to_itk(finest.page, orientation))
    if orientation == 1 and not slices:
        grid = replace(grid, georeference=geotiff.tags_in(finest.page))
    if not (sizes[0] and sizes[1]):
        return grid
    if slices and not sizes[2]:
        said = "no distance between slices is given, so it is taken to be a pixel; --spacing sets it"
        warnings.warn(f"{path}: {said}", stacklevel=2)
    in_plane = sizes[1::-1] if is_turned else sizes[:2]
    return pictures.with_pixel_size(grid, np.array([*in_plane, sizes[2] or sizes[0]][: grid.ndim]))


def _has_regions(level: _Level) -> bool:
    is_usual = len(level.parts) == 1 and not needs_pillow(level.page)
    return is_usual and Regions.can_read(level.parts[0], level.named, level.shape)


def _lazy(
    file: Any, levels: list[_Level], steps: list[np.ndarray], grid: Grid, meaning: Meaning, path: Path
) -> tuple[LazyImage, Decoded]:
    """The image from the first of these levels on, and one voxel of it."""
    masks, stored, readers = [_mask_of(file, each.page) for each in levels], [], []
    for level, step, mask in zip(levels, steps, masks, strict=True):
        if _has_regions(level) and (mask is None) == (masks[0] is None):
            shown = None if mask is None else Planes(mask)
            readers.append(Regions(Planes(level.parts[0]), level.named, level.shape, meaning, shown))
            stored.append(Stored(level.spatial, step, (step - 1) / 2, readers[-1]))
    named, shape = levels[0].named, levels[0].shape
    voxel = np.zeros([1 if axis in "ZYX" else n for axis, n in zip(named, shape, strict=True)], readers[0].planes.dtype)
    may_be_unknown = masks[0] is not None or meaning.no_data is not None
    decoded = meaning.decode(voxel, named, np.zeros((1, 1)) if may_be_unknown else None)
    dtype, extra = (
        np.dtype(decoded.notes.get("stored_dtype", decoded.pixels.dtype)),
        decoded.arranged().shape[grid.ndim :],
    )
    return LazyImage(stored, grid, dtype, extra, path=path, is_tiled=levels[0].page.is_tiled).at(0), decoded


def _mask_of(file: Any, page: Any) -> Any:
    """The series that says where a page is transparent, if there is one."""
    masks = (level for part in file.series if part.keyframe.is_mask and not page.is_mask for level in part.levels)
    return next((each for each in masks if each.shape == (page.imagelength, page.imagewidth)), None)


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """What tifffile logs in this thread. It goes on past damage, with fewer pages or with zeros."""
    said, thread, logger = [], threading.get_ident(), logging.getLogger("tifffile")

    def keep(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            said.append(record.getMessage())
        return record.thread != thread

    logger.addFilter(keep)
    try:
        yield said
    finally:
        logger.removeFilter(keep)


def _check_whole(parts: list[Any], complaints: list[str]) -> None:
    for said in complaints:
        if re.search(r"page offset|invalid offset|corrupted|missing \d* ?(frames|pages)|failed to re(ad|shape)", said):
            raise InputError(f"the file is truncated or damaged, or a file of its set is missing: {said[:200]}")
    if any(page is None for part in parts if part.kind == "ome" for page in part.pages):
        raise InputError("its metadata list planes that are missing; is a file of the set absent?")


def _choose(file: Any, series: int | str | None, path: Path) -> tuple[int, list[Any]]:
    """The index of the image to read, and the tifffile series that make it up."""
    found = [part for part in file.series if not part.keyframe.is_mask] or [*file.series]
    if not found:
        raise InputError("the file is truncated or damaged: it holds no image")
    if len(found) == 1:
        return 0, found
    areas = [part.keyframe.imagelength * part.keyframe.imagewidth for part in found]
    # Smaller ones are thumbnails, labels or the levels of a pyramid.
    largest = [index for index, area in enumerate(areas) if area == max(areas)]
    layouts = {(found[index].shape, found[index].dtype) for index in largest}
    if not file.is_ome and series is None and len(layouts) == 1:
        # A stack that was written page by page.
        return largest[0], [found[index] for index in largest]
    listing = "; ".join(f"{index}: {part.name or part.axes} {part.shape}" for index, part in enumerate(found[:12]))
    if series is not None:
        largest = [index for index, part in enumerate(found) if str(series) in (str(index), part.name)]
    if len(largest) != 1:
        raise InputError(f"it holds {len(found)} images; choose with --series or load(series=): {listing}")
    if series is None:
        warnings.warn(f"{path}: reading the largest of its images, which --series changes: {listing}", stacklevel=2)
    return largest[0], [found[largest[0]]]


def _name_axes(found: str, shape: tuple[int, ...], given: str | None) -> str:
    """One letter of `ORDER` for each axis, or "1" for one of that length. Pages without a meaning are slices."""
    long = [axis for axis, length in zip(found, shape, strict=True) if length > 1 or axis in "YX"]
    if given is not None and set(long) - set("YXS"):
        names = given.upper()
        if "S" in long and "S" not in names and len(names) == len(long) - 1:
            names = names[: long.index("S")] + "S" + names[long.index("S") :]
    else:
        names = re.sub(f"[^{ORDER}]", "Z", "".join(long).replace("E", "C"))
    known = set("YX") <= set(names) <= set(ORDER) and len(long) == len(names) == len(set(names))
    if not known or (given is None and set(long) - set(ORDER + "EIQ")):
        raise InputError(
            f"its axes are {found} with the shape {shape}; say which are T, Z, C, Y and X "
            "with --axes or load(axes=)" + ("" if given is None else f", which cannot be {given!r}")
        )
    letters = iter(names)
    return "".join(next(letters) if n > 1 or axis in "YX" else "1" for axis, n in zip(found, shape, strict=True))


def _decode(file: Any, level: _Level, meaning: Meaning) -> Decoded:
    parts, named, shape = level
    check_memory(math.prod(shape) * parts[0].dtype.itemsize, "reading", shape, "store it as OME-Zarr or a tiled TIFF")
    if needs_pillow(level.page):
        with PIL.Image.open(file.filehandle.path) as picture:
            pages = [pictures.colours_of(one, False) for one in ImageSequence.Iterator(picture)]
        colours = np.stack([one for one in pages if one.size == 3 * level.page.imagelength * level.page.imagewidth])
        sizes = [length for axis, length in zip(named, shape, strict=True) if axis != "S"]
        return Decoded(colours.reshape(*sizes, 3), named.replace("S", "") + "S", COLOURS[:3], {})
    pixels = (parts[0].asarray() if len(parts) == 1 else np.stack([part.asarray() for part in parts])).reshape(shape)
    mask = _mask_of(file, level.page)
    return meaning.decode(pixels, named, None if mask is None else mask.asarray())


def _pixels_per_unit(page: Any) -> list[float]:
    ratios = (page.tags.valueof(name, (0, 1)) for name in ("XResolution", "YResolution"))
    return [ratio[0] / ratio[1] if isinstance(ratio, tuple) and ratio[1] else 0.0 for ratio in ratios]


def _pixels_to_itk(page: Any, orientation: int) -> np.ndarray:
    """ITK sizes pixels by the print resolution, and follows the flips of an orientation but not its transposition."""
    unit, counts = {2: pictures.INCH, 3: 10.0}.get(page.tags.valueof("ResolutionUnit")), _pixels_per_unit(page)
    sizes = [unit / count for count in counts] if unit and min(counts) > 0 else [1.0, 1.0]
    shape = page.imagelength, page.imagewidth
    flips = pictures.stored_place((orientation - 1) % 4 + 1, shape)
    return np.diag([*sizes, 1]) @ flips @ pictures.stored_place(orientation, shape)


def _imagej(file: Any, page: Any) -> Stated:
    """What ImageJ states, or else a slide scanner of Aperio's."""
    if file.is_svs and page.index == 0 and (microns := re.search(r"\|MPP = ([\d.]+)", page.description)):
        return Stated([float(microns[1]) / 1000] * 2 + [0.0], 0.0, [])
    stated = file.imagej_metadata or {}
    unit = str(stated.get("unit", ""))
    # Inches are the print resolution of a picture that ImageJ has opened.
    if unit.lower() not in ("", "pixel", "pixels", "px", "inch", "inches") and not millimetres(unit):
        warnings.warn(f"{file.filename}: the unit {unit!r} is unknown; --spacing gives pixels a size", stacklevel=2)
    units = [millimetres(str(stated.get(f"{axis}unit", unit))) or 0.0 for axis in "xyz"]
    # ImageJ leaves out a slice spacing of one unit.
    steps = [*(count and 1 / count for count in _pixels_per_unit(page)), abs(float(stated.get("spacing", 1)))]
    time_step = float(stated.get("finterval", 0)) * seconds(str(stated.get("tunit", "sec")))
    return Stated([size * step for size, step in zip(units, steps, strict=True)], time_step, [])


def write(image: Image, path: Path, time_step: float | None) -> None:
    """Write a plain TIFF, or for axes and sizes that it cannot hold ImageJ's kind, or else OME's."""
    import tifffile

    pixels, grid, extra = pictures.stored_pixels(image), image.grid, image.shape[image.ndim :]
    if pixels.dtype.itemsize == 8 or pixels.dtype in (np.bool_, np.float16):
        # Few programs open these types, so they are kept only for values that need them.
        with suppress(InputError):
            pixels = pictures.narrow(pixels, [np.uint8, np.uint16, np.int32, np.float32], ".tif")
    unnamed = not image.channels and not image.intent and extra in ((2,), (3,), (4,))
    colour = is_colour(image) or unnamed
    # GDAL takes a pixel's samples for bands, and further pages for other images.
    tags = geotiff.tags_for(grid)
    banded = colour or (bool(tags) and bool(image.channels))
    last = "S" if banded else "C" if image.channels or len(extra) == 2 else "T"
    if len(extra) > 2:
        raise InputError(f".tif cannot hold an image of shape {image.shape}; write .nii.gz")
    named = "ZYX"[-grid.ndim :] + ("", last, "T" + last)[len(extra)]
    axes = "".join(axis for axis in "TZCYXS" if axis in named)
    pixels = pixels.transpose([named.index(axis) for axis in axes])
    pictures.warn_of_lost_geometry(grid, path, keeps_size=True)

    options: dict[str, Any] = {"photometric": "rgb" if colour and extra[-1] > 2 else "minisblack"}
    if colour:
        options |= {"planarconfig": "contig", "extrasamples": ["unassalpha"] if extra[-1] != 3 else None}
    elif banded:
        options["planarconfig"] = "contig"
    microns = dict(zip("XYZ", (1000 * pictures.pixel_size(grid)).tolist(), strict=False)) if grid.calibrated else {}
    names = image.channels if last == "C" and not "".join(image.channels or "0").isdecimal() else None
    fits_imagej = pixels.dtype == np.uint8 and extra[-1] == 3 if colour else pixels.dtype.char in "BHf" and not banded
    as_ome = is_ome_tiff_name(path)
    if resolution := pictures.resolution_of(grid):
        options |= {"resolution": resolution, "resolutionunit": "inch"}
    if not (as_ome or microns or set(axes) & set("TC")):
        options["metadata"] = None
        if "palette" in image.metadata and pixels.dtype == np.uint8 and not colour:
            table = np.resize(image.metadata["palette"], (256, 3)).T.astype(np.uint16) * 257
            options |= {"photometric": "palette", "colormap": table}
    elif fits_imagej and not (as_ome or names) and pixels.nbytes < 2**32 - 2**25:
        stated = {"axes": axes, "finterval": time_step, "unit": microns and "um", "spacing": microns.get("Z")}
        options |= {"imagej": True, "metadata": {key: value for key, value in stated.items() if value}}
        if microns:
            options |= {"resolution": (1 / microns["X"], 1 / microns["Y"]), "resolutionunit": "none"}
    else:
        stated = {"axes": axes, "TimeIncrement": time_step, "Channel": names and {"Name": list(names)}}
        stated |= {f"PhysicalSize{axis}": size for axis, size in microns.items()}
        options |= {"ome": True, "metadata": {key: value for key, value in stated.items() if value}}
    if "no_data" in image.metadata:
        tags.append((NO_DATA, "s", 0, f"{image.metadata['no_data']:.17g}", True))
    tifffile.imwrite(path, pixels, extratags=tags, **options)
