"""Two images made ready for each other, once, from which every stage draws its terms."""

from __future__ import annotations

import copy
import math
from functools import partial

import numpy as np
import torch

from torchmi.errors import InputError
from torchmi.kernels.runtime import map_threads
from torchmi.registration.engine.increments import Freedom, PoseIncrements
from torchmi.registration.engine.objective import Objective
from torchmi.registration.engine.parts import Parts
from torchmi.registration.engine.solve import ESTIMATORS
from torchmi.registration.engine.terms import HistogramTerm, ImageTerm, Term
from torchmi.registration.prepare import sampling, schedule
from torchmi.registration.prepare.foreground import Foreground, steepness
from torchmi.registration.prepare.inputs import SIDES, Inputs
from torchmi.registration.prepare.pyramid import ImagePyramid, in_own_terms, share_limits
from torchmi.registration.prepare.views import AS_THEY_ARE, FOR_PICTURES, FOR_VOLUMES, View, Views
from torchmi.settings import Settings
from torchmi.similarity.estimator import Estimator, Parzen
from torchmi.similarity.measures import LOSSES, Measure

Densities = list[np.ndarray | None]
_NO_PARTS = Parts()
_OUTLINE_DENSITY = 0.03
# With fewer slices to a foreground's radius, the inside alone gives a worse pose than the outline's bias would.
_FEW_SLICES = 35
_SAME_OUTLINE = 0.98
_ALIKE_STEEPNESS = math.sqrt(0.5)


