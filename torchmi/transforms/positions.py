"""Where in an image's voxels a transform or a displacement sends each voxel of an output grid.

Both functions take the image's spatial `size`, its grid `source` (None: world is its indices) and the
output's grid `target` (None: the image's). A `RegistrationLayer`'s result supplies both, if `source` is None.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchmi.errors import InputError
from torchmi.image import Grid, converted
from torchmi.kernels.constants import resident, widest_float
from torchmi.kernels.interpolate.op import Positions
from torchmi.transforms.base import Placeable, Placed, Transform
from torchmi.transforms.linear import Linear, matrix_product, transform_points
from torchmi.transforms.placement import outside_graph

_POINTS_PER_SLAB = 1 << 19


def displaced(
    displacement: Tensor,
    size: tuple[int, ...],
    source: Grid | None,
    target: Grid | None,
    dtype: torch.dtype,
    device: torch.device,
) -> Positions:
    """Positions from a (B, D, *shape) displacement in the output's voxels."""
    shape, ndim = size if target is None else target.shape, len(size)
    if displacement.shape[1:] != (ndim, *shape) or displacement.is_complex():
        raise InputError(
            f"an output of shape {shape} needs a real displacement of shape (B, {ndim}, "
            f"{', '.join(map(str, shape))}), not {tuple(displacement.shape)} of {displacement.dtype}"
        )
    if displacement.device != device:
        raise InputError(f"the image is on {device} but the displacement on {displacement.device}")
    field = displacement.to(dtype)
    if target is None:
        return Positions(torch.eye(ndim, ndim + 1, dtype=dtype, device=device)[None], field, shape)
    matrix = matrix_product(_to_indices(source, ndim, device), _to_world(target, ndim, device))[None, :-1]
    columns = matrix[0, :, :-1].to(dtype).reshape(ndim, ndim, *[1] * ndim)
    return Positions(matrix, (columns * field[:, None]).sum(2), shape)


def transformed(
    transform: Transform,
    size: tuple[int, ...],
    source: Grid | None,
    target: Grid | None,
    dtype: torch.dtype,
    device: torch.device,
) -> Positions:
    """Positions from a transform. An affine one becomes a matrix, with no array of points."""
    if transform.ndim != (ndim := len(size)):
        raise InputError(f"cannot warp a {ndim}-D image of shape {size} with a {transform.ndim}-D transform")
    if source is None and isinstance(transform, Placeable) and (placement := transform.placement) is not None:
        if not placement.is_shared:
            items = range(transform.batch or 0)
            return _joined([transformed(transform[item], size, None, target, dtype, device) for item in items])
        fixed, source = outside_graph(placement.for_moving)(size)
        target = target or fixed
    shape = size if target is None else target.shape
    to_world, to_indices = _to_world(target or source, ndim, device), _to_indices(source, ndim, device)
    if isinstance(transform, Placed) and (grid := target or source) is not None:
        vectors = transform.displacement(grid).to(dtype).to(device).reshape(-1, 1, ndim, *shape)
        columns = to_indices[:-1, :-1].to(dtype).reshape(ndim, ndim, *[1] * ndim)
        return Positions(matrix_product(to_indices, to_world)[None, :-1], (columns * vectors).sum(2), shape)
    if isinstance(transform, Linear) and transform.is_affine:
        matrix = matrix_product(to_indices, matrix_product(converted(transform.matrix, to_world), to_world))
        return Positions(matrix.reshape(-1, ndim + 1, ndim + 1)[:, :-1], None, shape)
    slabs, rows = [], max(1, _POINTS_PER_SLAB // math.prod(shape[1:]))
    steps = [torch.arange(length, dtype=dtype, device=device) for length in shape]
    # Under autograd every slab would be kept anyway, and a transform's set-up would be repeated for each.
    for leading in steps[0].split(shape[0] if _is_tracked(transform) else rows):
        points = transform_points(to_world, torch.stack(torch.meshgrid(leading, *steps[1:], indexing="ij"), -1))
        slabs.append(transform_points(to_indices, transform(points[None])).to(dtype).movedim(-1, 1))
    matrix = torch.zeros(1, ndim, ndim + 1, dtype=dtype, device=device)
    return Positions(matrix, torch.cat(slabs, 2), shape)


def _joined(items: list[Positions]) -> Positions:
    matrices, fields, shapes = zip(*items, strict=True)
    return Positions(torch.cat(matrices), None if fields[0] is None else torch.cat(fields), shapes[0])


def _is_tracked(transform: Transform) -> bool:
    tensors = (*transform.parameters(), *transform.buffers())
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def _to_world(grid: Grid | None, ndim: int, device: torch.device) -> Tensor:
    identity = torch.eye(ndim + 1, dtype=widest_float(device), device=device)
    return identity if grid is None else resident(grid.affine, identity)


def _to_indices(grid: Grid | None, ndim: int, device: torch.device) -> Tensor:
    identity = _to_world(None, ndim, device)
    return identity if grid is None else resident(np.linalg.inv(grid.affine), identity)
