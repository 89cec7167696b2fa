"""A batch of image pairs at one level, as B independent losses of a linear layer's weights."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmi.image import Grid
from torchmi.kernels.filters.prefilter import prefilter
from torchmi.kernels.interpolate.op import FILL, MIRROR, Positions, nearest, sample
from torchmi.optim.problem import Quadratic
from torchmi.similarity.estimator import on_host
from torchmi.spline.pyramid import reduce_coefficients
from torchmi.transforms.linear import Parametric

Losses = Callable[[Tensor, Tensor, Tensor], Tensor]
"""(B, C, *spatial) warped and fixed values and a (B, 1, *spatial) mask, to (B,) losses."""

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

    @classmethod
    def of(cls, voxels: Tensor, mask: Tensor | None, grid: Grid) -> Stack:
        """The finest level, differentiable in the voxels."""
        return cls(prefilter(voxels, DEGREE, grid.ndim), grid, mask, grid)

    def reduced(self, spacing: float) -> Stack:
        """A coarser level, outside autograd."""
        coefficients, grid = reduce_coefficients(self.coefficients.detach(), self.grid, DEGREE, spacing)
        return self._replace(coefficients=coefficients, grid=grid)

    def sees(self, to_world: np.ndarray, shape: tuple[int, ...], which: Tensor) -> Tensor:
        """(K, 1, *shape): whether points that (K, D+1, D+1) matrices send into the world are in view and unmasked."""
        matrices = self.coefficients.new_tensor(np.linalg.solve(self.full.affine, to_world)[:, :-1])
        indices = nearest(self.full.shape, Positions(matrices, None, shape), FILL)
        seen = indices >= 0
        if self.mask is not None:
            seen &= self.mask[which].flatten(1).gather(1, indices.flatten(1).clamp_min(0)).view_as(seen)
        return seen[:, None]


class BatchProblem:
    """The losses of B pairs at the points of a grid, as a model for the optimizer.

    The points that count are chosen by `choose_overlap` and then stay, so that each loss is smooth.

    Args:
        losses: compares the values.
        fixed, moving: the images.
        grid: of the samples, in the fixed images' world.
        layer: on the CPU; says what the (B, P) weights mean.

    Attributes:
        target, source: the fixed values at the samples, and the moving coefficients.
    """

    bins, name = 0, ""

    def __init__(self, losses: Losses, fixed: Stack, moving: Stack, grid: Grid, layer: Parametric) -> None:
        self.losses, self.moving, self.grid, self.layer = losses, moving, grid, layer
        self.samples = math.prod(grid.shape)
        self.source, count = moving.coefficients, len(moving.coefficients)
        to_fixed = self.source.new_tensor(np.linalg.solve(fixed.grid.affine, grid.affine)[:-1]).expand(count, -1, -1)
        self.target = sample(fixed.coefficients, Positions(to_fixed, None, grid.shape), DEGREE, MIRROR)
        self._inside = fixed.sees(np.stack([grid.affine] * count), grid.shape, self._rows(np.arange(count)))
        self._counted = self._inside.clone()
        self._from_world = torch.from_numpy(np.linalg.inv(moving.grid.affine)[:-1])

    def choose_overlap(self, weights: np.ndarray, which: np.ndarray, voxel: float) -> np.ndarray:
        """Count the points that are in view at about these (K, P) weights of the items `which`; returns how many."""
        # Rounding keeps a slight change of the images from changing the choice, which would make the solution jump.
        poses = self.layer.matrix_of(torch.from_numpy(np.round(2 * weights / voxel) * voxel / 2)).numpy()
        rows = self._rows(which)
        seen = self._inside[rows] & self.moving.sees(poses @ self.grid.affine, self.grid.shape, rows)
        # Near its edge an image is mostly its own mirror image.
        inner = _inner(self.moving.grid)
        to_inner = self.source.new_tensor(np.linalg.solve(inner.affine, poses @ self.grid.affine)[:, :-1])
        seen &= nearest(inner.shape, Positions(to_inner, None, self.grid.shape), FILL)[:, None] >= 0
        self._counted[rows] = seen
        return seen.flatten(1).sum(1).cpu().numpy()

    def __call__(self, weights: np.ndarray, which: np.ndarray) -> Quadratic:
        with torch.enable_grad():
            leaf = torch.from_numpy(weights).requires_grad_()
            matrices = self.matrices(leaf)
            uploaded = self.source.new_tensor(matrices.detach().numpy()).requires_grad_()
            losses = self.evaluate(uploaded, self.target.detach(), self.source.detach(), which)
            values, slopes = on_host(losses, torch.autograd.grad(losses.sum(), uploaded, retain_graph=True)[0])
            return Quadratic(values, torch.autograd.grad(matrices, leaf, torch.from_numpy(slopes))[0].numpy())

    def matrices(self, weights: Tensor) -> Tensor:
        """(K, D, D+1) on the CPU, from the samples' indices to the moving voxels'."""
        return self._from_world @ self.layer.matrix_of(weights) @ torch.from_numpy(self.grid.affine)

    def evaluate(self, matrices: Tensor, target: Tensor, source: Tensor, which: np.ndarray) -> Tensor:
        """The (K,) losses of the items `which`, under autograd."""
        counted = self._counted
        if len(which) < len(source):
            rows = self._rows(which)
            target, source, counted = target[rows], source[rows], counted[rows]
        return self.losses(sample(source, Positions(matrices, None, self.grid.shape), DEGREE, MIRROR), target, counted)

    def _rows(self, which: np.ndarray) -> Tensor:
        return torch.from_numpy(which).to(self.source.device)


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
