"""Going on from a deformation, such as an earlier result or a network's prediction."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from torchmi.image import Grid, Image
from torchmi.intensity import fill_unknown
from torchmi.io.images import as_array
from torchmi.registration import decide
from torchmi.registration.deformable.folding import unfold
from torchmi.registration.deformable.knowledge import Knowledge
from torchmi.registration.deformable.rigid import Rigidity, RigidParts
from torchmi.registration.deformable.schedule import SplineLevel
from torchmi.registration.deformable.stage import fit_deformation
from torchmi.registration.engine.factory import Terms
from torchmi.registration.prepare.inputs import Inputs
from torchmi.registration.prepare.pair import Pair
from torchmi.results.history import LevelRecord
from torchmi.settings import Progress
from torchmi.transforms.base import Chain, Transform
from torchmi.transforms.deformable import FreeForm
from torchmi.transforms.lattice import along_axes, basis_matrix, cell_points
from torchmi.transforms.linear import Linear, Translation
from torchmi.transforms.matrices import linear_part, nearest_matrix, steps_of
from torchmi.transforms.projective import layer_for
from torchmi.transforms.warp import warp

# Mean errors, in voxels, of a deformation that is taken into splines: one that is as good as none, and one to warn of.
_EXACT, _ROUGH = 0.05, 0.25


def refine_deformation(
    inputs: Inputs, terms: Terms, start: Transform, progress: Progress, known: Knowledge
) -> tuple[Transform, Sequence[SplineLevel], list[LevelRecord]]:
    """Improve on any transform by a further deformation, and give its levels and their records.

    A flow goes before the steps of `start`. Splines take them in, as `Chain(FreeForm, linear)`, which does not fold.
    """
    grid, has_matrix = inputs.images[0].grid, any(isinstance(step, Linear) for step in steps_of(start))
    pose = linear_part(start) if has_matrix else nearest_matrix(start, grid)[0]
    settings, prepared = terms.settings, {} if inputs.compared.others else {0: terms.pair.pyramids[0]}
    moved, cleaning = _moved(inputs.compared, start, settings.degree), decide.cleaning(settings, terms.parts)
    near = Terms(Pair.of(moved, cleaning, settings.degree, known=prepared), settings, terms.parts)
    still, known = Translation(grid.ndim).requires_grad_(False), known.before(start, inputs.images[0])
    rest, levels, history = fit_deformation(near, grid, still, progress, known)
    history, whole = [replace(level, matrix=pose.tolist()) for level in history], Chain(rest, *steps_of(start))
    if not isinstance(rest, FreeForm):
        return whole, levels, history
    linear = layer_for(pose, grid.centre, grid.radius).requires_grad_(False)
    field, held = _as_splines(Chain(whole, linear.inverse()), grid, rest.spacing, levels[-1].spacing), None
    if known.rigid is not None:
        owners = RigidParts(known.rigid, field.spacing).owners(field.lattice.points().flatten(0, -2)[None].numpy())
        rigidity = Rigidity(field.lattice, owners, pose, False, settings.along is None)
        field.weights.data, held = rigidity(field.weights), rigidity.held
    unfold(field, held)
    return Chain(field, linear), levels, history


@torch.no_grad()
def _as_splines(wanted: Transform, grid: Grid, spacing: np.ndarray, voxel: float) -> FreeForm:
    """A transform as splines, whose control points are closer than `spacing` if it has more detail than those hold."""
    points = torch.from_numpy(
        grid.to_world(np.random.default_rng(0).random((4096, grid.ndim)) * np.subtract(grid.shape, 1))
    )
    targets, least = wanted(points), np.minimum(spacing, np.maximum(2 * voxel, grid.spacing))
    while True:
        layer = FreeForm(grid, spacing).requires_grad_(False)
        _assign_at_knots(layer, wanted)
        error = float((layer(points) - targets).norm(dim=1).mean())
        if error < _EXACT * voxel or np.allclose(spacing, least):
            break
        spacing = np.maximum(spacing / 2, least)
    if error > _ROUGH * voxel:
        warnings.warn(f"initial has detail that the splines miss by {error:.2g} {grid.unit} on average", stacklevel=2)
    return layer


@torch.no_grad()
def _moved(inputs: Inputs, start: Transform, degree: int) -> Inputs:
    """The inputs with each moving image brought onto its fixed image's grid."""
    (fixed, moving), (fixed_mask, moving_mask) = inputs.images, inputs.masks
    voxels = as_array(moving)
    known = np.isfinite(voxels) if moving_mask is None else np.isfinite(voxels) & moving_mask
    if not known.all():
        # Interpolation would spread what is left out.
        voxels = voxels.astype(np.float32)
        fill_unknown(voxels, known)
    warped, seen = warp(Image(voxels, moving.grid), start, degree, grid=fixed.grid, padding="border", return_mask=True)
    mask = as_array(seen if known.all() else warp(Image(known, moving.grid), start, grid=fixed.grid, labels=True))
    others = tuple(_moved(other, start, degree) for other in inputs.others)
    return Inputs([fixed, warped], [fixed_mask, None if mask.all() else mask], inputs.device, others)


@torch.no_grad()
def _assign_at_knots(layer: FreeForm, wanted: Transform) -> None:
    """Change the layer to equal another transform at its knots."""
    points = cell_points(layer.lattice, 1).points(torch.float64)
    vectors = (wanted(points) - points).movedim(-1, 0).to(layer.weights)
    matrices = []
    for count in layer.lattice.shape:
        # The natural spline, which does not bend at its ends.
        knots = np.arange(1, count - 1)
        rows = np.concatenate([basis_matrix(knots, count, 3), basis_matrix(knots[[0, -1]], count, 3, 2)])
        matrices.append(np.linalg.inv(rows)[:, :-2])
    layer.weights.copy_(along_axes(vectors, matrices))
