"""Carrying other images and points through registrations."""

from __future__ import annotations

import itertools
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike

from torchmi.errors import InputError
from torchmi.image import Grid, Image, apply_matrix
from torchmi.io import components
from torchmi.io.bvecs import read_bvecs
from torchmi.io.files import PathLike
from torchmi.io.images import ImageLike, as_image
from torchmi.io.pictures import in_units_of
from torchmi.io.transforms import GridLike, Placed, as_field, as_grid, as_linear, load_placed
from torchmi.results.reorient import reorient, rotate_gradients
from torchmi.results.resample import mean_matrices, resample, with_turned_notes
from torchmi.results.volumes import check_amounts, modulated
from torchmi.transforms.base import Chain, Transform
from torchmi.transforms.matrices import is_affine, is_linear, linear_part, steps_of
from torchmi.transforms.own import for_any_points

if TYPE_CHECKING:
    from torchmi.results.result import Result
    from torchmi.results.series import SeriesResult

    Link: TypeAlias = "Result | SeriesResult | Placed | Inverted | Transform | PathLike | np.ndarray | torch.Tensor"


@dataclass(frozen=True)
class Inverted:
    """A link of a chain that is passed through backwards."""

    link: Link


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
    modulate: bool = False,
) -> Image:
    """Bring an image or series that lies in the moving image's world onto the fixed image's grid.

    Args:
        transform: a result or its folder, a transform file, a layer or a matrix. A list is a chain, in the
            order in which the image passes through it, and is resampled once.
        image: on any grid. It keeps its channels, and vectors and tensors turn with the anatomy.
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
        modulate: multiply by the Jacobian, so that amounts are kept: what is squeezed grows denser. `fill` is
            then 0 by default.

    >>> shift = np.array([[1, 0, 0], [0, 1, 1], [0, 0, 1]])
    >>> apply(shift, np.array([[1, 2, 3]]), labels=True).data
    tensor([[2, 3, 0]])
    """
    if labels and antialias:
        raise InputError("labels are copied, never blurred: choose labels or antialias")
    image = as_image(image, channel="stored" if labels else "all")
    if intent is not None:
        components.check_intent(image, intent)
        image = image.with_data(image.data)
        image.intent, image.channels = intent, None
    elif "directed" in image.metadata:
        warnings.warn(f"its voxels hold a {image.metadata['directed']}, which is moved but not turned", stacklevel=2)
    if modulate:
        check_amounts(image, labels, header_only)
        fill = fill or 0.0
    chain, source, grid = _route(transform, image, reference, inverse)
    image = image.placed(source)
    mapping = _inverse(chain) if inverse else chain.transform
    if header_only:
        if not is_affine(mapping) or mapping.batch is not None:
            raise InputError(
                "a header holds one affine matrix, so a deformation, a homography or a series' motion must be resampled"
            )
        moved = image.with_data(image.data, Grid(source.shape, np.linalg.inv(linear_part(mapping)) @ source.affine))
        moved = with_turned_notes(moved, source, mapping)
    else:
        if inverse and not is_linear(mapping):
            probes = np.random.default_rng(0).random((2000, grid.ndim)) * (np.array(grid.shape) - 1)
            _checked_inverse(chain, mapping, torch.from_numpy(grid.to_world(probes)))
        _check_in_view(mapping, source, grid)
        moved = resample(image, mapping, grid, degree=degree, labels=labels, fill=fill, antialias=antialias)
        moved = modulated(moved, mapping, fill or 0.0) if modulate else moved
    if moved.intent in components.INTENTS and not labels:
        return reorient(moved, source, mapping, guessed=intent is None)
    return moved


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
    source = in_units_of(image.grid, start) if start else source
    return chain, source, in_units_of(given, end or source) if given else end or source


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
    mapping = _inverse(chain) if inverse else chain.transform
    if mapping.batch not in (None, 1, count):
        raise InputError(f"{mapping.batch} transforms need a series of as many volumes, not {count}")
    if not is_linear(mapping):
        warnings.warn("a deformation turns each voxel differently; the b-vectors follow its mean", stacklevel=2)
    rows = given.shape == (3, count)
    turned = rotate_gradients(given.T if rows else given, mean_matrices(mapping, grid), source, grid)
    return turned.T if rows else turned


