"""Labelling an image from labelled ones, each of which counts most where it looks most like the image."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage

from torchmi.errors import InputError
from torchmi.groups.frames import group_of
from torchmi.groups.group import Group, write_image
from torchmi.groups.members import Member, listed
from torchmi.groups.report import draw_labels
from torchmi.groups.run import Found, Run, register_members
from torchmi.image import Grid, Image
from torchmi.io.images import ImageLike, as_array
from torchmi.io.pictures import in_units_of
from torchmi.objects import is_bare
from torchmi.results.resample import resample
from torchmi.settings import Settings, TransformName
from torchmi.transforms.base import Transform

# In voxels: the Gaussians over which an atlas's intensities are fitted to the target's, and the rest is averaged.
_FITTED, _AVERAGED = 4.0, 1.0
# As shares of an image's variance: a mismatch that is as good as none, and a region that is as good as flat.
_LEAST_MISMATCH, _FLAT = 1e-3, 1e-4
_VOTES_AT_ONCE = 1 << 24


class _Voter(NamedTuple):
    """An atlas's labels, the way to them from the target, and its (*target shape) weights."""

    labels: Image
    transform: Transform
    weights: np.ndarray


def fuse_labels(
    target: ImageLike,
    atlas_images: Iterable[ImageLike],
    atlas_labels: Iterable[ImageLike],
    transform: TransformName = "bspline",
    **options: Any,
) -> Image:
    """Label an image by the votes of registered atlases, weighted at each voxel by how well they match it there.

    An atlas that cannot be used is left out, with a warning. So is a doubtful one, unless most are doubtful.

    Args:
        target: the image to label.
        atlas_images: images of the same subject matter.
        atlas_labels: whole numbers in each one's world. An array has its image's shape.
        transform: as for `register`, but not "projective".
        **options: the [keywords of all groups](groups.md#what-they-share), and the fields of `Settings`.

    Returns:
        The atlases' label values on the target's grid; 0 where no atlas is in view.
    """
    group = segment(target, atlas_images, atlas_labels, transform, **options)
    for index, (name, result) in enumerate(zip(group.names, group.results, strict=True)):
        if result.reason:
            warnings.warn(
                f"atlas {name} {'failed' if index in group.failed else 'is doubtful'}: {result.reason}", stacklevel=2
            )
    return group.image


def segment(
    target: ImageLike,
    atlas_images: Iterable[ImageLike],
    atlas_labels: Iterable[ImageLike],
    transform: TransformName = "bspline",
    **options: Any,
) -> Group:
    """`fuse_labels`, with each atlas's result."""
    run = Run("labels", transform, options)
    images, given = listed(atlas_images, "atlas images", 1), listed(atlas_labels, "atlas labels", 1)
    if len(images) != len(given):
        raise InputError(f"each atlas has one image of labels, but there are {len(images)} and {len(given)}")
    fixed, *atlases = run.read([target, *images], named_from=1)
    if fixed.flaw:
        raise InputError(f"the target cannot be labelled: {fixed.flaw}")
    labels = run.read(given, channel="stored")
    labels = [_on_atlas(*each) for each in zip(labels, atlases, map(is_bare, given), strict=True)]
    atlases = [replace(each, problem=each.flaw or own.problem) for each, own in zip(atlases, labels, strict=True)]
    run.begin(atlases)
    steps = [partial(_fit, run.settings, fixed, each) for each in atlases if each.is_usable]
    fitted, still = iter(run.each("registering", steps, fixed.grid.ndim, 0.9)), np.eye(fixed.grid.ndim + 1)
    found = [next(fitted) if each.is_usable else Found.unusable(each, still) for each in atlases]
    counted = Found.counted(found, atlases)
    voters = []
    for index in counted:
        mapping = found[index].transform(fixed.grid)
        warped = resample(atlases[index].image, mapping, fixed.grid, fill=np.nan)
        voters.append(_Voter(labels[index].image, mapping, _weights(as_array(fixed.image), as_array(warped))))
    fused = Image(_vote(voters, fixed.grid), fixed.grid)
    fused.metadata = {key: value for key, value in voters[0].labels.metadata.items() if key == "palette"}
    write = partial(write_image, like=fixed.source if isinstance(fixed.source, Path) else None)
    return run.finish(group_of(run, fused, atlases, found, [fixed.deferred] * len(atlases), draw_labels, write))


