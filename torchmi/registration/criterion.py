"""The objective of `register` as a module, for any optimizer."""

import copy
import math
import warnings
from collections.abc import Callable
from typing import Any, Literal, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torchmi.errors import InputError
from torchmi.kernels.constants import widest_float
from torchmi.optim.marquardt import REQUEST
from torchmi.registration import decide
from torchmi.registration.engine.factory import Terms
from torchmi.registration.engine.objective import Objective
from torchmi.registration.engine.parts import Parts
from torchmi.registration.engine.terms import HistogramTerm, ImageSimilarity
from torchmi.registration.plan import LevelPlan, Region
from torchmi.registration.prepare import schedule
from torchmi.registration.prepare.inputs import Contrasts, ImageLike, Inputs
from torchmi.registration.prepare.pair import Pair
from torchmi.registration.prepare.pyramid import UNTOUCHED
from torchmi.registration.prepare.views import AS_THEY_ARE
from torchmi.settings import HistogramName, MeasureName, Settings
from torchmi.similarity.measures import Measure
from torchmi.transforms.base import Transform
from torchmi.transforms.linear import Parametric
from torchmi.transforms.matrices import is_linear, linear_part, product_of

_EVEN_SAMPLES = 4096, 1 << 17


class Criterion(nn.Module):
    """The loss of a transform between two images: by default -MI in nats, over the current overlap.

    `criterion()` is a scalar, or (B,) for a batch of transforms, and is differentiable in the transform's
    parameters. The images are constants. They are float64 if either one's voxels are, and else float32.
    `to` converts and moves them along with the transform.

    Args:
        fixed, moving: anything that `register` takes.
        transform: any transform layer. A linear one without a centre takes it from the fixed image.
        fixed_mask, moving_mask: as for `register`.
        level: of the pyramid; each doubles the voxel size.
        sampling: "even" spreads the samples over the fixed image. "foreground" is what `register` does: noise is
            smoothed, and the samples lie in the foregrounds, in both images if the transform is one matrix.
        samples: the number of points off the grid; by default from the images' size.
        step: sample every so many voxels instead; one number, or one for each axis. 1 takes every voxel.
        bins: per image; by default from the number of samples.
        measure, similarity, histogram, degree, device, seed: as for `register`.

    Attributes:
        levels: how many levels suit the images. `at_level` gives the others.
    """

    # Older pickles have none.
    _inputs: Inputs | None = None

    def __init__(
        self,
        fixed: Contrasts,
        moving: Contrasts,
        transform: Transform,
        *,
        fixed_mask: ImageLike | None = None,
        moving_mask: ImageLike | None = None,
        level: int = 0,
        sampling: Literal["even", "foreground"] = "even",
        samples: int | None = None,
        step: float | tuple[float, ...] | None = None,
        bins: int | None = None,
        measure: MeasureName | Measure = "mi",
        similarity: ImageSimilarity | None = None,
        histogram: HistogramName = "parzen",
        degree: int = 3,
        device: torch.device | str | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        parts, name = Parts.among(measure, similarity, default="mi"), measure if isinstance(measure, str) else "mi"
        options = {"histogram": histogram, "samples": samples, "step": step, "bins": bins, "degree": degree}
        self._settings = Settings.from_options(measure=name, seed=seed, **options)
        if sampling not in ("even", "foreground"):
            raise InputError(f"sampling must be one of even, foreground; not {sampling!r}")
        inputs = Inputs.read(fixed, moving, fixed_mask, moving_mask, device)
        grid = inputs.images[0].grid
        if not isinstance(transform, Transform) or transform.ndim != grid.ndim:
            raise InputError(f"{grid.ndim}-D images need a {grid.ndim}-D transform layer, such as Rigid({grid.ndim})")
        is_double = any(image.data.dtype == torch.float64 for image in inputs.images)
        self._inputs, self._parts, self._is_even = inputs, parts, sampling == "even"
        self._prepare(widest_float(inputs.device) if is_double else torch.float32, inputs.device)
        self.transform, self.levels = transform, len(self._pair.spacings)
        for layer in transform.modules():
            if isinstance(layer, Parametric):
                layer.anchor(grid)
        self._move_to(level)

    def at_level(self, level: int) -> Self:
        """The criterion of the same transform at another level, from the images that are already prepared."""
        other = copy.copy(self)
        other._move_to(level)
        return other

    def forward(self, weights: Tensor | None = None) -> Tensor:
        """The loss at the transform's own parameters, or at `weights` in their place."""
        transform = self._using(weights)
        if (request := REQUEST.get()) is not None:
            request.batch = transform.batch or request.batch
        return self._objective(transform)

    def histogram(self, weights: Tensor | None = None) -> Tensor:
        """The first contrast's ([B,] moving bins, fixed bins) joint histogram, which sums to the samples in view."""
        if not self._objective.histogram_terms:
            raise InputError("a criterion with a similarity of its own has no histogram")
        return self._objective.histogram_terms[0].histograms(self._using(weights))

    @torch.no_grad()
    def trace(self, parameter: int, offsets: ArrayLike) -> np.ndarray:
        """The (N,) losses when (N,) `offsets`, in millimetres, are added to one of the transform's weights."""
        if not hasattr(self.transform, "weights") or self.transform.batch is not None:
            raise InputError("a trace needs one transform layer with weights of its own")
        weights = self.transform.weights
        if not 0 <= parameter < weights.numel():
            raise InputError(f"parameter must be from 0 to {weights.numel() - 1}, not {parameter}")
        direction = (torch.arange(weights.numel()) == parameter).to(weights).view(weights.shape)
        return np.array([float(self(weights + float(offset) * direction)) for offset in np.ravel(offsets)])

    def _using(self, weights: Tensor | None) -> Transform:
        transform = self.transform if weights is None else self.transform.using(weights)
        return product_of(transform) if is_linear(transform) else transform

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """What `to` does: the images are prepared again, in the dtype and on the device that it gives a tensor."""
        if self._inputs is None:
            warnings.warn(
                "this Criterion was saved without its original images, so they stay as they are", stacklevel=3
            )
            return super()._apply(fn, recurse)
        before = torch.empty(0, dtype=self._dtype, device=self._inputs.device)
        after = fn(before)
        dtype = torch.promote_types(after.dtype, torch.float32)
        if (dtype, after.device) != (before.dtype, before.device):
            self._prepare(dtype, after.device)
            self._objective = self._objective_at(*self._place)
        return super()._apply(fn, recurse)

    def _prepare(self, dtype: torch.dtype, device: torch.device) -> None:
        assert self._inputs is not None
        cleaning = UNTOUCHED if self._is_even else decide.cleaning(self._settings, self._parts)
        inputs = self._inputs._replace(device=device)
        self._pair = Pair.of(inputs, cleaning, self._settings.degree, dtype)
        self._inputs, self._dtype = inputs, dtype

    def _move_to(self, level: int) -> None:
        if not isinstance(level, int) or level < 0:
            raise InputError(f"level must be a whole number that is not negative, not {level!r}")
        is_matrix = is_linear(self.transform) and self.transform.batch is None
        self._place = level, linear_part(self.transform) if is_matrix and not self._is_even else None
        self._objective = self._objective_at(*self._place)

    def _objective_at(self, level: int, pose: np.ndarray | None) -> Objective:
        pair, settings = self._pair, self._settings
        spacing = schedule.spacings(pair.pyramids[0].grid, pair.pyramids[1].grid, level + 1)[-1]
        terms = Terms(pair, settings, self._parts)
        if not self._is_even:
            return terms(decide.level_at(terms, pose, AS_THEY_ARE, level, spacing), pose)
        spacing = spacing if level else 0.0
        count = settings.samples or int(np.clip(math.prod(pair.pyramids[0].level(spacing).grid.shape), *_EVEN_SAMPLES))
        if settings.step is not None:
            count = decide.level_at(terms, None, AS_THEY_ARE, level, spacing).samples
        return terms(LevelPlan(spacing, count, settings.bins or schedule.grey_cone(count), region=Region.EVERYWHERE))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "estimator" in state:
            # Format 1 held one estimator and its measure.
            state["_objective"] = Objective([HistogramTerm(state.pop("measure"), state.pop("estimator"))])
        elif "_parts" not in state:
            # The pair once held these two.
            state["_parts"], state["_is_even"] = state["_pair"].parts, state["_pair"].even
        super().__setstate__(state)
