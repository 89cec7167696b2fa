"""Stacking serial sections into a volume."""

from __future__ import annotations

import os
from collections.abc import Iterable
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from torchmi.errors import InputError
from torchmi.groups.bending import bent_poses
from torchmi.groups.frames import from_first_pixel, grid_over, group_of, typical_axes
from torchmi.groups.group import Group, write_image
from torchmi.groups.members import Member, listed, with_one_layout
from torchmi.groups.neighbours import linear_poses, nearest_other
from torchmi.groups.report import draw_sections
from torchmi.groups.run import Found, Run, linear_settings
from torchmi.groups.stacks import Stack, is_one_stack
from torchmi.image import Grid, Image
from torchmi.io.images import ImageLike
from torchmi.io.voxels import parse_spacing
from torchmi.results.resample import resample
from torchmi.settings import TransformName
from torchmi.spline.pyramid import coarse_grid

# A bend is kept at every other pixel, or at no more than so many along a side.
_MOST_ACROSS = 512


def align_sections(
    images: ImageLike | Iterable[ImageLike],
    transform: TransformName = "rigid",
    *,
    reference: int | None = None,
    thickness: float | str | None = None,
    **options: Any,
) -> Group:
    """Align each section to its neighbours, and stack them.

    A section that is blank, torn or upside down is doubtful, and the sections on either side are aligned across it.

    Args:
        images: 2-D files or images in their order, or one stack of them. The sections of a picture or an array lie
            along its first axis, and those of any other volume along its axis with the thickest voxels.
        transform: a linear kind, but not "projective"; or "bspline" or "velocity" for rigid, and then bent.
        reference: the index of a section that keeps its pose. By default they keep their mean pose.
        thickness: from one section to the next, in mm or with a unit as in "50nm"; for pictures without a pixel
            size, in pixels. By default a stack's own, or else the size of a pixel.
        **options: the [keywords of all groups](groups.md#what-they-share), and the fields of `Settings`.

    Returns:
        A group whose `image` is the volume, with all channels. Its results are 2-D.
    """
    run = Run("sections", transform, options, reference, thickness)
    try:
        step = None if thickness is None else float(parse_spacing(thickness, 1)[0])
    except InputError:
        raise InputError(f"thickness must be a positive length, such as 0.02 or '50nm'; not {thickness!r}") from None
    stack = Stack.read(images, run.reading) if is_one_stack(images) else None  # type: ignore[arg-type]
    sections: Any = stack.sections() if stack else images
    members = with_one_layout(run.read(listed(sections, "sections")))
    if members[0].grid.ndim != 2:
        raise InputError("sections are 2-D; give one stack, or a list of 2-D images")
    if reference is not None and not (isinstance(reference, Integral) and -len(members) <= reference < len(members)):
        raise InputError(f"reference must be the index of one of the {len(members)} sections, not {reference!r}")
    run.begin(members, *([images] if isinstance(images, str | os.PathLike) else []))

    settings, until = run.settings, 0.4 if run.settings.is_deformable else 0.9
    first = linear_settings(settings, "rigid" if settings.is_deformable else settings.transform)
    found, sound = linear_poses(run, first, members, until)
    poses, grids = np.array([each.matrix for each in found]), [members[index].grid for index in sound]
    if reference is not None:
        if reference % len(members) not in sound:
            raise InputError(f"section {reference} cannot be the reference: {found[reference].reason}")
        poses = poses @ np.linalg.inv(poses[reference])
    grid = grids[0] if all(map(grids[0].matches, grids)) else grid_over(grids, poses[sound], typical_axes(grids))
    grid, shift = from_first_pixel(grid)
    found = [each._replace(matrix=pose @ shift) for each, pose in zip(found, poses, strict=True)]
    lattice = coarse_grid(grid, max(2, max(grid.shape) / _MOST_ACROSS) * grid.spacing.min())
    if settings.is_deformable:
        found = bent_poses(run, members, found, sound, grid, lattice)

    planes = [
        None if each.problem else partial(_plane, each, own, grid, lattice)
        for each, own in zip(members, found, strict=True)
    ]
    volume = (stack or Stack.of_planes(grid)).filled(planes, grid, step)
    # Each result's fixed image is the nearest sound section, as aligned.
    nearest = [nearest_other(sound, index) for index in range(len(members))]
    fixed = [members[other].deferred_on(found[other].transform(lattice), grid) for other in nearest]
    draw = partial(draw_sections, stack.axis if stack else 0)
    return run.finish(group_of(run, volume, members, found, fixed, draw, write_image, lattice))


def _plane(member: Member, found: Found, grid: Grid, lattice: Grid) -> tuple[Image, Image]:
    return member.whole, resample(member.whole, found.transform(lattice), grid)
