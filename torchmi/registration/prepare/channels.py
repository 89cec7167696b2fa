"""Many channels: those that a user's function computes, and a few mixtures that stand for them all."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchmi.errors import InputError
from torchmi.image import Grid, Image
from torchmi.intensity import fill_unknown
from torchmi.io.images import as_array
from torchmi.registration.prepare.inputs import SIDES, Inputs
from torchmi.registration.prepare.pyramid import BlankImage, ImagePyramid
from torchmi.registration.prepare.source import InMemory
from torchmi.spline.voxels import voxels_of

Features = Callable[[Tensor], Tensor]
"""(1, C, *spatial) contrasts to (1, K, *any size) channels that cover the same field of view."""

MOST_LEADING = 3


def with_features(inputs: Inputs, features: Features) -> Inputs:
    """Inputs whose contrasts are the channels that `features` gives for each side."""
    fixed, moving = (_features_of(inputs, side, features) for side in (0, 1))
    if len(fixed[0]) != len(moving[0]):
        raise InputError(
            f"features gave {len(fixed[0])} channels for the fixed image and {len(moving[0])} for the other"
        )
    first, *others = (
        Inputs(list(images), [fixed[1], moving[1]], inputs.device) for images in zip(fixed[0], moving[0], strict=True)
    )
    return first._replace(others=tuple(others))


@torch.no_grad()
def _features_of(inputs: Inputs, side: int, features: Features) -> tuple[list[Image], np.ndarray | None]:
    images, mask = [each.images[side] for each in (inputs, *inputs.others)], inputs.masks[side]
    grid = images[0].grid
    if not all(image.grid.matches(grid) for image in images):
        raise InputError(f"features takes the contrasts as channels, so the {SIDES[side]} ones must share one grid")
    voxels = np.stack([as_array(image) for image in images], dtype=np.float32)
    if not (finite := np.asarray(np.isfinite(voxels).all(0))).all():
        for channel in voxels:
            fill_unknown(channel, finite)
        mask = finite if mask is None else mask & finite
    tensors = features.parameters() if isinstance(features, torch.nn.Module) else iter(())
    like = next(tensors, torch.zeros(0, device=inputs.device))
    found = features(torch.from_numpy(voxels)[None].to(like))
    if not isinstance(found, Tensor) or found.ndim != grid.ndim + 2 or len(found) != 1 or not found.numel():
        said = f"shape {tuple(found.shape)}" if isinstance(found, Tensor) else type(found).__name__
        raise InputError(f"features must return a (1, K, *spatial) tensor with {grid.ndim} spatial axes, not {said}")
    shape = tuple(found.shape[2:])
    steps = np.divide(grid.shape, shape)
    to_voxels = np.diag([*steps, 1.0])
    to_voxels[:-1, -1] = (steps - 1) / 2
    if mask is not None:
        mask = mask[
            np.ix_(*(((np.arange(count) + 0.5) * step).astype(int) for count, step in zip(shape, steps, strict=True)))
        ]
        if not mask.any():
            raise InputError(f"the {SIDES[side]} mask is empty on the grid of the features, {shape}")
    coarse = Grid(shape, grid.affine @ to_voxels, grid.picture)
    return [Image(channel, coarse) for channel in found[0].float().cpu()], mask


def mixtures(contrasts: list[list[ImagePyramid]]) -> list[list[ImagePyramid]]:
    """The (fixed, moving) principal components of those contrasts that lie on the first one's grids.

    They are found on a dozen voxels across, where noise has averaged out. Any mixture of a scene's channels shows it.
    """
    first = contrasts[0]
    spacing = first[0].grid.radius / 5
    alike = [each for each in contrasts if all(a.grid.matches(b.grid) for a, b in zip(each, first, strict=True))]
    coarse = np.stack([voxels_of(fixed.level(spacing).spline).cpu().numpy().ravel() for fixed, _ in alike])
    directions = np.linalg.eigh(np.atleast_2d(np.cov(coarse)))[1].T[::-1][:MOST_LEADING]

    def mixed(shares: np.ndarray, side: int) -> ImagePyramid:
        like = first[side]
        parts = (
            float(share) * each[side].level().spline.coefficients for share, each in zip(shares, alike, strict=True)
        )
        spline = like.level().spline
        total = spline.from_coefficients(sum(parts, torch.zeros_like(spline.coefficients)), like.grid, spline.degree)
        source = InMemory(Image(voxels_of(total), like.grid))
        return ImagePyramid(source, like.mask, SIDES[side], degree=spline.degree, device=like.device)

    found = []
    for shares in directions:
        try:
            found.append([mixed(shares, side) for side in (0, 1)])
        except BlankImage:
            continue
    return found or [first]
