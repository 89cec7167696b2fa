"""Joint-histogram estimators for two spline images, of which one moves."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmi.image import Grid
from torchmi.kernels.affine_histogram import parzen, perspective
from torchmi.kernels.affine_histogram.sampler import Volume
from torchmi.kernels.bspline import bin_position, bin_scale
from torchmi.kernels.interpolate.cpu_point import volume_taps
from torchmi.kernels.interpolate.op import FILL, MIRROR, Positions, nearest, sample
from torchmi.kernels.parzen.op import parzen_histogram
from torchmi.kernels.runtime import use_fused
from torchmi.spline.model import SplineImage
from torchmi.transforms.homography import divisor
from torchmi.transforms.linear import transform_points


@dataclass(frozen=True, eq=False)
class Level:
    """One image at one resolution.

    Args:
        spline: its intensities.
        mask: booleans on any grid with the spline's corner voxels, or None.
        margins: (D,) voxels beyond the outer voxel centres that count as in view.
        limits: the intensities at the two ends of the histogram.
    """

    spline: SplineImage
    mask: Tensor | None
    margins: np.ndarray
    limits: tuple[float, float]

    @property
    def grid(self) -> Grid:
        return self.spline.grid

    def look_up(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """Intensities at (..., D) voxel indices, and whether each is in view and inside the mask."""
        coefficients = self.spline.coefficients
        points = indices.to(coefficients).reshape(1, -1, self.grid.ndim).mT
        values = sample(coefficients[None, None], Positions.at(points), self.spline.degree, MIRROR)
        return values.reshape(indices.shape[:-1]), self.sees(indices)

    def sees(self, indices: Tensor) -> Tensor:
        """Whether (..., D) voxel indices are in view and inside the mask."""
        indices = indices.detach()
        last, margins = indices.new_tensor(self.grid.shape) - 1, indices.new_tensor(self.margins)
        in_view = ((indices >= -margins) & (indices <= last + margins)).all(-1)
        if self.mask is None:
            return in_view
        mask_last = indices.new_tensor(self.mask.shape) - 1
        nearest = (indices.nan_to_num() * mask_last / last.clamp_min(1) + 0.5).clamp_min(0).minimum(mask_last)
        return in_view & self.mask[nearest.long().unbind(-1)]

    def resample(self, positions: Positions) -> tuple[Tensor, Tensor]:
        """The (1, 1, *shape) intensities at positions, 0 out of view, and which are in view and inside the mask."""
        values = sample(self.spline.coefficients[None, None], positions, self.spline.degree, FILL, math.nan)
        inside = values == values
        if self.mask is not None:
            # The mask has the finest level's voxels, between the same corners.
            steps = [
                (full - 1) / max(own - 1, 1) or 1.0 for full, own in zip(self.mask.shape, self.grid.shape, strict=True)
            ]
            matrix, field, shape = positions.detach()
            field = None if field is None else field * field.new_tensor(steps).view(-1, *[1] * len(shape))
            indices = nearest(
                tuple(self.mask.shape), Positions(matrix * matrix.new_tensor(steps)[:, None], field, shape), FILL
            )
            inside &= self.mask.flatten()[indices] & (indices >= 0)
        return values.where(inside, 0), inside

    def as_volume(self, bins: int) -> Volume:
        """This level for the fused kernels, which see every image as 3-D."""
        missing = (1,) * (3 - self.grid.ndim)
        coefficients = self.spline.coefficients.numpy().reshape(missing + self.grid.shape)
        mask = np.empty((0, 0, 0), bool) if self.mask is None else self.mask.numpy().reshape(*missing, *self.mask.shape)
        margins = np.concatenate([missing, self.margins])
        view = np.array([-margins, np.array(coefficients.shape) - 1 + margins], coefficients.dtype)
        low, high = self.limits
        to_bins = np.array([bin_scale(low, high, bins, 3), bin_position(0, low, high, bins, 3)], coefficients.dtype)
        # A single slice is the same all through, as a picture is.
        taps = volume_taps(self.spline.degree, 2 if len(coefficients) == 1 else 3)
        return Volume(coefficients, taps, mask, view, to_bins)


class Linearisation(NamedTuple):
    """Histograms at B poses, and the way back from a measure's gradient tables to the poses.

    `pull_back` gives the (B, D, D+1) gradient with respect to the matrices, and the (B, D, D+1, D, D+1)
    curvature or None; in perspective they have the last row too. All are NumPy arrays from the fused kernels, and
    else tensors on the images' device. For one pose, Parzen's also takes a `Grouping`, and gives each group's gradient.
    """

    histograms: Any
    pull_back: Callable[..., tuple[Any, Any]]


Grouping = tuple[np.ndarray, int]
"""(N,) numbers of the samples' groups, and how many groups there are."""


