"""TIFF, ImageJ and OME-TIFF files, through tifffile."""

import logging
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image
from PIL import ImageSequence

from torchmi.errors import InputError
from torchmi.image import Image
from torchmi.io import ome, pictures, scanimage
from torchmi.io.voxels import Stated, check_size, is_colour, millimetres, seconds
from torchmi.objects import COLOURS

SUFFIXES = (".tif", ".tiff")

_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _YCBCR = 0, 1, 2, 3, 6
_JPEG = (6, 7, 33003, 33005, 34892)
_ORDER = "ZYXTCS"
_NO_DATA = 42113


def read(path: Path, series: int | str | None, axes: str | None, indices: bool, max_voxels: int | None) -> Image:
    """([Z,] Y, X[, T][, C]) pixels; in millimetres if ImageJ or OME metadata give their size."""
    with _complaints() as complaints, ome.opened(path, plain_if_alone=axes is not None) as (file, described):
        index, parts = _choose(file, series, path)
        if parts[0].kind == "scanimage":
            parts[0], stated = scanimage.series(file, as_pages=len(axes or "") == 3)
        else:
            stated = described[index] if index < len(described) else _imagej(file, parts[0].keyframe)
        page, shape, found = parts[0].keyframe, parts[0].shape, parts[0].axes
        if len(parts) > 1:
            shape, found = (len(parts), *shape), f"I{found}"
        check_size([length for axis, length in zip(found, shape, strict=True) if axis != "S"], max_voxels)
        if page.samplesperpixel > len(COLOURS):
            check_size(shape, max_voxels)
        _check_whole(parts, complaints)
        named = _name_axes(found, shape, axes)
        pixels, named, samples, notes = _decode(file, parts, shape, named, indices)
        _check_whole([], complaints)
        sizes, time_step, channels = stated
        palette = page.colormap if indices and page.photometric == _PALETTE else None
        orientation = int(page.tags.valueof("Orientation", 1))
        to_itk = _pixels_to_itk(page, orientation)

    lengths = dict.fromkeys(_ORDER, 1) | dict(zip(named, pixels.shape, strict=True))
    pixels = pixels.transpose([named.index(axis) for axis in _ORDER if axis in named])
    spatial = "ZYX" if lengths["Z"] > 1 else "YX"
    extra = [length for length in (lengths["T"], lengths["C"] * lengths["S"]) if length > 1]
    pixels = pixels.reshape(*(lengths[axis] for axis in spatial), *extra)
    pixels = pictures.upright(pixels, orientation, len(spatial) - 2)
    grid = pictures.picture_grid(pixels.shape[: len(spatial)], to_itk)
    if sizes[0] and sizes[1]:
        if len(spatial) == 3 and not sizes[2]:
            said = "no distance between slices is given, so it is taken to be a pixel; --spacing sets it"
            warnings.warn(f"{path}: {said}", stacklevel=2)
        in_plane = sizes[1::-1] if 5 <= orientation <= 8 else sizes[:2]
        grid = pictures.with_pixel_size(grid, np.array([*in_plane, sizes[2] or sizes[0]][: grid.ndim]))
    names = _channel_names(lengths["C"], lengths["S"], channels, samples)
    image = Image(pixels, grid, intent="series" if lengths["T"] > 1 else None, channels=names)
    more = {"time_step": time_step, "palette": None if palette is None else _eight_bit(palette).T.ravel().tolist()}
    image.metadata = notes | {key: value for key, value in more.items() if value}
    return image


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
    """One letter of `_ORDER` for each axis, or "1" for one of that length. Pages without a meaning are slices."""
    long = [axis for axis, length in zip(found, shape, strict=True) if length > 1 or axis in "YX"]
    if given is not None and set(long) - set("YXS"):
        names = given.upper()
        if "S" in long and "S" not in names and len(names) == len(long) - 1:
            names = names[: long.index("S")] + "S" + names[long.index("S") :]
    else:
        names = re.sub(f"[^{_ORDER}]", "Z", "".join(long).replace("E", "C"))
    known = set("YX") <= set(names) <= set(_ORDER) and len(long) == len(names) == len(set(names))
    if not known or (given is None and set(long) - set(_ORDER + "EIQ")):
        raise InputError(
            f"its axes are {found} with the shape {shape}; say which are T, Z, C, Y and X "
            "with --axes or load(axes=)" + ("" if given is None else f", which cannot be {given!r}")
        )
    letters = iter(names)
    return "".join(next(letters) if n > 1 or axis in "YX" else "1" for axis, n in zip(found, shape, strict=True))


