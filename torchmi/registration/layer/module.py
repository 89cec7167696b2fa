"""A whole linear registration as a layer that gradients pass through."""

from __future__ import annotations

import copy
import math
from functools import partial
from typing import Any, get_args

import numpy as np
import torch
from torch import Tensor, nn

from torchmi.errors import InputError
from torchmi.image import Grid, as_tensor
from torchmi.registration.engine.fit import fit
from torchmi.registration.engine.increments import FREEDOMS
from torchmi.registration.engine.parts import Parts, own_autograd
from torchmi.registration.engine.terms import ImageSimilarity
from torchmi.registration.layer.batch import BatchProblem, Losses, Stack, off_grid
from torchmi.registration.layer.implicit import Batch, attached
from torchmi.registration.plan import COARSE_TOLERANCE, LevelPlan
from torchmi.registration.prepare import schedule
from torchmi.settings import LinearName, MeasureName, Settings
from torchmi.similarity.measures import Measure
from torchmi.similarity.parzen import joint_histogram
from torchmi.transforms.base import Transform
from torchmi.transforms.linear import Parametric
from torchmi.transforms.matrices import is_affine, linear_part

_MOST_SAMPLES = 1 << 17
# In voxels of the finest level.
_TOLERANCE = {torch.float32: 5e-3, torch.float64: 1e-6}
_SAMPLES_PER_CELL = 6
# The range's soft extremes are means of this power, and it reaches this much beyond them.
_POWER, _ROOM = 16, 1.3


