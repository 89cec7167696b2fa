"""Carrying points and annotations through registrations."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Literal

import numpy as np
import torch
from numpy.typing import ArrayLike

from torchmi.errors import InputError
from torchmi.image import Grid, apply_matrix
from torchmi.io.files import PathLike, check_apart, expanded
from torchmi.io.geojson import read_annotations
from torchmi.io.pictures import picture_grid
from torchmi.io.placing import in_world_of, is_far_outside, pixels_to_world
from torchmi.io.transforms import GridLike, Placed, as_grid
from torchmi.results.chain import checked_inverse, inverse_of, link_up
from torchmi.transforms.matrices import is_linear

if TYPE_CHECKING:
    from torchmi.results.chain import Link

_OTHER_RESOLUTION = (
    "the points lie far outside the picture that was registered; "
    "if they were marked at another resolution, name that picture with --marked-on"
)


def apply_to_points(
    transform: Link | Sequence[Link], points: ArrayLike, *, points_in: Literal["fixed", "moving"], pixels: bool = False
) -> np.ndarray:
    """Find in one image the world points that were marked in the other.

    Args:
        transform: as for `apply`.
        points: (..., D) in RAS millimetres; for pictures, (x, y) in their world.
        points_in: the image in whose world `points` lie.
        pixels: both they and the answer count the pictures' pixels at full resolution, as (column, row).

    Returns:
        (..., D) float64 points in the other image's world; (T, ..., D) for the result of a series.

    >>> apply_to_points(np.diag([2.0, 2.0, 1.0]), [[4.0, 6.0]], points_in="moving")
    array([[2., 3.]])
    """
    if points_in not in ("fixed", "moving"):
        raise InputError(f"points_in must be 'fixed' or 'moving', not {points_in!r}")
    unknown = picture_grid((1,) * np.shape(points)[-1]) if pixels else None
    chain = link_up(transform, unknown, unknown)
    mapping = chain.transform
    given = (
        points.detach().cpu().double() if isinstance(points, torch.Tensor) else torch.tensor(np.array(points, float))
    )
    if given.shape[-1:] != (mapping.ndim,):
        raise InputError(f"a {mapping.ndim}-D transform takes (..., {mapping.ndim}) points, not {tuple(given.shape)}")
    start, end = (chain.fixed, chain.moving) if points_in == "fixed" else (chain.moving, chain.fixed)
    if pixels:
        given = torch.from_numpy(apply_matrix(pixels_to_world(start, mapping.ndim), given))
    if start and start is not unknown and start.picture and is_far_outside(start, given.numpy()):
        _mind_units(start, given.numpy(), pixels)
    if mapping.batch is not None:
        given = given[None]
    with torch.no_grad():
        found = (mapping(given) if points_in == "fixed" else checked_inverse(chain, inverse_of(chain), given)).numpy()
    return apply_matrix(np.linalg.inv(pixels_to_world(end, mapping.ndim)), found) if pixels else found


def _mind_units(grid: Grid, points: np.ndarray, pixels: bool) -> None:
    """For world points that lie far outside their picture."""
    if (
        grid.calibrated
        and not pixels
        and not is_far_outside(grid, apply_matrix(pixels_to_world(grid, grid.ndim), points))
    ):
        said = "if they count pixels, say so with --spacing pixels or pixels=True"
        raise InputError(f"the result is in millimetres, and the points lie far outside its picture; {said}")
    warnings.warn(_OTHER_RESOLUTION, stacklevel=3)


def link_pixels(
    transform: Link | Sequence[Link],
    pixels: np.ndarray,
    points_in: str,
    marked: GridLike | None = None,
    wanted: GridLike | None = None,
) -> Placed:
    """The chain for (N, D) pixels, whose ends are the pictures that they were `marked` on and are `wanted` in.

    Those are by default the ones that were registered. A file or matrix that knows neither counts pixels itself.
    """
    unknown = picture_grid((1,) * pixels.shape[-1])
    chain, order = link_up(transform, unknown, unknown), 1 if points_in == "fixed" else -1
    if chain.transform.ndim != pixels.shape[-1]:
        raise InputError(f"the points are {pixels.shape[-1]}-D, and the transform is {chain.transform.ndim}-D")
    ends: list[Grid | None] = []
    for grid, given in zip((chain.fixed, chain.moving)[::order], map(as_grid, (marked, wanted)), strict=True):
        ends.append(None if grid is unknown or grid is None else in_world_of(given, grid) if given else grid)
    start = ends[0]
    if start and start.picture and is_far_outside(start, apply_matrix(pixels_to_world(start, start.ndim), pixels)):
        raise InputError(_OTHER_RESOLUTION)
    return Placed(chain.transform, ends[::order][0], ends[::order][1])


def move_annotations(
    transform: Link | Sequence[Link],
    path: PathLike,
    output: PathLike,
    points_in: Literal["fixed", "moving"],
    reference: GridLike | None = None,
    marked: GridLike | None = None,
) -> None:
    """Write a GeoJSON file's annotations in the pixels of the other picture, or in those of `reference`."""
    check_apart(expanded(output), expanded(path))
    annotations = read_annotations(path)
    chain = link_pixels(transform, annotations.points, points_in, marked, reference)
    if chain.transform.batch is not None:
        raise InputError("the result of a series gives each annotation one place per volume; apply one of its matrices")
    move = partial(apply_to_points, chain, points_in=points_in, pixels=True)
    annotations.write(move, not is_linear(chain.transform), output)
