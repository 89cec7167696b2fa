"""Writing an image's voxels into a tiled file, in the dtype in which they were stored."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchmi.errors import InputError
from torchmi.image import Grid, Image
from torchmi.io.components import INTENTS
from torchmi.io.files import PathLike, check_apart, expanded
from torchmi.io.pictures import stored_pixels
from torchmi.io.tiled.canvas import Canvas
from torchmi.io.tiled.lazy import LazyImage
from torchmi.io.tiled.writer import write_tiled


def canvas_for(image: LazyImage, grid: Grid, dtype: np.dtype, labels: bool = False) -> Canvas:
    """For voxels of the image's kind on a grid."""
    frames = image.extra[: len(image.extra) - bool(image.channels)]
    if len(frames) > 1 or image.intent in INTENTS:
        raise InputError(f"a tiled image has time and channels, not the axes of {image.shape}; write .nii.gz")
    if dtype in (np.bool_, np.float16):
        dtype = np.dtype(np.uint8 if dtype == np.bool_ else np.float32)
    notes: Mapping[str, Any] = {key: image.metadata[key] for key in ("time_step", "no_data") if key in image.metadata}
    return Canvas(grid, dtype, image.channels, frames[0] if frames else None, labels, notes)


def stored_dtype(image: LazyImage) -> np.dtype:
    """That of its file; or floats, if only NaN can mark what is unknown."""
    dtype = np.dtype(image.metadata.get("stored_dtype", image.dtype))
    needs_nan = "stored_dtype" in image.metadata and "no_data" not in image.metadata
    return np.promote_types(dtype, np.float32) if needs_nan else dtype


def save_tiled(image: Image, path: PathLike, time_step: float | None) -> None:
    """`save`, as a pyramid."""
    lazy = LazyImage.of(image).placed(image.grid)
    assert isinstance(lazy, LazyImage)
    check_apart(expanded(path), lazy.path)
    lazy.metadata = {**lazy.metadata, **({"time_step": time_step} if time_step else {})}
    # Voxels in memory may have left the values that their file's dtype holds.
    dtype = stored_dtype(lazy) if isinstance(image, LazyImage) else stored_pixels(image).dtype
    write_tiled(path, canvas_for(lazy, lazy.grid, dtype), lambda box: stored_pixels(lazy.region(box)))
