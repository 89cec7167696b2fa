"""A batch of image pairs at one level, as B independent losses of where their samples land."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmi.image import Grid, converted
from torchmi.kernels.constants import widest_float
from torchmi.kernels.interpolate.op import FILL, MIRROR, Positions, nearest, sample
from torchmi.registration.layer.losses import Losses
from torchmi.spline.pyramid import reduce_coefficients
from torchmi.transforms.lattice import index_points
from torchmi.transforms.linear import transform_points

DEGREE = 3
# Powers of the golden ratio, whose multiples spread evenly between whole numbers.
_NEVER_IN_STEP = -0.381966, -0.145898, 0.236068, 0.381966


class Stack(NamedTuple):
    """B splines on one grid.

    Args:
        coefficients: (B, C, *grid.shape).
        grid: of this level.
        mask: (B, 1, *full.shape) booleans, or None.
        full: the finest level's grid.
    """

    coefficients: Tensor
    grid: Grid
    mask: Tensor | None
    full: Grid

    def reduced(self, spacing: float) -> Stack:
        """A coarser level, outside autograd."""
        coefficients, grid = reduce_coefficients(self.coefficients.detach(), self.grid, DEGREE, spacing)
        return self._replace(coefficients=coefficients, grid=grid)


class BatchProblem:
    """The losses of B pairs at the points of a grid.

    The points that count are chosen by `choose_overlap` and then stay, so that each loss is smooth.

    Args:
        losses: compares the values.
        fixed, moving: the images.
        grid: of the samples, in the fixed images' world.
        is_affine: false if the poses are homographies.

    Attributes:
        target, source: the fixed values at the samples, and the moving coefficients.
    """

    bins, name = 0, ""

    def __init__(self, losses: Losses, fixed: Stack, moving: Stack, grid: Grid, is_affine: bool = True) -> None:
        self.losses, self.moving, self.grid, self.is_affine = losses, moving, grid, is_affine
        self.samples, self.source = math.prod(grid.shape), moving.coefficients
        self._wide = self.source.new_empty(0, dtype=widest_float(self.source.device))
        still = torch.eye(grid.ndim + 1, dtype=torch.float64, device="cpu").repeat(len(self.source), 1, 1)
        self.target = sample(fixed.coefficients, self.positions(still, fixed.grid), DEGREE, MIRROR)
        self._inside = self._sees(fixed, still, np.arange(len(still)))
        self._counted, self._fixed_grid, self._still = self._inside.clone(), fixed.grid, still

    def positions(self, poses: Tensor, grid: Grid | None = None) -> Positions:
        """Where (K, D+1, D+1) world matrices on the CPU send the samples in a grid, by default the moving level's."""
        from_world = torch.from_numpy(np.linalg.inv((grid or self.moving.grid).affine))
        matrices = converted(from_world @ poses @ torch.from_numpy(self.grid.affine), self._wide)
        if self.is_affine:
            return Positions(matrices[:, :-1], None, self.grid.shape)
        points = transform_points(matrices, index_points(self.grid.shape, matrices)[None], is_affine=False)
        field = points.movedim(-1, 1).to(self.source.dtype).contiguous()
        return Positions(torch.zeros_like(matrices[:, :-1]), field, self.grid.shape)

    def choose_overlap(self, poses: Tensor, which: np.ndarray, is_blurred: bool = False) -> np.ndarray:
        """Count the points that are in view at the poses of the items `which`; returns how many."""
        rows, inner = self.rows(which), _inner(self.moving.grid)
        seen = self._inside[rows] & self._sees(self.moving, poses, which)
        # Near its edge an image is mostly its own mirror image. That holds for the fixed voxels too, once blurred.
        seen &= nearest(inner.shape, self.positions(poses, inner), FILL)[:, None] >= 0
        if is_blurred:
            inner = _inner(self._fixed_grid)
            seen &= nearest(inner.shape, self.positions(self._still[:1], inner), FILL)[:, None] >= 0
        self._counted[rows] = seen
        return seen.flatten(1).sum(1).cpu().numpy()

    def compare(self, positions: Positions, which: np.ndarray, target: Tensor, source: Tensor) -> Tensor:
        """The (K,) losses of the items `which`, under autograd. `target` and `source` stand for the attributes."""
        counted = self._counted
        if len(which) < len(source):
            rows = self.rows(which)
            target, source, counted = target[rows], source[rows], counted[rows]
        return self.losses(sample(source, positions, DEGREE, MIRROR), target, counted)

    def rows(self, which: np.ndarray) -> Tensor:
        """Items' numbers on the images' device."""
        return torch.from_numpy(which).to(self.source.device)

    def _sees(self, images: Stack, poses: Tensor, which: np.ndarray) -> Tensor:
        """(K, 1, *grid.shape): whether the samples land in view and unmasked."""
        indices = nearest(images.full.shape, self.positions(poses, images.full), FILL)
        seen = indices >= 0
        if images.mask is not None:
            seen &= images.mask[self.rows(which)].flatten(1).gather(1, indices.flatten(1).clamp_min(0)).view_as(seen)
        return seen[:, None]


def blurred(voxels: Tensor) -> Tensor:
    """The coefficients of a spline that blurs the voxels, with a deviation of 0.8.

    Interpolation smooths noise most between the voxels, which gives each part of a deformation a dip at every half
    voxel. This blur leaves too little noise at that wavelength.
    """
    ndim = voxels.ndim - 2
    still = torch.eye(ndim, ndim + 1).to(voxels).expand(len(voxels), -1, -1)
    return sample(voxels, Positions(still, None, tuple(voxels.shape[2:])), DEGREE, MIRROR)


def off_grid(grid: Grid, count: int) -> Grid:
    """About `count` points inside a grid, at a step that meets its voxels in all phases.

    Interpolation smooths noise least at the voxel centres, so samples there would push the optimum away from
    wherever the two grids line up.
    """
    steps = np.array(grid.shape) - 1
    stride = (math.prod(steps[steps > 0]) / count) ** (1 / np.count_nonzero(steps))
    stride = min((max(round(stride), 1) + share for share in _NEVER_IN_STEP), key=lambda each: abs(each - stride))
    shape = np.floor(steps / stride).astype(int) + 1
    to_voxels = np.diag([*[stride] * grid.ndim, 1.0])
    to_voxels[:-1, -1] = (steps - stride * (shape - 1)) / 2
    return Grid(tuple(shape), grid.affine @ to_voxels)


def _inner(grid: Grid) -> Grid:
    """A grid without its outer voxels, along the axes that have enough."""
    cut = (np.array(grid.shape) > 4).astype(int)
    shift = np.eye(grid.ndim + 1)
    shift[:-1, -1] = cut
    return Grid(tuple(grid.shape - 2 * cut), grid.affine @ shift)
