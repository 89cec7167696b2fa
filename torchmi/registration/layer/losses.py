"""What the layer minimises between the images, as a function of a whole batch."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchmi.image import Grid
from torchmi.registration.engine.parts import Check
from torchmi.registration.engine.terms import ImageSimilarity
from torchmi.registration.prepare import schedule
from torchmi.similarity.local import LocalCorrelationLoss
from torchmi.similarity.loss import MutualInformationLoss
from torchmi.similarity.masking import compare
from torchmi.similarity.measures import Measure
from torchmi.similarity.parzen import joint_histogram

Losses = Callable[[Tensor, Tensor, Tensor], Tensor]
"""(B, C, *spatial) warped and fixed values and a (B, 1, *spatial) mask, to (B,) losses."""

_SAMPLES_PER_CELL = 6
# The range's soft extremes are means of this power, and it reaches this much beyond them.
_POWER, _ROOM = 16, 1.3
_MARGIN = 0.1


def of_histograms(measure: Measure, bins: int) -> Losses:
    """A measure of images that lie between 0 and 1."""
    histograms = partial(joint_histogram, bins=bins, intensity_range=(0, 1))
    return lambda warped, fixed, mask: measure(histograms(_within_range(warped), _within_range(fixed), mask)).mean(1)


def _within_range(values: Tensor) -> Tensor:
    """Values bent smoothly into the range from 0 to 1. A histogram would clip them, which is a kink."""
    inner = values.clamp(_MARGIN, 1 - _MARGIN)
    return inner.add(((values - inner) / _MARGIN).tanh(), alpha=_MARGIN)


def usual_bins(samples: Grid, level: int) -> int:
    """For a level, where 0 is the finest."""
    count = math.prod(samples.shape)
    bins = schedule.grey_cone(count, samples.ndim)
    if level:
        # A histogram with fewer samples in each cell is rough, and holds a far pose in the nearest dip.
        return max(min(bins, round(math.sqrt(count / _SAMPLES_PER_CELL))), 8)
    # The range's room holds few samples, and the last level wants the resolution that it takes up.
    return math.ceil(_ROOM * bins)


class OwnLosses:
    """A user's similarity. It gets one item at a time, unless it gives a loss for each item of a batch.

    Attributes:
        is_scaled: whether it wants images that lie between 0 and 1.
    """

    def __init__(self, similarity: ImageSimilarity) -> None:
        self._check, self._sums_channels, self.is_scaled = Check("similarity", similarity), False, False
        self._takes_batch: bool | None = None
        self._similarity: Any = similarity
        if type(similarity) in (LocalCorrelationLoss, MutualInformationLoss):
            # As they are, these have kinks: in the score, and in a range that follows the extremes without a gradient.
            own: Any = copy.copy(similarity)
            self._similarity, self._sums_channels = own, own.reduction == "sum"
            self.is_scaled = own.intensity_range in (None, "robust")
            own.intensity_range = (0, 1) if self.is_scaled else own.intensity_range
            own.reduction, own.smooth = "none", True

    def __call__(self, *batches: Tensor) -> Tensor:
        count = len(batches[0])
        if self._takes_batch is None:
            first = compare(self._similarity, *(each[:1] for each in batches))
            self._takes_batch = isinstance(first, Tensor) and first.shape in ((1,), (1, batches[0].shape[1]))
        if self._takes_batch:
            values = compare(self._similarity, *batches)
            if values.shape[:1] == (count,):
                values = values.reshape(count, -1)
                return self._checked(values.sum(1) if self._sums_channels else values.mean(1), batches[0], (count,))
            self._takes_batch = False
        items = zip(*(each.split(1) for each in batches), strict=True)
        return torch.stack([self._checked(compare(self._similarity, *item), item[0], ()) for item in items])

    def _checked(self, value: Any, warped: Tensor, shape: tuple[int, ...]) -> Tensor:
        """A loss that is not finite costs only its own item, so it is let through."""
        is_shaped = isinstance(value, Tensor) and value.numel() == math.prod(shape)
        if is_shaped and ((self._check.has_gradient and value.requires_grad) or not value.isfinite().all()):
            return value.reshape(shape)
        return self._check(value, [warped], shape)


def scaled(voxels: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Voxels with a range between 0 and 1. Outliers are cut before a spline can spread them."""
    return ((voxels - low) / (high - low).where(high > low, 1)).clamp(-1, 2)


def soft_range(voxels: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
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
