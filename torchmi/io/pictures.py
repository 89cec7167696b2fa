"""The world of pictures, and PNG, JPEG and BMP files, through Pillow."""

import dataclasses
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image

from torchmi.errors import InputError
from torchmi.image import Grid, Image
from torchmi.io.files import suffix_of
from torchmi.io.voxels import as_array, check_size, colour_names, is_colour

INCH = 25.4
_ORIENTATION = 274
# What each orientation flips, as (x, y). From 5 on, rows and columns have changed places first.
_FLIPS = {2: (1, 0), 3: (1, 1), 4: (0, 1), 6: (1, 0), 7: (1, 1), 8: (0, 1)}


def picture_grid(shape: tuple[int, ...], pixels_to_itk: np.ndarray | None = None) -> Grid:
    """The grid of ([pages,] rows, columns) pixels, whose world is (x = column, y = row[, z = page])."""
    ndim = len(shape)
    if pixels_to_itk is not None and ndim == 3 and len(pixels_to_itk) == 3:
        flat, pixels_to_itk = pixels_to_itk, np.eye(4)
        pixels_to_itk[np.ix_([0, 1, 3], [0, 1, 3])] = flat
    if pixels_to_itk is not None and np.array_equal(pixels_to_itk, np.eye(ndim + 1)):
        pixels_to_itk = None
    return Grid(shape, np.eye(ndim + 1)[[*reversed(range(ndim)), ndim]], picture=True, pixels_to_itk=pixels_to_itk)


def pixel_size(grid: Grid) -> np.ndarray:
    """What a pixel at full resolution measures in a picture's world, along (x, y[, z])."""
    return (grid.full or grid).spacing[::-1] if grid.calibrated else np.ones(grid.ndim)


def with_pixel_size(grid: Grid, sizes: np.ndarray | None) -> Grid:
    """A picture's grid with pixels of (x, y[, z]) millimetres, or without a calibration."""
    scales = (1 if sizes is None else sizes) / pixel_size(grid)
    affine, full = np.diag([*scales, 1]) @ grid.affine, grid.full and with_pixel_size(grid.full, sizes)
    return dataclasses.replace(grid, affine=affine, calibrated=sizes is not None, full=full)


def in_units_of(grid: Grid, other: Grid | None) -> Grid:
    """A picture's grid in pixels if the other picture's is, and with the other's pixel size if it has none."""
    if other is None or not (grid.picture and other.picture) or grid.unit == other.unit or grid.ndim != other.ndim:
        return grid
    return with_pixel_size(grid, pixel_size(other) if other.calibrated else None)


def upright(pixels: np.ndarray, orientation: int, row_axis: int = 0) -> np.ndarray:
    """Pixels turned as a TIFF or EXIF orientation says. The columns follow `row_axis`."""
    if 5 <= orientation <= 8:
        pixels = pixels.swapaxes(row_axis, row_axis + 1)
    flips = _FLIPS.get(orientation, (0, 0))
    return np.flip(pixels, tuple(axis for axis, flip in zip((row_axis + 1, row_axis), flips, strict=True) if flip))


def stored_place(orientation: int, stored_shape: tuple[int, ...]) -> np.ndarray:
    """The 3x3 matrix from the (x, y) of `upright` pixels to that of the (rows, columns) in the file."""
    swapped = 5 <= orientation <= 8
    matrix, lengths = np.eye(3), stored_shape if swapped else stored_shape[::-1]
    for axis in np.flatnonzero(_FLIPS.get(orientation, ())).tolist():
        matrix[axis, [axis, 2]] = -1, lengths[axis] - 1
    return matrix[[1, 0, 2]] if swapped else matrix


