"""The deformable stage of `register`: cubic B-splines, from coarse to fine control points."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

import numpy as np
import torch
from torch import Tensor

from torchmi.errors import InputError
from torchmi.image import Grid
from torchmi.optim.first_order import descend
from torchmi.optim.quasi_newton import descend_smoothly
from torchmi.registration.deformable.folding import squeeze, unfold, unfolded_flow
from torchmi.registration.deformable.matching import Match
from torchmi.registration.deformable.schedule import Plan, is_planar, plan_levels
from torchmi.registration.engine.objective import Objective, Penalty
from torchmi.registration.engine.parts import describe
from torchmi.registration.prepare.pair import Pair
from torchmi.results.history import LevelRecord
from torchmi.settings import Progress, Settings
from torchmi.spline.pyramid import coarse_grid
from torchmi.transforms.base import Chain, Transform
from torchmi.transforms.deformable import Deformable, Displacement, FreeForm, Velocity
from torchmi.transforms.lattice import along_axes
from torchmi.transforms.linear import Linear
from torchmi.transforms.matrices import linear_part, steps_of
from torchmi.transforms.regularisers import roughness

# The penalties' weights, with lengths in the level's voxels.
_DIFFUSION = 0.07
_BENDING = 0.25
# Two more depend on a level's mismatch, as (mismatches, weights). In a plane, few neighbours outvote a chance match,
# and two sections of one tissue show different cells.
_PLANAR_DIFFUSION = (0.3, 0.6), (0.12, 2.0)
# Two contrasts disagree about fine detail, which is all that is left once they match well, as only two scans of one
# subject do. In the finest voxels.
_BENDING_ACROSS_CONTRASTS = (0.42, 0.5, 0.7), (120.0, 14.0, 4.0)
_FOLDING = 10.0
# In voxels of the level: how far a step is spread, and its greatest and least length.
_SPREAD = 1.5
_LONGEST_STEP = 2.0
_TOLERANCE = 0.01
# A level is judged on the one so many further on.
_FINER = 2


def fit_deformation(
    pair: Pair, grid: Grid, linear: Linear, settings: Settings, progress: Progress
) -> tuple[Deformable, list[LevelRecord]]:
    """The deformation over the fixed image's `grid` that best precedes `linear`, and a record of each level.

    It does not fold. The weights of the splines are its displacements, or its velocities if the settings say so.
    """
    plans = plan_levels(pair, grid, linear_part(linear), settings)
    ends = np.cumsum([0, *(plan.work for plan in plans)]) / sum(plan.work for plan in plans)
    layer, history = FreeForm(grid, plans[0].controls).to(pair.device), []
    for index, plan in enumerate(plans):
        if not np.allclose(layer.spacing, plan.controls):
            layer = layer.refined(plan.controls)
        step = f"deformable level {index + 1} of {len(plans)}"
        shares = np.linspace(ends[index], ends[index + 1], plan.evaluations + 1).tolist()
        is_judged = pair.is_automatic and pair.parts.penalty is None and index + _FINER < len(plans)
        with _undone_if_worse(pair, layer, linear, plans[index + _FINER]) if is_judged else nullcontext():
            history.append(_fit_level(pair, layer, linear, plan, settings, _counter(progress, step, shares)))
        progress(step, shares[-1])
    layer.requires_grad_(False)
    if settings.is_flow:
        return unfolded_flow(layer, coarse_grid(grid, plans[-1].spacing)).cpu(), history
    unfold(layer)
    return layer.cpu(), history


@contextmanager
def _undone_if_worse(pair: Pair, layer: FreeForm, linear: Linear, judge: Plan) -> Iterator[None]:
    """Restore the weights if the block leaves a finer level's detail less well matched.

    A coarse level shows little but shading, which a lamp or a stain can put elsewhere in each image.
    """
    transform, weights = Chain(layer, linear), layer.weights.detach().clone()
    with torch.no_grad():
        match = Match(pair, judge, transform)
        before = match.mismatch(match.warped, match.term.inside)
    yield
    with torch.no_grad():
        if match.mismatch(match.term.extended(transform), match.term.inside) > before:
            layer.weights.copy_(weights)


def _counter(progress: Progress, step: str, shares: list[float]) -> Callable[[], None]:
    """To be called as each evaluation begins: reports the share that the earlier ones have completed."""
    calls = itertools.count()

    def advance() -> None:
        if done := next(calls):
            progress(step, shares[min(done, len(shares) - 1)])

    return advance


def _fit_level(
    pair: Pair, layer: FreeForm, linear: Linear, plan: Plan, settings: Settings, advance: Callable[[], None]
) -> LevelRecord:
    """Improve the layer's weights in place."""
    flow = Velocity(coarse_grid(layer.grid, 2 * plan.spacing)) if settings.is_flow else None

    def transform() -> Transform:
        if flow is None:
            return Chain(layer, linear)
        return Chain(Displacement.from_transform(flow.using(layer.displacement(flow.grid)), flow.grid), linear)

    def loss() -> Tensor:
        advance()
        return objective(transform())

    with torch.enable_grad():
        start = transform()
    match = Match.for_fitting(pair, plan, start, settings.bins)
    if len(match.term):
        match.choose(settings, start, layer.weights)
    diffusion, bending = (settings.smoothness * weight for weight in _usual_weights(pair, match, plan))
    term = match.automatic_term(start) if pair.is_automatic and len(match.term) else match.term
    objective = Objective([term], _penalty(pair, layer, match, diffusion, bending * plan.spacing**2))
    if not len(match.term) or (match.is_perfect and pair.parts.penalty is None):
        losses = [loss().item()] if len(match.term) else []
    elif pair.parts.optimizer is None:
        limits = {"longest": _LONGEST_STEP * plan.spacing, "tolerance": _TOLERANCE * plan.spacing}
        # A stiffer field bends over a length that grows as the fourth root of its stiffness.
        spread = _spreading(layer, _SPREAD * plan.spacing * max(bending / _BENDING, 1) ** 0.25)
        losses = descend_smoothly(loss, layer.weights, spread, evaluations=plan.evaluations, **limits)
    else:
        losses = descend(pair.parts.make_optimizer(list(layer.parameters())), loss, plan.evaluations)
        if not layer.weights.isfinite().all():
            raise InputError(f"the optimizer {describe(pair.parts.optimizer)} made the weights NaN")
    return LevelRecord(plan.spacing, len(match.term), match.bins, losses, linear_part(linear).tolist())


