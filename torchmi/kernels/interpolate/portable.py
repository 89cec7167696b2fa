"""The torch implementation behind `op`, for any device and any order of derivative.

The coefficients get a mirrored margin, so that the taps of every point lie at the same offsets from its first.
Points are taken a box at a time, and their taps a row at a time. Nothing reads a value back from the device.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmi.kernels.interpolate.cpu_locate import BORDER, FILL, MIRROR
from torchmi.kernels.portable import constant, mirrored_indices, pad_mirrored, tap_weights

# Taps in the rows of a box: few enough for a CPU's cache, and enough to keep an accelerator's launches few.
_CPU_TAPS, _DEVICE_TAPS = 1 << 18, 1 << 23


class _Lattice:
    """The flat, padded coefficients of an image of `size`, and the bounds of the positions in it."""

    def __init__(self, size: list[int], degree: int, padding: int, matrix: Tensor, field: Tensor | None) -> None:
        dtype = matrix.dtype if field is None else torch.promote_types(matrix.dtype, field.dtype)

        def column(values: Iterable[float], dtype: torch.dtype = dtype) -> Tensor:
            return constant(tuple(values), dtype, matrix.device)[:, None]

        self.degree, self.padding, self.margin = degree, padding, degree // 2 + 1 if degree else 0
        self.padded = [n + 2 * self.margin for n in size]
        self.strides = [math.prod(self.padded[axis + 1 :]) for axis in range(len(size))]
        self.last, self.period = column(n - 1 for n in size), column(max(2 * n - 2, 1) for n in size)
        self.low, self.high = -0.5 * (padding == FILL), self.last if padding == BORDER else self.period
        if padding == FILL:
            # The view is open at its upper end.
            ends = np.array([n - 0.5 for n in size], np.float64 if dtype == torch.float64 else np.float32)
            self.high = column(np.nextafter(ends, 0).tolist())
        self.row = column((self.margin * sum(self.strides) + tap for tap in range(degree + 1)), torch.int64)

    def rows(self, voxels: Tensor, axis: int = 0) -> Any:
        """Views of (B, C, flat) voxels that start at each row of taps, in lists nested by axis."""
        if axis == len(self.strides) - 1:
            return voxels
        return [self.rows(voxels[:, :, tap * self.strides[axis] :], axis + 1) for tap in range(self.degree + 1)]


class _Points:
    """The taps under (B, D, N) positions.

    Attributes:
        undefined, skipped: (B, 1, N), where a position is NaN, and where it is that or out of view.
        indices: (B, C, taps * N) places of the taps in each point's first row.
    """

    def __init__(self, positions: Tensor, lattice: _Lattice, channels: int) -> None:
        self.lattice, degree, period = lattice, lattice.degree, lattice.period
        if lattice.padding == MIRROR:
            positions = torch.addcmul(positions, (positions / period).floor_(), period, value=-1)
        placed = positions.nan_to_num().clamp_min_(lattice.low).clamp_max_(lattice.high)
        # Comparisons cost a CPU several times as much as arithmetic, so they wait until the axes are summed.
        beyond = (positions - placed).abs_().sum(1, keepdim=True)
        self.positions, self.undefined = positions, beyond.isnan()
        self.skipped = beyond != 0 if lattice.padding == FILL else self.undefined
        first = placed.sub_((degree - 1) / 2).floor()
        self.fractions = placed.sub_(first)
        if lattice.padding == MIRROR:
            self.flipped = positions > lattice.last
            first = torch.where(self.flipped, period - degree - first, first)
            self.fractions = torch.where(self.flipped, 1 - self.fractions, self.fractions)
        if not degree:
            first.clamp_min_(0).clamp_max_(lattice.last)
        *others, corner = first.long().split(1, 1)
        for taps, stride in zip(others, lattice.strides, strict=False):
            corner = corner.add(taps, alpha=stride)
        self.indices = (corner + lattice.row if degree else corner).flatten(1)[:, None].expand(-1, channels, -1)

    def weights(self, orders: list[int], dtype: torch.dtype) -> tuple[Tensor, ...]:
        """For each axis, the (B, 1, taps, N) weights or their derivative of that axis's order."""
        weights = tap_weights(self.fractions.to(dtype), self.lattice.degree, orders)
        if any(orders) and self.lattice.padding == BORDER:
            free = (self.positions >= 0) & (self.positions < self.lattice.last)
            unchanged = constant(tuple(order == 0 for order in orders), torch.bool, weights.device)[:, None]
            weights = weights * (free | unchanged)[:, :, None]
        if any(orders) and self.lattice.padding == MIRROR:
            signs = constant(tuple((-1) ** order for order in orders), dtype, weights.device)[:, None]
            weights = weights * torch.where(self.flipped, signs, 1)[:, :, None]
        return weights.split(1, 1)

    def gather(self, rows: Any, weights: Sequence[Tensor], steeper: Sequence[Tensor] = ()) -> list[Tensor]:
        """(B, C, N) weighted sums of the taps: one for each axis with its `steeper` weights, then the plain one."""
        row = weights[0].new_empty(*self.indices.shape[:2], *weights[0].shape[2:])
        *slopes, value = _sum_rows(rows, self.indices, row, _by_tap(weights), _by_tap(steeper))
        slopes = [slope.mul_(weights[-1]) for slope in slopes] + [value * factors for factors in steeper[-1:]]
        return [product.sum(2) for product in (*slopes, value.mul_(weights[-1]))]

    def scatter(self, rows: Any, weights: Sequence[Tensor], values: Tensor) -> None:
        """The adjoint of `gather`: add each of the (B, C, 1, N) values to its taps."""
        _add_to_rows(rows, self.indices, values * weights[-1], _by_tap(weights))