def read(path: Path, indices: bool, max_voxels: int | None) -> Image:
    """A picture with all its channels."""
    try:
        opened = PIL.Image.open(path, formats=("PNG", "JPEG", "BMP"))
    except PIL.UnidentifiedImageError as error:
        raise InputError("not a picture, or one with a damaged header or an unusual pixel type") from error
    with opened as picture:
        check_size((picture.height, picture.width), max_voxels)
        if picture.format == "PNG":
            # Decoding checks no sums, and checking leaves nothing to decode.
            with PIL.Image.open(path) as unread:
                unread.verify()
        if picture.format == "PNG" and getattr(picture, "n_frames", 1) > 1:
            warnings.warn(f"{path}: it is animated, and only its first frame is read", stacklevel=2)
        colours = None
        if picture.format == "PNG" and len(picture.getbands()) > 1 and ";16" in str(picture.tile[0][3]):
            # Pillow keeps only the upper 8 bits of these.
            from imagecodecs import png_decode

            colours = png_decode(path.read_bytes())
        return from_pillow(picture, indices, colours, _spacing_in_itk(picture, path))


def _spacing_in_itk(picture: PIL.Image.Image, path: Path) -> list[float]:
    """ITK sizes pixels by a JPEG's JFIF density and a PNG's sCAL chunk, and by nothing else in these formats."""
    unit, density = picture.info.get("jfif_unit"), picture.info.get("jfif_density", (0, 0))
    if unit in (1, 2) and min(density) > 0:
        return [(INCH if unit == 1 else 10) / count for count in density]
    if picture.format == "PNG":
        with path.open("rb") as stream:
            head = stream.read(1 << 16).split(b"IDAT")[0]
        if (start := head.find(b"sCAL")) > 0:
            sizes = head[start + 5 : start + 4 + int.from_bytes(head[start - 4 : start])]
            if re.fullmatch(rb"[\d.eE+-]+\0[\d.eE+-]+", sizes):
                return [float(size) or 1.0 for size in sizes.split(b"\0")]
    return [1.0, 1.0]


def from_pillow(
    picture: PIL.Image.Image, indices: bool, colours: np.ndarray | None = None, itk_spacing: Any = (1, 1)
) -> Image:
    """A picture, turned as its EXIF tag says. With `indices`, a palette is kept beside them."""
    palette = picture.getpalette() if indices and picture.mode == "P" else None
    if colours is None:
        colours = colours_of(picture, indices)
    # Loading a TIFF turns it and removes the tag, so that is read afterwards.
    orientation = int(picture.getexif().get(_ORIENTATION, 1))
    to_itk = np.diag([*itk_spacing, 1]) @ stored_place(orientation, colours.shape[:2])
    colours = upright(colours, orientation)
    channels = colour_names(colours.shape[2]) if colours.ndim == 3 else None
    image = Image(colours, picture_grid(colours.shape[:2], to_itk), channels=channels)
    image.metadata = {"palette": palette} if palette else {}
    return image


def colours_of(picture: PIL.Image.Image, indices: bool) -> np.ndarray:
    """(rows, columns[, C]) values in grey or RGB, with alpha if there is any."""
    # A PNG may name one value as transparent in place of having an alpha channel.
    keyed = "transparency" in picture.info and not indices
    if picture.mode in ("P", "PA") and not indices:
        picture = picture.convert("RGBA" if picture.has_transparency_data else "RGB")
    elif picture.mode in ("CMYK", "YCbCr", "LAB", "HSV", "RGBX"):
        picture = picture.convert("RGB")
    elif picture.mode in ("L", "RGB") and keyed:
        picture = picture.convert(f"{picture.mode}A")
    elif picture.mode == "1":
        picture = picture.convert("L")
    colours = np.array(picture)
    # Before Pillow 10.3, a 16-bit PNG opens as 32-bit integers.
    return colours.astype(np.uint16) if picture.mode == "I" and picture.format == "PNG" else colours


def resolution_of(grid: Grid) -> list[float] | None:
    """The dots per inch along (x, y) under which ITK gives a picture on `grid` the world of its source."""
    if grid.pixels_to_itk is None:
        return None
    return (INCH / np.linalg.norm(grid.pixels_to_itk[:-1, :2], axis=0)).tolist()