def _decode(
    file: Any, parts: list[Any], shape: tuple[int, ...], named: str, indices: bool
) -> tuple[np.ndarray, str, tuple[str, ...], dict[str, Any]]:
    """The pixels as grey or RGB, their axes, the names of a pixel's samples, and how unknown ones were stored."""
    page = parts[0].keyframe
    kind, shape = page.photometric, tuple(length for axis, length in zip(named, shape, strict=True) if axis != "1")
    named = named.replace("1", "")
    if page.samplesperpixel > 2 and kind not in (_GREY, _RGB) and not (kind == _YCBCR and page.compression in _JPEG):
        # Ink and Lab colours, which tifffile leaves as they are stored.
        with PIL.Image.open(file.filehandle.path) as picture:
            pages = [pictures.colours_of(one, False) for one in ImageSequence.Iterator(picture)]
        colours = np.stack([one for one in pages if one.shape == pages[0].shape])
        sizes = [length for axis, length in zip(named, shape, strict=True) if axis != "S"]
        return colours.reshape(*sizes, 3), named.replace("S", "") + "S", COLOURS[:3], {}
    pixels = (parts[0].asarray() if len(parts) == 1 else np.stack([part.asarray() for part in parts])).reshape(shape)
    if pixels.dtype.kind == "c":
        pixels = np.abs(pixels)
    unknown, notes = _unknown(file, page, pixels, named)
    # ImageJ's tables and inversions are for display, and a stored array of booleans is meant as it is.
    as_stored = file.is_imagej or file.is_ome or (file.is_shaped and pixels.dtype == np.bool_)
    if pixels.dtype == np.bool_ or (page.bitspersample < 8 and kind != _PALETTE):
        pixels = pixels.astype(np.uint8) * np.uint8(255 // (2**page.bitspersample - 1))
    if kind == _WHITE_IS_ZERO and pixels.dtype == np.uint8 and not as_stored:
        pixels = 255 - pixels
    samples = _sample_names(page)
    if kind == _PALETTE and page.colormap is not None and "S" not in named and not (indices or as_stored):
        pixels, named, samples = _eight_bit(page.colormap).T[pixels], named + "S", COLOURS[:3]
        unknown, notes = unknown[..., None], {}
    if not indices and unknown.any():
        notes["stored_dtype"] = pixels.dtype.name
        pixels = pixels.astype(np.promote_types(pixels.dtype, np.float32), copy=False)
        np.copyto(pixels, np.nan, where=unknown)
    return pixels, named, samples, notes


def _sample_names(page: Any) -> tuple[str, ...]:
    base: tuple[str, ...] = COLOURS[:3] if page.photometric in (_RGB, _YCBCR) else ("grey",)
    count, alpha = page.samplesperpixel, tuple(page.extrasamples) in ((1,), (2,))
    if count == len(base) + 1 and (alpha or not len(page.extrasamples)):
        return (*base, "alpha")
    base = base if len(base) > 1 else ()
    return (*base, *map(str, range(len(base), count)))


def _unknown(file: Any, page: Any, pixels: np.ndarray, named: str) -> tuple[np.ndarray, dict[str, Any]]:
    """Where GDAL's no-data value or a page of transparency says that nothing is known, and a note of that value."""
    unknown, notes = np.array(False), {}
    if stated := str(page.tags.valueof(_NO_DATA, "")).strip():
        notes["no_data"] = value = float(stated.replace(",", "."))
        with np.errstate(over="ignore"):
            unknown = pixels == value
        if pixels.dtype == np.float32 and 3.4e38 < abs(value) < np.inf:
            # The ends of float32 are often spelled with too few digits.
            unknown = pixels * np.sign(value) > 3.4e38
        if page.photometric in (_RGB, _YCBCR) and "S" in named:
            # A colour that lacks red is still a colour.
            unknown = unknown.all(named.index("S"), keepdims=True)
    for part in file.series:
        if part.keyframe.is_mask and not page.is_mask and part.shape == (page.imagelength, page.imagewidth):
            others = [index for index, axis in enumerate(named) if axis not in "YX"]
            unknown = unknown | np.expand_dims(part.asarray() == 0, others)
    return unknown, notes


def _eight_bit(colormap: np.ndarray) -> np.ndarray:
    return (colormap >> 8 if colormap.max() > 255 else colormap).astype(np.uint8)


def _channel_names(count: int, samples: int, stated: list[str], sample_names: tuple[str, ...]) -> list[str] | None:
    if count * samples == 1:
        return None
    if count == 1 and len(sample_names) == samples:
        return list(sample_names)
    if samples == 1 and len(set(stated)) == count and all(stated):
        return stated
    return [*map(str, range(count * samples))]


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
    last = "S" if colour else "C" if image.channels or len(extra) == 2 else "T"
    if len(extra) > 2:
        raise InputError(f".tif cannot hold an image of shape {image.shape}; write .nii.gz")
    named = "ZYX"[-grid.ndim :] + ("", last, "T" + last)[len(extra)]
    axes = "".join(axis for axis in "TZCYXS" if axis in named)
    pixels = pixels.transpose([named.index(axis) for axis in axes])
    pictures.warn_of_lost_geometry(grid, path, keeps_size=True)

    options: dict[str, Any] = {"photometric": "rgb" if colour and extra[-1] > 2 else "minisblack"}
    if colour:
        options |= {"planarconfig": "contig", "extrasamples": ["unassalpha"] if extra[-1] != 3 else None}
    microns = dict(zip("XYZ", (1000 * pictures.pixel_size(grid)).tolist(), strict=False)) if grid.calibrated else {}
    names = image.channels if last == "C" and not "".join(image.channels or "0").isdecimal() else None
    fits_imagej = pixels.dtype == np.uint8 and extra[-1] == 3 if colour else pixels.dtype.char in "BHf"
    as_ome = path.name.lower().endswith((".ome.tif", ".ome.tiff"))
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
        options["extratags"] = [(_NO_DATA, "s", 0, f"{image.metadata['no_data']:.17g}", True)]
    tifffile.imwrite(path, pixels, **options)
