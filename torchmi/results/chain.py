"""Joining results, files and matrices into one map, and inverting it."""

from __future__ import annotations

import itertools
import os
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch

from torchmi.errors import InputError
from torchmi.image import Grid
from torchmi.io.files import PathLike
from torchmi.io.placing import in_world_of
from torchmi.io.transforms import Placed, as_field, as_linear, load_placed
from torchmi.transforms.base import Chain, Transform
from torchmi.transforms.matrices import steps_of
from torchmi.transforms.own import for_any_points

if TYPE_CHECKING:
    from torchmi.results.result import Result
    from torchmi.results.series import SeriesResult

    Link = Result | SeriesResult | Placed | Transform | PathLike | np.ndarray | torch.Tensor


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
        if not (ends[0] and ends[1] and ends[0].picture and ends[1].picture):
            continue
        if ends[0].unit != ends[1].unit:
            raise InputError("the chain joins a result in pixels to one in mm; register both with the same --spacing")
        with warnings.catch_warnings(action="ignore"):
            if not in_world_of(ends[0], ends[1]).matches(ends[0]):
                raise InputError("the chain's results differ in the resolution or place of the picture they share")
    steps = [step for link in reversed(placed) for step in steps_of(link.transform)]
    return Placed(for_any_points(Chain(*steps)), placed[-1].fixed, placed[0].moving)


def _place(link: Link, fixed: Grid | None, moving: Grid | None) -> Placed:
    if isinstance(link, Placed):
        return link
    if isinstance(link, str | os.PathLike):
        return load_placed(link, fixed, moving)
    if isinstance(link, Transform):
        grid = getattr(steps_of(link)[0], "grid", None)
        return Placed(link, grid if isinstance(grid, Grid) else None, None)
    if isinstance(link, np.ndarray | torch.Tensor | list | tuple):
        return Placed(as_linear(link), None, None)
    if not hasattr(link, "transform"):
        raise InputError(f"a transform is a result, a path, a layer or a matrix; not {type(link).__name__}")
    doubt = f"the result is doubtful: {link.reason}" if getattr(link, "status", None) == "doubtful" else None
    return Placed(link.transform, link.fixed.grid, link.moving.grid, doubt)


def inverse_of(chain: Placed) -> Transform:
    """The inverse; that of the field on the fixed grid, for a user's own transform that defines none."""
    try:
        return chain.transform.inverse()
    except NotImplementedError:
        if chain.fixed is None:
            raise InputError("this transform defines no inverse; pass its result, or save it as a field") from None
        return as_field(chain.transform, chain.fixed).inverse()


@torch.no_grad()
def checked_inverse(chain: Placed, inverse: Transform, points: torch.Tensor) -> torch.Tensor:
    """The points that the chain sends to `points`, with a warning if some were not found."""
    found = inverse(points)
    grids = [chain.moving, chain.fixed, *(getattr(step, "grid", None) for step in chain.transform.modules())]
    voxel = next((grid.spacing.min() for grid in grids if isinstance(grid, Grid)), np.inf)
    missed = (chain.transform(found) - points).norm(dim=-1) > voxel / 2
    if missed.any():
        share = missed.double().mean()
        warnings.warn(f"the deformation cannot be inverted to half a voxel at {share:.1%} of the points", stacklevel=3)
    return found
