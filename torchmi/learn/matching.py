"""The parts that both networks share: a feature pyramid, and a block that compares two feature maps.

Voxel j of a level lies at voxel 2 j of the level below it.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from torchmi.errors import InputError
from torchmi.kernels.constants import precomputed
from torchmi.transforms.lattice import along_axes, basis_matrix, shifted

_SLOPE = 0.2
_FORCES = 4


class Convolution(nn.Module):
    """A convolution that keeps or halves the size, and a ReLU. The `last` has none and starts at zero."""

    def __init__(
        self, ndim: int, inputs: int, outputs: int, size: int = 3, stride: int = 1, last: bool = False
    ) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(outputs, inputs, *[size] * ndim))
        self.bias = nn.Parameter(torch.zeros(outputs))
        self.stride, self.padding, self.last = [stride] * ndim, [size // 2] * ndim, last
        if not last:
            nn.init.kaiming_normal_(self.weight, _SLOPE)

    def forward(self, values: Tensor) -> Tensor:
        if values.ndim == 4:
            values = values.contiguous(memory_format=torch.channels_last)
            values = functional.conv2d(values, self.weight, self.bias, self.stride, self.padding)
        else:
            values = values.contiguous(memory_format=torch.channels_last_3d)
            # On the CPU torch gives a small batch of one to a kernel so slow that a batch of two is faster.
            doubled = len(values) == 1 and values.device.type == "cpu" and values[0, :, ..., 0].numel() <= 20480
            values = torch.cat([values, values.detach()]) if doubled else values
            values = functional.conv3d(values, self.weight, self.bias, self.stride, self.padding)
            values = values[:1] if doubled else values
        return values if self.last else functional.leaky_relu(values, _SLOPE)


class Encoder(nn.Module):
    """Features of two images at 1/2, 1/4, ... of their resolution, by the same weights."""

    def __init__(self, ndim: int, widths: Sequence[int], channels: int) -> None:
        super().__init__()
        if ndim not in (2, 3):
            raise InputError(f"networks are 2-D or 3-D, not {ndim}-D")
        if not widths or any(width < 1 or width % _FORCES for width in widths):
            raise InputError(f"widths must be positive multiples of {_FORCES}, not {list(widths)}")
        if channels < 1:
            raise InputError(f"channels must be at least 1, not {channels}")
        self.intensities = Convolution(ndim, channels, 8, stride=2)
        first = nn.Sequential(Convolution(ndim, 9 + ndim * (ndim + 1) // 2, widths[0]))
        others = [
            nn.Sequential(Convolution(ndim, finer, width, stride=2), Convolution(ndim, width, width))
            for finer, width in itertools.pairwise(widths)
        ]
        self.levels = nn.ModuleList([first, *others])

    def forward(self, fixed: Tensor, moving: Tensor) -> list[Tensor]:
        """(2 B, width, *spatial) features for each level, coarsest first; the fixed images come first."""
        images = torch.cat([fixed, moving]).to(self.intensities.weight.dtype)
        features = torch.cat([self.intensities(2 * images - 1), _edges(images)], 1)
        pyramid = []
        for level in self.levels:
            features = level(features)
            pyramid.append(features)
        return pyramid[::-1]


class Matcher(nn.Module):
    """Reads from one level's features how the moving image should move next. Its outputs start at zero."""

    def __init__(self, ndim: int, width: int, coarser: int, outputs: int, depth: int) -> None:
        super().__init__()
        mix = Convolution(ndim, 2 * width + ndim * _FORCES + ndim + coarser, width, size=1)
        self.body = nn.Sequential(mix, *(Convolution(ndim, width, width) for _ in range(depth)))
        self.head = Convolution(ndim, width, outputs, last=True)

    def forward(self, features: Tensor, flow: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
        """The outputs and the next state, given the (B, D, *spatial) flow so far in this level's voxels."""
        fixed, moving = features.chunk(2)
        inputs = [flow]
        if state is not None:
            moving = shifted(moving.to(flow.dtype), flow.detach())
            inputs.append(enlarge(state, flow.shape[2:]))
        state = self.body(torch.cat([fixed, moving, *_forces(fixed, moving), *inputs], 1).to(features.dtype))
        return self.head(state).to(flow.dtype), state


def matchers(ndim: int, widths: Sequence[int], outputs: int) -> nn.ModuleList:
    """One `Matcher` for each level, coarsest first. The finest, which costs most, is the shallowest."""
    levels = zip(widths, [*widths[1:], 0], [1] + [2] * (len(widths) - 1), strict=True)
    return nn.ModuleList([Matcher(ndim, width, coarser, outputs, depth) for width, coarser, depth in levels][::-1])


def enlarge(values: Tensor, shape: Sequence[int]) -> Tensor:
    """(B, C, *spatial) values on the next finer level, which has `shape`."""
    return along_axes(values, precomputed(_enlarging, tuple(shape), like=values))


def _enlarging(shape: tuple[int, ...]) -> list[np.ndarray]:
    return [_doubling(length) for length in shape]


def _reducing(shape: tuple[int, ...]) -> list[np.ndarray]:
    return [_doubling(length).T / 2 for length in shape]


@lru_cache(maxsize=64)
def _doubling(length: int) -> np.ndarray:
    return basis_matrix(np.arange(length) / 2, (length + 1) // 2, 1)


def _slope(values: Tensor, axis: int) -> Tensor:
    """Twice the central difference; zero at both ends."""
    length = values.shape[axis]
    if length < 3:
        return torch.zeros_like(values)
    inner = values.narrow(axis, 2, length - 2) - values.narrow(axis, 0, length - 2)
    return functional.pad(inner, [0, 0] * (values.ndim - 1 - axis) + [1, 1])


def _edges(images: Tensor) -> Tensor:
    """The orientation and strength of edges at half resolution, from the structure tensor.

    Orientation is the same in any contrast, so the network can match across contrasts from its first step.
    """
    slopes = [_slope(images, axis) for axis in range(2, images.ndim)]
    products = [slope * slope for slope in slopes] + [a * b for a, b in itertools.combinations(slopes, 2)]
    if images.shape[1] > 1:
        products = [product.mean(1, keepdim=True) for product in products]
    tensor = along_axes(torch.cat(products, 1), precomputed(_reducing, tuple(images.shape[2:]), like=images))
    strength = tensor[:, : len(slopes)].sum(1, keepdim=True) + 3e-3
    return torch.cat([3 * tensor / strength, strength.log() / 2 + 1.5], 1)


def _forces(fixed: Tensor, moving: Tensor) -> list[Tensor]:
    """Difference times slope, which points the way to a match. Convolutions learn products slowly."""
    difference, total = fixed - moving, fixed + moving
    return [(difference * _slope(total, axis)).unflatten(1, (_FORCES, -1)).mean(2) for axis in range(2, fixed.ndim)]
