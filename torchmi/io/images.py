"""Reading and writing images in any supported format."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from nibabel.filebasedimages import FileBasedImage

from torchmi.errors import InputError
from torchmi.image import Image
from torchmi.io import nifti, pictures, simpleitk
from torchmi.io.files import PathLike, reading, suffix_of, writing
from torchmi.io.voxels import Channel

ImageLike = PathLike | Image | FileBasedImage | np.ndarray | torch.Tensor

SUFFIXES = (*nifti.SUFFIXES, *pictures.SUFFIXES, *simpleitk.SUFFIXES)


def load(path: PathLike, *, channel: Channel = None, max_voxels: int | None = None) -> Image:
    """Read an image into memory, in its stored dtype unless the header scales it.

    Args:
        path: a NIfTI, Analyze, MGZ, PNG, TIFF, JPEG or BMP file; with the `formats` extra also MetaImage,
            NRRD or a folder that holds one DICOM series.
        channel: of a colour image: an index, "red", "green", "blue" or "alpha"; by default, the brightness.
            "all" keeps the channels on a last axis; "stored" does too, but reads a palette's indices.
        max_voxels: larger images are refused unread. By default TORCHMI_MAX_VOXELS, or else 10^9.

    Returns:
        (*spatial) voxels, or (*spatial, T) for a series, in RAS millimetres. A picture has (rows, columns)
        pixels, and its world is (x = column, y = row).
    """
    with reading(path) as file:
        suffix = suffix_of(file)
        if file.is_dir() or suffix in simpleitk.SUFFIXES or (suffix not in SUFFIXES and simpleitk.is_dicom(file)):
            return simpleitk.read(file, channel, max_voxels)
        if suffix in pictures.SUFFIXES:
            return pictures.read(file, channel, max_voxels)
        return nifti.from_nibabel(nifti.open_header(file), channel, max_voxels)


def as_image(source: ImageLike, *, channel: Channel = None) -> Image:
    """An Image from a path, a nibabel image, an Image, or an array or tensor whose world is its indices."""
    if isinstance(source, Image):
        return source
    if isinstance(source, str | os.PathLike):
        return load(source, channel=channel)
    if isinstance(source, FileBasedImage):
        return nifti.from_nibabel(source, channel)
    if not isinstance(source, list | tuple) and not hasattr(source, "__array__"):
        raise InputError(f"an image is a path, a nibabel image, an Image or an array; not {type(source).__name__}")
    return Image(source)


def save(image: ImageLike, path: PathLike, *, space: int = 1, time_step: float | None = None) -> None:
    """Write an image in the format that `path` names, replacing any file there in one step.

    Values are kept exactly, JPEG's compression aside: a format that cannot hold them is refused.

    Args:
        image: anything that `load` returns or `register` takes.
        path: with one of the extensions that `load` reads.
        space: NIfTI's code for the world: 1 scanner, 2 aligned, 3 Talairach, 4 MNI, 5 another template.
        time_step: seconds between the volumes of a NIfTI series.
    """
    check_name(path)
    image = as_image(image)
    if image.ndim not in (2, 3):
        raise InputError(f"images are 2-D or 3-D, not {image.ndim}-D; give a series its 4x4 matrix")
    voxels = as_array(image)
    with writing(path) as file:
        suffix = suffix_of(file)
        if suffix in nifti.SUFFIXES:
            nifti.write(nifti.to_nibabel(voxels, image.grid, space, time_step), file)
        elif suffix in pictures.SUFFIXES:
            pictures.write(voxels, image.grid, file)
        else:
            simpleitk.write(voxels, image.grid, file)


def check_name(path: PathLike) -> None:
    """Refuse a name that says no format in which `save` writes."""
    if suffix_of(Path(path)) not in SUFFIXES:
        raise InputError(f"{path}: the name of an image ends in one of {', '.join(SUFFIXES)}")


def as_array(image: Image) -> np.ndarray[Any, Any]:
    """The voxels for NumPy, shared where they are already on the CPU."""
    data = image.data.detach().cpu()
    return (data.float() if data.dtype == torch.bfloat16 else data).numpy()