def _by_tap(weights: Sequence[Tensor]) -> list[Any]:
    """The weights of each tap of each axis but the last, along which the rows run."""
    return [axis.split(1, 2) for axis in weights[:-1]]


def _sum_rows(rows: Any, indices: Tensor, row: Tensor, plain: list[Any], steep: list[Any]) -> list[Tensor]:
    """The slopes along each axis in `steep`, then the value, as (B, C, taps, N). `row` is room for one."""
    if not plain:
        torch.gather(rows, 2, indices, out=row.flatten(2))
        return [row]
    sums: list[Tensor] = []
    for tap, inner in enumerate(rows):
        parts = _sum_rows(inner, indices, row, plain[1:], steep[1:])
        terms = [(parts[-1], steep[0][tap])] if steep else []
        terms += [(part, plain[0][tap]) for part in parts]
        sums = [sums[k].addcmul_(*term) if tap else torch.mul(*term) for k, term in enumerate(terms)]
    return sums


def _add_to_rows(rows: Any, indices: Tensor, shares: Tensor, plain: list[Any]) -> None:
    if not plain:
        rows.scatter_add_(2, indices, shares.flatten(2))
        return
    for inner, factor in zip(rows, plain[0], strict=True):
        _add_to_rows(inner, indices, shares * factor, plain[1:])