def on_host(*arrays: Any) -> list[Any]:
    """NumPy arrays of these arrays or tensors, for which a device is read once. None stays None."""
    tensors = [each.detach() for each in arrays if isinstance(each, Tensor)]
    if not tensors:
        return list(arrays)
    joined = torch.cat([each.flatten() for each in tensors]).cpu().double().numpy()
    parts = iter(np.split(joined, np.cumsum([each.numel() for each in tensors])))
    return [next(parts).reshape(each.shape) if isinstance(each, Tensor) else each for each in arrays]


class Estimator:
    """Makes (B, moving bins, fixed bins) histograms from sample points in the fixed image.

    A subclass defines `at`. It may override `histograms`, `counts` and `linearise` with faster code for matrices, which
    are (B, D, D+1) or (B, D+1, D+1) and map fixed voxel indices to moving voxel indices.

    Args:
        fixed, moving: the images.
        indices: (N, D) voxel indices into `fixed`. Those that it does not see are dropped.
        bins: per image.
    """

    differentiable = True

    def __init__(self, fixed: Level, moving: Level, indices: np.ndarray, bins: int) -> None:
        self.fixed, self.moving, self.bins = fixed, moving, bins
        coefficients = fixed.spline.coefficients
        self.fused = use_fused(coefficients)
        if self.fused:
            volume = fixed.as_volume(bins)
            samples = np.zeros((len(indices), 4), volume.coefficients.dtype)
            samples[:, 3 - fixed.grid.ndim : 3] = indices
            samples[:, 3] = parzen.interpolate(volume, samples, np.eye(3, 4, dtype=samples.dtype)[None])[0, :, 0]
            seen = ~np.isnan(samples[:, 3])
            self._samples = samples if seen.all() else np.compress(seen, samples, 0)
            self.indices = torch.from_numpy(self._samples[:, 3 - fixed.grid.ndim : 3])
        else:
            points = torch.from_numpy(indices).to(coefficients.dtype).to(coefficients.device)
            self.indices = points[fixed.sees(points)]

    def __len__(self) -> int:
        return len(self.indices)

    @cached_property
    def fixed_values(self) -> Tensor:
        """(N,) intensities of the fixed image at the samples."""
        return self.fixed.look_up(self.indices)[0]

    def against(self, moving: Level) -> Estimator:
        """The same samples with another moving image."""
        other = object.__new__(type(self))
        # What is cached may be the old image's.
        vars(other).update({name: value for name, value in vars(self).items() if not hasattr(type(self), name)})
        other.moving = moving
        return other

    def thinned(self, stride: int) -> Estimator:
        """Every so many of the samples."""
        other = self.against(self.moving)
        other.indices = self.indices[::stride]
        if self.fused:
            other._samples = self._samples[::stride].copy()
        return other

    def at(self, moved: Tensor) -> Tensor:
        """The histograms when the samples land on (B, N, D) moving voxel indices."""
        raise NotImplementedError

    def histograms(self, matrices: Tensor) -> Tensor:
        """The histograms under linear maps, differentiable if the estimator is."""
        return self.at(self.move(matrices))

    @torch.no_grad()
    def counts(self, matrices: np.ndarray) -> Any:
        """The same outside autograd, as in a `Linearisation`."""
        return self.histograms(torch.from_numpy(matrices))

    def linearise(self, matrices: np.ndarray) -> Linearisation:
        """The histograms under affine maps, with their derivatives on request."""
        return self._by_autograd(self.histograms, matrices, len(self.fixed.grid.shape))

    def in_perspective(self, matrices: np.ndarray) -> Linearisation:
        """The same for (B, D+1, D+1) homographies."""
        return self._by_autograd(lambda leaf: self.at(self.move(leaf, False)), matrices, matrices.shape[1])

    def _by_autograd(self, count: Callable[[Tensor], Tensor], matrices: np.ndarray, rows: int) -> Linearisation:
        with torch.enable_grad():
            leaf = self.indices.new_tensor(matrices).requires_grad_(self.differentiable)
            histograms = count(leaf)

        def pull_back(tables: Tensor) -> tuple[Tensor, None]:
            (gradient,) = torch.autograd.grad(histograms, leaf, tables, retain_graph=True)
            return gradient[:, :rows], None

        return Linearisation(histograms.detach(), pull_back)

    def move(self, matrices: Tensor, is_affine: bool = True) -> Tensor:
        """(B, N, D) moving voxel indices of the samples."""
        return transform_points(matrices.to(self.indices.dtype).to(self.indices.device), self.indices[None], is_affine)


