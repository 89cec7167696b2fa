"""The levels of the deformable stage: where the samples and the control points lie."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchmi.image import Grid
from torchmi.registration.plan import LevelPlan, Region
from torchmi.registration.prepare.pair import Pair
from torchmi.registration.prepare.views import AS_THEY_ARE
from torchmi.settings import Settings
from torchmi.spline.pyramid import coarse_grid

_MOST_SAMPLES = 3 << 20
_BINS = 32
# In voxels of the level.
_TOLERANCE = 0.01
# Between control points, in a plane and in a volume.
_SAMPLES_PER_CELL = 16, 8
# Samples along the longest side of the coarsest level, in a plane and in a volume. With fewer, chance matches win.
_FEWEST_ACROSS = 32, 16
# A level may evaluate the loss until it has read so many samples, but no more or less often than this. A plane has
# a stiffer deformation of fewer weights, which settles sooner.
_READINGS = 2e6, 6e6
_FEWEST_EVALUATIONS, _MOST_EVALUATIONS = (6, 16), (22, 30)


@dataclass(frozen=True, kw_only=True)
class SplineLevel(LevelPlan):
    """One level of a deformation.

    Args:
        finest: the last level's spacing.
        grid: where the images are compared.
        controls: (D,) distances between control points, along the fixed image's array axes.
        sharpness: how many times more finely the plain images are read than sampled.
        searched: whether the fit went on from the shifts that a search found, and not from the level before.
        kept: the share of the image over which the result keeps what it found.
        at_bound: whether `max_shift` held it back.
    """

    evaluations: int = 0
    finest: float
    grid: Grid
    controls: tuple[float, ...]
    sharpness: float = 1.0
    searched: bool = False
    kept: float = 1.0
    at_bound: bool = False

    @property
    def spacings(self) -> tuple[float, float]:
        """Its voxel size in the fixed and in the moving image's world."""
        return self.spacing, self.spacing * 2**self.octave

    def as_record(self) -> dict[str, Any]:
        return super().as_record() | {
            "control_spacing": list(self.controls),
            "sharpness": self.sharpness,
            "searched": self.searched,
            "kept": self.kept,
        }


def plan_levels(
    pair: Pair, grid: Grid, pose: np.ndarray, settings: Settings, has_joints: bool = False
) -> list[SplineLevel]:
    """The levels for a deformation over `grid` before the matrix `pose`, from coarse to fine.

    If it `has_joints` between rigid parts, the finest control points are two voxels apart, to fit in those.
    """
    box, planar = pair.pyramids[0].grid, pair.pyramids[0].is_flat
    # To the nearest power of two, so that images of about one size share the linear stage's levels.
    octave = round(math.log2(abs(np.linalg.det(pair.affine_of(pose)))) / (2 if planar else 3))
    fixed_voxel, moving_voxel = (float(each.grid.spacing[~each.thin_axes].min()) for each in pair.pyramids)
    finest = spacing_for(box, settings.samples or _MOST_SAMPLES, max(fixed_voxel, moving_voxel / 2**octave))
    if settings.samples is None and not planar:
        # In a large stack, detail far finer than the slices' thickness is not worth its time.
        finest = max(finest, min(float(box.spacing.max()) / 4, spacing_for(box, _MOST_SAMPLES / 3, finest)))
    across = float((box.spacing * box.shape).max()) / finest
    count = 1 + max(math.floor(math.log2(across / _FEWEST_ACROSS[not planar])), 0)
    plans = []
    for level in reversed(range(min(count, settings.levels or count))):
        spacing = finest * 2**level
        samples = coarse_grid(box, spacing)
        usual = _cell_side(samples, spacing, _SAMPLES_PER_CELL[not planar])
        # The lattice covers the whole image, however small a mask is.
        usual = spacing_for(grid, max(settings.samples or 0, _MOST_SAMPLES) / 4, usual)
        controls = max(settings.control_spacing or (2 * finest if has_joints else usual), usual if level else 0)
        affordable = _READINGS[not planar] / math.prod(samples.shape)
        evaluations = int(np.clip(affordable, _FEWEST_EVALUATIONS[not planar], _MOST_EVALUATIONS[not planar]))
        common = math.prod(samples.shape), settings.bins or _BINS, AS_THEY_ARE, Region.EVERYWHERE, (0,), octave, "lbfgs"
        steps = tuple(np.maximum(controls, grid.spacing).tolist())
        plans.append(
            SplineLevel(
                spacing, *common, _TOLERANCE, evaluations=evaluations, finest=finest, grid=samples, controls=steps
            )
        )
    return plans


def _cell_side(samples: Grid, spacing: float, count: int) -> float:
    """The least multiple of `spacing` whose cube holds about `count` samples."""
    sides = spacing * np.arange(2, count + 1)
    held = np.maximum(sides[:, None] / samples.spacing, 1)[:, np.array(samples.shape) > 1].prod(1)
    return float(sides[np.argmax(held > 0.8 * count)])


def spacing_for(grid: Grid, count: float, spacing: float) -> float:
    """The least spacing, from this one on, that leaves a grid at most `count` voxels, or as few as it can have."""
    fewest = math.prod(coarse_grid(grid, math.inf).shape)
    while math.prod(coarse_grid(grid, spacing).shape) > max(count, fewest):
        spacing *= 1.02
    return spacing