def _boxes(
    channels: int, degree: int, matrix: Tensor, field: Tensor | None, shape: list[int]
) -> Iterator[tuple[slice, Tensor]]:
    """Runs of the flattened output, each with its (B, D, N) positions."""
    if not len(matrix) * math.prod(shape):
        return
    # Locating a point takes about as much memory as a row of four taps.
    taps = len(matrix) * max(channels * (degree + 1), 4)
    most = max((_CPU_TAPS if matrix.device.type == "cpu" else _DEVICE_TAPS) // taps, 1)
    field = None if field is None else field.flatten(2)
    sides = [max(most // math.prod(shape[axis + 1 :]), 1) for axis in range(len(shape))]
    sides = [math.ceil(n / math.ceil(n / side)) for n, side in zip(shape, sides, strict=True)]
    steps, start = torch.arange(max(shape), dtype=matrix.dtype, device=matrix.device), 0
    for corner in itertools.product(*(range(0, n, side) for n, side in zip(shape, sides, strict=True))):
        positions = matrix[:, :, -1:]
        for axis, low in enumerate(corner):
            along = steps[low : min(low + sides[axis], shape[axis])]
            positions = torch.addcmul(positions[..., None], matrix[:, :, axis, None, None], along).flatten(2)
        span = slice(start, start := start + positions.shape[2])
        yield span, positions if field is None else positions + field[:, :, span]


def sample(
    coefficients: Tensor,
    matrix: Tensor,
    field: Tensor | None,
    shape: list[int],
    degree: int,
    padding: int,
    fill: float,
    orders: list[int],
) -> Tensor:
    """(B, C, *shape) values, or their derivative of `orders` along the axes."""
    batch, channels, *size = coefficients.shape
    lattice = _Lattice(size, degree, padding, matrix, field)
    voxels = pad_mirrored(coefficients, [lattice.margin] * len(size)).flatten(2)
    rows, values = lattice.rows(voxels), voxels.new_empty(batch, channels, math.prod(shape))
    for span, positions in _boxes(channels, degree, matrix, field, shape):
        points = _Points(positions, lattice, channels)
        if degree or any(orders):
            (value,) = points.gather(rows, points.weights(orders, values.dtype))
        else:
            value = voxels.gather(2, points.indices)
        value.masked_fill_(points.skipped, fill)
        values[:, :, span] = value if any(orders) else value.masked_fill_(points.undefined, math.nan)
    return values.view(batch, channels, *shape)


def sample_with_slopes(
    coefficients: Tensor, matrix: Tensor, field: Tensor | None, shape: list[int], degree: int, padding: int, fill: float
) -> tuple[Tensor, Tensor, Tensor]:
    """For one channel: the values, their (B, D, *shape) slopes, and where they pass no gradient."""
    size = list(coefficients.shape[2:])
    lattice = _Lattice(size, degree, padding, matrix, field)
    rows = lattice.rows(pad_mirrored(coefficients, [lattice.margin] * len(size)).flatten(2))
    values, slopes, skipped = results = empty_with_slopes(coefficients, shape)
    for span, positions in _boxes(1, degree, matrix, field, shape):
        points = _Points(positions, lattice, 1)
        *found, value = points.gather(rows, *(points.weights([order] * len(size), values.dtype) for order in (0, 1)))
        values.flatten(2)[:, :, span] = value.masked_fill_(points.skipped, fill).masked_fill_(
            points.undefined, math.nan
        )
        slopes.flatten(2)[:, :, span], skipped.flatten(2)[:, :, span] = torch.cat(found, 1), points.skipped
    return results


def empty_with_slopes(like: Tensor, shape: list[int]) -> tuple[Tensor, Tensor, Tensor]:
    """Room for the results of `sample_with_slopes`."""
    values = like.new_empty(like.shape[0], 1, *shape)
    return values, like.new_empty(like.shape[0], len(shape), *shape), torch.empty_like(values, dtype=torch.bool)


def pull_back(
    gradient: Tensor,
    coefficients: Tensor,
    matrix: Tensor,
    field: Tensor | None,
    degree: int,
    padding: int,
    wanted: list[bool],
    orders: list[int],
) -> tuple[Tensor, Tensor]:
    """The gradients in the coefficients and in the positions; empty where not `wanted`."""
    (batch, channels, *size), shape, dtype = coefficients.shape, list(gradient.shape[2:]), coefficients.dtype
    lattice, gradient = _Lattice(size, degree, padding, matrix, field), gradient.flatten(2)
    margin = lattice.margin
    spread = coefficients.new_zeros((batch, channels, *lattice.padded) if wanted[0] else 0)
    slopes = coefficients.new_empty((batch, len(size), *shape) if wanted[1] else 0)
    targets = lattice.rows(spread.flatten(2)) if wanted[0] else None
    sources = lattice.rows(pad_mirrored(coefficients, [margin] * len(size)).flatten(2)) if wanted[1] else None
    for span, positions in _boxes(channels, degree, matrix, field, shape) if any(wanted) else ():
        points = _Points(positions, lattice, channels)
        weights, incoming = points.weights(orders, dtype), gradient[:, :, None, span]
        if wanted[0]:
            points.scatter(targets, weights, incoming.masked_fill(points.skipped[:, None], 0))
        if wanted[1]:
            steeper = points.weights([order + 1 for order in orders], dtype)
            found = torch.stack(points.gather(sources, weights, steeper)[:-1], 2).mul_(incoming)
            found = found[:, 0] if channels == 1 else found.sum(1)
            slopes.flatten(2)[:, :, span] = found.masked_fill_(points.skipped, 0)
    for axis, length in enumerate(size if wanted[0] and margin else (), 2):
        inner = spread.new_zeros(*spread.shape[:axis], length, *spread.shape[axis + 1 :])
        spread = inner.index_add_(axis, mirrored_indices(length, margin, spread.device), spread)
    return spread, slopes


def nearest(matrix: Tensor, field: Tensor | None, size: list[int], shape: list[int], padding: int) -> Tensor:
    """(B, *shape) flat indices of the nearest voxels, or -1."""
    indices = matrix.new_empty(len(matrix), 1, math.prod(shape), dtype=torch.int64)
    lattice = _Lattice(size, 0, padding, matrix, field)
    for span, positions in _boxes(1, 0, matrix, field, shape):
        points = _Points(positions, lattice, 1)
        indices[:, :, span] = points.indices.masked_fill(points.skipped, -1)
    return indices.view(len(matrix), *shape)
