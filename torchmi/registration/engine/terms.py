"""The terms of an objective: a joint histogram, any function of two images' voxels, or a penalty."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchmi.image import Grid
from torchmi.kernels.interpolate.op import BORDER, Positions, sample
from torchmi.kernels.runtime import map_threads
from torchmi.optim.parameters import gradient_of, positive_hessian
from torchmi.optim.problem import Quadratic
from torchmi.similarity.estimator import Estimator, Level, Linearisation, on_host
from torchmi.similarity.measures import Measure, with_gradient
from torchmi.spline.decomposition import voxel_size
from torchmi.transforms.base import Transform, weights_of
from torchmi.transforms.deformable import Deformable
from torchmi.transforms.homography import has_perspective, project
from torchmi.transforms.linear import Linear, transform_points
from torchmi.transforms.matrices import is_affine, linear_part, steps_of
from torchmi.transforms.positions import transformed

ImageSimilarity = Callable[[Tensor, Tensor, Tensor], Tensor]
"""(warped, fixed, mask) to a scalar loss; the images are (1, C, *spatial) and the mask (1, 1, *spatial)."""

Penalty = Callable[[Transform], Tensor]
Blocks = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Numbers (N, D) voxel indices, given their matrix into the fixed image's world."""

# On real scans, noise makes the true curvature about this share of the one that an estimator offers.
_USUAL_SCALE = 0.4
# Fewer samples take about as long as waking a thread and passing the interpreter back and forth.
_WORTH_A_THREAD = 16_000


class Term(Protocol):
    """A part of an objective, with its number of samples as its length, and 0 bins if it has no histogram."""

    bins: int

    def __len__(self) -> int: ...
    def __call__(self, transform: Transform) -> Tensor: ...

    def curvature(self, value: Tensor, weights: Sequence[Tensor], basis: np.ndarray) -> np.ndarray | None:
        """The positive (K, K) curvature of one of its values along the columns of `basis`, if it offers one."""
        return None


class PenaltyTerm(Term):
    """A function of the transform alone. It is cheap enough to be differentiated twice."""

    bins = 0

    def __init__(self, penalty: Penalty) -> None:
        self.penalty = penalty

    def __len__(self) -> int:
        return 0

    def __call__(self, transform: Transform) -> Tensor:
        return self.penalty(transform)

    def curvature(self, value: Tensor, weights: Sequence[Tensor], basis: np.ndarray) -> np.ndarray:
        return positive_hessian(value, weights, basis)


