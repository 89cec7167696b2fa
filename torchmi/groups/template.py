"""The average of a group of images, in their average shape."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial, reduce
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage

from torchmi.errors import InputError
from torchmi.groups.frames import from_first_pixel, group_of, typical_grid
from torchmi.groups.group import Group, write_image
from torchmi.groups.members import Member, listed
from torchmi.groups.poses import centring
from torchmi.groups.report import draw_template
from torchmi.groups.run import Found, Run, linear_settings, register_members
from torchmi.image import Grid, Image
from torchmi.intensity import finite_sample, intensity_range
from torchmi.io.images import ImageLike, as_array
from torchmi.results.resample import resample
from torchmi.settings import Settings, TransformName
from torchmi.transforms.base import Chain
from torchmi.transforms.projective import layer_for

_ROUNDS = {False: 2, True: 3}
# Across the small copies by which the most typical image is found.
_THUMBNAIL = 12
# A level with fewer samples costs next to nothing, and has too few to follow a shape.
_FEWEST_SAMPLES = 20_000
# An image differs from an average by half the variance by which it differs from another image.
_SMOOTHNESS = 0.5


def build_template(
    images: Iterable[ImageLike], transform: TransformName = "velocity", *, rounds: int | None = None, **options: Any
) -> Group:
    """Average images of one kind in their average pose, size and shape, whatever their order.

    Args:
        images: files or images, 2-D or 3-D, on any grids and intensity scales.
        transform: as for `register`, but not "projective". With a linear kind, only the pose is averaged.
        rounds: how often every image is registered to the last average; by default 3, or 2 for a linear kind.
        **options: the [keywords of all groups](groups.md#what-they-share), and the fields of `Settings`.

    Returns:
        A group whose `image` is the template, in the images' median intensity scale. A doubtful image has its
        transform, but is left out of the template unless most are doubtful.
    """
    run = Run("template", transform, options, rounds)
    settings, rounds = run.settings, _ROUNDS[run.settings.is_deformable] if rounds is None else rounds
    if isinstance(rounds, bool) or not isinstance(rounds, Integral) or rounds < 1:
        raise InputError(f"rounds must be a whole number, 1 or more; not {rounds!r}")
    members = run.read(listed(images, "images"))
    run.begin(members)
    # In the order of their content, so that not even rounding depends on the order given.
    usable = sorted((each for each in members if each.is_usable), key=lambda each: each.digest)
    ndim, levels = usable[0].grid.ndim, np.array([_levels(each.image) for each in usable])
    typical = _most_typical(usable, levels)

    first = linear_settings(settings, settings.linear_kind)
    found = run.each("first poses", [partial(_fit, first, typical, each) for each in usable], ndim, 0.15)
    counted = Found.counted(found, usable)
    poses = np.array([each.matrix for each in found])
    poses = poses @ centring(poses[counted], np.array([each.grid.centre for each in usable])[counted])
    grids = [usable[index].grid for index in counted]
    grid = grids[0] if all(map(grids[0].matches, grids)) else typical_grid(grids, poses[counted])
    found = [each._replace(matrix=pose) for each, pose in zip(found, poses, strict=True)]
    for done in range(rounds):
        template = Member.of(_average(usable, found, counted, levels, grid), run.memory)
        # A coarse deformation would hold a fit back, and going on again and again would escape the penalty.
        now, goes_on = _for_round(settings, grid, done, rounds), settings.is_deformable and 2 < rounds == done + 1
        steps = [partial(_fit, now, template, *each, goes_on) for each in zip(usable, found, strict=True)]
        found = run.each(f"round {done + 1} of {rounds}", steps, ndim, 0.15 + 0.8 * (done + 1) / rounds)
        counted = Found.counted(found, usable)
        found = _centred(found, counted, grid, np.array([usable[index].grid.centre for index in counted]))

    final, shift = from_first_pixel(grid)
    image = _average(usable, found, counted, levels, grid).placed(final)
    by_member = {member: each._replace(matrix=each.matrix @ shift) for member, each in zip(usable, found, strict=True)}
    found = [by_member.get(each) or Found.unusable(each, shift) for each in members]
    write = partial(write_image, like=typical.source if isinstance(typical.source, Path) else None)
    return run.finish(group_of(run, image, members, found, [image] * len(members), draw_template, write))


def _fit(
    settings: Settings, template: Member, member: Member, last: Found | None = None, goes_on: bool = False
) -> Found:
    """Register an image from its `last` pose if that was sound. One that `goes_on` keeps its deformation too."""
    if last is None or last.reason:
        return Found.of(register_members(settings, template, member)[0])
    settings = replace(settings, search="none", levels=1 if goes_on else settings.levels)
    start = last.transform(template.grid) if goes_on else last.matrix
    return Found.of(register_members(settings, template, member, start)[0])


def _for_round(settings: Settings, grid: Grid, done: int, rounds: int) -> Settings:
    """The first average is too blurred for the finest level, and only the last round needs the slower flow."""
    if not settings.is_deformable:
        return settings
    settings = replace(settings, smoothness=_SMOOTHNESS * settings.smoothness)
    if done + 1 == rounds:
        return settings
    if not (done or settings.samples or settings.step):
        settings = replace(settings, samples=max(int(np.prod(grid.shape)) >> grid.ndim, _FEWEST_SAMPLES))
    return settings if settings.symmetric else replace(settings, transform="bspline")


def _levels(image: Image) -> tuple[float, float]:
    """The typical dark and bright intensities, which do not depend on how much of each is in view."""
    values = finite_sample(as_array(image))
    values = values if values.size and np.ptp(values) else finite_sample(as_array(image), np.inf)
    values = values.clip(*intensity_range(values, 0.005))
    limit = values.mean()
    for _ in range(8):
        limit = (values[values < limit].mean() + values[values >= limit].mean()) / 2
    return float(np.median(values[values < limit])), float(np.median(values[values >= limit]))


def _most_typical(members: Sequence[Member], levels: np.ndarray) -> Member:
    """The image that is most like the others, when all are blurred and their middles meet."""
    ndim, width = members[0].grid.ndim, 2 * np.median([each.grid.radius for each in members])
    ticks = (np.indices((_THUMBNAIL,) * ndim).reshape(ndim, -1).T / (_THUMBNAIL - 1) - 0.5) * width
    thumbnails = []
    for member, (dark, bright) in zip(members, levels, strict=True):
        grid, steps = member.grid, np.maximum(width / (4 * _THUMBNAIL) // member.grid.spacing, 1).astype(int)
        some = as_array(member.image)[tuple(slice(None, None, step) for step in steps)]
        some = ndimage.uniform_filter(np.nan_to_num((some - dark) / (bright - dark)).clip(0, 1), 4)
        weights = np.abs(some - np.median(some)) + 1e-9
        middle = grid.to_world(np.array(ndimage.center_of_mass(weights)) * steps)
        thumbnails.append(
            ndimage.map_coordinates(some, (grid.to_indices(middle + ticks) / steps).T, None, 1, "nearest")
        )
    return members[int(np.abs(thumbnails - np.median(thumbnails, 0)).sum(1).argmin())]


@torch.no_grad()
def _average(
    members: Sequence[Member], found: Sequence[Found], counted: list[int], levels: np.ndarray, grid: Grid
) -> Image:
    """Each voxel's mean over the images that show it, on one intensity scale."""
    total, count = np.zeros(grid.shape, np.float32), np.zeros(grid.shape, np.float32)
    for index in counted:
        image, (dark, bright) = members[index].image, levels[index]
        scaled = Image(np.subtract(as_array(image), dark, dtype=np.float32) / np.float32(bright - dark), image.grid)
        warped = as_array(resample(scaled, found[index].transform(grid), grid, fill=np.nan))
        seen = np.isfinite(warped)
        total += np.where(seen, warped, 0)
        count += seen
    dark, bright = np.median(levels[counted], 0).astype(np.float32)
    if not count.all():
        nearest = tuple(ndimage.distance_transform_edt(count == 0, return_distances=False, return_indices=True))
        total, count = total[nearest], count[nearest]
    return Image(dark + (bright - dark) * total / np.maximum(count, 1), grid)


@torch.no_grad()
def _centred(found: Sequence[Found], counted: list[int], grid: Grid, centres: np.ndarray) -> list[Found]:
    """The same registrations from a template of the mean pose and shape, so that on average they do nothing."""
    change = centring(np.array([found[index].matrix for index in counted]), centres)
    fields = [field for index in counted if (field := found[index].field) is not None]
    if not fields:
        return [each._replace(matrix=each.matrix @ change) for each in found]
    mean = Found(np.eye(len(change)), reduce(np.add, fields) / len(fields))
    there = Chain(layer_for(change), mean.transform(grid).inverse())(grid.points())
    back, centred = layer_for(np.linalg.inv(change)), []
    for each in found:
        field = each.field
        if field is not None:
            moved = back(Found(mean.matrix, field).transform(grid)(there))
            field = (moved - grid.points()).movedim(-1, 0).float().contiguous().numpy()
        centred.append(each._replace(matrix=each.matrix @ change, field=field))
    return centred
