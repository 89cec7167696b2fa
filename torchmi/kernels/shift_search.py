"""The cost of every shift of every cell of an image, as the distance between descriptors of a few levels each.

A voxel's channels are packed into one word, in which a level of n sets n bits. The summed differences of two voxels'
levels are then the number of bits in which their words differ.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numba.extending import intrinsic
from torch import Tensor

from torchmi.kernels.runtime import kernel, map_spans, use_fused

_WORD = 60


def shift_costs(fixed: Tensor, moving: Tensor, counted: Tensor, cell: Sequence[int]) -> Tensor:
    """(*cells, *shifts) sums, over each cell's voxels, of the mean absolute difference between the channels.

    Args:
        fixed: (K, *spatial) descriptors from 0 to 1, in 2-D or 3-D, with at most 30 channels.
        moving: the same on a larger grid. Each place at which `fixed` fits into it is a shift.
        counted: (*spatial) booleans, the voxels that take part.
        cell: its sides in voxels, which divide those of `fixed`.
    """
    steps = _WORD // len(fixed)
    fixed, moving = ((each * steps).round_() for each in (fixed, moving))
    cells = [length // side for length, side in zip(counted.shape, cell, strict=True)]
    shifts = [outer - inner + 1 for outer, inner in zip(moving.shape[1:], counted.shape, strict=True)]
    sums = (_fused if use_fused(fixed) else _portable)(fixed, moving, counted, cells, shifts)
    return sums.reshape(*cells, *shifts).div_(steps * len(fixed))


def _portable(fixed: Tensor, moving: Tensor, counted: Tensor, cells: list[int], shifts: list[int]) -> Tensor:
    split, sums = (
        [part for pair in zip(cells, counted.shape, strict=True) for part in (pair[0], pair[1] // pair[0])],
        [],
    )
    for shift in itertools.product(*map(range, shifts)):
        window = moving[:, *(slice(start, start + length) for start, length in zip(shift, counted.shape, strict=True))]
        sums.append(((window - fixed).abs_().sum(0) * counted).reshape(split).sum(list(range(1, len(split), 2))))
    return torch.stack(sums, -1)


def _fused(fixed: Tensor, moving: Tensor, counted: Tensor, cells: list[int], shifts: list[int]) -> Tensor:
    flat = [1] * (3 - len(cells))
    first, second = (_packed(each.numpy()).reshape(*flat, *each.shape[1:]) for each in (fixed, moving))
    inside = np.ascontiguousarray(counted.numpy()).reshape(first.shape)
    sums = np.zeros((*flat, *cells, *flat, *shifts), np.float32)
    map_spans(lambda *span: _compare(first, second, inside, sums, *span), int(np.prod(cells)), 256, most=4)
    return torch.from_numpy(sums)


def _packed(levels: np.ndarray) -> np.ndarray:
    words = np.zeros(levels.shape[1:], np.int64)
    for channel in levels:
        words <<= _WORD // len(levels)
        words |= (1 << channel.astype(np.int64)) - 1
    return words


@intrinsic
def _set_bits(_: Any, word: Any) -> Any:
    return word(word), lambda context, builder, signature, args: builder.ctpop(args[0])


@kernel
def _compare(
    fixed: np.ndarray, moving: np.ndarray, counted: np.ndarray, sums: np.ndarray, start: int, stop: int
) -> None:
    _, rows, columns, nz, ny, nx = sums.shape
    cz, cy, cx = fixed.shape[0] // sums.shape[0], fixed.shape[1] // rows, fixed.shape[2] // columns
    depth, height, width = cz + nz - 1, cy + ny - 1, cx + nx - 1
    # In a copy of all that a cell can reach, each shift is one offset, and one long loop serves them all.
    patch = np.empty(depth * height * width, np.int64)
    totals = np.empty(((nz - 1) * height + ny - 1) * width + nx, np.int64)
    for index in range(start, stop):
        a, b, c = index // (rows * columns), index // columns % rows, index % columns
        for z in range(depth):
            for y in range(height):
                source, target = moving[a * cz + z, b * cy + y, c * cx :], patch[(z * height + y) * width :]
                for x in range(width):
                    target[x] = source[x]
        totals[:] = 0
        for z in range(cz):
            for y in range(cy):
                for x in range(cx):
                    if counted[a * cz + z, b * cy + y, c * cx + x]:
                        word, others = fixed[a * cz + z, b * cy + y, c * cx + x], patch[(z * height + y) * width + x :]
                        for shift in range(len(totals)):
                            totals[shift] += _set_bits(word ^ others[shift])
        for z in range(nz):
            for y in range(ny):
                found, line = totals[(z * height + y) * width :], sums[a, b, c, z, y]
                for x in range(nx):
                    line[x] = found[x]
