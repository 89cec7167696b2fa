"""Cutting the overlap of two images into blocks, and correlating each block at small shifts of its own."""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage

from torchmi.image import Grid
from torchmi.kernels.block_sums import shifted_products
from torchmi.kernels.runtime import map_threads
from torchmi.registration.prepare.pair import Pair
from torchmi.registration.prepare.pyramid import ImagePyramid, mask_extent
from torchmi.transforms.base import Transform
from torchmi.transforms.positions import transformed
from torchmi.transforms.projective import layer_for

_BLOCKS = 48
# A block with less of its cells in both images does not vote, and none is narrower than so many cells.
_LEAST_FILLED, _NARROWEST = 0.3, 4
# An edge with this share of the usual energy counts half as much as the strongest: for its orientation, and its slope.
_FAINT, _STRONG = 0.2, 4.0
# In cells. A slope that is the same over this width is a lamp's falloff.
_WIDE = 11
# The weight of the slopes, which match up to their sign, beside that of the orientations, which match in any contrast.
_SLOPES = 0.5
# A foreground of fewer voxels needs its surroundings to fill the blocks.
_FEW = 4000


class Correlations(NamedTuple):
    """How each of N blocks matches at each shift.

    Args:
        grid: of the cells, in the world of the image that holds them.
        centres: (N, D) cell indices.
        maps: (N, *window) correlations; no shift is in the middle.
        holds: (N, D, D) the products of the two images' slopes, which are 0 in a direction that moves nothing.
        contrast: (N,) about how many of a block's cells lie on an edge.
    """

    grid: Grid
    centres: np.ndarray
    maps: np.ndarray
    holds: np.ndarray
    contrast: np.ndarray


def overlap_grid(pair: Pair, host: int, pose: np.ndarray, count: float) -> Grid | None:
    """Up to `count` cells over what the `host` image shares with the other, into which `pose` leads."""
    foreground, own, other = pair.foregrounds[host], pair.pyramids[host], pair.pyramids[1 - host]
    coarse, extends, finest = foreground.grid, ~own.thin_axes, pair.spacings[0] * own.zoom
    node = coarse.spacing[extends].prod() / np.prod(coarse.shape, where=~extends)
    in_view = foreground.overlap(other.grid, pose)
    shared = foreground.region & in_view
    shared = shared if np.count_nonzero(shared) * node > _FEW * finest ** extends.sum() else in_view
    if not shared.any():
        return None
    spans = np.array([[each.start - 0.5, each.stop - 0.5] for each in mask_extent(shared)])
    ends, volume = spans.clip(0, np.array(coarse.shape)[:, None] - 1), np.count_nonzero(shared) * node
    steps = np.maximum(max(finest, (volume / count) ** (1 / extends.sum())), own.grid.spacing) / coarse.spacing
    shape = np.where(extends, np.floor(np.ptp(ends, axis=1) / steps + 1.001), 1).astype(int)
    to_coarse = np.diag([*steps, 1.0])
    to_coarse[:-1, -1] = ends.mean(1) - steps * (shape - 1) / 2
    return Grid(tuple(shape), coarse.affine @ to_coarse) if np.count_nonzero(shape > 1) > 1 else None


def correlate(
    pair: Pair, host: int, grid: Grid, transform: np.ndarray | Transform, reach: int, unlit: bool
) -> Correlations | None:
    """The blocks of a grid in the `host` image against the other through a transform, within `reach` cells.

    If `unlit`, what a lamp's falloff could cause is left out.
    """
    shape, wider = np.array(grid.shape), np.eye(grid.ndim + 1)
    reaches = reach * (shape > 1)
    wider[:-1, -1] = -reaches
    padded = Grid(tuple(shape + 2 * reaches), grid.affine @ wider)
    cell = float(grid.spacing[shape > 1].min()) / pair.pyramids[host].zoom
    spacing = max([each for each in pair.spacings if each < 1.2 * cell], default=pair.spacings[0])
    sides = (host, np.eye(grid.ndim + 1)), (1 - host, transform)
    (own, own_known), (other, known) = (
        _read([each.pyramids[side] for each in pair.contrasts], spacing, padded, through) for side, through in sides
    )
    counted, inner = np.zeros_like(known), tuple(map(slice, reaches, reaches + shape))
    counted[inner] = (own_known & known)[inner]
    if np.count_nonzero(counted) < 6 * _NARROWEST**2:
        return None
    edges, weights = _cut(counted), counted[None].astype(np.float32)
    shifts = np.array(list(itertools.product(*(range(-each, each + 1) for each in reaches))))
    first, second = _features(own, own_known, counted, unlit), _features(other, known, counted, unlit)
    own_energies = [_block_sums(_energy(each) * weights, edges) for each in first[:2]]

    def correlation(group: int) -> np.ndarray:
        products = shifted_products(first[group] * weights, second[group], shifts, edges)
        energies = shifted_products(weights, _energy(second[group]), shifts, edges)
        return products / np.sqrt(own_energies[group] * (energies + 0.05 * energies.mean(0)) + 1e-12)

    by_edges, by_slopes = map_threads(correlation, 2)
    squares = (by_edges * np.abs(by_edges) + _SLOPES * by_slopes**2) / (1 + _SLOPES)
    sizes = functools.reduce(np.multiply.outer, map(np.diff, edges))
    kept = (_block_sums(weights, edges)[0] > _LEAST_FILLED * sizes) & (np.ptp(squares, axis=0) > 1e-5)
    if not kept.any():
        return None
    maps = (np.sign(squares) * np.sqrt(np.abs(squares)))[:, kept].T.reshape(-1, *2 * reaches + 1)
    middles = np.stack(np.meshgrid(*((each[:-1] + each[1:] - 1) / 2 for each in edges), indexing="ij"), -1)
    return Correlations(
        padded,
        middles[kept],
        maps,
        _holds(first[2] * weights, second[2], edges, shape > 1)[kept],
        own_energies[1][0][kept],
    )


