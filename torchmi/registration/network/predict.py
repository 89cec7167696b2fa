"""Registration by a trained network."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchmi.errors import InputError
from torchmi.image import Grid, Image
from torchmi.registration.network.calling import call_network
from torchmi.registration.network.preparation import Normalised, carried, pick_channels, preparation_of, stacked
from torchmi.transforms.base import Chain, Transform
from torchmi.transforms.deformable import Displacement, Velocity, dense_displacement
from torchmi.transforms.linear import Affine, Linear, Parametric, Rigid, Translation


def predict(
    network: nn.Module,
    fixed: Image,
    moving: Image,
    fixed_mask: Tensor | None = None,
    moving_mask: Tensor | None = None,
    pose: np.ndarray | None = None,
    device: torch.device | str | None = None,
    others: Sequence[Sequence[Image]] = (),
) -> Transform:
    """The transform that a network finds, from fixed world points to moving world points.

    Args:
        network: called on two (1, C, *spatial) tensors; see `call_network` for what it may return. If it has
            a `preparation`, that says which voxels it sees.
        fixed, moving: 2-D or 3-D images.
        fixed_mask, moving_mask: booleans on their image's grid; the network sees zero outside them.
        pose: the matrix of the linear registration that the network's `preparation` asks for.
        device: where to run, with a copy of the network if that is elsewhere; by default, where the network is.
        others: the (fixed, moving) images of each further contrast.

    Returns:
        On the CPU, a linear layer, or `Chain(deformable, linear)`.
    """
    preparation = preparation_of(network)
    grids = preparation.grids(fixed.grid, moving.grid)
    if pose is not None:
        grids = grids[0], carried(grids[0], pose)
    like = next((t for t in itertools.chain(network.parameters(), network.buffers()) if t.is_floating_point()), None)
    if device is not None and like is not None and like.device != torch.empty(0, device=device).device:
        network = copy.deepcopy(network).to(device)
    if device is None and like is not None:
        device = like.device
    inputs = []
    sides = zip((fixed, moving), *others, strict=True)
    for role, images, mask, grid in zip(("fixed", "moving"), sides, (fixed_mask, moving_mask), grids, strict=True):
        region = None if mask is None else Image(mask, images[0].grid)
        channels = pick_channels(images, preparation.channels, role)
        try:
            values, valid = stacked([Normalised.of(each, region, grids[0].spacing[0]) for each in channels], grid)
        except InputError as error:
            raise InputError(f"{role} image: {error}") from None
        if not valid.any():
            raise InputError(f"no part of the {role} image lies in the network's view, {preparation}")
        inputs.append(values[None].to(device, None if like is None else like.dtype))
    modes = {module: module.training for module in network.modules()}
    try:
        with torch.no_grad():
            output = call_network(network.eval(), inputs[0], inputs[1])[0]
            return _in_world(output, *grids).requires_grad_(False)
    finally:
        for module, training in modes.items():
            module.training = training


def _in_world(transform: Transform, fixed: Grid, moving: Grid) -> Transform:
    """A batch of one transform between the indices of two grids, as a transform between their worlds."""
    if isinstance(transform, Linear):
        matrix = moving.affine @ _first(transform.matrix).double().numpy() @ np.linalg.inv(fixed.affine)
        return _as_layer(matrix, [type(transform)] if isinstance(transform, Parametric) else [], fixed)
    field: Velocity | Displacement
    if isinstance(transform, Velocity):
        lattice = Grid(transform.grid.shape, fixed.affine @ transform.grid.affine, fixed.picture)
        field, vectors = Velocity(lattice, transform.steps), transform.weights
    else:
        field, vectors = (
            Displacement(fixed),
            dense_displacement(transform, Grid(fixed.shape, np.eye(fixed.ndim + 1))),
        )
    field.weights.copy_(_first(vectors) * float(fixed.spacing[0]))
    return Chain(field, _as_layer(moving.affine @ np.linalg.inv(fixed.affine), [Translation, Rigid], fixed))


def _as_layer(matrix: np.ndarray, kinds: list[type[Parametric]], grid: Grid) -> Parametric:
    """The matrix as a layer of the first kind that can hold it, or else as an affine one."""
    for kind in kinds:
        layer = kind.from_matrix(matrix, grid.centre, grid.radius).requires_grad_(False)
        if np.allclose(layer.matrix[:-1, :-1], matrix[:-1, :-1], rtol=0, atol=1e-5):
            return layer
    return Affine.from_matrix(matrix, grid.centre, grid.radius)


def _first(batch: Tensor) -> Tensor:
    if not batch.isfinite().all():
        raise InputError("the network's prediction holds NaN or infinity")
    return batch[0].cpu()