class Parzen(Estimator):
    """The histogram of Thévenaz and Unser: spline interpolation, and a cubic B-spline window on both images."""

    def at(self, moved: Tensor) -> Tensor:
        return self._count(*self.moving.look_up(moved))

    def histograms(self, matrices: Tensor) -> Tensor:
        return FusedHistograms.apply(matrices, self) if self.fused else super().histograms(matrices)

    def counts(self, matrices: np.ndarray) -> Any:
        return self.linearise(matrices).histograms if self.fused else super().counts(matrices)

    def linearise(self, matrices: np.ndarray) -> Linearisation:
        if not self.fused:
            return self._linearise_portably(matrices)
        missing = 3 - self.fixed.grid.ndim
        padded = np.zeros((len(matrices), 3, 4), self._samples.dtype)
        padded[:, missing:, missing:] = matrices[:, :-1]
        histograms, trace = parzen.accumulate(self._volume, self._samples, padded, self.bins)

        def pull_back(tables: np.ndarray, groups: Grouping | None = None) -> tuple[np.ndarray, np.ndarray]:
            gradient, curvature = parzen.pull_back(self._samples, trace, tables, groups)
            return gradient[:, missing:, missing:], curvature[:, missing:, missing:, missing:, missing:]

        return Linearisation(histograms, pull_back)

    def in_perspective(self, matrices: np.ndarray) -> Linearisation:
        if not self.fused:
            return self._linearise_portably(matrices, is_affine=False)
        histograms, pull_backs = zip(
            *(perspective.accumulate(self._volume, self._samples, matrix, self.bins) for matrix in matrices),
            strict=True,
        )

        def pull_back(tables: np.ndarray, groups: Grouping | None = None) -> tuple[np.ndarray, np.ndarray]:
            gradients, curvatures = zip(
                *(each(table, groups) for each, table in zip(pull_backs, tables, strict=True)), strict=True
            )
            return np.concatenate(gradients), np.concatenate(curvatures)

        return Linearisation(np.concatenate(histograms), pull_back)

    @cached_property
    def _volume(self) -> Volume:
        return self.moving.as_volume(self.bins)

    def _count(self, values: Tensor, seen: Tensor) -> Tensor:
        low, high = values.new_tensor([self.moving.limits, self.fixed.limits]).T
        fixed_values = self.fixed_values.expand_as(values)
        return parzen_histogram(
            values, fixed_values, seen, low, bin_scale(low, high, self.bins, 3), (self.bins,) * 2, 3
        )

    def _linearise_portably(self, matrices: np.ndarray, is_affine: bool = True) -> Linearisation:
        with torch.enable_grad():
            moved = self.move(torch.from_numpy(matrices), is_affine).requires_grad_()
            values, seen = self.moving.look_up(moved)
            leaf = values.detach().requires_grad_()
            histograms = self._count(leaf, seen)

        def pull_back(tables: Tensor, groups: Grouping | None = None) -> tuple[Tensor, Tensor]:
            # Samples do not interact here, so the gradient of a sum holds each one's own derivative.
            with torch.enable_grad():
                (gradients,) = torch.autograd.grad(values.sum(), moved, retain_graph=True)
                (slopes,) = torch.autograd.grad(histograms, leaf, tables, create_graph=True)
                (bends,) = torch.autograd.grad(slopes.sum(), leaf, retain_graph=True)
            points = torch.nn.functional.pad(self.indices, (0, 1), value=1)
            if not is_affine:
                depths = divisor((points * points.new_tensor(matrices[:, -1:])).sum(-1, keepdim=True))
                gradients = torch.cat([gradients, -(gradients * moved.detach()).sum(-1, keepdim=True)], -1) / depths
            jacobians = (gradients[..., None] * points[:, None]).flatten(2)
            pulls = slopes.detach()[..., None] * jacobians
            gradient = pulls.sum(1)
            if groups is not None:
                labels = torch.from_numpy(groups[0].astype(np.int64)).to(pulls.device)
                gradient = pulls.new_zeros(groups[1], pulls.shape[2]).index_add_(0, labels, pulls[0])
            curvature = (bends.clamp_min(0)[..., None] * jacobians).mT @ jacobians
            shape = gradients.shape[-1], points.shape[-1]
            return gradient.reshape(-1, *shape), curvature.reshape(-1, *shape, *shape)

        return Linearisation(histograms.detach(), pull_back)


class FusedHistograms(torch.autograd.Function):
    """Puts an estimator's fused `linearise` under autograd."""

    @staticmethod
    def forward(ctx: Any, matrices: Tensor, estimator: Estimator) -> Tensor:
        histograms, ctx.pull_back = estimator.linearise(matrices.detach().cpu().numpy())
        ctx.estimator = estimator
        ctx.save_for_backward(matrices)
        return torch.from_numpy(histograms)

    @staticmethod
    def backward(ctx: Any, tables: Tensor) -> tuple[Tensor, None]:
        (matrices,) = ctx.saved_tensors
        if torch.is_grad_enabled():
            # Higher derivatives are wanted, which only the chain of separate ops has.
            histograms = ctx.estimator.at(ctx.estimator.move(matrices))
            return torch.autograd.grad(histograms, matrices, tables, create_graph=True)[0], None
        gradient = torch.from_numpy(ctx.pull_back(tables.numpy())[0]).to(matrices)
        return torch.nn.functional.pad(gradient, (0, 0, 0, 1)), None
