"""The intensity range of each row as a CPU kernel; `op.value_ranges` has the contract."""

import numpy as np
import torch
from torch import Tensor

from torchmi.kernels.parzen.cpu_rows import BLOCK, SPAN, as_array, bounds, count_parts, map_parts, split_weights, weigh
from torchmi.kernels.runtime import aligned, bare_kernel, map_threads
from torchmi.kernels.simd import cast_like, greater, lesser, prefetch, use_widest_vectors


def ranges(moving: Tensor, fixed: Tensor, weights: Tensor | None, trim_one_in: int) -> Tensor:
    images = as_array(moving), as_array(fixed)
    if trim_one_in:
        kept = None if weights is None else as_array(weights) > 0
        found = np.zeros((len(moving), 2, 2), images[0].dtype)

        def trim(index: int) -> None:
            row, image = divmod(index, 2)
            values = images[image][row]
            found[row, image] = _trimmed_range(values.copy() if kept is None else values[kept[row]], trim_one_in)

        map_threads(trim, 2 * len(moving))
        return torch.from_numpy(found)
    parts = count_parts(moving, 4 * SPAN)
    lows, highs = np.empty((2, len(moving), 2, parts), images[0].dtype)
    arguments = *images, *split_weights(weights, images[0]), lows, highs
    map_parts(lambda *span: _find_extremes(*span, *arguments, aligned(3 * BLOCK, lows.dtype, 1)), moving, parts)
    return torch.from_numpy(np.stack([lows.min(2), highs.max(2)], 2))


def _trimmed_range(values: np.ndarray, one_in: int) -> tuple[float, float]:
    if not len(values):
        return 0, 0
    dropped = -(-(len(values) - 1) // one_in)
    # NumPy's SIMD selection serves one rank at a time.
    values.partition(dropped)
    low = values[dropped]
    values.partition(-1 - dropped)
    return low, values[-1 - dropped]


@bare_kernel
def _find_extremes(
    start: int,
    stop: int,
    parts: int,
    moving: np.ndarray,
    fixed: np.ndarray,
    mask: np.ndarray,
    soft: np.ndarray,
    lows: np.ndarray,
    highs: np.ndarray,
    scratch: np.ndarray,
) -> None:
    use_widest_vectors()
    # Running extremes per place in the block: a scalar minimum does not vectorise while NaN is honoured.
    weights, least, most = scratch[:BLOCK], scratch[BLOCK : 2 * BLOCK], scratch[2 * BLOCK :]
    for task in range(2 * start, 2 * stop):
        row, part, begin, end = bounds(task // 2, parts, moving.shape[1])
        values = fixed if task % 2 else moving
        for k in range(BLOCK):
            least[k], most[k] = np.inf, -np.inf
        for a in range(begin, end, BLOCK):
            b = min(a + BLOCK, end)
            block = values[row, a:b]
            for k in range(0, BLOCK, 16):
                prefetch(block, 4 * BLOCK + k)
            weigh(mask[row, a:b], soft[row, a:b], weights)
            for k in range(len(block)):
                value = block[k] if weights[k] > 0 else cast_like(np.nan, block)
                least[k], most[k] = lesser(value, least[k]), greater(value, most[k])
        low, high = least[0], most[0]
        for k in range(BLOCK):
            low, high = min(low, least[k]), max(high, most[k])
        lows[row, task % 2, part], highs[row, task % 2, part] = low, high
