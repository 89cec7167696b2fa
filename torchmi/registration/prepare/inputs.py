"""The images, masks and starting pose of a call, read and checked."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage

from torchmi.errors import InputError
from torchmi.image import Image, apply_matrix, as_tensor
from torchmi.io import geotiff
from torchmi.io.images import ImageLike, as_array, as_image
from torchmi.io.memory import check_memory
from torchmi.io.pictures import with_pixel_size
from torchmi.io.placing import in_world_of
from torchmi.io.tiled.lazy import LARGE, OVERVIEW_VOXELS, LazyImage, is_chunked
from torchmi.io.voxels import opaque
from torchmi.kernels.runtime import map_threads
from torchmi.objects import is_bare
from torchmi.transforms.base import Transform, detached_copy
from torchmi.transforms.homography import scaled_at, tangent
from torchmi.transforms.matrices import is_linear, linear_part, nearest_matrix
from torchmi.transforms.own import for_any_points

SIDES = "fixed", "moving"
# The least that a registration holds for each voxel: its spline, the coarser levels, and a copy while it cleans them.
_BYTES = 10
Contrasts = ImageLike | Sequence[ImageLike]


class Inputs(NamedTuple):
    """What a registration works on. `images` and `masks` are (fixed, moving); a mask is booleans on its image.

    `others` has the same for each further contrast, and `features` for channels that are compared in their place.
    `whole` has the images that were given, if they are large and `images` are their overviews.
    """

    images: list[Image]
    masks: list[np.ndarray | None]
    device: torch.device
    others: tuple[Inputs, ...] = ()
    features: Inputs | None = None
    whole: list[Image] | None = None

    @property
    def compared(self) -> Inputs:
        return self.features or self

    @classmethod
    def read(
        cls,
        fixed: Contrasts,
        moving: Contrasts,
        fixed_mask: ImageLike | None,
        moving_mask: ImageLike | None,
        device: torch.device | str | None,
        most: int = OVERVIEW_VOXELS,
    ) -> Inputs:
        """Load whatever is a path, both images at once, and refuse what cannot be registered.

        Of large images it reads the finest level that has at `most` so many voxels.
        """
        sources = [_contrasts(fixed), _contrasts(moving)]
        if len({len(side) for side in sources} - {1}) > 1 or not all(sources):
            raise InputError(
                f"contrasts count pair by pair, but {len(sources[0])} are fixed and {len(sources[1])} moving"
            )
        first = cls._read_one(sources[0][0], sources[1][0], fixed_mask, moving_mask, device, most)
        # The masks hold for every contrast, whatever its grid.
        masks = [None if mask is None else Image(mask, image.grid) for image, mask in zip(*first[:2], strict=True)]
        others = []
        for index in range(1, max(map(len, sources))):
            images = [
                side[index] if len(side) > 1 else image
                for side, image in zip(sources, first.whole or first.images, strict=True)
            ]
            others.append(cls._read_one(images[0], images[1], masks[0], masks[1], first.device, most))
            if others[-1].images[0].ndim != first.images[0].ndim:
                raise InputError(f"contrast {index + 1} is not {first.images[0].ndim}-D, as the first is")
        return first._replace(others=tuple(others))

    @classmethod
    def _read_one(
        cls,
        fixed: ImageLike,
        moving: ImageLike,
        fixed_mask: ImageLike | None,
        moving_mask: ImageLike | None,
        device: torch.device | str | None,
        most: int,
    ) -> Inputs:
        images = map_threads(lambda index: as_image((fixed, moving)[index]), 2)
        for role, image in zip(SIDES, images, strict=True):
            if image.shape != image.grid.shape:
                raise InputError(
                    f"the {role} image is a series of shape {image.shape}: pick one volume"
                    + (", or use register_series" if role == "moving" else "")
                )
            if image.ndim not in (2, 3) or 0 in image.shape:
                raise InputError(
                    f"the {role} image must be 2-D or 3-D, without batch or channel axes, not {image.shape}"
                )
        if images[0].ndim != images[1].ndim:
            raise InputError(f"the fixed image is {images[0].ndim}-D but the moving image is {images[1].ndim}-D")
        whole = [_lazy_if_large(image) for image in in_common_units(images)]
        is_large = any(isinstance(image, LazyImage) for image in whole)
        images = map_threads(lambda side: _overview(whole[side], most), 2) if is_large else whole
        shape, needed = max(image.shape for image in images), _BYTES * sum(math.prod(image.shape) for image in images)
        check_memory(
            needed, "registering", shape, "store the images as OME-Zarr or tiled TIFF, which are read in parts"
        )
        masks = [_read_mask(*given) for given in zip((fixed_mask, moving_mask), images, whole, SIDES, strict=True)]
        device = _usable(images[0].data.device if device is None else device)
        return cls(images, masks, device, whole=whole if is_large else None)


def _lazy_if_large(image: Image) -> Image:
    return LazyImage.of(image) if image.grid.picture and math.prod(image.shape) > LARGE[False] else image


def _overview(image: Image, most: int) -> Image:
    is_small = not isinstance(image, LazyImage) and math.prod(image.shape) <= most
    return image if is_small else LazyImage.of(image).overview(most)


def _contrasts(source: Any) -> list[Any]:
    """A list of images as it is, and one image in a list; nested lists of numbers, and rows, are one image."""
    if not isinstance(source, list | tuple):
        return [source]
    is_row = (isinstance(item, list | tuple | Real) or getattr(item, "ndim", 2) < 2 for item in source)
    return [source] if any(is_row) else list(source)


def in_common_units(images: list[Image]) -> list[Image]:
    """The images, all in pixels if some picture has no pixel size; with a warning if a unit seems to be wrong."""
    grids = [image.grid for image in images]
    if all(grid.picture for grid in grids) and len({grid.unit for grid in grids}) > 1:
        said = "not every picture has a pixel size, so all are taken in pixels; --spacing or load(spacing=) gives one"
        warnings.warn(said, stacklevel=4)
        return [image.placed(with_pixel_size(image.grid, None)) for image in images]
    # Units differ a thousandfold, and fields of view far less.
    if (ratio := max(grid.radius for grid in grids) / min(grid.radius for grid in grids)) > 200:
        said = "if a file's unit of length is missing or wrong, --spacing or load(spacing=) corrects it"
        warnings.warn(f"one image is {ratio:,.0f} times as wide as the other; {said}", stacklevel=4)
    return images


def source_files(**sources: Any) -> dict[str, Path]:
    """Those of the inputs that are paths, by role."""
    return {
        f"{role}_{index + 1}" if index else role: Path(path).expanduser().absolute()
        for role, source in sources.items()
        for index, path in enumerate(_contrasts(source))
        if isinstance(path, str | os.PathLike)
    }


def pose_on_the_map(inputs: Inputs) -> np.ndarray | None:
    """The world matrix that their places on the map give two GeoTIFFs."""
    fixed, moving = (image.grid.full or image.grid for image in inputs.images)
    to_moving = geotiff.between(fixed, moving)
    if to_moving is None:
        return None
    pose = moving.affine @ to_moving @ np.linalg.inv(fixed.affine)
    corners = moving.to_indices(apply_matrix(pose, fixed.corners))
    if ((corners.max(0) < 0) | (corners.min(0) > moving.shape)).any():
        warnings.warn("on the map, the two images have no place in common", stacklevel=4)
    return pose


def read_initial(initial: Any, inputs: Inputs, deformable: bool) -> np.ndarray | Transform:
    """The world matrix of a matrix, a transform, a result or a transform file.

    A deformation is returned as a copy if it may stay `deformable`, and else as the matrix that comes nearest.
    """
    size, grid = inputs.images[0].ndim + 1, inputs.images[0].grid
    if isinstance(initial, str | os.PathLike):
        from torchmi.io.transforms import load_initial

        initial = load_initial(initial, *(image.grid for image in inputs.images))
    initial = getattr(initial, "transform", initial)
    if isinstance(initial, Transform) and not is_linear(initial):
        if initial.ndim != grid.ndim or initial.batch is not None:
            raise InputError(f"initial must be one {grid.ndim}-D transform")
        if not all(each.isfinite().all() for each in initial.state_dict().values()):
            raise InputError("initial holds NaN or infinity")
        initial = for_any_points(detached_copy(initial).cpu().requires_grad_(False))
        if deformable:
            return initial
        initial, rest = nearest_matrix(initial, grid)
        if rest > 0.1 * grid.spacing.min():
            warnings.warn(
                f"initial: starting from the nearest matrix, {rest:.3g} {grid.unit} from the deformation", stacklevel=2
            )
    elif isinstance(initial, Transform):
        initial = linear_part(initial)
    pose = as_tensor(initial).detach().cpu().double().numpy().copy()
    if pose.shape != (size, size):
        raise InputError(f"initial must be one {size}x{size} matrix for {size - 1}-D images, not {pose.shape}")
    if size == 3 and np.isfinite(pose).all() and np.abs(pose[-1, :-1] * grid.radius).max() > 1e-6 * abs(pose[-1, -1]):
        if not pose[-1] @ np.append(grid.centre, 1) or np.linalg.matrix_rank(tangent(pose, grid.centre)[:-1, :-1]) < 2:
            raise InputError(f"initial is singular at the middle of the fixed image: {pose.tolist()}")
        return scaled_at(pose, grid.centre)
    if size == 3 and pose[-1, -1]:
        pose = pose / pose[-1, -1]
    if not np.isfinite(pose).all() or np.linalg.matrix_rank(pose[:-1, :-1]) < size - 1:
        raise InputError(f"initial is singular or not finite: {pose.tolist()}")
    if not np.allclose(pose[-1], np.eye(size)[-1], atol=1e-6):
        raise InputError(f"the last row of initial must be 0 ... 0 1, not {pose[-1].tolist()}")
    pose[-1] = np.eye(size)[-1]
    return pose


def _read_mask(source: ImageLike | None, image: Image, whole: Image, role: str) -> np.ndarray | None:
    if source is None:
        return opaque(image)
    mask = as_image(source)
    mask = mask.placed(in_world_of(mask.grid, whole.grid))
    # A MetaTensor that was never given a matrix has the identity.
    unplaced = isinstance(source, torch.Tensor) and np.array_equal(mask.affine, np.eye(mask.ndim + 1))
    bare = is_bare(source) or is_chunked(source) or (unplaced and mask.shape == whole.shape)
    if mask.shape != (whole.shape if bare else mask.grid.shape) or mask.ndim != image.ndim:
        raise InputError(f"the {role} mask of shape {mask.shape} does not fit its image of shape {whole.shape}")
    if image is not whole or isinstance(mask, LazyImage):
        mask = _overview(mask.placed(whole.grid) if bare else mask, max(math.prod(image.shape), OVERVIEW_VOXELS))
        bare = False
    inside = _shown(as_array(mask) > 0, mask)
    if not inside.any():
        raise InputError(f"the {role} mask is empty")
    if not bare and not mask.grid.matches(image.grid):
        to_mask = np.linalg.inv(mask.affine) @ image.affine
        inside = ndimage.affine_transform(inside, to_mask, output_shape=image.shape, order=0, mode="grid-constant")
        if not inside.any():
            raise InputError(f"the {role} mask is empty where the {role} image lies")
    return _shown(inside, image)


def _shown(inside: np.ndarray, image: Image) -> np.ndarray:
    shown = opaque(image)
    return inside if shown is None else inside & shown


def _usable(device: torch.device | str) -> torch.device:
    try:
        return torch.zeros(1, device=device).cpu().new_zeros(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"device {str(device)!r} is not available: {str(error).splitlines()[0][:120]}") from None