class HistogramTerm(Term):
    """A measure of the joint histogram of samples in the fixed image, in the moving image, or in both.

    Sampling both cancels much of the bias that comes from interpolating only one image, and lets neither image's
    outline be ignored. It needs the transform's inverse, so it serves matrices only.

    Args:
        measure: turns a histogram into the loss.
        forward: has samples in the fixed image.
        backward: was built with the two images swapped.
    """

    def __init__(self, measure: Measure, forward: Estimator | None, backward: Estimator | None = None) -> None:
        self.measure = measure
        self.sides = [(each, swapped) for each, swapped in ((forward, False), (backward, True)) if each is not None]
        first = self.sides[0][0]
        self.bins, self.differentiable, self.voxel = first.bins, first.differentiable, voxel_size(first.fixed.grid)
        self._frames = [(np.linalg.inv(each.moving.grid.affine), each.fixed.grid.affine) for each, _ in self.sides]

    def __len__(self) -> int:
        return sum(len(estimator) for estimator, _ in self.sides)

    def __call__(self, transform: Transform) -> Tensor:
        """The ([B,]) loss, under autograd."""
        return self.measure(self.histograms(transform))

    def histograms(self, transform: Transform) -> Tensor:
        """The ([B,] moving bins, fixed bins) joint histogram, under autograd."""
        found = []
        for (estimator, swapped), frames in zip(self.sides, self._frames, strict=True):
            from_world, to_world = map(torch.from_numpy, frames)
            if isinstance(transform, Linear):
                poses = transform.matrix.cpu().double().reshape(-1, *to_world.shape)
                matrices = from_world @ (poses.inverse() if swapped else poses) @ to_world
                if transform.is_affine:
                    found.append(estimator.histograms(matrices))
                else:
                    found.append(estimator.at(estimator.move(matrices, is_affine=False)))
            else:
                points = transform_points(to_world, estimator.indices[None])
                found.append(estimator.at(transform_points(from_world, transform(points))))
        histograms = self._pooled(found)
        return histograms[0] if transform.batch is None else histograms

    def counts(self, poses: np.ndarray) -> np.ndarray:
        """The joint histograms at (B, D+1, D+1) world matrices."""
        if has_perspective(poses):
            return on_host(self._pooled([part.histograms for part in self._linearised(poses, None)[0]]))[0]
        matrices = [self._in_indices(side, poses)[0] for side in range(len(self.sides))]
        found = self._each(lambda side: self.sides[side][0].counts(matrices[side]), len(poses))
        return on_host(self._pooled(found))[0]

    def quadratic(self, poses: np.ndarray, slopes: np.ndarray, table: Any = None) -> Quadratic:
        """The local model at (B, D+1, D+1) world matrices, by parameters that give them (B, K, D+1, D+1) slopes.

        On the CPU it stays in NumPy and the fused kernels. Another device is read once. A `table` from `pulls`
        stands for the measure's gradient at all poses.
        """
        parts, jacobians = self._linearised(poses, slopes)
        histograms = self._pooled([part.histograms for part in parts])
        losses, tables = with_gradient(self.measure, histograms)
        tables = tables if table is None else 0 * tables + table
        own_tables = [tables.mT if swapped else tables for _, swapped in self.sides]
        # Pulling back takes a quarter of the time of counting.
        pulled = self._each(lambda side: parts[side].pull_back(own_tables[side]), len(poses) / 4)
        losses, totals, *derivatives = on_host(losses, histograms.sum((1, 2)), *(x for side in pulled for x in side))
        gradient, curvatures = np.zeros(slopes.shape[:2]), []
        for jacobian, pull, bend in zip(jacobians, derivatives[::2], derivatives[1::2], strict=True):
            gradient += (jacobian @ pull.reshape(len(poses), -1, 1))[..., 0]
            if bend is not None:
                curvatures.append(jacobian @ bend.reshape(len(poses), jacobian.shape[2], -1) @ jacobian.mT)
        # Some measures are least where the images do not overlap at all, which must not attract an optimizer.
        losses = np.where(totals > 0, losses, np.inf)
        return Quadratic(losses, gradient, _USUAL_SCALE * np.add.reduce(curvatures) if curvatures else None)

    def pulls(self, pose: np.ndarray, slopes: np.ndarray, blocks: Blocks, count: int) -> tuple[np.ndarray, Any]:
        """For one pose of `quadratic`: the (count, K) gradients of numbered blocks, and the measure's own gradient."""
        parts, jacobians = self._linearised(pose, slopes)
        table, total = with_gradient(self.measure, self._pooled([part.histograms for part in parts]))[1], 0.0
        for side, ((estimator, swapped), part) in enumerate(zip(self.sides, parts, strict=True)):
            labels = blocks(self._to_fixed(side, pose[0]), estimator.indices.cpu().numpy())
            (pulled,) = on_host(part.pull_back(table.mT if swapped else table, (labels, count))[0])
            total = total + pulled.reshape(count, -1) @ jacobians[side][0].T
        return np.asarray(total), table

    def world_points(self, pose: np.ndarray, stride: int) -> np.ndarray:
        """Every so many samples of the first side, in the fixed image's world."""
        return project(self._to_fixed(0, pose), self.sides[0][0].indices[::stride].cpu().numpy())

    def thinned(self, stride: int) -> HistogramTerm:
        """The term of every so many samples."""
        sides = {swapped: each.thinned(stride) for each, swapped in self.sides}
        return HistogramTerm(self.measure, sides.get(False), sides.get(True))

    @torch.enable_grad()
    def paper_curvature(self, transform: Transform, parameters: Sequence[Tensor]) -> np.ndarray:
        """(P, P): minus equation (31) of Thévenaz and Unser, in nats."""
        counts = self.histograms(transform)
        joint = counts / counts.detach().sum((-1, -2), keepdim=True).clamp_min(1)
        # The gradient is linear in the table that it starts from, so its derivative there is dp / d(weight).
        table = torch.zeros_like(joint, requires_grad=True)
        gradients = torch.autograd.grad(joint, parameters, table, create_graph=True, materialize_grads=True)
        slopes = np.stack([gradient_of(entry, [table]) for part in gradients for entry in part.flatten()])
        slopes, (probabilities,) = slopes.reshape(-1, *joint.shape), on_host(joint)

        def information(probabilities: np.ndarray, slopes: np.ndarray) -> np.ndarray:
            return (slopes / probabilities.clip(1e-12)).reshape(len(slopes), -1) @ slopes.reshape(len(slopes), -1).T

        return information(probabilities, slopes) - information(probabilities.sum(-1), slopes.sum(-1))

    def _linearised(self, poses: np.ndarray, slopes: np.ndarray | None) -> tuple[list[Linearisation], list[Any]]:
        """Each side's histograms, and the (B, K, entries) slopes of the entries that it pulls back to."""
        divides = has_perspective(poses) or (slopes is not None and has_perspective(slopes))
        moves = [self._in_indices(side, poses, slopes) for side in range(len(self.sides))]
        methods = [each.in_perspective if divides else each.linearise for each, _ in self.sides]
        parts = self._each(lambda side: methods[side](moves[side][0]), len(poses))
        rows = None if divides else -1
        return parts, [None if each is None else each[:, :, :rows].reshape(*each.shape[:2], -1) for _, each in moves]

    def _to_fixed(self, side: int, pose: np.ndarray) -> np.ndarray:
        return np.linalg.solve(pose, self._frames[side][1]) if self.sides[side][1] else self._frames[side][1]

    def _in_indices(self, side: int, poses: np.ndarray, slopes: np.ndarray | None = None) -> tuple[np.ndarray, Any]:
        """One side's matrices between voxel indices, and their slopes."""
        from_world, to_world = self._frames[side]
        if self.sides[side][1]:
            poses = np.linalg.inv(poses)
            slopes = None if slopes is None else -poses[:, None] @ slopes @ poses[:, None]
        return from_world @ poses @ to_world, None if slopes is None else from_world @ slopes @ to_world

    def _pooled(self, histograms: list[Any]) -> Any:
        first, *rest = (each.mT if swapped else each for each, (_, swapped) in zip(histograms, self.sides, strict=True))
        return sum(rest, first)

    def _each(self, task: Callable[[int], Any], poses: float) -> list[Any]:
        if poses * len(self) < _WORTH_A_THREAD:
            return [task(side) for side in range(len(self.sides))]
        return map_threads(task, len(self.sides), self.sides[0][0].indices.device)


