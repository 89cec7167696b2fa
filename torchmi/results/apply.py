"""Carrying other images and points through registrations."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict, Unpack, overload

import numpy as np
import torch
from numpy.typing import ArrayLike

from torchmi.errors import InputError
from torchmi.image import Grid, Image, apply_matrix
from torchmi.io import components
from torchmi.io.bvecs import read_bvecs
from torchmi.io.files import PathLike, check_apart, expanded
from torchmi.io.geojson import is_geojson
from torchmi.io.images import ImageLike, as_image, check_name, open_image, save
from torchmi.io.pictures import in_units_of
from torchmi.io.placing import in_world_of
from torchmi.io.tiled.writer import is_tiled_name
from torchmi.io.transforms import GridLike, Placed, as_grid
from torchmi.results.chain import checked_inverse, inverse_of, link_up
from torchmi.results.points import apply_to_points as apply_to_points
from torchmi.results.points import move_annotations
from torchmi.results.reorient import reorient, rotate_gradients
from torchmi.results.resample import mean_matrices, resample, with_turned_notes
from torchmi.results.stream import stream, terminal_bar
from torchmi.transforms.base import Transform
from torchmi.transforms.matrices import is_affine, is_linear, linear_part

if TYPE_CHECKING:
    from torchmi.results.chain import Link


class _Options(TypedDict, total=False):
    reference: GridLike | None
    labels: bool
    inverse: bool
    degree: int
    fill: float | None
    header_only: bool
    antialias: bool
    intent: str | None


@overload
def apply(
    transform: Link | Sequence[Link], image: ImageLike, *, output: None = None, **options: Unpack[_Options]
) -> Image: ...
@overload
def apply(
    transform: Link | Sequence[Link], image: ImageLike, *, output: PathLike, **options: Unpack[_Options]
) -> Path: ...
def apply(
    transform: Link | Sequence[Link],
    image: ImageLike,
    *,
    reference: GridLike | None = None,
    labels: bool = False,
    inverse: bool = False,
    degree: int = 3,
    fill: float | None = None,
    header_only: bool = False,
    antialias: bool = False,
    intent: str | None = None,
    output: PathLike | None = None,
) -> Image | Path:
    """Bring an image or series that lies in the moving image's world onto the fixed image's grid.

    Args:
        transform: a result or its folder, a transform file, a layer or a matrix. A list is a chain, in the
            order in which the image passes through it, and is resampled once.
        image: on any grid. It keeps its channels, and vectors and tensors turn with the anatomy. Or a
            GeoJSON file of annotations, which needs `output`.
        reference: the output's grid; by default the result's, and `image`'s own if none is known.
        labels: copy the nearest voxel, keeping dtype and values exactly.
        inverse: go from the fixed image's world onto the moving image's grid.
        degree: of the interpolating B-spline, 0 to 5.
        fill: the value out of view; by default a picture's background, and else 0, or the background level
            where that is negative.
        header_only: change the voxel-to-world matrix and leave the voxels alone; for linear transforms.
        antialias: first blur away the detail that a coarser grid cannot hold.
        intent: what the last axis holds, in place of what the file says: "series", which is not turned;
            "vector" (ITK's, LPS), "ras-vector", "voxel-vector" or "fsl-vector"; "tensor" (NIfTI's order, along the
            voxel axes), "lps-tensor", "fsl-tensor" or "mrtrix-tensor".
        output: a file to write or replace, whose path is then returned. OME-Zarr and TIFF are streamed tile by tile
            into a pyramid in the image's own dtype, and an interrupted call resumes.

    >>> shift = np.array([[1, 0, 0], [0, 1, 1], [0, 0, 1]])
    >>> apply(shift, np.array([[1, 2, 3]]), labels=True).data
    tensor([[2, 3, 0]])
    """
    if is_geojson(image):
        if output is None or labels or header_only or antialias or intent:
            raise InputError("annotations need output=, and take no option for images")
        move_annotations(transform, image, output, "fixed" if inverse else "moving", reference)  # type: ignore[arg-type]
        return expanded(output)
    streams = output is not None and is_tiled_name(expanded(output)) and not header_only
    channel = "stored" if labels else "all"
    image = (
        open_image(image, channel)
        if streams and isinstance(image, str | os.PathLike)
        else as_image(image, channel=channel)
    )
    if output is not None:
        check_name(output)
        check_apart(expanded(output), getattr(image, "path", None))
    image, mapping, grid = prepared(transform, image, reference, inverse, intent, is_checked=not header_only)
    check_choices(labels, antialias)
    source = image.grid
    if streams and output is not None and image.intent not in components.INTENTS:
        with terminal_bar() as progress:
            stream(
                image,
                mapping,
                grid,
                output,
                degree=degree,
                labels=labels,
                fill=fill,
                antialias=antialias,
                progress=progress,
            )
        return expanded(output)
    if header_only:
        if not is_affine(mapping) or mapping.batch is not None:
            raise InputError(
                "a header holds one affine matrix, so a deformation, a homography or a series' motion must be resampled"
            )
        moved = image.with_data(image.data, Grid(source.shape, np.linalg.inv(linear_part(mapping)) @ source.affine))
        moved = with_turned_notes(moved, source, mapping)
    else:
        moved = resample(image, mapping, grid, degree=degree, labels=labels, fill=fill, antialias=antialias)
    if moved.intent in components.INTENTS and not labels:
        moved = reorient(moved, source, mapping, guessed=intent is None)
    if output is None:
        return moved
    save(moved, output)
    return expanded(output)


def check_choices(labels: bool, antialias: bool) -> None:
    if labels and antialias:
        raise InputError("labels are copied, never blurred: choose labels or antialias")


def prepared(
    transform: Link | Sequence[Link],
    image: Image,
    reference: GridLike | None,
    inverse: bool,
    intent: str | None = None,
    is_checked: bool = True,
) -> tuple[Image, Transform, Grid]:
    """The image in the chain's world, the map from the output's world to that, and the output's grid."""
    if intent is not None:
        components.check_intent(image, intent)
        image = image.with_data(image.data)
        image.intent, image.channels = intent, None
    elif "directed" in image.metadata:
        warnings.warn(f"its voxels hold a {image.metadata['directed']}, which is moved but not turned", stacklevel=3)
    chain, source, grid = _route(transform, image, reference, inverse)
    mapping = inverse_of(chain) if inverse else chain.transform
    if is_checked:
        if inverse and not is_linear(mapping):
            probes = np.random.default_rng(0).random((2000, grid.ndim)) * (np.array(grid.shape) - 1)
            checked_inverse(chain, mapping, torch.from_numpy(grid.to_world(probes)))
        _check_in_view(mapping, source, grid)
    return image.placed(source), mapping, grid