def apply_to_points(
    transform: Link | Sequence[Link], points: ArrayLike, *, points_in: Literal["fixed", "moving"]
) -> np.ndarray:
    """Find in one image the world points that were marked in the other.

    Args:
        transform: as for `apply`.
        points: (..., D) in RAS millimetres; for pictures, (column, row).
        points_in: the image in whose world `points` lie.

    Returns:
        (..., D) float64 points in the other image's world; (T, ..., D) for the result of a series.

    >>> apply_to_points(np.diag([2.0, 2.0, 1.0]), [[4.0, 6.0]], points_in="moving")
    array([[2., 3.]])
    """
    if points_in not in ("fixed", "moving"):
        raise InputError(f"points_in must be 'fixed' or 'moving', not {points_in!r}")
    chain = link_up(transform, None, None)
    mapping = chain.transform
    given = (
        points.detach().cpu().double() if isinstance(points, torch.Tensor) else torch.tensor(np.array(points, float))
    )
    if given.shape[-1:] != (mapping.ndim,):
        raise InputError(f"a {mapping.ndim}-D transform takes (..., {mapping.ndim}) points, not {tuple(given.shape)}")
    if mapping.batch is not None:
        given = given[None]
    with torch.no_grad():
        return (mapping(given) if points_in == "fixed" else _checked_inverse(chain, _inverse(chain), given)).numpy()


def link_up(links: Link | Sequence[Link], fixed: Grid | None, moving: Grid | None) -> Placed:
    """One map from the last link's fixed world to the first link's moving world.

    `fixed` and `moving` are the grids at the two ends, for the files that need them.
    """
    chained = isinstance(links, list | tuple) and not any(isinstance(link, list | tuple) for link in links)
    listed: list[Link] = list(links) if chained else [links]  # type: ignore[arg-type, list-item]
    if not listed:
        raise InputError("the chain holds no transform")
    placed: list[Placed] = []
    for index, link in enumerate(listed):
        # A grid inside a chain is unknown, but between pictures it can only be a picture's.
        inner = moving if moving and moving.picture else None
        source = (placed[-1].fixed or inner) if placed else moving
        placed.append(_place(link, fixed if index == len(listed) - 1 else None, source))
        if placed[-1].doubt:
            warnings.warn(placed[-1].doubt, stacklevel=3)
    for first, second in itertools.pairwise(placed):
        ends = first.fixed, second.moving
        if ends[0] and ends[1] and ends[0].picture and ends[1].picture and ends[0].unit != ends[1].unit:
            raise InputError("the chain joins a result in pixels to one in mm; register both with the same --spacing")
    steps = [step for link in reversed(placed) for step in steps_of(link.transform)]
    return Placed(for_any_points(Chain(*steps)), placed[-1].fixed, placed[0].moving)


def _place(link: Link, fixed: Grid | None, moving: Grid | None) -> Placed:
    if isinstance(link, Placed):
        return link
    if isinstance(link, Inverted):
        placed = _place(link.link, moving, fixed)
        return Placed(_inverse(placed), placed.moving, placed.fixed, placed.doubt)
    if isinstance(link, str | os.PathLike):
        return load_placed(link, fixed, moving)
    if isinstance(link, Transform):
        grid = getattr(first := steps_of(link)[0], "image_grid", None) or getattr(first, "grid", None)
        return Placed(link, grid if isinstance(grid, Grid) else None, None)
    if isinstance(link, np.ndarray | torch.Tensor | list | tuple):
        return Placed(as_linear(link), None, None)
    if not hasattr(link, "transform"):
        raise InputError(f"a transform is a result, a path, a layer or a matrix; not {type(link).__name__}")
    doubt = f"the result is doubtful: {link.reason}" if getattr(link, "status", None) == "doubtful" else None
    return Placed(link.transform, link.fixed.grid, link.moving.grid, doubt)


def _inverse(chain: Placed) -> Transform:
    """The inverse; that of the field on the fixed grid, for a user's own transform that defines none."""
    try:
        return chain.transform.inverse()
    except NotImplementedError:
        if chain.fixed is None:
            raise InputError("this transform defines no inverse; pass its result, or save it as a field") from None
        return as_field(chain.transform, chain.fixed).inverse()


@torch.no_grad()
def _checked_inverse(chain: Placed, inverse: Transform, points: torch.Tensor) -> torch.Tensor:
    """The points that the chain sends to `points`, with a warning if some were not found."""
    found = inverse(points)
    grids = [chain.moving, chain.fixed, *(getattr(step, "grid", None) for step in chain.transform.modules())]
    voxel = next((grid.spacing.min() for grid in grids if isinstance(grid, Grid)), np.inf)
    missed = (chain.transform(found) - points).norm(dim=-1) > voxel / 2
    if missed.any():
        share = missed.double().mean()
        warnings.warn(f"the deformation cannot be inverted to half a voxel at {share:.1%} of the points", stacklevel=3)
    return found
