"""Keeping a deformation from folding."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchmi.image import Grid
from torchmi.registration.deformable.schedule import spacing_for
from torchmi.spline.pyramid import coarse_grid
from torchmi.transforms.deformable import Deformable, Displacement, FreeForm, Velocity, centred_grid
from torchmi.transforms.lattice import along_axes, bases_on, cell_points
from torchmi.transforms.regularisers import determinant, jacobian_determinant

# Volume ratios: where the penalty begins, where a result that folds is smoothed, and the least that it may have.
_SQUEEZED = 0.2
_NEARLY_FOLDED = 0.05
_FOLDED = 0.01
# A lattice is checked at so many steps along each cell, or at fewer if that makes too many points.
_CHECKS_PER_CELL = 2, 4
_MOST_CHECKS = 1 << 20
# With more voxels than this, a cell of the lattice spans so many that their differences are its derivatives.
_MOST_VOXELS = 1 << 23
_VOXELS_IN_CACHE = 1 << 16
_LOCAL_ROUNDS = 20


def squeeze(layer: Deformable) -> Tensor:
    """A penalty that is zero until a cell between the lattice's points shrinks to under a fifth of its volume."""
    lattice, weights = layer.lattice, layer.weights
    with torch.no_grad():
        squeezed = (jacobian_determinant(Displacement(lattice).using(weights)) < _SQUEEZED).nonzero()
    if not len(squeezed):
        return weights.new_zeros(())
    # They are few, so only their own differences are taken again under autograd.
    steps, last = torch.eye(layer.ndim).to(squeezed)[:, None], squeezed.new_tensor(lattice.shape) - 1
    ends = torch.stack([(squeezed - steps).clamp(min=0), (squeezed + steps).minimum(last)])
    behind, ahead = weights.movedim(0, -1)[ends.unbind(-1)].movedim(-1, 1).unbind()
    axes = lattice.affine[:-1, :-1]
    edges = (ahead - behind) / (ends[1] - ends[0]).sum(-1).clamp(min=1) + weights.new_tensor(axes)[..., None]
    volumes = determinant([row.unbind() for row in edges]) / float(np.linalg.det(axes))
    return (_SQUEEZED - volumes).square().sum() / math.prod(lattice.shape)


@torch.no_grad()
def unfold(layer: FreeForm, held: Tensor | None = None) -> None:
    """Smooth the weights wherever the layer folds or nearly does. If that fails, shrink them all.

    Voxels can pass through each other although the splines do not fold, so those of the layer's grid are checked too.
    The weights at the flat indices `held` are the last to give way.
    """
    per_cell = int(np.clip((_MOST_CHECKS / np.prod(layer.lattice.shape)) ** (1 / layer.ndim), *_CHECKS_PER_CELL))
    points = cell_points(layer.lattice, per_cell)
    voxels = coarse_grid(layer.grid, spacing_for(layer.grid, _MOST_VOXELS, float(layer.grid.spacing.min())))
    weights, pool = layer.weights, functional.avg_pool2d if layer.ndim == 2 else functional.avg_pool3d
    for rounds in itertools.count():
        grid, volumes = points, jacobian_determinant(layer, points, exact=True)
        if not volumes.min() < _FOLDED:
            volumes = _least_volumes(layer, voxels)
            grid = centred_grid(voxels, volumes.shape, 1)
        if not volumes.min() < _FOLDED:
            return
        if rounds < _LOCAL_ROUNDS:
            near = along_axes(
                (volumes < _NEARLY_FOLDED).to(weights), [each.T for each in bases_on(grid, layer.lattice)]
            )
            if held is not None and rounds < _LOCAL_ROUNDS / 2:
                near = near.flatten().index_fill(0, held.to(near.device), 0).reshape(near.shape)
            weights.lerp_(pool(weights, 3, stride=1, padding=1, count_include_pad=False), 0.4 * (near > 0).to(weights))
        else:
            weights.mul_(0.9)


def unfolded_flow(velocities: FreeForm, grid: Grid) -> Velocity:
    """The flow on a grid. Only the error of its integration can fold it, and less so if it is slower."""
    flow = Velocity(grid).requires_grad_(False)
    flow.weights.data = velocities.displacement(grid)
    while _least_volumes(flow, grid).min() <= 0:
        flow.weights.mul_(0.95)
    flow.grid = velocities.grid
    return flow


def _least_volumes(layer: Deformable, grid: Grid) -> Tensor:
    """For each box between neighbouring voxels, the least Jacobian determinant that the edges at a corner give.

    Forward and backward differences are two of the corners, and central differences are a mean of such corners.
    """
    grid = centred_grid(grid, np.maximum(grid.shape, 2), 1)
    vectors, axes = layer.displacement(grid, axes=np.linalg.inv(grid.affine[:-1, :-1])), range(grid.ndim)
    least = vectors.new_full([length - 1 for length in grid.shape], math.inf)
    rows = max(_VOXELS_IN_CACHE // math.prod(grid.shape[1:]), 1)
    for start in range(0, len(least), rows):
        edges = [vectors[:, start : start + rows + 1].diff(dim=1 + axis) for axis in axes]
        for axis in axes:
            edges[axis][axis] += 1
        for corner in itertools.product((slice(-1), slice(1, None)), repeat=grid.ndim):
            meeting = [edges[axis][:, *corner[:axis], :, *corner[axis + 1 :]].unbind() for axis in axes]
            least[start : start + rows].clamp_(max=determinant(meeting))
    return least
