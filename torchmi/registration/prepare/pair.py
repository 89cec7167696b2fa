"""Two prepared images side by side: the voxel sizes that suit both, and how they lie."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch

from torchmi.errors import InputError
from torchmi.kernels.runtime import map_threads
from torchmi.registration.prepare import schedule
from torchmi.registration.prepare.channels import MOST_LEADING, mixtures
from torchmi.registration.prepare.foreground import Foreground
from torchmi.registration.prepare.inputs import SIDES, Inputs
from torchmi.registration.prepare.pyramid import BlankImage, Cleaning, ImagePyramid, within_scene
from torchmi.registration.prepare.source import InMemory
from torchmi.registration.prepare.views import View
from torchmi.similarity.estimator import Level
from torchmi.transforms.homography import project, tangent


class Pair:
    """The geometry of a fixed and a moving image. All the work on voxels is theirs, so each can join other pairs.

    Attributes:
        pyramids: (fixed, moving).
        others: a pair for each further contrast. The geometry below is the first contrast's.
        spacings: the voxel sizes that suit the two, from fine to coarse.
        thin: whether each has only a few slices.
        normals: the unit normals of the two images if both are a few slices thin, else None.
    """

    def __init__(self, fixed: ImagePyramid, moving: ImagePyramid, others: list[Pair] | None = None) -> None:
        self.pyramids, self.others, self.device = [fixed, moving], others or [], fixed.device
        self.spacings = schedule.spacings(fixed.grid, moving.nominal_grid)
        self.thin = [bool(each.thin_axes.any()) for each in self.pyramids]
        self.normals = [each.normal for each in self.pyramids] if all(self.thin) else None
        self._zoomed: dict[int, Pair] = {}

    @classmethod
    def of(
        cls,
        inputs: Inputs,
        cleaning: Cleaning,
        degree: int = 3,
        dtype: torch.dtype = torch.float32,
        known: dict[int, ImagePyramid] | None = None,
    ) -> Pair:
        """Prepare each contrast that is not blank. `known` keeps the fixed images, by contrast, for another call."""
        known, contrasts = {} if known is None else known, [inputs, *inputs.others]
        if cleaning.scene_only and len(contrasts) > MOST_LEADING:
            # Channels are mixed on one grid, so the first one's scene serves all that lie on its own.
            cleaning, grids = replace(cleaning, scene_only=False), [each.grid for each in inputs.images]
            masks = [within_scene(InMemory(inputs.images[side]), 0, inputs.masks[side]) for side in (0, 1)]
            is_alike = (all(a.grid.matches(b) for a, b in zip(each.images, grids, strict=True)) for each in contrasts)
            contrasts = [c._replace(masks=masks) if alike else c for c, alike in zip(contrasts, is_alike, strict=True)]

        def prepare(index: int, contrast: Inputs, side: int) -> ImagePyramid:
            if side == 0 and index in known:
                return known[index]
            source, mask = InMemory(contrast.images[side]), contrast.masks[side]
            pyramid = ImagePyramid(
                source, mask, SIDES[side], cleaning, degree=degree, dtype=dtype, device=inputs.device
            )
            return known.setdefault(index, pyramid) if side == 0 else pyramid

        found, errors = [], []
        for index, contrast in enumerate(contrasts):
            try:
                found.append(map_threads(partial(prepare, index, contrast), 2, inputs.device))
            except BlankImage as error:
                errors.append(error)
        if not found:
            raise InputError(f"{errors[0]}{'; no other contrast can be used either' if inputs.others else ''}")
        return cls(found[0][0], found[0][1], [cls(fixed, moving) for fixed, moving in found[1:]])

    @property
    def contrasts(self) -> list[Pair]:
        """This pair and the others."""
        return [self, *self.others]

    @cached_property
    def leading(self) -> Pair:
        """A few contrasts that stand for all, where many poses are tried."""
        if len(self.contrasts) <= MOST_LEADING:
            return self
        first, *others = mixtures([each.pyramids for each in self.contrasts])
        return Pair(first[0], first[1], [Pair(fixed, moving) for fixed, moving in others])

    @cached_property
    def foregrounds(self) -> list[Foreground]:
        """(fixed, moving)."""
        if self.leading is not self:
            return self.leading.foregrounds
        voxel = max(float(each.grid.spacing[~each.thin_axes].max()) / each.zoom for each in self.pyramids)
        return map_threads(lambda side: self.pyramids[side].foreground(self.spacings, voxel), 2, self.device)

    @property
    def volumes(self) -> list[float]:
        """Of the foregrounds, in the fixed image's lengths."""
        sides = zip(self.foregrounds, self.pyramids, strict=True)
        return [foreground.volume / pyramid.zoom**pyramid.grid.ndim for foreground, pyramid in sides]

    @property
    def smaller(self) -> int:
        """0 or 1, the one that shows less."""
        return min((0, 1), key=lambda side: (not self.can_sample(side), self.volumes[side]))

    @property
    def is_planar(self) -> bool:
        """Whether both images are pictures, or a few slices thin."""
        return self.normals is not None or self.pyramids[0].grid.ndim == 2

    def can_sample(self, side: int) -> bool:
        """Whether samples in one image can land in the other, which is not so if only the other is thin."""
        return self.thin[side] or not self.thin[1 - side]

    def levels(self, spacing: float, view: View = View.PLAIN) -> list[Level]:
        """The (fixed, moving) images at a voxel size."""
        return map_threads(lambda side: self.pyramids[side].level(spacing, view), 2, self.device)

    def zoomed(self, octave: int) -> Pair:
        """The same images, with levels that match if the moving one shows everything 2^octave times larger."""
        fixed, moving = self.pyramids
        if 2.0**octave == moving.zoom:
            return self
        if octave not in self._zoomed:
            others, larger = [each.zoomed(octave) for each in self.others], copy.copy(moving)
            larger.zoom = 2.0**octave
            self._zoomed[octave] = Pair(fixed, larger, others)
            if self.leading is not self:
                self._zoomed[octave].leading = self.leading.zoomed(octave)
        return self._zoomed[octave]

    def suited_to(self, pose: np.ndarray) -> Pair:
        """The same images, with levels that match at the scale of a pose."""
        return self.zoomed(self.octave_of(pose))

    def affine_of(self, poses: np.ndarray) -> np.ndarray:
        """(..., D+1, D+1) poses without their perspective, as they are at the middle of the fixed image."""
        return tangent(poses, self.pyramids[0].grid.centre)

    def octave_of(self, pose: np.ndarray) -> int:
        """The power of two that is nearest to the scale of a pose."""
        return round(math.log2(scale_of(self.affine_of(pose)[:-1, :-1])))

    def distance(self, first: np.ndarray, second: np.ndarray, side: int = 0) -> np.ndarray:
        """The root-mean-square distance between where two poses, or stacks of them, send one side's foreground."""
        points = self.foregrounds[side].typical_points
        first, second = (project(np.linalg.inv(each) if side else each, points) for each in (first, second))
        return np.sqrt(np.square(first - second).sum(-1).mean(-1))

    def are_apart(self, first: np.ndarray, second: np.ndarray) -> bool:
        """Whether two poses differ by more than a voxel of the coarsest level, over the smaller foreground."""
        pair = self.suited_to(first)
        side = pair.smaller
        return bool(pair.distance(first, second, side) > pair.spacings[-1] * pair.pyramids[1 - side].zoom)


def scale_of(linear: np.ndarray) -> float:
    """The factor by which a (D, D) matrix changes lengths, on average."""
    return float(abs(np.linalg.det(linear)) ** (1 / len(linear)))
