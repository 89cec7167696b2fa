"""Two images made ready for each other, from which every stage draws its objectives."""

import numpy as np

from torchmi.errors import InputError
from torchmi.kernels.runtime import map_threads
from torchmi.registration import levels, sampling
from torchmi.registration.foreground import Foreground
from torchmi.registration.inputs import Inputs
from torchmi.registration.motions import KINDS, Motions
from torchmi.registration.objective import Objective
from torchmi.registration.scan import Scan
from torchmi.registration.settings import Settings
from torchmi.similarity.estimator import Estimator, Parzen
from torchmi.similarity.measures import LOSSES


class Pair:
    """The pyramids and foregrounds of a fixed and a moving image.

    Attributes:
        scans, foregrounds: (fixed, moving). Indexing with `backward` picks the image that is sampled.
        spacings: the voxel sizes that suit the two, from fine to coarse.
        backward: whether the moving image is the better one to sample, because it shows much less.
        normals: the unit normals of the two images if both are a few slices thin, else None.
    """

    def __init__(self, inputs: Inputs, settings: Settings) -> None:
        self.seed = settings.seed

        def prepare(index: int) -> Scan:
            role = ("fixed", "moving")[index]
            scan = Scan(
                inputs.images[index], inputs.masks[index], role, degree=settings.degree, device=inputs.device
            )
            if np.count_nonzero(~scan.thin_axes) < 2:
                raise InputError(f"the {role} image is too small to register: {scan.grid.shape} voxels")
            return scan

        self.scans = map_threads(prepare, 2)
        fixed, moving = self.scans
        if settings.measure == "mse":
            fixed.share_limits(moving)
        self.spacings = levels.spacings(fixed.grid, moving.grid)

        def outline(index: int) -> Foreground:
            scan = self.scans[index]
            for spacing in self.spacings:
                scan.level(spacing)
            return Foreground(scan.level(levels.outline_spacing(scan.grid, self.spacings)))

        self.foregrounds = map_threads(outline, 2)
        self.thin = [bool(scan.thin_axes.any()) for scan in self.scans]
        self.normals = [_normal(scan) for scan in self.scans] if all(self.thin) else None
        smaller = self.foregrounds[1].volume < 0.7 * self.foregrounds[0].volume
        self.backward = self.thin[1] if self.thin[0] != self.thin[1] else smaller

    def motions(self, kind: str) -> Motions:
        """The observable motions of a kind, about the middle of the fixed image's subject."""
        subject = self.foregrounds[0]
        motions = Motions.free(KINDS[kind](len(subject.centre), subject.centre, subject.radius))
        return motions if self.normals is None else motions.in_plane(self.normals[0])

    def scatter(self, spacing: float, count: int, density: np.ndarray, backward: bool) -> np.ndarray:
        """Sample points in a level of the fixed image, or of the moving one if `backward`."""
        return sampling.scattered(self.scans[backward].level(spacing).grid.shape, count, self.seed, density)

    def estimator(
        self, spacing: float, indices: np.ndarray, bins: int, backward: bool, kind: type[Estimator] = Parzen
    ) -> Estimator:
        """An estimator on one level, with the images in swapped roles if `backward`."""
        sampled, other = (self.scans[index].level(spacing) for index in (backward, not backward))
        return kind(sampled, other, indices, bins)

    def survey(self, spacing: float, count: int, bins: int, kind: str, poses: np.ndarray) -> Objective:
        """Plain MI over the whole of the smaller subject, on which poses far apart can be compared."""
        indices = self.scatter(spacing, count, self.foregrounds[self.backward].region, self.backward)
        estimator = self.estimator(spacing, indices, bins, self.backward)
        return Objective(estimator, LOSSES["mi"], self.motions(kind), poses, self.backward)


def _normal(scan: Scan) -> np.ndarray:
    normal = np.linalg.inv(scan.grid.affine)[scan.thin_axes.argmax(), :-1]
    return normal / np.linalg.norm(normal)