class ImageTerm(Term):
    """A similarity of the two images as tensors on one grid.

    Args:
        similarity: gets the levels' values, which are 0 where the mask is false.
        fixed, moving: one level for each channel.
        samples: the grid, in the fixed image's world.
    """

    bins = 0

    def __init__(
        self, similarity: ImageSimilarity, fixed: Sequence[Level], moving: Sequence[Level], samples: Grid
    ) -> None:
        self.similarity, self.moving, self.samples = similarity, moving, samples
        self.fixed_levels, (self.fixed, self.inside) = fixed, self.read(fixed, None)
        self._is_held = False

    @classmethod
    def side_by_side(
        cls, fixed: Sequence[Level], moving: Sequence[Level], samples: Grid, transform: Transform
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The fixed and the moving image on a grid, each extended beyond its edge, and where both count."""
        term = cls(lambda *images: images[0], fixed, moving, samples)
        term.hold(transform)
        return term.extended(None, fixed), term.extended(transform), term.inside

    def __len__(self) -> int:
        return int(self.inside.sum())

    def __call__(self, transform: Transform) -> Tensor:
        """The scalar loss, under autograd."""
        if self._is_held:
            return self.similarity(*self.images(transform), self.inside)
        warped, seen = self.read(self.moving, transform)
        return self.similarity(warped, self.fixed, seen & self.inside)

    @torch.no_grad()
    def hold(self, transform: Transform) -> Tensor:
        """Count only the samples that count under this transform, wherever they go later; return their values.

        The loss is then smooth, and a deformation gains nothing by pushing a mismatch out of view.
        """
        warped, seen = self.read(self.moving, transform)
        self.inside, self._is_held = seen & self.inside, True
        return warped

    def images(self, transform: Transform) -> tuple[Tensor, Tensor]:
        """The moving and the fixed image, as a term that is held compares them."""
        return self.extended(transform), self.fixed

    def extended(self, transform: Transform | None, levels: Sequence[Level] | None = None) -> Tensor:
        """The moving image, or other levels, with the values at its edge beyond it."""
        first, *others = (
            sample(each.spline.coefficients[None, None], self._positions(each, transform), each.spline.degree, BORDER)
            for each in levels or self.moving
        )
        return torch.cat([first, *others], 1) if others else first

    def read(self, levels: Sequence[Level], transform: Transform | None) -> tuple[Tensor, Tensor]:
        """The (1, C, *shape) values of levels through a transform, and where all of them count."""
        values, masks = zip(*(level.resample(self._positions(level, transform)) for level in levels), strict=True)
        if len(levels) == 1:
            return values[0], masks[0]
        return torch.cat(values, 1), torch.cat(masks, 1).all(1, keepdim=True)

    def _positions(self, level: Level, transform: Transform | None) -> Positions:
        like = level.spline.coefficients
        if transform is None:
            matrix = np.linalg.solve(level.grid.affine, self.samples.affine)[None, :-1]
            return Positions(like.new_tensor(matrix), None, self.samples.shape)
        field, *rest = steps_of(transform)
        if isinstance(field, Deformable) and all(is_affine(step) and not weights_of(step) for step in rest):
            # A field on a lattice is far cheaper to evaluate axis by axis than point by point.
            to_moving = np.linalg.solve(level.grid.affine, linear_part(transform))
            vectors = field.displacement(self.samples, axes=to_moving[:-1, :-1]).to(like)
            return Positions(
                like.new_tensor(to_moving @ self.samples.affine)[None, :-1], vectors[None], self.samples.shape
            )
        return transformed(transform, level.grid.shape, level.grid, self.samples, like.dtype, like.device)
