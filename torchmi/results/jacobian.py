"""How a map changes volumes: as an image, and as the factor that keeps a moved image's amounts."""

import numpy as np
import torch
from torch import Tensor

from torchmi.errors import InputError
from torchmi.image import Grid, Image
from torchmi.io.components import INTENTS
from torchmi.results.volumes import item_of
from torchmi.transforms.base import Chain, Transform
from torchmi.transforms.matrices import is_affine, linear_part, steps_of
from torchmi.transforms.own import for_any_points
from torchmi.transforms.regularisers import jacobian_determinant


@torch.no_grad()
def jacobian_image(transform: Transform, grid: Grid, log: bool = False) -> Image:
    """The moving volume per unit of fixed volume at the voxels of `grid`; a series for a batch of transforms."""
    if transform.batch is None:
        ratios = _ratios(transform, grid)
    else:
        ratios = torch.stack([_ratios(item_of(transform, index), grid) for index in range(transform.batch)], -1)
    return Image(ratios.log() if log else ratios.contiguous(), grid)


def check_amounts(image: Image, labels: bool, header_only: bool, streams: bool) -> None:
    """Refuse to modulate what is no amount, or is not resampled."""
    if labels or header_only:
        raise InputError(f"modulate scales resampled values: choose it or {'labels' if labels else 'header_only'}")
    if streams:
        raise InputError("modulate needs the whole output in memory, and this one would be streamed: write .nii.gz")
    if image.intent in INTENTS:
        raise InputError(f"modulate keeps amounts, and the voxels hold a {image.intent}")


def modulated(moved: Image, transform: Transform, fill: float) -> Image:
    """An image that `transform` has moved, times the Jacobian. What holds the value for out of view keeps it."""
    values = moved.data if moved.data.is_floating_point() else moved.data.float()
    ratios = jacobian_image(transform, moved.grid).data.to(values)
    ratios = ratios.reshape(*ratios.shape, *[1] * (values.ndim - ratios.ndim))
    return moved.with_data(torch.where(values == fill, values, values * ratios))


def _ratios(transform: Transform, grid: Grid) -> Tensor:
    """A mirror between the two worlds changes no volume, so only a fold is negative."""
    steps = steps_of(for_any_points(transform))
    if is_affine(transform):
        return torch.full(grid.shape, abs(float(np.linalg.det(linear_part(transform)))))
    if 1 in grid.shape:
        # Differences need a neighbour on each side of a single slice.
        single, affine = np.equal(grid.shape, 1), grid.affine.copy()
        affine[:-1, -1] = grid.to_world(-1.0 * single)
        middle = tuple(slice(1, 2) if is_single else slice(None) for is_single in single)
        return _ratios(transform, Grid(tuple(grid.shape + 2 * single), affine))[middle]
    ratios = jacobian_determinant(Chain(*steps) if steps[1:] else steps[0], grid).float().cpu()
    return ratios if ratios.flatten()[:: ratios.numel() // 4096 + 1].median() > 0 else -ratios
