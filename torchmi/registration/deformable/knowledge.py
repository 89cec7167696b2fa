"""What the user knows of a deformation: landmarks, label maps and rigid parts."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch

from torchmi.errors import InputError
from torchmi.image import Image
from torchmi.registration.prepare.inputs import SIDES, Inputs, read_map
from torchmi.settings import Settings
from torchmi.transforms.base import Transform
from torchmi.transforms.deformable import Displacement
from torchmi.transforms.warp import warp

_OF_A_DEFORMATION = "linear", "along", "symmetric", "landmark_weight", "label_weight"


@dataclass(frozen=True)
class Knowledge:
    """Each part is None if it was not given.

    Args:
        landmarks: (2, N, D) fixed and moving world points.
        labels: on the fixed and on the moving image's grid. Those that both have are numbered from 1, the rest 0.
        rigid: booleans on the fixed image's grid.
    """

    landmarks: np.ndarray | None = None
    labels: tuple[Image, Image] | None = None
    rigid: Image | None = None

    @classmethod
    def read(cls, inputs: Inputs, landmarks: Any, labels: Any, rigid_mask: Any) -> Knowledge:
        """From the arguments of `register`."""
        fixed = inputs.images[0]
        if labels is not None and inputs.whole:
            raise InputError(
                "labels need images that are held whole: load a coarser level of the images and the labels"
            )
        if rigid_mask is not None:
            whole = (inputs.whole or inputs.images)[0]
            rigid_mask = Image(read_map(rigid_mask, fixed, "fixed", "rigid mask", lambda x: x > 0, whole), fixed.grid)
        return cls(
            None if landmarks is None else _read_landmarks(landmarks, fixed.ndim),
            None if labels is None else _read_labels(labels, inputs.images),
            rigid_mask,
        )

    def swapped(self) -> Knowledge:
        """For the images in the other order. Rigid parts have none."""
        assert self.rigid is None
        return Knowledge(None if self.landmarks is None else self.landmarks[::-1], self.labels and self.labels[::-1])

    @torch.no_grad()
    def before(self, start: Transform, fixed: Image) -> Knowledge:
        """For a moving image that `start` has brought onto the fixed image's grid."""
        landmarks, labels = self.landmarks, self.labels
        if landmarks is not None:
            try:
                back = start.inverse()
            except NotImplementedError:
                back = Displacement.from_transform(start, fixed.grid).inverse()
            landmarks = np.stack([landmarks[0], back(torch.tensor(landmarks[1])).numpy()])
        return Knowledge(
            landmarks, labels and (labels[0], warp(labels[1], start, grid=fixed.grid, labels=True)), self.rigid
        )


NOTHING: Knowledge = Knowledge()


def check_knowledge(settings: Settings, given: set[str]) -> None:
    """Refuse settings that do not go together, or with the keywords of `register` that were `given`."""
    changed = {field.name for field in fields(settings) if getattr(settings, field.name) != field.default}
    used = [name for name in (*_OF_A_DEFORMATION, "labels", "rigid_mask") if name in changed | given]
    if used and "model" in given:
        raise InputError(f"a model's prediction takes no {used[0]}: pass its result as initial instead")
    if used and not settings.is_deformable:
        kinds = '"velocity"' if used[0] == "symmetric" else '"bspline" or "velocity"'
        raise InputError(f"{used[0]} shapes a deformation: use transform={kinds}")
    for weight, subject in (("landmark_weight", "landmarks"), ("label_weight", "labels")):
        if weight in changed and getattr(settings, weight) and subject not in given:
            raise InputError(f"{weight} weighs {subject}, and none were given")
    if settings.symmetric and not settings.is_flow:
        raise InputError('symmetric needs a deformation that has an inverse of its own kind: use transform="velocity"')
    if settings.linear == "projective" and (clash := {"symmetric", "rigid_mask"}.intersection(used)):
        raise InputError(f'{min(clash)} cannot follow linear="projective": use "affine"')
    if {"along", "rigid_mask"} <= set(used) and settings.linear in ("similarity", "affine"):
        raise InputError(
            f'motion along one axis cannot keep the rigid_mask rigid after linear="{settings.linear}": use "rigid"'
        )


def _read_landmarks(landmarks: Any, ndim: int) -> np.ndarray:
    if len(landmarks) != 2:
        raise InputError(f"landmarks must be (fixed points, moving points), not {len(landmarks)} items")
    fixed, moving = (np.asarray(points, np.float64) for points in landmarks)
    if fixed.shape != moving.shape or fixed.shape[1:] != (ndim,) or not len(fixed):
        raise InputError(
            f"landmarks must be two lists of N points of shape (N, {ndim}), not {fixed.shape} and {moving.shape}"
        )
    if not (np.isfinite(fixed).all() and np.isfinite(moving).all()):
        raise InputError("the landmarks hold NaN or infinity")
    return np.stack([fixed, moving])


def _read_labels(labels: Any, images: list[Image]) -> tuple[Image, Image]:
    if not isinstance(labels, list | tuple) or len(labels) != 2:
        raise InputError("labels must be two label maps: (the fixed image's, the moving image's)")
    maps = [
        read_map(*given, f"{given[-1]} label map", _whole, given[1], channel="stored")
        for given in zip(labels, images, SIDES, strict=True)
    ]
    shared = np.setdiff1d(np.intersect1d(np.unique(maps[0]), np.unique(maps[1])), [0])
    if not len(shared):
        raise InputError("the two label maps have no label in common")
    numbered = (np.where(np.isin(each, shared), np.searchsorted(shared, each) + 1, 0).astype(np.int32) for each in maps)
    fixed, moving = (Image(each, image.grid) for each, image in zip(numbered, images, strict=True))
    return fixed, moving


def _whole(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "f" and not (values == values.round()).all():
        raise InputError("labels must be whole numbers; resample a label map by its nearest voxel")
    return values.astype(np.int64) if values.dtype.kind in "fb" else values