def _fit(settings: Settings, target: Member, atlas: Member) -> Found:
    return Found.of(register_members(settings, target, atlas)[0])


def _on_atlas(labels: Member, atlas: Member, is_array: bool) -> Member:
    """An atlas's labels in its world, or with their problem."""
    if labels.problem or atlas.problem:
        return replace(labels, problem=f"its labels: {labels.problem}")
    values = as_array(labels.image)
    if values.dtype.kind == "f" and not (np.isfinite(values) & (values == np.rint(values))).all():
        return replace(labels, problem="its labels are not all whole numbers")
    if labels.grid.ndim != atlas.grid.ndim or (is_array and labels.grid.shape != atlas.grid.shape):
        return replace(labels, problem=f"labels of shape {labels.grid.shape} do not fit its {atlas.grid.shape}")
    return replace(labels, grid=atlas.grid if is_array else in_units_of(labels.grid, atlas.grid))


def _weights(target: np.ndarray, warped: np.ndarray) -> np.ndarray:
    """The inverse of the local variance that the atlas leaves unexplained, whatever its gain and offset nearby."""
    known = np.isfinite(target) & np.isfinite(warped)
    if not known.any():
        return np.zeros(target.shape, np.float32)
    own, other = (
        np.where(known, (each - each[known].mean()) / (each[known].std() or 1), 0).astype(np.float32)
        for each in (target, warped)
    )
    shares = {
        width: ndimage.gaussian_filter(known.astype(np.float32), width).clip(1e-6) for width in (_FITTED, _AVERAGED)
    }

    def mean(values: np.ndarray, width: float = _FITTED) -> np.ndarray:
        return ndimage.gaussian_filter(values * known, width) / shares[width]

    own_mean, other_mean = mean(own), mean(other)
    gain = (mean(own * other) - own_mean * other_mean) / (np.abs(mean(other**2) - other_mean**2) + _FLAT)
    mismatch = mean((own - own_mean - gain * (other - other_mean)) ** 2, _AVERAGED)
    # Where either is unknown, the atlas is no better than chance.
    return 1 / (np.where(known, mismatch, 1) + _LEAST_MISMATCH)


@torch.no_grad()
def _vote(voters: Sequence[_Voter], grid: Grid) -> np.ndarray:
    """The label with the most weight at each voxel. An atlas shares its vote among the voxels around a point."""
    maps = [as_array(each.labels) for each in voters]
    values = np.unique(np.concatenate([np.unique(each) for each in maps]))
    ranks = [np.searchsorted(values, each).astype(np.min_scalar_type(len(values))) for each in maps]
    points = grid.points().reshape(-1, grid.ndim)
    fused, step = np.zeros(len(points), values.dtype), max(_VOTES_AT_ONCE // max(len(values), 32), 1)
    for start in range(0, len(points), step):
        some = slice(start, start + step)
        votes = np.zeros((len(fused[some]), len(values)), np.float32)
        rows = np.arange(len(votes))
        for voter, own in zip(voters, ranks, strict=True):
            places = voter.labels.grid.to_indices(voter.transform(points[some]).numpy()).T
            last = np.array(own.shape)[:, None] - 1
            weights = voter.weights.reshape(-1)[some] * ((places > -0.5) & (places < last + 0.5)).all(0)
            below, beyond = np.divmod(places.clip(0, last), 1)
            sides = [
                [(low, 1 - share), (np.minimum(low + 1, end), share)]
                for low, share, end in zip(below.astype(int), beyond, last, strict=True)
            ]
            for corner in itertools.product(*sides):
                indices, shares = zip(*corner, strict=True)
                votes[rows, own[indices]] += weights * np.prod(shares, 0)
        fused[some] = np.where(votes.any(1), values[votes.argmax(1)], 0)
    return fused.reshape(grid.shape)
