"""Two images made ready for each other, from which every stage draws its objectives."""

import numpy as np

from torchmi.errors import InputError
from torchmi.kernels.runtime import map_threads
from torchmi.registration import levels, sampling
from torchmi.registration.foreground import Foreground
from torchmi.registration.inputs import SIDES, Inputs
from torchmi.registration.motions import KINDS, Motions
from torchmi.registration.objective import Objective
from torchmi.registration.scan import Scan, scan_both
from torchmi.registration.settings import Settings
from torchmi.similarity.estimator import Estimator, Parzen
from torchmi.similarity.measures import LOSSES
from torchmi.similarity.symmetric import Pooled, Reversed


class Pair:
    """The pyramids and foregrounds of a fixed and a moving image.

    Attributes:
        scans, foregrounds: (fixed, moving).
        spacings: the voxel sizes that suit the two, from fine to coarse.
        thin: whether each has only a few slices.
        smaller: 0 or 1, the one that shows less.
        normals: the unit normals of the two images if both are a few slices thin, else None.
    """

    def __init__(self, inputs: Inputs, settings: Settings) -> None:
        self.seed = settings.seed
        # The other papers' methods are defined on the voxels as they are.
        denoise = settings.histogram == "parzen" and settings.multiscale == "pyramid"
        fixed, moving = self.scans = scan_both(inputs, settings, denoise=denoise)
        for role, scan in zip(SIDES, self.scans, strict=True):
            if np.count_nonzero(~scan.thin_axes) < 2:
                raise InputError(f"the {role} image is too small to register: {scan.grid.shape} voxels")
        self.spacings = levels.spacings(fixed.grid, moving.grid)
        voxel = max(float(scan.grid.spacing[~scan.thin_axes].max()) for scan in self.scans)

        def outline(index: int) -> Foreground:
            scan = self.scans[index]
            for spacing in self.spacings:
                scan.level(spacing)
            return Foreground(scan.level(levels.outline_spacing(scan.grid, self.spacings)), voxel)

        self.foregrounds = map_threads(outline, 2)
        self.thin = [bool(scan.thin_axes.any()) for scan in self.scans]
        self.normals = [_normal(scan) for scan in self.scans] if all(self.thin) else None
        self.smaller = min((0, 1), key=lambda side: (not self.can_sample(side), self.foregrounds[side].volume))
        self._motions: dict[str, Motions] = {}

    def motions(self, kind: str) -> Motions:
        """The observable motions of a kind, about the middle of the fixed image's subject."""
        if kind not in self._motions:
            subject = self.foregrounds[0]
            free = Motions.of(KINDS[kind](len(subject.centre), subject.centre, subject.radius))
            self._motions[kind] = free if self.normals is None else free.in_plane(self.normals[0], subject.radius)
        return self._motions[kind]

    def estimator(
        self,
        spacing: float,
        densities: list[np.ndarray | None],
        count: int,
        bins: int,
        kind: type[Estimator] = Parzen,
    ) -> Estimator:
        """An estimator on one level, with `count` samples shared between the (fixed, moving) `densities`."""
        sides = [side for side, density in enumerate(densities) if density is not None]
        images = [scan.level(spacing) for scan in self.scans]

        def build(index: int) -> Estimator:
            side = sides[index]
            indices = sampling.scattered(images[side].grid.shape, count // len(sides), self.seed, densities[side])
            estimator = kind(images[side], images[1 - side], indices, bins)
            return Reversed(estimator) if side else estimator

        parts = map_threads(build, len(sides))
        return parts[0] if len(parts) == 1 else Pooled(*parts)

    def densities(self, pose: np.ndarray, detail: bool, sides: tuple[int, ...] = (0, 1)) -> list[np.ndarray | None]:
        """Where to sample the (fixed, moving) subjects near a pose: their `detail`, or else their whole region."""
        densities: list[np.ndarray | None] = [None, None]
        for side in [side for side in sides if self.can_sample(side)] or sides:
            subject = self.foregrounds[side]
            density = subject.detail if detail else subject.region
            near = density * subject.overlap(self.scans[1 - side].grid, np.linalg.inv(pose) if side else pose)
            densities[side] = near if near.any() else density
        return densities

    def survey(self, spacing: float, count: int, bins: int, kind: str, poses: np.ndarray) -> Objective:
        """Plain MI over whole subjects, on which poses far apart can be compared.

        A subject much larger than the other is not sampled, because most of it is out of view at any pose.
        """
        least = self.foregrounds[self.smaller].volume
        densities = [
            subject.region if side == self.smaller or (subject.volume < 2 * least and self.can_sample(side)) else None
            for side, subject in enumerate(self.foregrounds)
        ]
        return Objective(self.estimator(spacing, densities, count, bins), LOSSES["mi"], self.motions(kind), poses)

    def can_sample(self, side: int) -> bool:
        """Whether samples in one image can land in the other, which is not so if only the other is thin."""
        return self.thin[side] or not self.thin[1 - side]


def _normal(scan: Scan) -> np.ndarray:
    normal = np.linalg.inv(scan.grid.affine)[scan.thin_axes.argmax(), :-1]
    return normal / np.linalg.norm(normal)
