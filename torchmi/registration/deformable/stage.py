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
from torchmi.registration.deformable.folding import squeeze
from torchmi.registration.deformable.guides import LabelPyramid, label_difference, landmark_term
from torchmi.registration.deformable.knowledge import NOTHING, Knowledge
from torchmi.registration.deformable.lacking import find_lacking
from torchmi.registration.deformable.matching import Match, held_term
from torchmi.registration.deformable.model import Splines
from torchmi.registration.deformable.schedule import SplineLevel, plan_levels
from torchmi.registration.deformable.search import search_motion
from torchmi.registration.deformable.support import Support, LOG
from torchmi.registration.engine.factory import Terms
from torchmi.registration.engine.fit import Advance, fit, within
from torchmi.registration.engine.objective import Objective
from torchmi.registration.engine.terms import PenaltyTerm
from torchmi.results.history import LevelRecord
from torchmi.settings import Progress
from torchmi.transforms.base import Transform
from torchmi.transforms.deformable import Deformable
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
# Of a loss that is near -1. Two descents that end nearer than this have found the same match.
_CLEARLY = 0.005


def fit_deformation(
    terms: Terms, grid: Grid, linear: Linear, progress: Progress, known: Knowledge = NOTHING
) -> tuple[Deformable, Sequence[SplineLevel], list[LevelRecord]]:
    """The deformation over the fixed image's `grid` that best precedes `linear`, its levels, and their records.

    It does not fold. The weights of the splines are its displacements, or its velocities if the settings say so.
    """
    levels = plan_levels(terms.pair, grid, linear_part(linear), terms.settings, known.rigid is not None)
    model = Deformation(terms, grid, linear, levels, known)
    history = fit(model, model.objective, levels, within(progress, 0.0, 1.0, "deformable "))
    # Who gives an axis or rigid parts, or asks for less smoothness, knows that there is a deformation.
    if known.rigid is None and terms.settings.along is None and terms.settings.smoothness >= 1:
        model.keep_supported()
    return model.splines.finished(levels[-1]), model.followed, history