def _usual_weights(pair: Pair, match: Match, plan: Plan) -> tuple[float, float]:
    """Those of diffusion and bending, with lengths in the level's voxels."""
    mismatch = match.mismatch(match.warped, match.term.inside) if is_planar(pair) or match.unlike else 0.0
    diffusion = float(np.interp(mismatch, *_PLANAR_DIFFUSION)) if is_planar(pair) else _DIFFUSION
    across = float(np.interp(mismatch, *_BENDING_ACROSS_CONTRASTS)) * match.unlike**2
    return diffusion, _BENDING + across * (plan.finest / plan.spacing) ** 2


def _penalty(pair: Pair, layer: FreeForm, match: Match, diffusion: float, bending: float) -> Penalty:
    # The measure is a mean over the samples and the penalties over the image, which a mask makes differ.
    whole = math.prod(layer.grid.shape) * abs(np.linalg.det(layer.grid.affine))
    stiffness = max(float(whole / max(len(match.term), 1) / abs(np.linalg.det(match.term.samples.affine))), 1.0)

    def penalty(transform: Transform) -> Tensor:
        field = steps_of(transform)[0]
        assert isinstance(field, Deformable)
        usual = stiffness * (roughness(layer, diffusion=diffusion, bending=bending) + _FOLDING * squeeze(field))
        return usual if pair.parts.penalty is None else usual + pair.parts.penalise(field)

    return penalty


def _spreading(layer: FreeForm, reach: float) -> Callable[[Tensor], Tensor]:
    """(1 - reach² Laplacian)⁻¹ on the lattice, by cosine transforms. It lets an edge draw its surroundings along."""
    waves = [np.pi * np.arange(count) / count for count in layer.lattice.shape]
    cosines = [np.cos(np.outer(wave, np.arange(len(wave)) + 0.5)) for wave in waves]
    cosines = [each / np.linalg.norm(each, axis=1, keepdims=True) for each in cosines]
    curvatures = ((2 * np.sin(wave / 2) * reach / step) ** 2 for wave, step in zip(waves, layer.spacing, strict=True))
    gains = layer.weights.new_tensor(1 / sum(np.ix_(*curvatures), start=1))
    return lambda forces: along_axes(along_axes(forces, cosines) * gains, [each.T for each in cosines])
