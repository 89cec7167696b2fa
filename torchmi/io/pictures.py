"""PNG, TIFF, JPEG and BMP files, through Pillow."""

import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import PIL.Image
from PIL import ImageOps, ImageSequence

from torchmi.errors import InputError
from torchmi.image import Grid, Image
from torchmi.io import simpleitk
from torchmi.io.files import suffix_of
from torchmi.io.voxels import Channel, check_size, pick_channel

_TIFF = (".tif", ".tiff")
SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", *_TIFF)


def picture_grid(shape: tuple[int, ...]) -> Grid:
    """The grid of ([pages,] rows, columns) pixels, whose world is (x = column, y = row[, z = page])."""
    ndim = len(shape)
    return Grid(shape, np.eye(ndim + 1)[[*reversed(range(ndim)), ndim]], picture=True)


def read(path: Path, channel: Channel, max_voxels: int | None) -> Image:
    """A picture, turned as its EXIF tag says. The pages of a TIFF make a volume."""
    try:
        opened = PIL.Image.open(path, formats=("PNG", "TIFF", "JPEG", "BMP"))
    except PIL.UnidentifiedImageError as error:
        raise InputError("not a picture, or one with a damaged header or an unusual pixel type") from error
    with opened as picture:
        pages = getattr(picture, "n_frames", 1) if picture.format == "TIFF" else 1
        shape = (picture.height, picture.width) if pages == 1 else (pages, picture.height, picture.width)
        check_size(shape, max_voxels)
        deep = len(picture.getbands()) > 1 and ";16" in str(picture.tile[0][3]) and picture.format != "BMP"
        if deep and find_spec("SimpleITK"):
            colours = simpleitk.read_colours(path)
        elif pages == 1:
            colours = _colours(picture, channel)
        else:
            layers = [_colours(page, channel) for page in ImageSequence.Iterator(picture)]
            # Pages of another size are thumbnails or a pyramid.
            layers = [layer for layer in layers if layer.shape == layers[0].shape]
            colours = np.stack(layers) if len(layers) > 1 else layers[0]
        if deep and colours.dtype == np.uint8:
            warnings.warn(f"{path}: 16-bit colour is read as 8-bit without torchmi[formats]", stacklevel=2)
    return Image(pick_channel(colours, channel), picture_grid(colours.shape[:-1]))


def _colours(picture: PIL.Image.Image, channel: Channel) -> np.ndarray:
    picture = ImageOps.exif_transpose(picture)
    if picture.mode in ("P", "PA") and channel != "stored":
        picture = picture.convert("RGBA" if picture.has_transparency_data else "RGB")
    elif picture.mode in ("CMYK", "YCbCr", "LAB", "HSV"):
        picture = picture.convert("RGB")
    elif picture.mode == "1":
        picture = picture.convert("L")
    return np.atleast_3d(np.array(picture))


def write(pixels: np.ndarray, grid: Grid, path: Path) -> None:
    """Write (*grid.shape[, C]) pixels, or refuse if the format cannot hold their values."""
    suffix = suffix_of(path)
    colour = pixels.ndim > grid.ndim
    if (grid.ndim == 3 and suffix not in _TIFF) or pixels.shape[grid.ndim :] not in ((), (2,), (3,), (4,)):
        raise InputError(f"{suffix} cannot hold an image of shape {pixels.shape}; write .nii.gz")
    dtypes: list[type] = [np.uint8]
    if not colour and suffix in (".png", *_TIFF):
        dtypes += [np.uint16, np.int32, np.float32] if suffix in _TIFF else [np.uint16]
    if pixels.dtype not in dtypes:
        pixels = _narrow(pixels, dtypes, suffix)
    if not grid.picture and not np.array_equal(grid.affine, np.eye(grid.ndim + 1)):
        warnings.warn(f"{path.name}: a picture does not keep the image's place in the world", stacklevel=2)
    first, *others = (PIL.Image.fromarray(page) for page in (pixels if grid.ndim == 3 else [pixels]))
    if others:
        first.save(path, save_all=True, append_images=others)
    elif suffix in (".jpg", ".jpeg"):
        first.save(path, quality=95)
    else:
        first.save(path)


def _narrow(pixels: np.ndarray, dtypes: list[type], suffix: str) -> np.ndarray:
    for dtype in dtypes:
        with np.errstate(invalid="ignore", over="ignore"):
            narrowed: np.ndarray = pixels.astype(dtype)
        if np.array_equal(narrowed, pixels, equal_nan=True):
            return narrowed
    raise InputError(f"{suffix} cannot hold these {pixels.dtype} values exactly; round them, or write .tif or .nii")


def rounded_like(pixels: np.ndarray, dtype: np.dtype) -> np.ndarray | None:
    """Interpolated pixels back at the depth that they came from; None unless that was 8 or 16 bits."""
    if dtype not in (np.uint8, np.uint16):
        return None
    return np.rint(np.nan_to_num(pixels)).clip(0, np.iinfo(dtype).max).astype(dtype)


def needs_integers(path: Path, colour: bool) -> bool:
    """Whether `path` names a picture that cannot hold fractions."""
    return suffix_of(path) in SUFFIXES and (colour or suffix_of(path) not in _TIFF)