@torch.no_grad()
def _read(
    images: list[ImagePyramid], spacing: float, grid: Grid, transform: np.ndarray | Transform
) -> tuple[np.ndarray, np.ndarray]:
    """(C, *grid.shape) values of an image's contrasts, and where all are in view and unmasked."""
    values, known = [], np.ones(grid.shape, bool)
    layer = transform if isinstance(transform, Transform) else layer_for(transform)
    for level in (image.level(spacing) for image in images):
        like = level.spline.coefficients
        found, seen = level.resample(transformed(layer, level.grid.shape, level.grid, grid, like.dtype, like.device))
        values.append(found[0, 0].float().cpu().numpy())
        known &= seen[0, 0].cpu().numpy()
    return np.stack(values), known


def _features(values: np.ndarray, known: np.ndarray, counted: np.ndarray, unlit: bool) -> list[np.ndarray]:
    """Which way the edges run; the slopes, in which a lone spot stands out; and those with faint ones raised."""
    axes = [axis for axis in range(known.ndim) if known.shape[axis] > 1]
    slopes, inside = np.zeros((len(axes), *values.shape), np.float32), known.copy()
    for slope, axis in zip(slopes, axes, strict=True):
        source, seen = values.swapaxes(1, axis + 1), known.swapaxes(0, axis)
        slope.swapaxes(1, axis + 1)[:, 1:-1] = source[:, 2:] - source[:, :-2]
        inside.swapaxes(0, axis)[1:-1] &= seen[2:] & seen[:-2]
        for other in axes:
            if other != axis:
                # Scharr's weights, with which an oblique edge keeps its direction.
                across = slope.swapaxes(1, other + 1)
                across[:, 1:-1] += 0.3 * (across[:, 2:] + across[:, :-2])
    if unlit:
        flat, sides = slopes.reshape(-1, *known.shape), [1, *(min(_WIDE, length) for length in known.shape)]
        means = ndimage.uniform_filter(np.concatenate([flat * inside, inside[None]]), sides)
        flat -= means[:-1] / means[-1].clip(0.01)
    slopes *= inside
    energy = _energy(slopes)[0]
    usual = np.mean(energy, tuple(range(1, energy.ndim)), where=counted, keepdims=True) + 1e-12
    even, kept = (slopes / np.sqrt(energy + share * usual) for share in (_FAINT, _STRONG))
    squares = even * even
    shears = [even[a] * even[b] for a, b in itertools.combinations(range(len(axes)), 2)]
    stretches = [(squares[:k].sum(0) - k * squares[k]) / (2 * k * (k + 1)) ** 0.5 for k in range(1, len(axes))]
    return [np.concatenate(shears + stretches), *(each.reshape(-1, *known.shape) for each in (kept, even))]


def _holds(first: np.ndarray, second: np.ndarray, edges: list[np.ndarray], extends: np.ndarray) -> np.ndarray:
    """(*blocks, D, D) products of two images' slopes. Their noises differ, and cancel."""
    count = np.count_nonzero(extends)
    first, second = (each.reshape(count, -1, *each.shape[1:]) for each in (first, second))
    products = (first[:, None] * second).reshape(-1, *first.shape[2:])
    sums = _block_sums(products, edges).reshape(count, count, first.shape[1], *(len(each) - 1 for each in edges))
    axes = np.eye(len(extends))[extends]
    holds = np.einsum("ai,abc...,bj->...ij", axes, sums * np.sign(np.trace(sums)), axes)
    return (holds + holds.mT) / 2


def _energy(channels: np.ndarray) -> np.ndarray:
    return np.einsum("c...,c...->...", channels, channels)[None]


def _cut(counted: np.ndarray) -> list[np.ndarray]:
    """For each axis, the edges of nearly cubic blocks, of which about `_BLOCKS` are filled."""
    spans = mask_extent(counted)
    lengths, counts = np.array([len(each) for each in spans]), np.ones(counted.ndim, int)
    wanted = _BLOCKS * lengths.prod() / np.count_nonzero(counted)
    while counts.prod() < wanted and (lengths / (counts + 1)).max() >= _NARROWEST:
        counts[(lengths / (counts + 0.5)).argmax()] += 1
    return [np.linspace(s.start, s.stop, n + 1).round().astype(int) for s, n in zip(spans, counts, strict=True)]


def _block_sums(values: np.ndarray, edges: list[np.ndarray]) -> np.ndarray:
    """(C, *blocks) sums of (C, *shape) values."""
    for axis, each in enumerate(edges, 1):
        parts = np.split(values, each, axis)[1:-1]
        values = np.stack([part.sum(axis) for part in parts], axis)
    return values
