"""The Parzen histogram, its adjoint and the intensity range in plain torch; `op` has the contracts.

Samples are taken a chunk at a time, which bounds the memory. Nothing reads a value back from the device.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import compress

import torch
from torch import Tensor

from torchmi.kernels.constants import widest_float
from torchmi.kernels.portable import Upload, constant, polynomials, tap_weights, upload

# Samples per chunk: few enough for a CPU's cache, and enough to keep an accelerator's launches few.
_CPU_CHUNK, _DEVICE_CHUNK = 1 << 16, 1 << 21
# On an accelerator, neighbouring samples add to different copies of a table, of about so many entries in all.
# They then neither queue for one bin of a flat background, nor round it away in float32.
_COPIED_ENTRIES = 1 << 18


def histogram(
    moving: Tensor,
    fixed: Tensor,
    weights: Tensor | None,
    offsets: Tensor,
    scales: Tensor,
    height: int,
    width: int,
    degree: int,
) -> Tensor:
    size, taps, dtype = height * width, degree + 1, widest_float(moving.device)
    tables = moving.new_zeros(len(moving), size, dtype=dtype)
    for rows, spans in _chunks(moving, size):
        count, length = moving[rows, spans[0]].shape
        crowded = moving.device.type != "cpu" or dtype == torch.float32
        copies = max(min(_COPIED_ENTRIES // count, length) // size, 1) if crowded else 1
        # Each tap of the fixed window adds to a table of its own, which starts one entry further on. So all taps
        # share one index, and threads can share the work.
        lines = tables.new_zeros(count, taps * (copies * size + 1))
        skewed = lines.view(count, taps, -1)
        for span in spans:
            chunk = _cut(moving, fixed, weights, rows, span)
            samples = _Samples(*chunk, offsets[rows], scales[rows], (height, width), degree, constant)
            entries = samples.cells(width)
            if copies > 1:
                entries += torch.arange(0, entries.shape[2] * size, size, device=entries.device) % (copies * size)
            down, across = tap_weights(samples.fractions, degree, (0, 0)).to(dtype).unbind(1)
            if samples.weights is not None:
                across.mul_(samples.weights[:, None])
            shares = across.new_empty(across.shape)
            for tap in range(taps):
                torch.mul(across, down[:, tap, None], out=shares)
                skewed[:, :, tap * width :].scatter_add_(2, entries.expand_as(shares), shares)
        tables[rows] = lines[:, :-taps].unflatten(1, (-1, size)).sum(1)
    # The far end of a window can round to just below zero.
    return tables.clamp_min_(0).unflatten(1, (height, width))


def adjoint(
    table: Tensor,
    moving: Tensor,
    fixed: Tensor,
    weights: Tensor | None,
    offsets: Tensor,
    scales: Tensor,
    degree: int,
    wanted: list[bool],
) -> tuple[Tensor, ...]:
    gradients, bins = empty_gradients(moving, wanted), table.shape[1:]
    for rows, spans in _chunks(moving, math.prod(bins)):
        surfaces = _surfaces(table[rows].to(moving.dtype), degree, wanted, constant)
        for span in spans:
            chunk = _cut(moving, fixed, weights, rows, span)
            samples = _Samples(*chunk, offsets[rows], scales[rows], bins, degree, constant)
            for which, surface in surfaces.items():
                gradients[which][rows, span] = samples.gradient(which, surface)
    return gradients


def empty_gradients(like: Tensor, wanted: list[bool]) -> tuple[Tensor, ...]:
    """Room for the adjoint's results, without columns where they are not `wanted`."""
    return tuple(like.new_empty(like.shape[0], like.shape[1] if x else 0) for x in wanted)


def differentiable_adjoint(
    table: Tensor,
    moving: Tensor,
    fixed: Tensor,
    weights: Tensor | None,
    offsets: Tensor,
    scales: Tensor,
    degree: int,
    wanted: Sequence[bool],
) -> list[Tensor]:
    """The `wanted` gradients, in operations that autograd can follow."""
    samples = _Samples(moving, fixed, weights, offsets, scales, table.shape[1:], degree, upload)
    return [samples.gradient(*item) for item in _surfaces(table.to(moving.dtype), degree, wanted, upload).items()]


def _surfaces(table: Tensor, degree: int, wanted: Sequence[bool], make: Upload) -> dict[int, Tensor]:
    """Between four knots, a table under the windows is a polynomial in the two remainders.

    These are its coefficients, (rows, fixed powers, moving powers, *cells), for each `wanted` gradient: of its slope
    along the moving axis, of that along the fixed axis, and of itself.
    """
    found = {}
    for which, orders in compress(enumerate([(1, 0), (0, 1), (0, 0)]), wanted):
        surface = table
        for axis, order in zip((-2, -1), orders, strict=True):
            lines = [surface.narrow(axis, tap, surface.shape[axis] - degree)[:, None] for tap in range(degree + 1)]
            factors = polynomials(degree, [order], table, make).view(-1, degree + 1, *[1] * (surface.ndim - 1))
            surface = lines[0] * factors[:, 0]
            for tap in range(1, degree + 1):
                surface = torch.addcmul(surface, lines[tap], factors[:, tap])
        found[which] = surface
    return found


