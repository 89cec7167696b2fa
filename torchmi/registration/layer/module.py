"""A whole registration as a layer that gradients pass through."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, get_args

import numpy as np
import torch
from torch import Tensor, nn

from torchmi.errors import InputError
from torchmi.image import Grid, converted
from torchmi.kernels.filters.prefilter import prefilter
from torchmi.registration.engine.fit import fit
from torchmi.registration.engine.parts import Parts, describe, own_autograd
from torchmi.registration.engine.terms import ImageSimilarity
from torchmi.registration.layer import losses
from torchmi.registration.layer.batch import DEGREE, BatchProblem, Stack, blurred, off_grid
from torchmi.registration.layer.fields import Fields
from torchmi.registration.layer.implicit import attached
from torchmi.registration.layer.inputs import Side, batch_size, starts
from torchmi.registration.layer.matrices import Matrices
from torchmi.registration.layer.significance import judges
from torchmi.registration.plan import COARSE_TOLERANCE, LevelPlan
from torchmi.registration.prepare import schedule
from torchmi.settings import DeformableName, MeasureName, Settings, TransformName
from torchmi.similarity.measures import Measure
from torchmi.transforms.base import Placeable, Placed, Separate, Transform
from torchmi.transforms.deformable import FreeForm
from torchmi.transforms.homography import has_perspective
from torchmi.transforms.linear import Parametric
from torchmi.transforms.placement import Outcome, Placement, outside_graph

_MOST_SAMPLES = 1 << 17
_SAMPLES_PER_WEIGHT = 16
# In voxels.
_CONTROL_SPACING = 8


class RegistrationLayer(nn.Module):
    """Finds a transform for each pair of a batch, and passes gradients from it back to the images.

    The gradient is that of the optimum itself, so it takes no memory for the iterations. The optimum is the one
    that the pyramid leads to from `initial`: there is no search.

    Args:
        transform: "translation", "rigid", "similarity", "affine", "projective" (2-D), "bspline" or "velocity".
        measure: a name, or a function from (..., moving bins, fixed bins) counts to (...) losses. Each channel has
            its own histogram, and their losses are averaged.
        similarity: in place of a measure, a smooth function or module `(warped, fixed, mask)` of (B, C, *spatial)
            values and (B, 1, *spatial) booleans. If it returns a scalar, it gets one item at a time; if (B,) or
            (B, C) losses, all the items that are not yet finished. Its parameters get gradients too.
        levels: of the pyramid; by default, from the images' size.
        bins: per image; by default, from the number of samples.
        max_iter: the most trial steps in one run of the optimizer; each level has at least one run. By default 60
            for a matrix, and 1000 for a deformation.
        control_spacing: of a deformation, the world units between its control points; by default, 8 voxels.
        smoothness: of a deformation, how many times the usual penalty it pays for being rough. It is positive. A
            tensor or parameter, with one value or one for each item, gets its gradient.

    >>> image = torch.rand(1, 1, 8, 8, generator=torch.Generator().manual_seed(0))
    >>> image = nn.functional.interpolate(image, scale_factor=6, mode="bicubic")
    >>> found = RegistrationLayer("translation")(image[..., 2:, :], image[..., :-2, :])
    >>> found.matrix[0, :2, 2].round().abs(), found.converged
    (tensor([2., 0.]), tensor([True]))
    """

    def __init__(
        self,
        transform: TransformName = "rigid",
        *,
        measure: MeasureName | Measure = "mi",
        similarity: ImageSimilarity | None = None,
        levels: int | None = None,
        bins: int | None = None,
        max_iter: int | None = None,
        control_spacing: float | None = None,
        smoothness: float | Tensor = 1.0,
    ) -> None:
        super().__init__()
        if not isinstance(transform, str) or transform not in get_args(TransformName):
            raise InputError(
                f"a RegistrationLayer's transform is one of {', '.join(get_args(TransformName))}; not {transform!r}"
            )
        if measure == "auto":
            raise InputError("a RegistrationLayer minimises one measure that you name, or else your similarity")
        if max_iter is not None and (not isinstance(max_iter, int) or max_iter < 1):
            raise InputError(f"max_iter must be a positive whole number, not {max_iter!r}")
        name, number = (
            measure if isinstance(measure, str) else "mi",
            1 if isinstance(smoothness, Tensor) else smoothness,
        )
        Settings(measure=name, levels=levels, bins=bins, control_spacing=control_spacing, smoothness=number)
        self.transform, self.measure, self.similarity = transform, measure, similarity
        self.levels, self.bins, self.max_iter = levels, bins, max_iter
        self.control_spacing, self.smoothness = control_spacing, smoothness
        if not self._is_deformable and (control_spacing is not None or number is not smoothness or number != 1):
            raise InputError(f'control_spacing and smoothness are for "bspline" and "velocity", not {transform!r}')
        self._parts()

    def forward(
        self,
        fixed: Tensor,
        moving: Tensor,
        *,
        fixed_mask: Tensor | None = None,
        moving_mask: Tensor | None = None,
        fixed_grid: Grid | Sequence[Grid] | None = None,
        moving_grid: Grid | Sequence[Grid] | None = None,
        initial: Transform | Tensor | np.ndarray | None = None,
    ) -> Placeable:
        """The B transforms from fixed world points to moving world points.

        Args:
            fixed, moving: (B, C, *spatial), 2-D or 3-D, of any sizes. A batch of one serves every item of the other.
                Voxels that are not finite are masked.
            fixed_mask, moving_mask: (B or 1, 1, *spatial); only voxels where they are positive count.
            fixed_grid, moving_grid: where the voxels lie, for all items or each; by default, world is their indices.
            initial: a linear transform, or ([B,] D+1, D+1) matrices. A linear layer starts there, so they must be of
                its kind. A deformation is followed by them, and passes them their gradient.

        Returns:
            A batch of transforms for `warp`, with a (B, D, *spatial) `.displacement()` and, if it is linear, a
            (B, D+1, D+1) `.matrix`. `.loss`, `.significance` and `.converged` are (B,). An item has not converged if it
            is blank, has no overlap, did not settle, or has no single optimum. It is then finite, and passes a
            gradient of zero.
        """
        if torch._C._are_functorch_transforms_active():
            raise NotImplementedError("RegistrationLayer works with backward(), but not under torch.func")
        sides = (fixed, fixed_mask, fixed_grid), (moving, moving_mask, moving_grid)
        return outside_graph(self._register)(*sides, initial)

    def extra_repr(self) -> str:
        return repr(self.transform)

    @property
    def _is_deformable(self) -> bool:
        return self.transform in get_args(DeformableName)

    def _parts(self) -> Parts:
        return Parts.among(self.measure, self.similarity, default="mi")

    def _register(self, fixed: tuple[Any, ...], moving: tuple[Any, ...], initial: Any) -> Placeable:
        count, is_tracked = batch_size(fixed[0], moving[0]), torch.is_grad_enabled()
        with own_autograd(), torch.set_grad_enabled(is_tracked):
            dtype = torch.float64 if torch.float64 in (fixed[0].dtype, moving[0].dtype) else torch.float32
            sides = [
                Side.read(voxels.to(dtype), mask, grids, count, role)
                for (voxels, mask, grids), role in ((fixed, "fixed"), (moving, "moving"))
            ]
            placement, ndim = Placement(sides[0].grids, sides[1].grids), fixed[0].ndim - 2
            poses, smoothness = starts(initial, count, ndim), self._smoothness(sides[0].voxels)
            groups = [(sides, slice(None))]
            if not placement.is_shared:
                # Their pyramids and lattices differ in shape.
                groups = [([side.item(row) for side in sides], slice(row, row + 1)) for row in range(count)]
            fitted = [self._fit(each, poses[rows], initial is not None, smoothness[rows]) for each, rows in groups]
            transforms, models, found_losses = zip(*fitted, strict=True)
            found: Placeable
            if isinstance(first := transforms[0], Parametric):
                found = first if placement.is_shared else first.joined(transforms)
                found.grids = (placement.fixed[0], placement.moving[0]) if placement.is_shared else None
            else:
                found = Placed(first if placement.is_shared else Separate([t[0] for t in transforms], ndim), placement)
            loss = torch.cat(found_losses)
            if (
                self.similarity is not None
                and any(each.compared.any() for each in models)
                and not loss.isfinite().any()
            ):
                raise InputError(f"the similarity {describe(self.similarity)} returned NaN or infinity for every item")
            found.converged = torch.from_numpy(np.concatenate([each.converged for each in models])).to(loss.device)
            found.placement, found.outcome = placement, Outcome(loss, judges(sides, found, self.transform))
        return found

    def _smoothness(self, voxels: Tensor) -> Tensor:
        """(B,), in the dtype and on the device of the images."""
        given = self.smoothness if self._is_deformable else 1.0
        values = converted(given, voxels) if isinstance(given, Tensor) else voxels.new_tensor(given)
        if values.numel() not in (1, len(voxels)):
            raise InputError(f"smoothness must have one value or {len(voxels)}, not shape {tuple(values.shape)}")
        if (values <= 0).any():
            raise InputError("smoothness must be positive, or flat regions would leave the deformation undetermined")
        return values.flatten().expand(len(voxels)).clone()

    def _fit(
        self, sides: list[Side], poses: Tensor, has_poses: bool, smoothness: Tensor
    ) -> tuple[Transform, Matrices | Fields, Tensor]:
        """The transforms of items on the same two grids, their model, and their losses."""
        own = None if self.similarity is None else losses.OwnLosses(self.similarity)
        values, shows = self._values(sides, own is None or own.is_scaled)
        has_start, has_smoothness = poses.isfinite().all((1, 2)), smoothness.isfinite()
        usable = (shows & has_smoothness).cpu().numpy() & has_start.numpy()
        poses = poses.where(has_start[:, None, None], torch.eye(poses.shape[-1]).to(poses))
        if self.transform != "projective" and has_perspective(poses.detach().numpy()):
            raise InputError(f"initial is projective, but a {self.transform} layer starts from an affine transform")
        fixed_grid, moving_grid = (side.grids[0] for side in sides)
        spacings = schedule.spacings(fixed_grid, moving_grid, self.levels)
        model: Matrices | Fields
        if self._is_deformable:
            steps = np.maximum(self.control_spacing or _CONTROL_SPACING * spacings[0], fixed_grid.spacing)
            spline, is_flow = FreeForm(fixed_grid, steps), self.transform == "velocity"
            model = Fields(spline, is_flow, spacings[0], poses if has_poses else None, smoothness, usable)
            values = list(map(blurred, values))
        else:
            model = Matrices(self.transform, fixed_grid, poses, usable)
            values = [prefilter(each, DEGREE, fixed_grid.ndim) for each in values]
        stacks = [
            Stack(each, side.grids[0], side.mask, side.grids[0]) for each, side in zip(values, sides, strict=True)
        ]
        levels = self._levels(stacks, spacings, model, own)
        fit(model, lambda level, _: levels[level], list(levels)[::-1])
        model.finish()
        weights, loss = attached(model, own is not None or callable(self.measure))
        return model.transform(weights), model, loss

    def _values(self, sides: list[Side], is_scaled: bool) -> tuple[list[Tensor], Tensor]:
        """The (fixed, moving) values that the losses take, and which items have two images that are not blank."""
        with torch.set_grad_enabled(is_scaled and torch.is_grad_enabled()):
            lows, highs = zip(*(losses.soft_range(side.voxels, side.mask) for side in sides), strict=True)
        shows = ((highs[0] > lows[0]) & (highs[1] > lows[1])).flatten(1).any(1)
        voxels = [side.voxels for side in sides]
        if self.measure == "mse":
            # This measure compares values, so both images are binned on one range.
            lows, highs = (torch.minimum(*lows),) * 2, (torch.maximum(*highs),) * 2
        return list(map(losses.scaled, voxels, lows, highs)) if is_scaled else voxels, shows

    def _levels(
        self, stacks: list[Stack], spacings: list[float], model: Matrices | Fields, own: losses.Losses | None
    ) -> dict[LevelPlan, BatchProblem]:
        """From fine to coarse."""
        levels, most = {}, max(_MOST_SAMPLES, _SAMPLES_PER_WEIGHT * model.weights.shape[1])
        measure = self._parts().loss(self.measure if isinstance(self.measure, str) else "mi")
        for index, spacing in enumerate(spacings):
            stacks = [each.reduced(spacing) for each in stacks] if index else stacks
            grid, bins = stacks[0].grid, 0
            if own is None:
                grid = off_grid(grid, min(math.prod(grid.shape), most >> index))
                bins = self.bins or losses.usual_bins(grid, index)
            tolerance = COARSE_TOLERANCE if index else model.tolerance[stacks[0].coefficients.dtype]
            evaluations = self.max_iter or model.evaluations
            level = LevelPlan(spacing, math.prod(grid.shape), bins, tolerance=tolerance, evaluations=evaluations)
            compare = own or losses.of_histograms(measure, bins)
            levels[level] = BatchProblem(compare, stacks[0], stacks[1], grid, model.is_affine)
        return levels
