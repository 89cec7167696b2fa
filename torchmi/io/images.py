"""Reading and writing images in any supported format."""

import dataclasses
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import PIL.Image
import torch
from nibabel.filebasedimages import FileBasedImage

from torchmi.errors import InputError
from torchmi.image import Grid, Image
from torchmi.io import metaimage, nifti, nrrd, nrrd_keys, omezarr, pictures, tiff
from torchmi.io.dicom import frames, volume
from torchmi.io.files import (
    PICTURE_SUFFIXES,
    PathLike,
    is_picture,
    is_tiff,
    is_zarr,
    is_zarr_name,
    reading,
    suffix_of,
    writing,
)
from torchmi.io.tiled.copying import save_tiled
from torchmi.io.tiled.lazy import LazyImage, check_level, is_chunked
from torchmi.io.tiled.writer import is_tiled_name
from torchmi.io.voxels import EVERY_CHANNEL, Channel, check_size, parse_spacing, pick_channel
from torchmi.io.voxels import as_array as as_array
from torchmi.objects import unpack


class _ITKImage(Protocol):
    def GetSpacing(self) -> Any: ...


class _PlacedArray(Protocol):
    @property
    def spacing(self) -> Any: ...


ImageLike = PathLike | Image | FileBasedImage | np.ndarray | torch.Tensor | PIL.Image.Image | _ITKImage | _PlacedArray

SUFFIXES = (*nifti.SUFFIXES, *PICTURE_SUFFIXES, *metaimage.SUFFIXES, *nrrd.SUFFIXES, ".zarr")


def load(
    path: PathLike,
    *,
    channel: Channel = None,
    max_voxels: int | None = None,
    spacing: float | str | Sequence[float] | None = None,
    series: int | str | None = None,
    axes: str | None = None,
    level: int | None = None,
) -> Image:
    """Read an image, in its stored dtype unless the header scales it or marks pixels as no data.

    A large TIFF or OME-Zarr stays in its file: `register` and `apply` read what they need, and `data` reads it all.

    Args:
        path: a NIfTI, Analyze, MGZ, PNG, JPEG, BMP, TIFF, ImageJ, OME-TIFF, GeoTIFF or slide file; with the
            `formats` extra also OME-Zarr, MetaImage, NRRD, or a DICOM file or folder.
        channel: an index, a name such as "red" or "DAPI", or "mean". By default a colour's brightness; a
            microscope's channels need a choice. "all" keeps the channels on a last axis; "stored" does too, but
            reads a palette's indices.
        max_voxels: larger images are refused unread. By default TORCHMI_MAX_VOXELS, or else 10^9 for
            what is read whole.
        spacing: voxel sizes in place of the file's: one, or (x, y[, z]), in mm or as text such as "0.5,0.5,2um".
            "pixels" sets a picture's calibration aside.
        series: which one, where a DICOM folder, an OME-TIFF or an OME-Zarr holds several; the refusal lists them.
        axes: of a TIFF whose own are missing or wrong, from T, Z, C, Y, X and S for colour, as in "TYX".
        level: of a pyramid, where 0 is the finest. All levels share one world, and `spacing` is that of level 0.

    Returns:
        (*spatial) voxels, or (*spatial, T) for a series, in RAS millimetres. A picture has ([pages,] rows, columns)
        pixels, and its world is (x = column, y = row[, z = page]): in pixels, or in mm if it is calibrated.
    """
    return open_image(path, channel, max_voxels, spacing, series, axes, level, lazy=False)


def open_image(
    path: PathLike,
    channel: Channel = None,
    max_voxels: int | None = None,
    spacing: float | str | Sequence[float] | None = None,
    series: int | str | None = None,
    axes: str | None = None,
    level: int | None = None,
    lazy: bool = True,
) -> Image:
    """`load`. With `lazy`, an image of any size stays in its file if the format allows that."""
    image: Image
    with reading(path) as file:
        suffix = suffix_of(file)
        if has_levels := file.is_dir() and (is_zarr(file) or is_zarr_name(file)):
            image = omezarr.read(file, series, axes, channel == "stored", level)
            check_size(image.grid.shape, max_voxels, sys.maxsize)
            image.max_voxels = max_voxels
        elif file.is_dir() or (suffix not in SUFFIXES and frames.is_dicom(file)):
            image = volume.read(file, series, channel == "stored", max_voxels, sized=spacing is not None)
        elif suffix in (*metaimage.SUFFIXES, *nrrd.SUFFIXES):
            image = _as_channels((nrrd if suffix in nrrd.SUFFIXES else metaimage).read(file, max_voxels), channel)
        elif suffix in nifti.SUFFIXES or not is_picture(file):
            image = nifti.from_nibabel(nifti.open_header(file), max_voxels)
        elif has_levels := is_tiff(file):
            image = tiff.read(file, series, axes, channel == "stored", max_voxels, level, lazy)
        else:
            image = pictures.read(file, channel == "stored", max_voxels)
        if not has_levels:
            check_level(level, [image.grid.shape])
        if spacing is not None:
            image = image.placed(_respaced(image.grid, spacing))
    if isinstance(image, LazyImage) and not (lazy or image.is_large):
        image = image.loaded()
    with reading(path):
        return image.channel(channel) if isinstance(image, LazyImage) else pick_channel(image, channel)


