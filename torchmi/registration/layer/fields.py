"""The layer's model of B deformations: cubic B-splines of displacements or of velocities, each before a matrix.

The weights are the cosine transform of the control points' vectors, in voxels. The penalty's Hessian is diagonal in
them, and the rest of the Hessian nearly so on average, which is what the optimizer needs.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchmi.image import Grid, converted
from torchmi.kernels.constants import resident
from torchmi.kernels.filters.prefilter import prefilter
from torchmi.kernels.interpolate.op import MIRROR, Positions, sample
from torchmi.optim.stiff import conjugate_gradients, settle
from torchmi.registration.engine.fit import Advance
from torchmi.registration.layer.batch import BatchProblem
from torchmi.registration.layer.implicit import NUDGE
from torchmi.registration.plan import LevelPlan
from torchmi.transforms.base import Chain, Transform
from torchmi.transforms.deformable import FreeForm, Velocity
from torchmi.transforms.lattice import along_axes, bases_on
from torchmi.transforms.linear import Affine

# The penalties' weights in a plane and in a volume, with lengths in the level's voxels. In a plane, fewer neighbours
# outvote a chance match.
_DIFFUSION = {2: 1.5, 3: 1.0}
_BENDING = {2: 50.0, 3: 10.0}
_FEWEST_SAMPLES = 16
_SQUARINGS = 5
# The share of a pull that conjugate gradients may leave.
_LEFT_OVER = {torch.float32: 5e-3, torch.float64: 1e-5}


class Fields:
    """B independent deformations, with their weights on the images' device. See `Solved` for the attributes.

    Args:
        spline: says where the control points lie.
        is_flow: whether they hold velocities.
        voxel: the finest level's spacing.
        poses: (B, D+1, D+1) affine matrices on the CPU that follow the deformations, or None.
        smoothness: (B,), in the images' dtype and on their device.
        usable: (B,); the other items stay as they are.
    """

    evaluations, is_affine = 1000, True
    tolerance = {torch.float32: 1e-3, torch.float64: 1e-7}  # noqa: RUF012
    inputs: Sequence[Tensor]

    def __init__(
        self,
        spline: FreeForm,
        is_flow: bool,
        voxel: float,
        poses: Tensor | None,
        smoothness: Tensor,
        usable: np.ndarray,
    ) -> None:
        self._spline, self._voxel, self._smoothness, self._usable = spline, voxel, smoothness, usable
        ndim, lattice = spline.ndim, spline.lattice
        still = torch.eye(ndim + 1, dtype=torch.float64, device="cpu").expand(len(usable), -1, -1)
        self._poses, self._has_poses = still if poses is None else poses, poses is not None
        self.weights = smoothness.new_zeros(len(usable), ndim * math.prod(lattice.shape))
        self.nudge = 8 * NUDGE[smoothness.dtype] * voxel
        waves = [np.pi * np.arange(count) / count for count in lattice.shape]
        cosines = [np.cos(np.outer(np.arange(len(wave)) + 0.5, wave)) for wave in waves]
        self._cosines = [each / np.sqrt(np.square(each).mean(0)) for each in cosines]
        # Each wave's mean squared slope between control points, and the mean square of its spline.
        slopes = ((2 * np.sin(wave / 2) * voxel / step) ** 2 for wave, step in zip(waves, spline.spacing, strict=True))
        self._slopes_squared = self._per_weight(sum(np.ix_(*slopes)))
        squares = ([2416, 2382, 240, 2] @ np.cos(np.outer(range(4), wave)) / 5040 for wave in waves)
        self._mass = self._per_weight(math.prod(np.ix_(*squares)))
        # A flow has finer detail than its velocities.
        finer = np.maximum(spline.spacing / 2, np.minimum(spline.spacing, 3 * voxel))
        self._flow = FreeForm(spline.grid, finer).lattice if is_flow else None

    @property
    def pose(self) -> np.ndarray:
        return self._poses[0].detach().numpy()

    def improve(self, objective: BatchProblem, level: LevelPlan, advance: Advance) -> list[float]:
        self._begin(objective, level)
        self.compared, self.converged = self._usable.copy(), np.zeros_like(self._usable)
        self.loss, self._diagonal = torch.full_like(self.weights[:, 0], torch.inf), torch.ones_like(self.weights)
        # The overlap is that of the start, because one that followed the fit would make the solution jump.
        if len(which := np.flatnonzero(self._usable)):
            counts = objective.choose_overlap(self._poses.detach()[which], which, is_blurred=True)
            self.compared[which] = counts >= _FEWEST_SAMPLES
        if not len(which := np.flatnonzero(self.compared)):
            return []
        rows = objective.rows(which)
        found = settle(
            lambda weights, some: self._slopes(weights, which[some]),
            self.weights[rows],
            2 * self._smoothness.detach()[rows, None] * self._penalty,
            self._mass,
            self.lengths,
            evaluations=self._most,
            **level.limits,
        )
        self.weights[rows], self._diagonal[rows], self.converged[which] = found[0], found.diagonal, found.converged
        self.loss[rows] = found.loss.nan_to_num(torch.inf, torch.inf)
        return found.losses

    def finish(self) -> None:
        """The last level has left nothing to do."""

    def transform(self, weights: Tensor) -> Transform:
        """The batch that has these (B, P) weights, on their device."""
        field: Transform = (spline := self._spline.using(self._controls(weights) * self._voxel))
        if self._flow is not None:
            field = Velocity(spline.grid).using(spline.displacement())
        if not self._has_poses:
            return field
        ndim, poses = spline.ndim, converted(self._poses, weights)
        changes = (poses[:, :-1, :-1] - torch.eye(ndim).to(poses)).flatten(1)
        affine = Affine(ndim, np.zeros(ndim), 1.0, dtype=weights.dtype).to(weights.device)
        return Chain(field, affine.using(torch.cat([poses[:, :-1, -1], changes], 1)))

    def losses(self, weights: Tensor, which: np.ndarray, inputs: Sequence[Tensor]) -> Tensor:
        problem, (target, source, poses, smoothness) = self._problem, inputs
        vectors = weights.unflatten(1, self._spline.weights.shape)
        vectors = vectors if self._flow is None else self._flowed(vectors)
        axes = converted(self._to_moving @ poses[which, :-1, :-1], weights)
        field = along_axes(_mixed(axes, vectors), self._to_samples)
        positions = problem.positions(poses[which])._replace(field=field)
        penalties = smoothness[problem.rows(which)] * (weights.square() * self._penalty).sum(1)
        return problem.compare(positions, which, target, source).to(weights.dtype) + penalties

    def lengths(self, steps: Tensor) -> Tensor:
        return self._controls(steps).flatten(1).abs().amax(1) * self._voxel

    def unbend(self, pulls: Tensor, which: np.ndarray) -> Tensor:
        rows = self._problem.rows(which)
        product = partial(self._bent, which)
        found, is_solved = conjugate_gradients(
            product, pulls, self._diagonal[rows], _LEFT_OVER[pulls.dtype], self._most
        )
        if not is_solved.all():
            warnings.warn(
                f"the gradient of items {which[~is_solved].tolist()} is inexact, because the loss is not smooth at "
                "their optimum: raise the layer's smoothness, or use a similarity without kinks",
                stacklevel=2,
            )
        return found

    def _begin(self, problem: BatchProblem, level: LevelPlan) -> None:
        self._problem, self._most = problem, level.evaluations or 1
        self.inputs = problem.target, problem.source, self._poses, self._smoothness
        self._to_moving = torch.from_numpy(np.linalg.inv(problem.moving.grid.affine)[:-1, :-1] * self._voxel)
        bending = _BENDING[self._spline.ndim] * (level.spacing / self._voxel) ** 2
        self._penalty = self._slopes_squared * (_DIFFUSION[self._spline.ndim] + bending * self._slopes_squared)
        if self._flow is None:
            self._to_samples = self._bases(problem.grid)
        else:
            self._to_samples = [resident(each, self.weights) for each in bases_on(problem.grid, self._flow)]
            self._to_flow = self._bases(self._flow)
            self._to_cells = resident(np.linalg.inv(self._flow.affine)[None, :-1, :-1] * self._voxel, self.weights)

    def _bases(self, grid: Grid) -> list[Tensor]:
        """For each axis, the matrix from weights to the spline's values on a grid."""
        bases = zip(bases_on(grid, self._spline.lattice), self._cosines, strict=True)
        return [resident(basis @ cosines, self.weights) for basis, cosines in bases]

    def _controls(self, weights: Tensor) -> Tensor:
        return along_axes(weights.unflatten(1, self._spline.weights.shape), self._cosines)

    def _per_weight(self, values: ArrayLike) -> Tensor:
        return self.weights.new_tensor(np.tile(np.ravel(values), self._spline.ndim))

    def _flowed(self, weights: Tensor) -> Tensor:
        """The spline coefficients of the flow. It is squared with cubic splines, since linear ones have kinks."""
        vectors, ndim = along_axes(weights, self._to_flow) / 2**_SQUARINGS, self._spline.ndim
        still = torch.eye(ndim, ndim + 1).to(vectors).expand(len(vectors), -1, -1)
        for _ in range(_SQUARINGS):
            positions = Positions(still, _mixed(self._to_cells, vectors), tuple(vectors.shape[2:]))
            vectors = vectors + sample(prefilter(vectors, 3, ndim), positions, 3, MIRROR)
        return prefilter(vectors, 3, ndim)

    @torch.enable_grad()
    def _slopes(self, weights: Tensor, which: np.ndarray) -> tuple[Tensor, Tensor]:
        leaf = weights.detach().requires_grad_()
        losses = self.losses(leaf, which, [each.detach() for each in self.inputs])
        return losses.detach(), torch.autograd.grad(losses.sum(), leaf, retain_graph=True)[0]

    def _bent(self, which: np.ndarray, vectors: Tensor, some: np.ndarray) -> Tensor:
        """The Hessians of the items `which[some]` times vectors."""
        weights, shares = self.weights[self._problem.rows(which[some])], self.nudge / self.lengths(vectors)[:, None]
        ahead, behind = (self._slopes(weights + sign * shares * vectors, which[some])[1] for sign in (1, -1))
        return (ahead - behind) / (2 * shares)


def _mixed(matrices: Tensor, vectors: Tensor) -> Tensor:
    """(K or 1, D, D) matrices times the vectors of (K, D, *shape) fields."""
    return (matrices[..., None] * vectors.flatten(2)[:, None]).sum(2).view_as(vectors)
