"""Every shift at once: the correlation of two images' edge orientations by FFT, for many rotations and scales.

The score is the correlation over its standard deviation between unrelated images. It grows with the root of the
overlap and not with the overlap, and chance gives about the same at any shift, rotation and scale.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from torchmi.kernels.runtime import map_threads
from torchmi.registration.prepare.features import Feature, orientations
from torchmi.registration.prepare.pair import Pair, scale_of
from torchmi.registration.prepare.pyramid import ImagePyramid
from torchmi.transforms.homography import project, tangent

# Shifts that leave fewer cells in common along an axis, and less than that share of it, are not told apart.
_LEAST_OVERLAP = 6, 0.12
# Slivers get a little of the largest overlap's variance, because a few cells agree by chance too often.
_SLIVER = 0.03
# Between neighbouring rotations or scales, a typical point of the smaller image moves by this many cells.
_STEP = 2.2
# The score of any pose, right or wrong, is uncertain by this much.
NOISE = 4.0
_BATCH_CELLS = 12_000
_MOST_CELLS = 1 << 18
# Across an image, where one pose is judged. Chance scores no more here than on a sweep's cells, and a match does.
_FINE_CELLS = {True: 96, False: 24}


class Matches(NamedTuple):
    """(B, D+1, D+1) world matrices, and their (B,) scores."""

    poses: np.ndarray
    scores: np.ndarray


def agreement(pair: Pair, pose: np.ndarray) -> tuple[float, float]:
    """The score of one pose, and the plain correlation within its overlap; the best of any contrast."""
    return max(agreements(pair, pose))


def agreements(pair: Pair, pose: np.ndarray) -> list[tuple[float, float]]:
    """Those two figures for each contrast."""
    scale, cells = np.clip(scale_of(pair.affine_of(pose)[:-1, :-1]), 1e-6, 1e6), _FINE_CELLS[pair.is_planar]
    return [Correlator(each.pyramids, scale, cells).agreement(pose) for each in pair.leading.contrasts]


class Correlator:
    """Two images on cells of one size, at one relative scale.

    Args:
        pyramids: (fixed, moving).
        scale: moving lengths over fixed ones.
        cells: across an image, as the geometric mean of both. That makes a sweep cost the same for any pair.
        feature: what is correlated.
        near: a (D+1, D+1) pose, and how far from it a shift may take the middle of an image, in moving lengths.

    Attributes:
        cell: its length in the fixed image.
        step: between rotations in radians, or between the logarithms of scales, that miss no match.
        is_blank: whether either image lacks the feature.
    """

    def __init__(
        self,
        pyramids: Sequence[ImagePyramid],
        scale: float,
        cells: float,
        feature: Feature = orientations,
        near: tuple[np.ndarray, float] | None = None,
    ) -> None:
        units, self._near, self._scale = (1.0, scale), near, scale
        widths = [_width(each) / unit for each, unit in zip(pyramids, units, strict=True)]
        voxel = max(each.grid.spacing[~each.thin_axes].min() / unit for each, unit in zip(pyramids, units, strict=True))
        # A small crop keeps enough cells to be recognised, as long as the large image's stay affordable.
        most = _MOST_CELLS ** (1 / max(np.count_nonzero(~each.thin_axes) for each in pyramids))
        cell = max(min(np.sqrt(np.prod(widths)), 2 * min(widths)) / cells, max(widths) / most, voxel)
        # The image that keeps its own axes is a thin one, or else the one that would cost more to turn.
        self.still = max((0, 1), key=lambda side: (pyramids[side].thin_axes.any(), widths[side]))
        self.cell = cell
        self.step = _STEP * cell / min(each.grid.radius / unit for each, unit in zip(pyramids, units, strict=True))
        still, turned = pyramids[self.still], pyramids[1 - self.still]
        self._is_planar = still.thin_axes & turned.thin_axes.any()
        self._field = turned.field(feature, cell * units[1 - self.still])
        self._corners, self._centre = turned.grid.corners, still.grid.centre
        self._axes = still.grid.affine[:-1, :-1] / still.grid.spacing * cell * units[self.still]
        self._shape, self._affine = self._around(still.grid.corners[None])
        field = still.field(feature, cell * units[self.still])
        self.is_blank = field.is_blank or self._field.is_blank
        self._values = field.on(self._shape, self._affine, np.eye(still.grid.ndim)[None])
        self._spectra: dict[tuple[int, ...], np.ndarray] = {}

    def best_shifts(self, linears: np.ndarray) -> Matches:
        """The best pose with each of (B, D, D) linear parts."""
        batch = max(_BATCH_CELLS // math.prod(self._shape), 1)
        found = map_threads(lambda k: self._best_shifts(linears[k * batch :][:batch]), math.ceil(len(linears) / batch))
        return Matches(*map(np.concatenate, zip(*found, strict=True)))

    def best_few(self, linear: np.ndarray, count: int) -> Matches:
        """The best poses with a (D, D) linear part that lie some cells apart."""
        return self._best_shifts(linear[None], count)

    def agreement(self, pose: np.ndarray) -> tuple[float, float]:
        """The score of one pose, and the plain correlation within its overlap."""
        poses = np.linalg.inv(pose[None]) if self.still else pose[None]
        other = self._field.on(self._shape, poses @ self._affine, _rotations(tangent(poses, self._centre)))
        own_energy, energy = _energy(self._values), _energy(other)
        product = (self._values * other).sum(dtype=np.float64)
        variance = (own_energy * energy).sum() / other.shape[1]
        norms = own_energy[energy > 0].sum() * energy[own_energy > 0].sum()
        if other.shape[1] == 1:
            # Where a scalar is zero it says that there is nothing, so a spot without a partner counts against.
            norms = own_energy.sum() * energy.sum()
        return float(product / np.sqrt(variance + 1e-12)), float(product / np.sqrt(norms + 1e-12))

    def _best_shifts(self, linears: np.ndarray, count: int = 1) -> Matches:
        poses = np.tile(np.eye(len(self._shape) + 1), (len(linears), 1, 1))
        poses[:, :-1, :-1] = np.linalg.inv(linears) if self.still else linears
        extent, affines = self._around(self._corners @ np.linalg.inv(poses[:, :-1, :-1]).mT)
        values = self._field.on(extent, poses @ affines, _rotations(poses))
        lengths = np.array([self._shape, extent])
        needed = lengths.sum(0) - 1 - np.minimum(_LEAST_OVERLAP[0], _LEAST_OVERLAP[1] * lengths.min(0)).astype(int)
        shape = tuple(fft.next_fast_len(int(length), real=True) for length in needed)
        if shape not in self._spectra:
            self._spectra[shape] = _spectrum(self._values, shape).conj()
        products = _spectrum(values, shape)
        products *= self._spectra[shape]
        products[:, -2] += products[:, :-2].sum(1)
        sums, variances = fft.irfftn(products[:, -2:], shape).reshape(len(poses), 2, -1).swapaxes(0, 1)
        scores = sums / np.sqrt(np.abs(variances) + (_SLIVER * variances.max(1, keepdims=True) + 1e-12))
        # Of the two shifts that wrap onto one index, the one with more overlap.
        steps = [np.arange(n) - n * (2 * np.arange(n) > n + b - a) for n, a, b in zip(shape, *lengths, strict=True)]
        origins = (affines - self._affine)[:, :-1, -1]
        if self._near is not None:
            scores[self._is_too_far(poses, origins, steps)] = -np.inf
        peaks, heights = [], []
        for _ in range(count):
            peaks.append(np.column_stack(np.unravel_index(scores.argmax(1), shape)))
            heights.append(scores.max(1))
            around = [np.arange(at - 3, at + 4) % length for at, length in zip(peaks[-1][0], shape, strict=True)]
            scores[0].reshape(shape)[np.ix_(*around)] = -np.inf
        shifts = np.column_stack([each[at] for each, at in zip(steps, np.concatenate(peaks).T, strict=True)])
        poses = np.tile(poses, (count, 1, 1))
        poses[:, :-1, -1:] = poses[:, :-1, :-1] @ (shifts @ self._axes.T + origins)[..., None]
        scores = np.concatenate(heights).clip(0) * np.sqrt(values.shape[1])
        return Matches(np.linalg.inv(poses) if self.still else poses, scores)

    def _is_too_far(self, poses: np.ndarray, origins: np.ndarray, steps: list[np.ndarray]) -> np.ndarray:
        """(B, shifts) whether the turned image's middle would lie more than a cell beyond the bound."""
        assert self._near is not None
        (start, distance), middle = self._near, self._corners.mean(0)[None]
        expected = project(start if self.still else np.linalg.inv(start), middle)
        wanted = (project(np.linalg.inv(poses), middle)[:, 0] - expected - origins) @ np.linalg.inv(self._axes).T
        misses = (sum(np.ix_(*((each - at) ** 2 for each, at in zip(steps, row, strict=True)))) for row in wanted)
        return np.stack([np.ravel(each) for each in misses]) > (distance / self._scale / self.cell + 1) ** 2

    def _around(self, points: np.ndarray) -> tuple[tuple[int, ...], np.ndarray]:
        """One shape, and the (B, D+1, D+1) matrices of the grids of cells that cover each of (B, N, D) points."""
        indices = points @ np.linalg.inv(self._axes).T
        shape = np.where(self._is_planar, 1, np.floor(np.ptp(indices, axis=1).max(0) + 1.001)).astype(int)
        affines = np.tile(np.eye(len(shape) + 1), (len(points), 1, 1))
        affines[:, :-1, :-1], affines[:, :-1, -1] = self._axes, (indices.mean(1) - (shape - 1) / 2) @ self._axes.T
        return tuple(shape.tolist()), affines


def _width(pyramid: ImagePyramid) -> float:
    return float(np.exp(np.log(pyramid.grid.spacing * pyramid.grid.shape)[~pyramid.thin_axes].mean()))


def _rotations(poses: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(poses[:, :-1, :-1])
    return left @ right


def _energy(values: np.ndarray) -> np.ndarray:
    return np.einsum("bc...,bc...->b...", values, values)


def _spectrum(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The transforms of (B, C, ...) values and of their energy. Axis by axis, the padding's zeros cost nothing."""
    spectrum = fft.rfft(np.concatenate([values, _energy(values)[:, None]], 1), shape[-1])
    for axis in reversed(range(len(shape) - 1)):
        spectrum = fft.fft(spectrum, shape[axis], axis + 2, overwrite_x=True)
    return spectrum