def _as_channels(image: Image, channel: Channel) -> Image:
    """The components of a voxel are the volumes of a series, unless one is asked for as a channel."""
    if image.channels or image.data.ndim == image.ndim or channel is None or channel in EVERY_CHANNEL:
        return image
    return Image(image.data, image.grid, channels=[*map(str, range(image.shape[-1]))])


def _respaced(grid: Grid, spacing: float | str | Sequence[float]) -> Grid:
    if isinstance(spacing, str) and spacing == "pixels":
        return pictures.with_pixel_size(grid, None) if grid.picture else grid
    sizes = parse_spacing(spacing, grid.ndim)
    if grid.picture:
        return pictures.with_pixel_size(grid, sizes)
    # The world's origin stays at its voxel, as it does when only the unit was wrong.
    affine = grid.affine * [*(sizes / grid.spacing), 1]
    affine[:-1, -1] = -affine[:-1, :-1] @ grid.to_indices(np.zeros(grid.ndim))
    return dataclasses.replace(grid, affine=affine)


def as_image(source: ImageLike, *, channel: Channel = None) -> Image:
    """An Image from a path, another library's image, an Image, or an array or tensor whose world is its indices."""
    if isinstance(source, str | os.PathLike):
        return load(source, channel=channel)
    if isinstance(source, Image):
        return source
    if is_chunked(source):
        lazy = LazyImage.of(source)
        return lazy if lazy.is_large else lazy.loaded()
    if isinstance(source, FileBasedImage):
        image = nifti.from_nibabel(source)
    elif isinstance(source, PIL.Image.Image):
        image = pictures.from_pillow(source, channel == "stored")
    elif found := unpack(source):
        image = Image(found.voxels, found.affine, intent=found.intent, channels=found.channels)
        image.metadata = {"time_step": found.time_step} if found.time_step else {}
    elif isinstance(source, list | tuple) or hasattr(source, "__array__"):
        image = Image(source)  # type: ignore[arg-type]
    else:
        raise InputError(f"an image is a path, an array or a medical library's image; not {type(source).__name__}")
    return pick_channel(image, channel)


def save(image: ImageLike, path: PathLike, *, space: int = 1, time_step: float | None = None) -> None:
    """Write an image in the format that `path` names, replacing any file there in one step.

    Values are kept exactly, JPEG's compression aside: a format that cannot hold them is refused. OME-Zarr, and
    the TIFF of an image that `load` has left in its file, are written as compressed pyramids.

    Args:
        image: anything that `load` returns or `register` takes.
        path: with one of the extensions that `load` reads.
        space: NIfTI's code for the world: 1 scanner, 2 aligned, 3 Talairach, 4 MNI, 5 another template.
        time_step: seconds between the volumes of a series; by default, what its own file said.
    """
    check_name(path)
    image = as_image(image, channel="all")
    if image.ndim not in (2, 3):
        raise InputError(f"images are 2-D or 3-D, not {image.ndim}-D; give a series its 4x4 matrix")
    time_step = time_step or image.metadata.get("time_step")
    if is_zarr_name(Path(path)) or (isinstance(image, LazyImage) and is_tiled_name(Path(path))):
        save_tiled(image, path, time_step)
        return
    with writing(path) as file:
        suffix = suffix_of(file)
        if suffix not in nrrd.SUFFIXES and (lost := nrrd_keys.only_in_nrrd(image)):
            warnings.warn(f"{file.name}: the {lost} are lost; `apply` keeps them in a .nrrd", stacklevel=2)
        if suffix in nifti.SUFFIXES:
            mgh = suffix in (".mgz", ".mgh")
            if nifti.is_sheared(image.affine) and not mgh:
                said = "the grid is sheared, which ITK and ANTs read from .nrrd or .mha, but not from NIfTI"
                warnings.warn(f"{file.name}: {said}", stacklevel=2)
            nifti.write(nifti.from_image(image, space, time_step, mgh), file)
        elif suffix in tiff.SUFFIXES:
            tiff.write(image, file, time_step)
        elif suffix in PICTURE_SUFFIXES:
            pictures.write(image, file)
        else:
            (nrrd if suffix in nrrd.SUFFIXES else metaimage).write(image, file, time_step)


def check_name(path: PathLike) -> None:
    """Refuse a name that says no format in which `save` writes."""
    if suffix_of(Path(path)) not in SUFFIXES:
        raise InputError(f"{path}: the name of an image ends in one of {', '.join(SUFFIXES)}")
