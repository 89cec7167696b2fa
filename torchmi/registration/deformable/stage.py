"""The deformable stage of `register`: cubic B-splines, from coarse to fine control points."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmi.image import Grid
from torchmi.optim.first_order import descend
from torchmi.optim.quasi_newton import descend_smoothly
from torchmi.registration import decide
from torchmi.registration.deformable.folding import squeeze, unfold, unfolded_flow
from torchmi.registration.deformable.matching import Match
from torchmi.registration.deformable.schedule import SplineLevel, plan_levels
from torchmi.registration.engine.factory import Terms
from torchmi.registration.engine.fit import Advance, fit, within
from torchmi.registration.engine.objective import Objective
from torchmi.registration.engine.terms import PenaltyTerm
from torchmi.results.history import LevelRecord
from torchmi.settings import Progress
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
# In voxels of the level: how far a step is spread.
_SPREAD = 1.5
# A level is judged on the one so many further on.
_FINER = 2


def fit_deformation(
    terms: Terms, grid: Grid, linear: Linear, progress: Progress
) -> tuple[Deformable, Sequence[SplineLevel], list[LevelRecord]]:
    """The deformation over the fixed image's `grid` that best precedes `linear`, its levels, and their records.

    It does not fold. The weights of the splines are its displacements, or its velocities if the settings say so.
    """
    levels = plan_levels(terms.pair, grid, linear_part(linear), terms.settings)
    model = Spline(terms, grid, linear, levels)
    history = fit(model, model.objective, levels, within(progress, 0.0, 1.0, "deformable "))
    layer = model.layer.requires_grad_(False)
    if terms.settings.is_flow:
        return unfolded_flow(layer, coarse_grid(grid, levels[-1].spacing)).cpu(), model.followed, history
    unfold(layer)
    return layer.cpu(), model.followed, history


class Spline:
    """The model of cubic B-splines before a matrix, whose control points grow finer with the levels.

    Attributes:
        followed: the levels so far, each with the views that were chosen for it.
    """

    def __init__(self, terms: Terms, grid: Grid, linear: Linear, levels: list[SplineLevel]) -> None:
        self.terms, self.linear, self.pose = terms, linear, linear_part(linear)
        self.layer = FreeForm(grid, levels[0].controls).to(terms.pair.device)
        self.followed: list[SplineLevel] = []
        is_judged = decide.is_automatic(terms) and terms.parts.penalty is None
        self._judges = {
            level.spacing: finer for level, finer in zip(levels, levels[_FINER:], strict=False) if is_judged
        }

    def objective(self, level: SplineLevel, _: np.ndarray) -> Objective:
        """Move on to a level's control points, and give its similarity plus the penalties that suit it."""
        pair, settings, parts = self.terms.pair, self.terms.settings, self.terms.parts
        if not np.allclose(self.layer.spacing, level.controls):
            self.layer = self.layer.refined(level.controls)
        self._flow = Velocity(coarse_grid(self.layer.grid, 2 * level.spacing)) if settings.is_flow else None
        with torch.enable_grad():
            start = self._transform()
        match = Match.for_fitting(pair, level, start)
        term, name = match.term, parts.name_of(settings.measure)
        if len(term) and settings.measure != "auto":
            match.choose(settings.measure, parts, start, self.layer.weights)
        diffusion, bending = (settings.smoothness * weight for weight in self._usual_weights(match, level))
        if len(term) and settings.measure == "auto":
            shared = -float(match.information(match.warped, term.fixed, term.inside))
            level = replace(level, views=decide.deformable_views(self.terms, self.pose, match.unlike, shared))
            term, name = match.automatic_term(start, level.views)
        self.followed.append(level)
        # A stiffer field bends over a length that grows as the fourth root of its stiffness.
        self._reach = _SPREAD * level.spacing * max(bending / _BENDING, 1) ** 0.25
        self._is_perfect = match.is_perfect and parts.penalty is None
        # The measure is a mean over the samples and the penalties over the image, which a mask makes differ.
        whole = math.prod(self.layer.grid.shape) * abs(np.linalg.det(self.layer.grid.affine))
        stiffness = max(float(whole / max(len(match.term), 1) / abs(np.linalg.det(level.grid.affine))), 1.0)
        rough = PenaltyTerm(lambda _: roughness(self.layer, diffusion=diffusion, bending=bending * level.spacing**2))
        objective = Objective([term, rough, _of_field(squeeze)], [1, stiffness, stiffness * _FOLDING], name)
        objective = objective if parts.penalty is None else objective.plus(_of_field(parts.penaliser()))
        objective.bins = level.bins
        return objective

    def improve(self, objective: Objective, level: SplineLevel, advance: Advance) -> list[float]:
        """A level is undone if it leaves a finer one's detail less well matched.

        A coarse level shows little but shading, which a lamp or a stain can put elsewhere in each image.
        """
        if not objective.samples or self._is_perfect:
            return [objective(self._transform()).item()] if objective.samples else []
        if (judge := self._judges.get(level.spacing)) is None:
            return self._descend(objective, level, advance)
        transform, weights = Chain(self.layer, self.linear), self.layer.weights.detach().clone()
        with torch.no_grad():
            match = Match(self.terms.pair, judge, transform)
            before = match.mismatch(match.warped, match.term.inside)
        losses = self._descend(objective, level, advance)
        with torch.no_grad():
            if match.mismatch(match.term.extended(transform), match.term.inside) > before:
                self.layer.weights.copy_(weights)
        return losses

    def _descend(self, objective: Objective, level: SplineLevel, advance: Advance) -> list[float]:
        parts, weights, shares = (
            self.terms.parts,
            self.layer.weights,
            iter(np.arange(level.evaluations) / level.evaluations),
        )

        def loss() -> Tensor:
            if share := next(shares, 1.0):
                advance(share)
            return objective(self._transform())

        if parts.optimizer is None:
            spread = _spreading(self.layer, self._reach)
            return descend_smoothly(loss, weights, spread, evaluations=level.evaluations, **level.limits)
        losses = descend(parts.make_optimizer(list(self.layer.parameters())), loss, level.evaluations)
        parts.check_weights([weights])
        return losses

    def _transform(self) -> Transform:
        if (flow := self._flow) is None:
            return Chain(self.layer, self.linear)
        return Chain(
            Displacement.from_transform(flow.using(self.layer.displacement(flow.grid)), flow.grid), self.linear
        )

    def _usual_weights(self, match: Match, level: SplineLevel) -> tuple[float, float]:
        """Those of diffusion and bending, with lengths in the level's voxels."""
        is_flat = self.terms.pair.pyramids[0].is_flat
        mismatch = match.mismatch(match.warped, match.term.inside) if is_flat or match.unlike else 0.0
        diffusion = float(np.interp(mismatch, *_PLANAR_DIFFUSION)) if is_flat else _DIFFUSION
        across = float(np.interp(mismatch, *_BENDING_ACROSS_CONTRASTS)) * match.unlike**2
        return diffusion, _BENDING + across * (level.finest / level.spacing) ** 2


def _of_field(penalty: Callable[[Any], Tensor]) -> PenaltyTerm:
    return PenaltyTerm(lambda transform: penalty(steps_of(transform)[0]))


def _spreading(layer: FreeForm, reach: float) -> Callable[[Tensor], Tensor]:
    """(1 - reach² Laplacian)⁻¹ on the lattice, by cosine transforms. It lets an edge draw its surroundings along."""
    waves = [np.pi * np.arange(count) / count for count in layer.lattice.shape]
    cosines = [np.cos(np.outer(wave, np.arange(len(wave)) + 0.5)) for wave in waves]
    cosines = [each / np.linalg.norm(each, axis=1, keepdims=True) for each in cosines]
    curvatures = ((2 * np.sin(wave / 2) * reach / step) ** 2 for wave, step in zip(waves, layer.spacing, strict=True))
    gains = layer.weights.new_tensor(1 / sum(np.ix_(*curvatures), start=1))
    return lambda forces: along_axes(along_axes(forces, cosines) * gains, [each.T for each in cosines])
