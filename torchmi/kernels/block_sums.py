"""The products of two fields at many shifts, summed over blocks. Blocks vote on the host, so it has no twin."""

import functools

import numpy as np

from torchmi.kernels.runtime import bare_kernel
from torchmi.kernels.simd import use_widest_vectors


def shifted_products(first: np.ndarray, second: np.ndarray, shifts: np.ndarray, edges: list[np.ndarray]) -> np.ndarray:
    """(S, *blocks) sums of first[c, x] second[c, x + shift] over the channels and each block.

    Args:
        first, second: (C, *shape) float32.
        shifts: (S, D) whole numbers, none of which leads from a block out of the array.
        edges: for each axis, the rising indices at which the blocks begin, and the last one's end.
    """
    shape, counts = first.shape[1:], [len(each) - 1 for each in edges]
    strides = np.cumprod([1, *shape[:0:-1]])[::-1]
    # Each line along the last axis of a slab: where it lies in a plane, and the first block that it crosses.
    inner = list(zip(edges[1:-1], strides[1:-1], strict=True))
    lines = functools.reduce(
        np.add.outer, [np.arange(each[0], each[-1]) * step for each, step in inner], np.zeros(1, int)
    )
    owners = np.zeros(1, int)
    for each, _ in inner:
        owners = np.add.outer(owners * (len(each) - 1), np.repeat(np.arange(len(each) - 1), np.diff(each))).ravel()
    sums = np.zeros((len(shifts), counts[0], int(np.prod(counts[1:]))), np.float32)
    flat = [np.ascontiguousarray(each).reshape(len(first), -1) for each in (first, second)]
    plane = np.empty(strides[0], np.float32)
    _add_products(*flat, shifts @ strides, edges[0], lines.ravel(), owners * counts[-1], edges[-1], plane, sums)
    return sums.reshape(len(shifts), *counts)


@bare_kernel
def _add_products(
    first: np.ndarray,
    second: np.ndarray,
    offsets: np.ndarray,
    slabs: np.ndarray,
    lines: np.ndarray,
    owners: np.ndarray,
    cuts: np.ndarray,
    plane: np.ndarray,
    sums: np.ndarray,
) -> None:
    use_widest_vectors()
    begin, end = lines[0] + cuts[0], lines[-1] + cuts[-1]
    for slab in range(len(slabs) - 1):
        for shift in range(len(offsets)):
            for i in range(begin, end):
                plane[i] = 0
            for channel in range(len(first)):
                for index in range(slabs[slab], slabs[slab + 1]):
                    here, there = (
                        np.uintp(index * len(plane) + begin),
                        np.uintp(index * len(plane) + begin + offsets[shift]),
                    )
                    for j in range(np.uintp(end - begin)):
                        plane[np.uintp(begin) + j] += first[channel, here + j] * second[channel, there + j]
            for line in range(len(lines)):
                for block in range(len(cuts) - 1):
                    total = np.float32(0)
                    for k in range(np.uintp(lines[line] + cuts[block]), np.uintp(lines[line] + cuts[block + 1])):
                        total += plane[k]
                    sums[shift, slab, owners[line] + block] += total
