"""Differentiable changes of contrast, after which mutual information sees what it would otherwise miss.

`register` uses them under `measure="auto"`. Each takes (B, C, *spatial) images and returns the same shape, treats
every item and channel alone, and is unaffected by the unit and origin of the intensities. Voxels where the optional
(B or 1, C or 1, *spatial) mask is not positive have no influence, whatever they hold, and come out as 0.
"""

from collections.abc import Sequence
from numbers import Integral

import torch
from torch import Tensor

from torchmi.errors import InputError

# Detail with this share of the image's mean variance is amplified half as much, so flat parts stay flat.
_FAINT = 0.1
_TONES = 256


def normalise_locally(image: Tensor, window: int | Sequence[int] = 9, mask: Tensor | None = None) -> Tensor:
    """The image less its local mean, over its local deviation. Shading, vignetting and uneven stain drop out.

    Nearly all values lie between -2.5 and 2.5.

    Args:
        image, mask: see the module.
        window: the odd side of the box around each voxel; one number, or one for each axis.

    >>> ramp = torch.arange(9.0)[None, None]
    >>> bump = (ramp == 4).float()
    >>> int(normalise_locally(100 * ramp + 300 * bump, 3).argmax())
    4
    """
    image, inside = checked_image(image, mask)
    sides = list(window) if isinstance(window, Sequence) else [window] * (image.ndim - 2)
    if len(sides) != image.ndim - 2 or not all(isinstance(side, Integral) and side > 0 and side % 2 for side in sides):
        raise InputError(f"window must be one odd number, or one for each of {image.ndim - 2} axes; not {window!r}")
    counts = window_sums(inside, sides).clamp_min(1)
    detail = (image - window_sums(image, sides) / counts) * inside
    energy = detail.square()
    return detail * divisor(window_sums(energy, sides) / counts + _FAINT * masked_mean(energy, inside)).rsqrt()


def edge_strength(image: Tensor, mask: Tensor | None = None, spacing: Sequence[float] | None = None) -> Tensor:
    """The length g of the smoothed gradient as g / (g + mean g), from 0 to 1.

    Two modalities often have their edges in the same places although no rule relates their intensities.

    Args:
        image, mask: see the module.
        spacing: the voxel size along each axis, if they differ.

    >>> edge_strength(torch.tensor([[[5.0, 5, 5, 5, 2, 2, 2, 2]]])).round(decimals=1)
    tensor([[[0.0000, 0.0000, 0.5000, 0.7000, 0.7000, 0.5000, 0.0000, 0.0000]]])
    """
    image, inside = checked_image(image, mask)
    sizes = [1.0] * (image.ndim - 2) if spacing is None else list(spacing)
    if len(sizes) != image.ndim - 2 or not all(size > 0 for size in sizes):
        raise InputError(f"spacing must be {image.ndim - 2} positive numbers, not {spacing!r}")
    sides = [3] * len(sizes)
    smooth = window_sums(image, sides, 0.5) / window_sums(inside, sides, 0.5).clamp_min(1)
    energy = torch.zeros_like(image)
    for axis, size in enumerate(sizes, 2):
        steps = smooth.diff(dim=axis) * (inside.narrow(axis, 1, image.shape[axis] - 1) * (min(sizes) / size))
        steps = steps * inside.narrow(axis, 0, image.shape[axis] - 1)
        edge = torch.zeros_like(image.narrow(axis, 0, 1))
        energy = energy + (torch.cat([edge, steps], axis) + torch.cat([steps, edge], axis)).square()
    # The root has no derivative at zero.
    lengths = divisor(energy + 1e-6 * masked_mean(energy, inside)).sqrt() * (energy > 0)
    return lengths / divisor(lengths + masked_mean(lengths, inside))


def equalise(image: Tensor, mask: Tensor | None = None) -> Tensor:
    """The intensities in their order, from 0 to 1, spread out where many voxels have nearly the same.

    A hot organ or a bone then leaves bins for the tissue around it. The slope is the root of the histogram, which
    stops halfway to a flat one and so does not hand most bins to the background. Autograd holds the curve constant.

    >>> equalise(torch.tensor([[[0.0, 1.0, 2.0, 1000.0]]])).round(decimals=1)
    tensor([[[0.0000, 0.2000, 0.3000, 1.0000]]])
    """
    image, inside = checked_image(image, mask)
    values, weights = image.flatten(2), inside.expand_as(image).flatten(2)
    low = values.detach().masked_fill(weights == 0, torch.inf).amin(2, keepdim=True).nan_to_num(0, 0)
    tones = (values - low) * weights
    tones = tones * (_TONES / divisor(tones.detach().amax(2, keepdim=True)))
    index = tones.detach().long().clamp(0, _TONES - 1)
    slopes = values.new_zeros(*values.shape[:2], _TONES).scatter_add(2, index, weights).sqrt()
    slopes = slopes / divisor(slopes.sum(2, keepdim=True))
    starts = slopes.cumsum(2) - slopes
    return (starts.gather(2, index) + slopes.gather(2, index) * (tones - index)).reshape(image.shape) * inside


def checked_image(image: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """The image as floats that are 0 outside the mask, and the mask as 0 and 1."""
    if not isinstance(image, Tensor) or image.ndim < 3 or image.is_complex() or not image.numel():
        found = tuple(image.shape) if isinstance(image, Tensor) else type(image).__name__
        raise InputError(f"the image must be a real (batch, channel, *spatial) tensor, not {found}")
    image = image if image.dtype == torch.float64 else image.float()
    if mask is None:
        return image, image.new_ones(1, 1, *image.shape[2:])
    if mask.shape[2:] != image.shape[2:] or any(mask.shape[axis] not in (1, image.shape[axis]) for axis in (0, 1)):
        raise InputError(
            f"mask must have the image's shape {tuple(image.shape)}, or 1 for batch or channel; not {tuple(mask.shape)}"
        )
    return image.where(mask > 0, 0), (mask > 0).to(image.dtype)


def window_sums(values: Tensor, sides: Sequence[int], weight: float = 1.0) -> Tensor:
    """Sums over a box, in which the neighbours along each axis count `weight` times as much as its middle."""
    for axis, side in enumerate(sides, 2):
        length, sums = values.shape[axis], values.clone()
        neighbours = values if weight == 1 else weight * values
        for shift in range(1, min(side // 2, length - 1) + 1):
            sums.narrow(axis, shift, length - shift).add_(neighbours.narrow(axis, 0, length - shift))
            sums.narrow(axis, 0, length - shift).add_(neighbours.narrow(axis, shift, length - shift))
        values = sums
    return values


def masked_mean(values: Tensor, inside: Tensor) -> Tensor:
    """(B, C, 1, ...) means inside the mask. Summed axis by axis, they do not depend on the number of threads."""
    for axis in reversed(range(2, values.ndim)):
        values, inside = values.sum(axis, keepdim=True), inside.sum(axis, keepdim=True)
    return values / inside.clamp_min(1)


def divisor(values: Tensor) -> Tensor:
    """The values, with 1 for 0."""
    return values.masked_fill(values == 0, 1)
