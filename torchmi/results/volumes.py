"""What is done to one volume of an image that is resampled, be it whole or a tile."""

import math

import numpy as np
import torch
from scipy import ndimage

from torchmi.errors import InputError
from torchmi.image import Grid, Image
from torchmi.transforms.base import Chain, Transform
from torchmi.transforms.linear import Linear
from torchmi.transforms.matrices import is_affine, is_linear, linear_part, nearest_matrix, steps_of
from torchmi.transforms.own import for_any_points
from torchmi.transforms.projective import layer_for


def items_of(transform: Transform, image: Image) -> list[Transform]:
    """One transform for all of an image's volumes, or one for each time point."""
    extra = image.shape[image.ndim :]
    # A lone axis of channels may have a transform for each, as a series does.
    count = math.prod(extra[:-1] if len(extra) > 1 and image.channels else extra)
    if transform.batch not in (None, 1, count):
        raise InputError(f"{transform.batch} transforms need a series of as many volumes, not {count}")
    transform = for_any_points(transform)
    items = [transform] if transform.batch is None else [item_of(transform, index) for index in range(transform.batch)]
    return [layer_for(linear_part(item)) if is_linear(item) else item for item in items]


def item_of(transform: Transform, index: int) -> Transform:
    """The transform of one volume of a series."""
    steps = []
    for step in steps_of(transform):
        if step.batch is not None and isinstance(step, Linear):
            step = layer_for(step.matrix[index % step.batch].detach().cpu().double().numpy())
        elif step.batch not in (None, 1):
            raise InputError("a series takes a batch of linear transforms, or one deformation for all volumes")
        steps.append(step)
    return Chain(*steps)


def blur_widths(source: Grid, transform: Transform, grid: Grid) -> np.ndarray:
    """(D,) of the Gaussian that removes the detail which the voxels of `grid` are too coarse for."""
    matrix = linear_part(transform) if is_affine(transform) else nearest_matrix(transform, grid)[0]
    # How many of the source's voxels one of the grid's spans, along each of the source's axes.
    spans = np.linalg.norm((np.linalg.inv(source.affine) @ matrix @ grid.affine)[:-1, :-1], axis=1)
    return np.sqrt(np.maximum(spans**2 - 1, 0)) / 2


def blurred(volume: torch.Tensor, widths: np.ndarray) -> torch.Tensor:
    """Its known voxels, under a Gaussian."""
    if widths.max() < 0.1:
        return volume
    values = volume.cpu().numpy()
    values, known = values.astype(np.promote_types(values.dtype, np.float32)), np.isfinite(values)
    smooth = ndimage.gaussian_filter(np.where(known, values, 0), widths)
    if not known.all():
        np.divide(smooth, ndimage.gaussian_filter(known.astype(values.dtype), widths), out=values, where=known)
        smooth = values
    return torch.from_numpy(smooth).to(volume.device)