class RegistrationLayer(nn.Module):
    """Finds a linear transform for each pair of a batch, and passes gradients from it back to the images.

    The gradient is that of the optimum itself, so it takes no memory for the iterations. The optimum is the one
    that the pyramid leads to from `initial`: there is no search.

    Args:
        transform: "translation", "rigid", "similarity" or "affine".
        measure: a name, or a function from (..., moving bins, fixed bins) counts to (...) losses. Each channel has
            its own histogram, and their losses are averaged.
        similarity: in place of a measure, a function or module `(warped, fixed, mask)` to a scalar loss. It gets one
            item at a time: (1, C, *spatial) values and (1, 1, *spatial) booleans. Its parameters get gradients too.
        levels: of the pyramid; by default, from the images' size.
        bins: per image; by default, from the number of samples.
        max_iter: the most trial steps in one run of the optimizer; each level has at least one run.

    >>> image = torch.rand(1, 1, 8, 8, generator=torch.Generator().manual_seed(0))
    >>> image = nn.functional.interpolate(image, scale_factor=6, mode="bicubic")
    >>> found = RegistrationLayer("translation")(image[..., 2:, :], image[..., :-2, :])
    >>> found.matrix[0, :2, 2].round().abs(), found.converged
    (tensor([2., 0.]), tensor([True]))
    """

    def __init__(
        self,
        transform: LinearName = "rigid",
        *,
        measure: MeasureName | Measure = "mi",
        similarity: ImageSimilarity | None = None,
        levels: int | None = None,
        bins: int | None = None,
        max_iter: int = 60,
    ) -> None:
        super().__init__()
        if not isinstance(transform, str) or transform not in get_args(LinearName):
            raise InputError(
                f"a RegistrationLayer's transform is one of {', '.join(get_args(LinearName))}; not {transform!r}"
            )
        if measure == "auto":
            raise InputError("a RegistrationLayer minimises one measure that you name, or else your similarity")
        if not isinstance(max_iter, int) or max_iter < 1:
            raise InputError(f"max_iter must be a positive whole number, not {max_iter!r}")
        Settings(measure=measure if isinstance(measure, str) else "mi", levels=levels, bins=bins)
        self.transform, self.measure, self.similarity = transform, measure, similarity
        self.levels, self.bins, self.max_iter = levels, bins, max_iter
        self._parts()

    def forward(
        self,
        fixed: Tensor,
        moving: Tensor,
        *,
        fixed_mask: Tensor | None = None,
        moving_mask: Tensor | None = None,
        fixed_grid: Grid | None = None,
        moving_grid: Grid | None = None,
        initial: Transform | Tensor | np.ndarray | None = None,
    ) -> Parametric:
        """The B transforms from fixed world points to moving world points.

        Args:
            fixed, moving: (B, C, *spatial), 2-D or 3-D, of any sizes. A batch of one serves every item of the other.
                Voxels that are not finite are masked.
            fixed_mask, moving_mask: (B or 1, 1, *spatial); only voxels where they are positive count.
            fixed_grid, moving_grid: where the voxels lie; by default, world is their indices.
            initial: where to start: a linear transform, or ([B,] D+1, D+1) matrices of the layer's kind.

        Returns:
            A batched `Translation`, `Rigid`, `Similarity` or `Affine` for `warp`, with a (B, D+1, D+1) `.matrix`. Its
            (B,) `.converged` is false for an item that is blank, has no overlap, did not settle, or has no single
            optimum. Such an item is finite, and passes a gradient of zero.
        """
        if torch._C._are_functorch_transforms_active():
            raise NotImplementedError("RegistrationLayer works with backward(), but not under torch.func")
        count = _batch_size(fixed, moving)
        is_tracked = torch.is_grad_enabled()
        with own_autograd(), torch.set_grad_enabled(is_tracked):
            dtype = torch.float64 if torch.float64 in (fixed.dtype, moving.dtype) else torch.float32
            grids = _grid(fixed, fixed_grid, "fixed"), _grid(moving, moving_grid, "moving")
            first, first_mask = _finite(fixed.to(dtype).expand(count, *fixed.shape[1:]), fixed_mask, "fixed")
            second, second_mask = _finite(moving.to(dtype).expand(count, *moving.shape[1:]), moving_mask, "moving")
            masks = first_mask, second_mask
            scaled, shows = self._scaled((first, second), masks)
            layer = self._start(initial, count, grids[0])
            levels = self._levels([Stack.of(*each) for each in zip(scaled, masks, grids, strict=True)], layer)
            model, finest = Batch(layer, shows.cpu().numpy()), next(iter(levels))
            fit(model, lambda level, _: levels[level], list(levels)[::-1])
            solved = model.solved(levels[finest], finest.spacing)
            weights = attached(
                solved, levels[finest], finest.spacing, self.similarity is not None or callable(self.measure)
            )
            found = copy.deepcopy(layer).to(dtype).to(fixed.device).using(weights)
        found.converged = torch.from_numpy(solved.converged).to(fixed.device)
        if fixed_grid or moving_grid or grids[0].shape != grids[1].shape:
            found.grids = grids
        return found

    def extra_repr(self) -> str:
        return repr(self.transform)

    def _parts(self) -> Parts:
        return Parts.among(self.measure, self.similarity, default="mi")

    def _scaled(self, voxels: tuple[Tensor, ...], masks: tuple[Tensor | None, ...]) -> tuple[list[Tensor], Tensor]:
        """The (fixed, moving) values that the losses take, and which items have two images that are not blank."""
        lows, highs = zip(*map(_soft_range, voxels, masks), strict=True)
        shows = ((highs[0] > lows[0]) & (highs[1] > lows[1])).flatten(1).any(1)
        if self.similarity is not None:
            return list(voxels), shows
        if self.measure == "mse":
            # This measure compares values, so both images are binned on one range.
            lows, highs = (torch.minimum(*lows),) * 2, (torch.maximum(*highs),) * 2
        # Outliers are cut before a spline can spread them.
        return [
            ((values - low) / (high - low).where(high > low, 1)).clamp(-1, 2)
            for values, low, high in zip(voxels, lows, highs, strict=True)
        ], shows

    def _start(self, initial: Any, count: int, grid: Grid) -> Parametric:
        size = grid.ndim + 1
        if isinstance(initial, Transform):
            if not is_affine(initial):
                raise InputError(
                    "a RegistrationLayer starts from a linear transform, not a deformable or projective one"
                )
            initial = linear_part(initial)
        poses = np.eye(size) if initial is None else as_tensor(initial).detach().cpu().double().numpy()
        if poses.shape not in ((size, size), (1, size, size), (count, size, size)):
            raise InputError(f"initial must be of shape ({count}, {size}, {size}) or one matrix, not {poses.shape}")
        poses = np.broadcast_to(poses, (count, size, size))
        layer = FREEDOMS[self.transform].layer.from_matrix(poses, grid.centre, grid.radius).requires_grad_(False)
        if not np.allclose(layer.matrix[:, :, :-1], poses[:, :, :-1], rtol=0, atol=1e-3):
            raise InputError(f"initial is no {self.transform} transform, and the layer's result would have to be")
        return layer

    def _levels(self, stacks: list[Stack], layer: Parametric) -> dict[LevelPlan, BatchProblem]:
        """From fine to coarse."""
        levels, compare = {}, self._parts().comparer()
        for index, spacing in enumerate(schedule.spacings(stacks[0].grid, stacks[1].grid, self.levels)):
            stacks = [each.reduced(spacing) for each in stacks] if index else stacks
            grid, bins = stacks[0].grid, 0
            losses: Losses = partial(_one_by_one, compare)
            if self.similarity is None:
                grid = off_grid(grid, min(math.prod(grid.shape), _MOST_SAMPLES >> index))
                losses = self._of_histograms(bins := self.bins or _bins(grid, index))
            tolerance = COARSE_TOLERANCE if index else _TOLERANCE[stacks[0].coefficients.dtype]
            level = LevelPlan(spacing, math.prod(grid.shape), bins, tolerance=tolerance, evaluations=self.max_iter)
            levels[level] = BatchProblem(losses, stacks[0], stacks[1], grid, layer)
        return levels

    def _of_histograms(self, bins: int) -> Losses:
        measure = self._parts().loss(self.measure if isinstance(self.measure, str) else "mi")
        histograms = partial(joint_histogram, bins=bins, intensity_range=(0, 1))
        return lambda *images: measure(histograms(*images)).mean(1)