def _route(
    transform: Link | Sequence[Link], image: Image, reference: GridLike | None, inverse: bool
) -> tuple[Placed, Grid, Grid]:
    """The chain, and the grids of the image and the output. Those of pictures are in the units of the chain."""
    source, target = image.grid, (given := as_grid(reference))
    if target and not target.calibrated:
        target = in_units_of(target, source)
    elif target:
        source = in_units_of(source, target)
    chain = link_up(transform, *((source, target) if inverse else (target, source)))
    if chain.transform.ndim != image.ndim:
        raise InputError(f"a {chain.transform.ndim}-D transform does not fit an image of shape {image.shape}")
    start, end = (chain.fixed, chain.moving) if inverse else (chain.moving, chain.fixed)
    # From the grids as they were given, so that a result's own pixel sizes come before the other image's.
    source = in_world_of(image.grid, start) if start else source
    if not given:
        return chain, source, end or source
    return chain, source, in_world_of(given, end) if end else in_units_of(given, source)


def _check_in_view(mapping: Transform, source: Grid, grid: Grid) -> None:
    if source.calibrated and is_affine(mapping) and mapping.batch is None:
        corners = source.to_indices(apply_matrix(linear_part(mapping), grid.corners))
        if ((corners.max(0) < 0) | (corners.min(0) > source.shape)).any():
            said = "nothing is in view: this picture's world is in mm, and a matrix in pixels needs --spacing pixels"
            warnings.warn(said, stacklevel=3)


def apply_to_bvecs(
    transform: Link | Sequence[Link],
    bvecs: ArrayLike | PathLike,
    image: ImageLike,
    *,
    reference: GridLike | None = None,
    inverse: bool = False,
) -> np.ndarray:
    """The gradient directions of a diffusion series after `apply` has moved it with the same arguments.

    Args:
        transform: as for `apply`; usually the result of `register_series`, which turns each direction on its own.
        bvecs: (3, T) or (T, 3) directions in FSL's and BIDS' convention, or their file.
        image: the series, whose voxel axes they follow.
        reference, inverse: as for `apply`.

    Returns:
        The directions along the output's voxel axes, in the layout in which they came.
    """
    given = read_bvecs(bvecs) if isinstance(bvecs, str | os.PathLike) else np.array(bvecs, np.float64)
    image = as_image(image)
    count = image.shape[3] if image.data.ndim > 3 else 1
    if image.ndim != 3 or given.shape not in ((3, count), (count, 3)):
        raise InputError(f"b-vectors of shape {given.shape} do not fit a series of shape {image.shape}")
    chain, source, grid = _route(transform, image, reference, inverse)
    mapping = inverse_of(chain) if inverse else chain.transform
    if mapping.batch not in (None, 1, count):
        raise InputError(f"{mapping.batch} transforms need a series of as many volumes, not {count}")
    if not is_linear(mapping):
        warnings.warn("a deformation turns each voxel differently; the b-vectors follow its mean", stacklevel=2)
    rows = given.shape == (3, count)
    turned = rotate_gradients(given.T if rows else given, mean_matrices(mapping, grid), source, grid)
    return turned.T if rows else turned
