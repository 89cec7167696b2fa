"""The least-squares spline pyramid: each level is the spline on its grid that is nearest to the one before.

A coarse grid keeps the fine grid's first and last voxel positions. Both splines then mirror about the same
planes, so the projection is exact up to the edges for any sizes, and commutes with flipping an axis.
"""

import functools

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from torchmi.errors import InputError
from torchmi.image import Grid, Image
from torchmi.kernels.bspline import mirror, tap_polynomials
from torchmi.kernels.filters.banded import band_of, multiply
from torchmi.kernels.filters.cpu import Band
from torchmi.spline.decomposition import voxel_size
from torchmi.spline.model import SplineImage

FEWEST_VOXELS = 8
# Reducing an axis by less blurs it and saves next to nothing.
_SMALLEST_FACTOR = 1.3


def pyramid(image: Image | SplineImage | ArrayLike | Tensor, levels: int, degree: int = 3) -> list[SplineImage]:
    """`levels` splines, finest first. Level k has voxels near 2^k times the image's smallest voxel size.

    A thick axis is left alone until the others catch up with it, and no axis is reduced below 8 voxels.
    A `SplineImage` keeps its own degree.

    >>> scan = Image(np.zeros((65, 65, 17)), np.diag([1.0, 1.0, 4.0, 1.0]))
    >>> [level.grid.shape for level in pyramid(scan, 4)]
    [(65, 65, 17), (33, 33, 17), (17, 17, 17), (9, 9, 9)]
    """
    if levels < 1:
        raise InputError(f"a pyramid has at least one level, not {levels}")
    splines = [image if isinstance(image, SplineImage) else SplineImage(image, degree)]
    finest = voxel_size(splines[0].grid)
    for level in range(1, levels):
        splines.append(reduce(splines[-1], finest * 2**level))
    return splines


def reduce(spline: SplineImage, spacing: float) -> SplineImage:
    """The L2 projection of a spline on `coarse_grid(spline.grid, spacing)`; itself if no axis is reduced."""
    coefficients, grid = reduce_coefficients(spline.coefficients, spline.grid, spline.degree, spacing)
    return (
        spline if grid.shape == spline.grid.shape else SplineImage.from_coefficients(coefficients, grid, spline.degree)
    )


def reduce_coefficients(coefficients: Tensor, fine: Grid, degree: int, spacing: float) -> tuple[Tensor, Grid]:
    """`reduce` for the (..., *fine.shape) coefficients of any number of splines."""
    grid = coarse_grid(fine, spacing)
    bands = {
        axis: _cross_products(before, after, degree)
        for axis, (before, after) in enumerate(zip(fine.shape, grid.shape, strict=True), coefficients.ndim - grid.ndim)
        if after != before
    }
    # The Gram matrix of B-splines of degree n is the sampled B-spline of degree 2n + 1.
    return multiply(coefficients, bands, 2 * degree + 1) if bands else coefficients, grid


def coarse_grid(grid: Grid, spacing: float) -> Grid:
    """The grid with the same corners and voxels near `spacing` millimetres, but for thick or thin axes."""
    steps, fewer = np.array(grid.shape) - 1, np.array(coarse_shape(grid, spacing)) - 1
    factors = np.where(fewer < steps, steps / fewer.clip(1), 1.0)
    return Grid(tuple(fewer + 1), grid.affine * [*factors, 1.0], grid.picture, grid.calibrated)


def coarse_shape(grid: Grid, spacing: float) -> tuple[int, ...]:
    """The shape of `coarse_grid`."""
    if not spacing > 0:
        raise InputError(f"spacing must be positive, not {spacing}")
    shape = []
    for length, size in zip(grid.shape, grid.spacing.tolist(), strict=True):
        # The offset settles ties the same way whatever the rounding error in the voxel size.
        fewer = max(int((length - 1) * size / spacing + 0.501), FEWEST_VOXELS - 1)
        shape.append(fewer + 1 if length - 1 >= _SMALLEST_FACTOR * fewer else length)
    return tuple(shape)


@functools.lru_cache(maxsize=256)
def _cross_products(fine: int, coarse: int, degree: int) -> Band:
    """Inner products of each coarse B-spline with the mirrored fine ones, in units of the coarse step."""
    step, reach = (fine - 1) / (coarse - 1), (degree + 1) / 2
    centres = step * np.arange(coarse)[:, None]
    # Between the knots of either grid the product is a polynomial, which Gauss's rule integrates exactly.
    own_knots = centres + step * (np.arange(degree + 2) - reach)
    left = np.floor(own_knots[:, :1] - reach) + reach
    fine_knots = (left + np.arange(np.ceil(2 * reach * step) + 2)).clip(own_knots[:, :1], own_knots[:, -1:])
    knots = np.sort(np.concatenate([own_knots, fine_knots], 1))[..., None]
    nodes, shares = np.polynomial.legendre.leggauss(degree + 1)
    widths = np.diff(knots, axis=1)
    x = knots[:, :-1] + widths * (nodes + 1) / 2
    polynomials = np.array(tap_polynomials(degree))

    def locate(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first = np.floor(positions.mean(-1, keepdims=True) - reach + 1)
        return first.astype(int), np.polyval(polynomials, (positions - reach + 1 - first)[..., None])

    first, taps = locate((x - centres[..., None]) / step)
    own = np.take_along_axis(taps, (-first).clip(0, degree)[..., None], -1)[..., 0]
    first, taps = locate(x)
    products = np.einsum("ipn,ipnk->ipk", own * widths * shares / (2 * step), taps)
    columns = mirror(first + np.arange(degree + 1), fine)
    return band_of(columns.reshape(coarse, -1), products.reshape(coarse, -1), fine)