class Deformation:
    """The model of the deformable stage: splines, with what each level asks of them.

    Attributes:
        followed: the levels so far, each with the views that were chosen for it.
    """

    def __init__(self, terms: Terms, grid: Grid, linear: Linear, levels: list[SplineLevel], known: Knowledge) -> None:
        settings, device = terms.settings, terms.pair.device
        self.terms, self.splines = terms, Splines(grid, linear, levels, settings, known.rigid, device)
        self.pose, self.followed = self.splines.pose, list[SplineLevel]()
        self._landmarks = known.landmarks if settings.landmark_weight else None
        self._labels: list[LabelPyramid] = []
        if known.labels and settings.label_weight:
            count, sizes = max(int(each.data.max()) for each in known.labels), levels[-1].spacings
            self._labels = [LabelPyramid(each, count, sizes[side], device) for side, each in enumerate(known.labels)]
        # Only then is the images' match all that counts.
        self._is_free = terms.parts.penalty is None and self._landmarks is None and not self._labels
        is_automatic, pair = decide.is_automatic(terms), terms.pair.leading.suited_to(self.pose)
        self._lacking = find_lacking(pair, linear, levels[-1].spacing) if is_automatic else None
        LOG.append("X" if self._lacking else " ")
        self.support = Support(pair, self.pose, self._lacking) if is_automatic and self._is_free else None
        may_search = len(levels) > 1 and not terms.parts.need_a_layer
        self._search = (levels[1], levels[:3][-1]) if may_search else None

    def objective(self, level: SplineLevel, _: np.ndarray) -> Objective:
        """Move on to a level's control points, and give its similarity plus the penalties that suit it."""
        pair, settings, parts, splines = self.terms.pair, self.terms.settings, self.terms.parts, self.splines
        splines.enter(level)
        with torch.enable_grad():
            start = splines.transform()
        match = Match.for_fitting(pair, level, start, self._lacking)
        term, name = match.term, parts.name_of(settings.measure)
        if len(term) and settings.measure != "auto":
            match.choose(settings.measure, parts, start, splines.layer.weights)
        diffusion, bending = (settings.smoothness * weight for weight in self._usual_weights(match, level))
        if len(term) and settings.measure == "auto":
            shared = -float(match.information(match.warped, term.fixed, term.inside))
            level = replace(level, views=decide.deformable_views(self.terms, self.pose, match.unlike, shared))
            term, name = match.automatic_term(start, level.views)
        self.followed.append(level)
        # A stiffer field bends over a length that grows as the fourth root of its stiffness.
        self._reach = _SPREAD * level.spacing * max(bending / _BENDING, 1) ** 0.25
        self._is_perfect, self._unlike = match.is_perfect and self._is_free, match.unlike
        # The measure is a mean over the samples and the penalties over the image, which a mask makes differ.
        whole = math.prod(splines.layer.grid.shape) * abs(np.linalg.det(splines.layer.grid.affine))
        stiffness = max(float(whole / max(len(match.term), 1) / abs(np.linalg.det(level.grid.affine))), 1.0)
        rough = self._roughness(diffusion, bending * level.spacing**2)
        objective = Objective([term, rough, _of_field(squeeze)], [1, stiffness, stiffness * _FOLDING], name)
        objective = self._guided(objective, level, start)
        objective.bins = level.bins
        return objective

    def _roughness(self, diffusion: float, bending: float) -> PenaltyTerm:
        """The bending of the splines, and the diffusion of what this level adds to them.

        A fine level sees too little of a large motion to hold it, and would else let it spring back.
        """
        splines, origin = self.splines, self.splines.origin.requires_grad_()
        with torch.enable_grad():
            paid = roughness(splines.layer.using(origin), diffusion=diffusion)
            pull = torch.autograd.grad(paid, origin)[0].flatten()
        # The penalty is quadratic, so moving its centre takes one inner product.
        paid = paid.detach()
        return PenaltyTerm(
            lambda _: (
                roughness(splines.field, diffusion=diffusion, bending=bending)
                - pull @ splines.field.weights.flatten()
                + paid
            )
        )

    def _guided(self, objective: Objective, level: SplineLevel, start: Transform) -> Objective:
        """With the user's landmarks, labels and penalty."""
        settings, parts = self.terms.settings, self.terms.parts
        if self._landmarks is not None:
            term = landmark_term(self._landmarks, self.pose, level, objective.samples, self.splines.layer.weights)
            objective = objective.plus(term, settings.landmark_weight)
        if self._labels:
            fixed, moving = (each.levels(size) for each, size in zip(self._labels, level.spacings, strict=True))
            labels = held_term(label_difference, fixed, moving, level.grid, start)[0]
            objective = objective.plus(labels, settings.label_weight)
        return objective if parts.penalty is None else objective.plus(_of_field(parts.penaliser()))

    def improve(self, objective: Objective, level: SplineLevel, advance: Advance) -> list[float]:
        """Descend, and at one level also from where a search leads. What the blocks find worse is undone.

        A coarse level shows little but shading, which a lamp or a stain can put elsewhere in each image.
        """
        splines = self.splines
        if not objective.samples or self._is_perfect:
            return [objective(splines.transform()).item()] if objective.samples else []
        before, losses = splines.layer.weights.detach().clone(), self._descend(objective, level, advance)
        if self._search and level == self._search[0]:
            losses = self._challenged(*self._search) or losses
        with torch.no_grad():
            if self.support and not self.support.accepts(splines.transform()):
                splines.layer.weights.copy_(before)
                self.followed[-1] = replace(self.followed[-1], kept=False)
        return losses

    def _challenged(self, level: SplineLevel, judge: SplineLevel) -> list[float] | None:
        """The losses of the level from a searched start, if that ends clearly better by the finer `judge`."""
        splines, pair, weights = self.splines, self.terms.pair, self.splines.layer.weights
        kept, followed = weights.detach().clone(), self.followed.pop()
        weights.data.zero_()
        splines.enter(level)
        if search_motion(pair, splines, level, 1 - self._unlike, self.terms.settings.smoothness, self._lacking):
            objective = self.objective(replace(level, searched=True), self.pose)
            losses, rival = self._descend(objective, level, lambda _: None), self.followed.pop()
            with torch.no_grad():
                found, start = weights.clone(), splines.transform()
                match = self._guided(Objective([Match(pair, judge, start, lacking=self._lacking).term]), judge, start)
                mine = float(match(start))
                weights.copy_(kept)
                if objective.samples and mine < float(match(splines.transform())) - _CLEARLY:
                    weights.copy_(found)
                    self.followed.append(rival)
                    return losses
        weights.data.copy_(kept)
        splines.enter(level)
        self.followed.append(followed)
        return None

    @torch.no_grad()
    def keep_supported(self) -> None:
        """Drop as much of the deformation as the blocks do not support."""
        if self.support is not None:
            weights = self.splines.layer.weights
            share = self.support.share(self.splines.transform(), self._unlike, self.splines.layer.lattice)
            LOG.append((np.mean(share),))
            weights.mul_(weights.new_tensor(share))
            self.followed = [replace(level, kept=level.kept and bool(np.any(share))) for level in self.followed]

    def _descend(self, objective: Objective, level: SplineLevel, advance: Advance) -> list[float]:
        parts, splines, weights = self.terms.parts, self.splines, self.splines.layer.weights
        shares = iter(np.arange(level.evaluations) / level.evaluations)

        def loss() -> Tensor:
            if share := next(shares, 1.0):
                advance(share)
            return objective(splines.transform())

        if parts.optimizer is None:
            spread = splines.spreading(self._reach)
            losses = descend_smoothly(loss, weights, spread, evaluations=level.evaluations, **level.limits)
        else:
            losses = descend(parts.make_optimizer(list(splines.layer.parameters())), loss, level.evaluations)
            parts.check_weights([weights])
        splines.settle()
        return losses

    def _usual_weights(self, match: Match, level: SplineLevel) -> tuple[float, float]:
        """Those of diffusion and bending, with lengths in the level's voxels."""
        is_flat = self.terms.pair.pyramids[0].is_flat
        mismatch = match.mismatch(match.warped, match.term.inside) if is_flat or match.unlike else 0.0
        diffusion = float(np.interp(mismatch, *_PLANAR_DIFFUSION)) if is_flat else _DIFFUSION
        across = float(np.interp(mismatch, *_BENDING_ACROSS_CONTRASTS)) * match.unlike**2
        return diffusion, _BENDING + across * (level.finest / level.spacing) ** 2


def _of_field(penalty: Callable[[Any], Tensor]) -> PenaltyTerm:
    return PenaltyTerm(lambda transform: penalty(steps_of(transform)[0]))