def warn_of_lost_geometry(grid: Grid, path: Path, keeps_size: bool) -> None:
    """Say so if reading the picture will not give `grid` back."""
    if (grid.calibrated and not keeps_size) or not (grid.picture or np.array_equal(grid.affine, np.eye(grid.ndim + 1))):
        warnings.warn(f"{path.name}: a picture does not keep the image's place in the world", stacklevel=2)
    elif (grid.full or grid).georeference and suffix_of(path) not in (".tif", ".tiff"):
        warnings.warn(f"{path.name}: only a .tif keeps the image's place on the map", stacklevel=2)


def write(image: Image, path: Path) -> None:
    """Write (rows, columns[, C]) pixels, or refuse if the format cannot hold their values."""
    suffix, pixels = suffix_of(path), stored_pixels(image)
    unnamed = not image.channels and not image.intent and pixels.shape[2:] in ((2,), (3,), (4,))
    if image.ndim == 3 or pixels.ndim > 3 or not (pixels.ndim == 2 or unnamed or is_colour(image)):
        raise InputError(f"{suffix} cannot hold an image of shape {pixels.shape}; write .tif or .nii.gz")
    if suffix != ".png" and pixels.shape[2:] in ((2,), (4,)) and (suffix != ".bmp" or pixels.shape[2] == 2):
        raise InputError(f"{suffix} cannot hold transparency; write .png or .tif")
    pixels = narrow(pixels, [np.uint8, np.uint16] if suffix == ".png" else [np.uint8], suffix)
    warn_of_lost_geometry(image.grid, path, keeps_size=False)
    if pixels.dtype == np.uint16 and pixels.ndim == 3:
        from imagecodecs import png_encode

        path.write_bytes(png_encode(np.ascontiguousarray(pixels)))
        return
    picture, options = PIL.Image.fromarray(pixels), dict[str, Any]()
    if suffix in (".jpg", ".jpeg"):
        options = {"quality": 95, "dpi": resolution_of(image.grid) or (0, 0)}
    elif picture.mode == "L" and "palette" in image.metadata:
        picture.putpalette(image.metadata["palette"])
        options = {"bits": 8}
    picture.save(path, **options)


def narrow(pixels: np.ndarray, dtypes: list[Any], suffix: str) -> np.ndarray:
    """The pixels in their own dtype if that is listed, or else in the first that holds them exactly."""
    if pixels.dtype in dtypes:
        return pixels
    for dtype in dtypes:
        with np.errstate(invalid="ignore", over="ignore"):
            narrowed: np.ndarray = pixels.astype(dtype)
        if np.array_equal(narrowed, pixels, equal_nan=True):
            return narrowed
    raise InputError(f"{suffix} cannot hold these {pixels.dtype} values exactly; round them, or write .tif or .nii")


def rounded_like(moved: Image, source: Image) -> np.ndarray | None:
    """Interpolated pixels back at the depth that they came from; None unless that was 8 or 16 bits."""
    dtype = np.dtype(source.metadata.get("stored_dtype") or getattr(source, "dtype", None) or as_array(source).dtype)
    if dtype not in (np.uint8, np.uint16):
        return None
    pixels = np.nan_to_num(as_array(moved), nan=source.metadata.get("no_data", 0))
    return np.rint(pixels).clip(0, np.iinfo(dtype).max).astype(dtype)


def stored_pixels(image: Image) -> np.ndarray:
    """The pixels with their file's no-data value in place of NaN, and in its dtype if that holds them."""
    pixels, notes = as_array(image), image.metadata
    if "no_data" in notes and pixels.dtype.kind == "f":
        pixels = np.where(np.isnan(pixels), notes["no_data"], pixels)
        with suppress(InputError):
            return narrow(pixels, [np.dtype(notes.get("stored_dtype", pixels.dtype))], "")
    return pixels