def ranges(moving: Tensor, fixed: Tensor, weights: Tensor | None, trim_one_in: int) -> Tensor:
    return torch.stack([_range(values, weights, trim_one_in) for values in (moving, fixed)], 1)


def _range(values: Tensor, weights: Tensor | None, one_in: int) -> Tensor:
    if not one_in:
        lows, highs = _hide(values, weights, math.inf).amin(1), _hide(values, weights, -math.inf).amax(1)
        return torch.stack([lows, highs], 1)
    rows, length = values.shape
    counts = values.new_full((rows,), length, dtype=torch.long) if weights is None else (weights > 0).sum(1)
    dropped, most = (counts[:, None] + one_in - 2) // one_in, (length + one_in - 2) // one_in + 1
    lows = _hide(values, weights, math.inf).topk(most, largest=False).values
    highs = _hide(values, weights, -math.inf).topk(most).values
    return torch.cat([lows.gather(1, dropped), highs.gather(1, dropped)], 1)


def _hide(values: Tensor, weights: Tensor | None, filler: float) -> Tensor:
    return values if weights is None else torch.where(weights > 0, values, filler)


def _chunks(values: Tensor, entries: int) -> Iterator[tuple[slice, list[slice]]]:
    """Groups of rows, each with spans of their columns. Four entries of a row's table take the room of a sample."""
    size = _CPU_CHUNK if values.device.type == "cpu" else _DEVICE_CHUNK
    rows, length = values.shape
    height = max(1, size // max(length, entries // 4, 1))
    for row in range(0, rows if length else 0, height):
        yield slice(row, row + height), [slice(column, column + size) for column in range(0, length, size)]


def _cut(moving: Tensor, fixed: Tensor, weights: Tensor | None, *chunk: slice) -> tuple[Tensor, Tensor, Tensor | None]:
    return moving[chunk], fixed[chunk], None if weights is None else weights[chunk]


class _Samples:
    """(rows, N) pairs of values placed among the bins. Axis 1 of what it holds is (moving, fixed)."""

    def __init__(
        self,
        moving: Tensor,
        fixed: Tensor,
        weights: Tensor | None,
        offsets: Tensor,
        scales: Tensor,
        bins: Sequence[int],
        degree: int,
        make: Upload,
    ) -> None:
        # The top of the range may overshoot by rounding, and must keep its gradient.
        slack = 1 + 4 * torch.finfo(moving.dtype).eps
        bounds = tuple((n - degree - 1, n - degree, (n - degree) * slack) for n in bins)
        last, top, self.limit = make(bounds, moving.dtype, moving.device).split(1, 1)
        self.given, self.scales = weights, scales[..., None]
        self.positions = (torch.stack([moving, fixed], 1) - offsets[..., None]) * self.scales
        placed = self.positions.detach().clamp_min(0).clamp_max(top)
        self.firsts = placed.nan_to_num(0).floor().clamp_max(last)
        if make is not constant:
            # Autograd is watching.
            placed = torch.where(self._clamped(slice(None)), placed, self.positions)
        # A NaN stays in its remainder, unless its sample is left out.
        self.fractions, self.weights = placed - self.firsts, None
        if weights is not None:
            self.weights = weights.to(moving.dtype).clamp_min(0)
            self.unused = self.weights == 0
            self.fractions = torch.where(self.unused[:, None], self.fractions.nan_to_num(0), self.fractions)

    def cells(self, width: int) -> Tensor:
        """The (rows, 1, N) place of each sample's first taps in a flat table of this width."""
        down, across = self.firsts.long().split(1, 1)
        return across.add(down, alpha=width)

    def gradient(self, which: int, surface: Tensor) -> Tensor:
        """That in (moving, fixed, weights)[which], from its entry in `_surfaces`."""
        coefficients = surface.flatten(3).flatten(1, 2)
        found = coefficients.gather(2, self.cells(surface.shape[4]).expand(-1, coefficients.shape[1], -1))
        for image in (1, 0):
            found, *lower = found.unflatten(1, (surface.shape[2 - image], -1)).unbind(1)
            for term in lower:
                found = torch.addcmul(term, found, self.fractions[:, image, None])
        found = found[:, 0]
        if which == 2:
            assert self.given is not None
            return found.masked_fill(self.positions.isnan().any(1) | (self.given < 0), 0)
        if self.weights is None:
            return (found * self.scales[:, which]).masked_fill(self._clamped(which), 0)
        return (found * self.weights * self.scales[:, which]).masked_fill(self._clamped(which) | self.unused, 0)

    def _clamped(self, image: int | slice) -> Tensor:
        return (self.positions[:, image] < 0) | (self.positions[:, image] > self.limit[image])
