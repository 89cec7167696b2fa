"""Descriptors of local structure, which any loss can compare across contrasts."""

import itertools

import torch
from torch import Tensor
from torch.nn import functional

from torchmi.errors import InputError
from torchmi.similarity.contrast import checked_image, divisor, masked_mean, window_sums

# Structure with this share of the image's mean distance counts half, so flat parts stay flat.
_FAINT = 1e-3


def self_similarity(image: Tensor, mask: Tensor | None = None, *, window: int = 3, distance: int = 2) -> Tensor:
    """How alike the patches around each voxel are to each other, from 0 to 1: Heinrich's self-similarity context.

    Each channel compares two patches that lie `distance` voxels away along different axes. It is exp(-(d - least) /
    mean), where d is their mean squared difference and the others are taken over the voxel's channels. Gain, offset
    and inversion do not change it. It is differentiable, and the image's edge voxels repeat beyond it.

    Args:
        image: (B, C, *spatial), 2-D or 3-D.
        mask: (B or 1, C or 1, *spatial). Voxels where it is not positive have no influence, and come out as 0.
        window: the odd side of a patch.
        distance: in voxels.

    Returns:
        (B, 4 C, H, W) or (B, 12 C, X, Y, Z), in float32 at least.

    >>> self_similarity(torch.rand(2, 1, 8, 8, 8)).shape
    torch.Size([2, 12, 8, 8, 8])
    """
    image, inside = checked_image(image, mask)
    shape = image.shape[2:]
    if len(shape) not in (2, 3):
        raise InputError(f"self_similarity takes (B, C, *spatial) images in 2-D or 3-D, not {tuple(image.shape)}")
    if not (isinstance(window, int) and window > 0 and window % 2 and isinstance(distance, int) and distance > 0):
        raise InputError(f"window must be odd and distance a whole number, both positive; not {window} and {distance}")
    first, second = _neighbours(image, distance)
    both = _neighbours(inside, distance)
    weights, sides = both[0] * both[1], [1] + [window] * len(shape)
    distances = window_sums((first - second).square() * weights, sides) / window_sums(weights, sides).clamp_min(1)
    distances = distances - distances.amin(2, keepdim=True)
    scale = distances.mean(2)
    scale = divisor(scale + _FAINT * masked_mean(scale * inside, inside))
    return ((distances / -scale[:, :, None]).exp() * inside[:, :, None]).flatten(1, 2)


def _neighbours(values: Tensor, distance: int) -> tuple[Tensor, Tensor]:
    """(B, C, K, *spatial) values at the one and at the other end of each of the K comparisons."""
    shape = values.shape[2:]
    padded = functional.pad(values, [distance] * 2 * len(shape), "replicate")

    def moved(axis: int, sign: int) -> Tensor:
        part = padded
        for each, length in enumerate(shape):
            part = part.narrow(2 + each, distance * (1 + sign * (each == axis)), length)
        return part

    pairs = [
        (moved(one, sign), moved(other, other_sign))
        for one, other in itertools.combinations(range(len(shape)), 2)
        for sign, other_sign in itertools.product((-1, 1), repeat=2)
    ]
    return torch.stack([pair[0] for pair in pairs], 2), torch.stack([pair[1] for pair in pairs], 2)