class Pair:
    """The pyramids and foregrounds of a fixed and a moving image.

    Args:
        inputs: the images.
        settings: as for `register`.
        parts: the user's own.
        even: take the images as they are: no smoothing of noise, and samples without regard to the foregrounds.
        dtype: of the splines.
        earlier: a pair with the same fixed image and settings, whose work on that image is taken over.

    Attributes:
        pyramids, foregrounds: (fixed, moving).
        others: a pair for each further contrast. The geometry below is the first contrast's.
        spacings: the voxel sizes that suit the two, from fine to coarse.
        thin: whether each has only a few slices.
        smaller: 0 or 1, the one that shows less.
        normals: the unit normals of the two images if both are a few slices thin, else None.
        is_automatic: whether the measure is still to be chosen, and the camera's parts are masked.
        views: the forms in which the images are compared; each gives a term.
    """

    views = AS_THEY_ARE

    def __init__(
        self,
        inputs: Inputs,
        settings: Settings,
        parts: Parts = _NO_PARTS,
        *,
        even: bool = False,
        dtype: torch.dtype = torch.float32,
        earlier: Pair | None = None,
    ) -> None:
        self.seed, self.device, self.parts, self.even = settings.seed, inputs.device, parts, even
        # The other papers' methods, and a user's similarity, are defined on the voxels as they are.
        plain = even or settings.histogram != "parzen" or settings.multiscale != "pyramid" or parts.similarity
        self.is_automatic = settings.measure == "auto" and not plain
        # The scales of a decomposition are made to have no detail.
        self._is_cartoon = settings.multiscale != "pyramid"
        self._named = "mi" if settings.measure == "auto" else settings.measure
        prepare = partial(ImagePyramid, degree=settings.degree, denoise=not plain, dtype=dtype, device=self.device)

        def pyramid(side: int) -> ImagePyramid:
            if side == 0 and earlier is not None:
                return earlier.pyramids[0]
            return prepare(inputs.images[side], inputs.masks[side], SIDES[side], scene_only=self.is_automatic)

        fixed, moving = self.pyramids = map_threads(pyramid, 2, self.device)
        if settings.measure == "mse":
            share_limits(fixed, moving)
        for role, each in zip(SIDES, self.pyramids, strict=True):
            if not even and np.count_nonzero(~each.thin_axes) < 2:
                raise InputError(f"the {role} image is too small to register: {each.grid.shape} voxels")
        self.others: list[Pair] = [
            Pair(other, settings, parts, even=even, dtype=dtype, earlier=earlier and earlier.others[index])
            for index, other in enumerate(inputs.others)
        ]
        self.spacings = schedule.spacings(fixed.grid, moving.grid)
        self.thin = [bool(each.thin_axes.any()) for each in self.pyramids]
        self.normals = [_normal(each) for each in self.pyramids] if all(self.thin) else None
        # Shared by the copies that differ only in views or parts.
        self._foregrounds: list[Foreground] = []
        self._surveys: dict[tuple[float, int, int, Views], Objective] = {}
        self._zoomed: dict[int, Pair] = {}
        self._increments: dict[Freedom, PoseIncrements] = {} if earlier is None else earlier._increments

    @property
    def contrasts(self) -> list[Pair]:
        """This pair and the others."""
        return [self, *self.others]

    @property
    def foregrounds(self) -> list[Foreground]:
        if not self._foregrounds:
            voxel = max(float(each.grid.spacing[~each.thin_axes].max()) / each.zoom for each in self.pyramids)
            find = [partial(each.foreground, self.spacings, voxel) for each in self.pyramids]
            self._foregrounds += map_threads(lambda side: find[side](), 2, self.device)
        return self._foregrounds

    @property
    def smaller(self) -> int:
        return min((0, 1), key=lambda side: (not self.can_sample(side), self._volume(side)))

    @property
    def is_planar(self) -> bool:
        """Whether both images are pictures, or a few slices thin."""
        return self.normals is not None or self.pyramids[0].grid.ndim == 2

    @property
    def measure(self) -> str:
        """The names of the terms."""
        return self._named if self.views == AS_THEY_ARE else " + ".join(self.views)

    @property
    def goes_by_edges(self) -> bool:
        """Whether poses are judged by their edges' orientations: a picture's detail is, and no outline or volume."""
        return self.is_planar and self.views != AS_THEY_ARE

    def seen_as(self, views: Views) -> Pair:
        """The same prepared images, compared in other forms."""
        other = self.with_parts(self.parts)
        other.views = views
        return other

    def in_detail(self) -> Pair:
        """The same prepared images in the forms that serve where plain MI does not."""
        if self._is_cartoon:
            return self
        return self.seen_as(FOR_PICTURES if self.is_planar else FOR_VOLUMES)

    def zoomed(self, octaves: int) -> Pair:
        """The same images, with levels that match if the moving one shows everything 2^octaves times larger."""
        if 2.0**octaves == self.pyramids[1].zoom:
            return self
        if octaves not in self._zoomed:
            other = self._zoomed[octaves] = copy.copy(self)
            fixed, moving = other.pyramids = [self.pyramids[0], self.pyramids[1].zoomed(2.0**octaves)]
            other.spacings = schedule.spacings(fixed.grid, moving.nominal_grid)
            other.others = [each.zoomed(octaves) for each in self.others]
            other._foregrounds, other._surveys = [], {}
        return self._zoomed[octaves].with_parts(self.parts).seen_as(self.views)

    def suited_to(self, pose: np.ndarray) -> Pair:
        """The same images, with levels that match at the scale of a pose."""
        return self.zoomed(octave_of(pose))

    def with_parts(self, parts: Parts) -> Pair:
        """The same prepared images with other parts of the user's."""
        other = copy.copy(self)
        other.parts = parts
        return other

    def increments(self, freedom: Freedom) -> PoseIncrements:
        """The observable motions with this freedom, about the middle of the fixed image's foreground."""
        if freedom not in self._increments:
            centre, radius = self.foregrounds[0].centre, self.foregrounds[0].radius
            free = PoseIncrements.of(freedom.layer(len(centre), centre, radius))
            self._increments[freedom] = free if self.normals is None else free.in_plane(self.normals[0], radius)
        return self._increments[freedom]

    def terms(
        self, pose: np.ndarray | None, settings: Settings, level: int, spacing: float, count: int | None = None
    ) -> list[Term]:
        """What the settings and the user's parts ask to minimise at a level, where the finest is 0.

        Near a `pose`, the samples lie where both images are in view, and in both. Without one they lie in the fixed
        image, which serves any transform.
        """
        if self.parts.similarity is None:
            terms: list[Term] = []
            for each, view in self._channels():
                # Beside the equalised form, which shares far more, the local one would hardly be heard.
                times = 4 if view is View.LOCAL and View.EQUALISED in self.views else 1
                terms += times * [each._level_term(pose, settings, level, spacing, count, view)]
            return terms
        fixed, moving = ([each.pyramids[side] for each in self.contrasts] for side in (0, 1))
        levels = [[each.level(spacing) for each in side] for side in (fixed, moving)]
        return [ImageTerm(in_own_terms(self.parts.compare, fixed, moving), levels[0], levels[1], levels[0][0].grid)]

    def probe(self, pose: np.ndarray, spacing: float, count: int, bins: int) -> Objective:
        """MI of the detail inside the foregrounds, near a pose."""
        return Objective(
            [each.term(spacing, each.densities(pose, True), count, bins, view) for each, view in self._channels()]
        )

    def survey(self, spacing: float, count: int, bins: int) -> Objective:
        """MI over whole foregrounds, on which poses far apart can be compared."""
        key = spacing, count, bins, self.views
        if key not in self._surveys:
            terms = [each.term(spacing, each._whole_regions(), count, bins, view) for each, view in self._channels()]
            self._surveys[key] = Objective(terms)
        return self._surveys[key]

    def term(
        self,
        spacing: float,
        densities: Densities,
        count: int,
        bins: int,
        view: View = View.PLAIN,
        measure: Measure = LOSSES["mi"],
        kind: type[Estimator] = Parzen,
    ) -> HistogramTerm:
        """A term of this contrast on one level, with `count` samples shared between the (fixed, moving) densities."""
        sides = [side for side, density in enumerate(densities) if density is not None]
        images = map_threads(lambda side: self.pyramids[side].level(spacing, view), 2, self.device)

        def build(index: int) -> Estimator:
            side = sides[index]
            indices = sampling.scattered(images[side].grid.shape, count // len(sides), self.seed, densities[side])
            return kind(images[side], images[1 - side], indices, bins)

        estimators = dict(zip(sides, map_threads(build, len(sides), self.device), strict=True))
        return HistogramTerm(measure, estimators.get(0), estimators.get(1))

    def densities(self, pose: np.ndarray | None, detail: bool, sides: tuple[int, ...] = (0, 1)) -> Densities:
        """Where to sample the (fixed, moving) foregrounds near a pose: their `detail`, or else their whole region."""
        densities: Densities = [None, None]
        for side in [side for side in sides if self.can_sample(side)] or sides:
            foreground = self.foregrounds[side]
            densities[side] = density = foreground.detail if detail else foreground.region
            if detail and self.views != AS_THEY_ARE:
                # Where the inside shares little, the outline has to help.
                densities[side] = density = np.maximum(density, np.float32(_OUTLINE_DENSITY) * foreground.region)
            if pose is not None:
                near = density * foreground.overlap(self.pyramids[1 - side].grid, np.linalg.inv(pose) if side else pose)
                densities[side] = near if near.any() else density
        return densities

    def can_sample(self, side: int) -> bool:
        """Whether samples in one image can land in the other, which is not so if only the other is thin."""
        return self.thin[side] or not self.thin[1 - side]

    def _level_term(
        self, pose: np.ndarray | None, settings: Settings, level: int, spacing: float, count: int | None, view: View
    ) -> HistogramTerm:
        kind, measure = ESTIMATORS[settings.histogram], self.parts.loss(settings.measure)
        if settings.step is not None or self.even:
            fixed, moving = (each.level(spacing, view) for each in self.pyramids)
            if settings.step is None:
                indices = sampling.scattered(fixed.grid.shape, count or 0, self.seed)
            else:
                indices = sampling.regular(fixed.grid.shape, self.pyramids[0].in_standard_order(settings.step))
            return HistogramTerm(
                measure, kind(fixed, moving, indices, settings.bins or schedule.grey_cone(len(indices)))
            )

        # The outline is what draws a coarse pose in, and what would bias the final one. The other papers define
        # their estimators with the samples in the fixed image.
        is_two_way = kind is Parzen and pose is not None
        with_outline = level == 0 and self._trusts_outline(pose)
        densities = self.densities(pose, level == 0 and not with_outline, sides=(0, 1) if is_two_way else (0,))
        voxels = sum(
            np.count_nonzero(density > 0) / density.size * math.prod(each.level(self.spacings[0]).grid.shape)
            for each, density in zip(self.pyramids, densities, strict=True)
            if density is not None
        )
        ndim = self.pyramids[0].grid.ndim
        count = schedule.sample_count(float(voxels), ndim, level, settings.samples, self.views != AS_THEY_ARE)
        bins = settings.bins or schedule.grey_cone(count, ndim)
        if with_outline and not settings.samples:
            # The outline's strong edges say more than twice as much for each sample.
            count //= 2
        return self.term(spacing, densities, count, bins, view, measure, kind)

    def _trusts_outline(self, pose: np.ndarray | None) -> bool:
        """Whether volumes of few slices have the same outline, blurred alike. Otherwise each puts it elsewhere."""
        if pose is None or any(self.thin) or self.is_planar or self.views != AS_THEY_ARE:
            return False
        fixed, moving = self.foregrounds
        if fixed.radius > _FEW_SLICES * max(each.nominal_grid.spacing.max() for each in self.pyramids):
            return False
        if min(fixed.share_in(moving, pose), moving.share_in(fixed, np.linalg.inv(pose))) < _SAME_OUTLINE:
            return False
        blurrier, sharper = sorted(steepness(each.level(self.spacings[0])) for each in self.pyramids)
        return blurrier > _ALIKE_STEEPNESS * sharper

    def _channels(self) -> list[tuple[Pair, View]]:
        return [(each.seen_as(self.views), view) for each in self.contrasts for view in self.views]

    def _volume(self, side: int) -> float:
        return self.foregrounds[side].volume / self.pyramids[side].zoom ** self.pyramids[side].grid.ndim

    def _whole_regions(self) -> Densities:
        # A foreground much larger than the other is not sampled, because most of it is out of view at any pose.
        least = self._volume(self.smaller)
        return [
            each.region if side == self.smaller or (self._volume(side) < 2 * least and self.can_sample(side)) else None
            for side, each in enumerate(self.foregrounds)
        ]


def scale_of(linear: np.ndarray) -> float:
    """The factor by which a (D, D) matrix changes lengths, on average."""
    return float(abs(np.linalg.det(linear)) ** (1 / len(linear)))


def octave_of(pose: np.ndarray) -> int:
    """The power of two that is nearest to the scale of a (D+1, D+1) pose."""
    return round(math.log2(scale_of(pose[:-1, :-1])))


def _normal(pyramid: ImagePyramid) -> np.ndarray:
    normal = np.linalg.inv(pyramid.grid.affine)[pyramid.thin_axes.argmax(), :-1]
    return normal / np.linalg.norm(normal)