def _one_by_one(compare: ImageSimilarity, *batches: Tensor) -> Tensor:
    return torch.stack(list(map(compare, *(each.split(1) for each in batches))))


def _bins(samples: Grid, level: int) -> int:
    count = math.prod(samples.shape)
    bins = schedule.grey_cone(count, samples.ndim)
    if level:
        # A histogram with fewer samples in each cell is rough, and holds a far pose in the nearest dip.
        return max(min(bins, round(math.sqrt(count / _SAMPLES_PER_CELL))), 8)
    # The range's room holds few samples, and the last level wants the resolution that it takes up.
    return math.ceil(_ROOM * bins)


def _batch_size(fixed: Tensor, moving: Tensor) -> int:
    for role, image in (("fixed", fixed), ("moving", moving)):
        if not isinstance(image, Tensor) or image.is_complex() or image.ndim not in (4, 5) or 0 in image.shape:
            found = tuple(image.shape) if isinstance(image, Tensor) else type(image).__name__
            raise InputError(f"{role} must be a real (B, C, *spatial) tensor with 2 or 3 spatial axes, not {found}")
        if sum(length > 3 for length in image.shape[2:]) < 2:
            raise InputError(f"the {role} images are too small to register: {tuple(image.shape[2:])} voxels")
    if fixed.ndim != moving.ndim or fixed.shape[1] != moving.shape[1] or len({len(fixed), len(moving)} - {1}) > 1:
        raise InputError(
            f"fixed {tuple(fixed.shape)} and moving {tuple(moving.shape)} differ in batch, channels or axes"
        )
    if fixed.device != moving.device:
        raise InputError(f"fixed is on {fixed.device} but moving is on {moving.device}")
    return max(len(fixed), len(moving))


def _grid(images: Tensor, grid: Grid | None, role: str) -> Grid:
    shape = tuple(images.shape[2:])
    if grid is not None and getattr(grid, "shape", None) != shape:
        raise InputError(f"{role}_grid must be one Grid of the images' shape {shape}")
    return grid or Grid(shape, np.eye(len(shape) + 1))


def _finite(voxels: Tensor, mask: Tensor | None, role: str) -> tuple[Tensor, Tensor | None]:
    """The voxels with 0 for those that are not finite, and the (B, 1, *spatial) booleans of those that count."""
    known = voxels.isfinite()
    counts = known.all(1, keepdim=True)
    if mask is None:
        return voxels.where(known, 0), None if counts.all() else counts
    if mask.shape[1:] != counts.shape[1:] or len(mask) not in (1, len(counts)):
        raise InputError(
            f"{role}_mask must be of shape {tuple(counts.shape)} or a batch of one, not {tuple(mask.shape)}"
        )
    if mask.requires_grad:
        raise InputError(f"RegistrationLayer has no gradient to {role}_mask: detach it")
    return voxels.where(known, 0), counts & (mask.to(voxels.device) > 0)


def _soft_range(voxels: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """The ends of each item's and channel's intensities, equal if it is blank.

    The solution depends on them, so their gradient counts. The true extremes would have none where they are tied.
    """
    axes = tuple(range(2, voxels.ndim))

    def mean(values: Tensor) -> Tensor:
        if mask is None:
            return values.mean(axes, keepdim=True)
        return values.sum(axes, keepdim=True) / mask.sum(axes, keepdim=True).clamp_min(1)

    middle = mean(voxels if mask is None else voxels * mask)
    offsets = voxels - middle if mask is None else (voxels - middle) * mask
    unit = offsets.detach().abs().amax(axes, keepdim=True)
    shows = unit > 64 * torch.finfo(voxels.dtype).eps * middle.detach().abs()
    offsets = offsets / unit.where(shows, 1)
    below, above = (mean((sign * offsets).relu() ** _POWER).clamp_min(1e-30) ** (1 / _POWER) for sign in (-1, 1))
    return middle - _ROOM * unit * below * shows, middle + _ROOM * unit * above * shows
