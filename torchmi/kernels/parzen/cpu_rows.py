"""How the CPU kernels here take (rows, N) samples: in parts for the threads, and those a block at a time."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchmi.kernels.runtime import inline, map_spans
from torchmi.kernels.simd import cast_like

BLOCK = 256
# Fewer samples than this are not worth a thread.
SPAN = 1 << 16
_MOST_PARTS = 16


def as_array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))


def split_weights(weights: Tensor | None, like: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A mask and soft weights, empty where not given, so that one compiled kernel serves every case."""
    mask, soft = np.empty((len(like), 0), np.uint8), np.empty((len(like), 0), like.dtype)
    if weights is None:
        return mask, soft
    return (as_array(weights).view(np.uint8), soft) if weights.dtype == torch.bool else (mask, as_array(weights))


def count_parts(values: Tensor, smallest: int) -> int:
    return max(1, min(_MOST_PARTS, values.shape[1] // smallest))


def map_parts(function: Callable[..., None], values: Tensor, parts: int) -> None:
    """Spread the parts of all rows over the threads, as function(first, past the last, parts)."""
    rows, length = values.shape
    smallest = SPAN * parts // max(length, 1)
    # The parts fix the result's bits; how they are grouped into calls does not.
    most = 2 * torch.get_num_threads()
    map_spans(lambda start, stop: function(start, stop, parts), rows * parts, smallest, most)


@inline
def bounds(piece: int, parts: int, length: int) -> tuple[int, int, int, int]:
    """The row, the part, and the first and past-the-last sample of a piece of work."""
    row, part = divmod(piece, parts)
    return row, part, length * part // parts, length * (part + 1) // parts


@inline
def weigh(mask: np.ndarray, soft: np.ndarray, weights: np.ndarray) -> None:
    """Overwrite the ones that `weights` starts as, if there is a mask or there are soft weights."""
    for k in range(len(mask)):
        weights[k] = mask[k] != 0
    for k in range(len(soft)):
        weights[k] = cast_like(0, soft) if soft[k] < 0 else soft[k]
