"""What the portable implementations share. On an accelerator they cost by the launch, so they use few large ones."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchmi.kernels.bspline import mirror, tap_polynomials

Upload = Callable[[Any, torch.dtype, torch.device], Tensor]


def upload(values: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Nested tuples as a tensor. The copy blocks, because MPS may read a source after it is freed."""
    return torch.tensor(values, dtype=dtype, device="cpu").to(device)


# A blocking copy waits for the device, so an op makes each once. Not for tensors that autograd or a compiler sees.
constant: Upload = functools.lru_cache(maxsize=512)(upload)


def tap_weights(fractions: Tensor, degree: int, orders: Sequence[int]) -> Tensor:
    """(B, A, taps, N) weights at (B, A, N) remainders, differentiated as often as each of the A `orders` says."""
    highest, second, *lower = polynomials(degree, orders, fractions, constant)[..., None].unbind(1)
    weights = torch.addcmul(second, highest, fractions[:, :, None])
    for coefficients in lower:
        torch.addcmul(coefficients, weights, fractions[:, :, None], out=weights)
    return weights


def polynomials(degree: int, orders: Sequence[int], like: Tensor, make: Upload) -> Tensor:
    """`tap_polynomials` for each order, (orders, powers, taps). None is a bare constant, so NaN passes through."""
    found = [tap_polynomials(degree, order) for order in orders]
    powers = max(2, *map(len, found))
    padded = tuple(((0.0,) * (degree + 1),) * (powers - len(rows)) + rows for rows in found)
    return make(padded, like.dtype, like.device)


def mirrored_indices(size: int, margin: int, device: torch.device) -> Tensor:
    """The voxel at each place of an axis that is extended by `margin` at both ends."""
    return constant(_mirrored(size, margin), torch.int64, device)


@functools.lru_cache(maxsize=512)
def _mirrored(size: int, margin: int) -> tuple[int, ...]:
    return tuple(mirror(index, size) for index in range(-margin, size + margin))


def pad_mirrored(tensor: Tensor, margins: Sequence[int]) -> Tensor:
    """A (B, C, *spatial) tensor, extended by a margin at both ends of each spatial axis."""
    if not any(margins):
        return tensor
    # One launch, but with a margin on one axis only, copying whole slices is much the faster.
    if tensor.numel() and all(0 < margin < size for margin, size in zip(margins, tensor.shape[2:], strict=True)):
        return functional.pad(tensor, [margin for margin in reversed(margins) for _ in range(2)], "reflect")
    for axis, margin in enumerate(margins, 2):
        if margin:
            tensor = tensor.index_select(axis, mirrored_indices(tensor.shape[axis], margin, tensor.device))
    return tensor
