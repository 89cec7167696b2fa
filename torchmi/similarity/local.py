"""Local correlation as a training loss."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, get_args

import numpy as np
import torch
from torch import Tensor, nn

from torchmi.errors import InputError
from torchmi.kernels.constants import precomputed
from torchmi.kernels.local.op import local_correlation
from torchmi.kernels.parzen.op import sample_dtype
from torchmi.similarity.loss import Reduction
from torchmi.similarity.parzen import Binning, IntensityRange, check_images, to_bin_units
from torchmi.transforms.lattice import along_axes


def local_correlation_loss(
    input: Tensor,
    target: Tensor,
    mask: Tensor | None = None,
    *,
    window: int | Sequence[int] = 5,
    noise: float = 0.01,
    intensity_range: IntensityRange = None,
    smooth: bool = False,
    reduction: Reduction = "mean",
) -> Tensor:
    """The functional form of `LocalCorrelationLoss`, which describes the arguments."""
    _check_options(window, noise, reduction)
    check_images(input, target, mask)
    sides = window if isinstance(window, Sequence) else [window] * (input.ndim - 2)
    if len(sides) != input.ndim - 2 or len(sides) > 3:
        raise InputError(f"window {window} does not suit (B, C, 1 to 3 spatial axes) of shape {tuple(input.shape)}")
    dtype, shape = sample_dtype(input, target), input.shape
    moving, fixed = (image.to(dtype).flatten(0, 1).contiguous() for image in (input, target))
    if mask is not None:
        mask = (mask if mask.dtype == torch.bool else mask.to(dtype)).expand(shape).flatten(0, 1).contiguous()
    rows = moving.flatten(1), fixed.flatten(1), None if mask is None else mask.flatten(1)
    # Two linear bins lie at 0 and 1.
    units = torch.stack(to_bin_units(*rows, Binning.parse(2, 1, intensity_range)), 2)
    radii = [int(side) // 2 for side in sides]
    correlate = _smooth_correlation if smooth else local_correlation
    scores, weights = correlate(moving, fixed, mask, units, radii, float(noise) ** 2).unbind(1)
    losses = (-scores / weights.masked_fill(weights == 0, 1)).reshape(shape[:2])
    return losses if reduction == "none" else losses.mean() if reduction == "mean" else losses.sum()


def _smooth_correlation(
    input: Tensor, target: Tensor, mask: Tensor | None, units: Tensor, radii: list[int], floor: float
) -> Tensor:
    """`local_correlation` without the kink of |covariance|."""
    weights = torch.ones_like(input) if mask is None else torch.where(mask > 0, mask.to(input.dtype), 0)
    units, counts = units.detach().reshape(*units.shape, *[1] * len(radii)), weights > 0
    first, second = (
        torch.where(counts, (image - units[:, side, 0]) * units[:, side, 1], 0)
        for side, image in enumerate((input, target))
    )
    windows = precomputed(_windows, tuple(input.shape[1:]), tuple(radii), like=input)
    share = 1 / torch.where(counts, along_axes(weights, windows), 1)

    def mean(values: Tensor) -> Tensor:
        return along_axes(values, windows) * share

    weighted = weights * first, weights * second
    means = mean(weighted[0]), mean(weighted[1])
    own, other, covariance = (
        mean(weighted[a] * (first, second)[b]).addcmul(means[a], means[b], value=-1)
        for a, b in ((0, 0), (1, 1), (0, 1))
    )
    squared, usual = covariance.square(), (own + other) / 2
    size = squared.add(usual, alpha=floor) / (usual + floor)
    scores = (squared.add(size, alpha=2 * floor) + floor**2) / ((own + floor) * (other + floor))
    return torch.stack([(scores * weights).flatten(1).sum(1), weights.flatten(1).sum(1)], 1)


def _windows(shape: tuple[int, ...], radii: tuple[int, ...]) -> list[np.ndarray]:
    """For each axis, the matrix that sums over a window."""
    return [np.tri(length, k=reach) - np.tri(length, k=-reach - 1) for length, reach in zip(shape, radii, strict=True)]


class LocalCorrelationLoss(nn.Module):
    """Minus the mean squared correlation in a window around each voxel, with gradients to both images and a soft mask.

    It allows the two images' intensities another linear relation in each window, rising or falling, so it ignores
    shading and suits many pairs of contrasts. Call it as `MutualInformationLoss`: `loss(input, target, mask=None)` on
    (B, C, *spatial) tensors. Voxels without a positive weight enter no window, and an empty mask gives 0.

    A window scores (|covariance| + noise²)² / ((variance + noise²) (variance + noise²)). That is at most 1, and
    exactly 1 where the images are equal, so the loss gains nothing from sharpening or squeezing an image.

    Args:
        window: its odd side in voxels, one size or one per axis.
        noise: as a share of each image's range. A window that varies less counts as flat, and matches flat ones.
        intensity_range: None for each image's own extremes (per item and channel, inside the mask, and
            detached); "robust" for its 0.5th and 99.5th percentiles; (low, high); or a pair of these for
            (input, target). It only sets the scale of `noise`: nothing is clipped.
        smooth: round off the kink of |covariance|, which spoils second derivatives. In the term 2 noise² |covariance|
            it becomes (covariance² + noise² v) / (v + noise²), where v is the mean of the two variances. The score
            keeps its properties, and takes several times as long. `RegistrationLayer` switches this on.
        reduction: "mean" or "sum" over items and channels, or "none" for (B, C).

    >>> image = torch.tensor([[[0.0, 1.0, 0.0, 4.0, 2.0]]])
    >>> LocalCorrelationLoss(window=3)(image, 5 - 100 * image).round(decimals=4)
    tensor(-1.)
    """

    smooth = False

    def __init__(
        self,
        window: int | Sequence[int] = 5,
        *,
        noise: float = 0.01,
        intensity_range: IntensityRange = None,
        smooth: bool = False,
        reduction: Reduction = "mean",
    ) -> None:
        super().__init__()
        _check_options(window, noise, reduction)
        Binning.parse(2, 1, intensity_range)
        self.window, self.noise, self.intensity_range, self.reduction = window, noise, intensity_range, reduction
        self.smooth = smooth

    def forward(self, input: Tensor, target: Tensor, mask: Tensor | None = None) -> Tensor:
        """The loss between two (B, C, *spatial) tensors: a scalar, or (B, C) without reduction."""
        return local_correlation_loss(input, target, mask, **self._options())

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._options().items())

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("window", "noise", "intensity_range", "smooth", "reduction")}


def _check_options(window: Any, noise: Any, reduction: str) -> None:
    sides = window if isinstance(window, Sequence) else [window]
    if (
        not all(isinstance(side, Integral) and int(side) > 0 and side % 2 for side in sides)
        or max(sides, default=1) < 3
    ):
        raise InputError(f"window must be odd whole numbers that span more than one voxel, not {window!r}")
    # Below that, single precision cannot tell a flat window's variance from the noise's.
    if not isinstance(noise, Real) or not 1e-3 <= float(noise) < math.inf:
        raise InputError(f"noise must be a number of at least 0.001, not {noise!r}")
    if reduction not in get_args(Reduction):
        raise InputError(f"reduction must be one of {', '.join(get_args(Reduction))}; not {reduction!r}")
