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
from torchmi.registration.deformable.support import Support, is_better, is_far_better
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
# In a plane, few neighbours outvote a chance match. So much more is paid there if the blocks match nowhere.
_PLANAR_DIFFUSION = 1.0
_BENDING = 0.25
# Two contrasts disagree about fine detail, which is all that is left once they match. In the finest voxels, where the
# blocks correlate as those of two bodies do, and where they match everywhere.
_BENDING_ACROSS_CONTRASTS = (1 / 3, 1.0), (4.0, 120.0)
_FOLDING = 10.0
# In voxels of the level: how far a step is spread.
_SPREAD = 1.5
# In a plane, motion that varies over a shorter length may be a chance match, and is smoothed again at the next level.
_LARGE = 4.0
# The similarity, the roughness and the squeezing come before the user's terms.
_USUAL_TERMS = 3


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
        self._support = Support(pair, self.pose, self._lacking)
        self._is_judged = is_automatic and self._is_free
        # The search stands in for the coarsest level. It knows nothing of a user's own parts.
        self._searched = [] if terms.parts.need_a_layer else levels[1:2]

    def objective(self, level: SplineLevel, _: np.ndarray) -> Objective:
        """Move on to a level's control points, and give its similarity plus the penalties that suit it."""
        pair, settings, parts, splines = self.terms.pair, self.terms.settings, self.terms.parts, self.splines
        splines.enter(level)
        with torch.enable_grad():
            start = splines.transform()
        # The first level needs its blur to reach far.
        match = (Match.for_fitting if self.followed else Match)(pair, level, start, self._lacking)
        level, term, name = match.plan, match.term, parts.name_of(settings.measure)
        if len(term) and settings.measure != "auto":
            match.choose(settings.measure, parts, start, splines.layer.weights)
        across = float(np.interp(1 - self._support.unmatched, *_BENDING_ACROSS_CONTRASTS))
        across *= (match.unlike * level.finest / level.spacing) ** 2
        is_flat = pair.pyramids[0].is_flat
        planar = _PLANAR_DIFFUSION * self._support.unmatched**1.5 * is_flat
        diffusion = settings.smoothness * (_DIFFUSION + planar)
        bending = settings.smoothness * (_BENDING + across)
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
        rough = self._roughness(diffusion, bending * level.spacing**2, _LARGE * level.spacing * is_flat)
        objective = Objective([term, rough, _of_field(squeeze)], [1, stiffness, stiffness * _FOLDING], name)
        objective = self._guided(objective, level, start)
        objective.bins = level.bins
        return objective

    def _roughness(self, diffusion: float, bending: float, large: float) -> PenaltyTerm:
        """The bending of the splines, and the diffusion of all but the `large` motion that they came with.

        A fine level sees too little of such motion to hold it, and would else let it spring back.
        """
        splines, origin = self.splines, self.splines.spreading(large)(self.splines.origin).requires_grad_()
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
        with torch.no_grad():
            match = self._support.match(splines.transform())
            if level in self._searched:
                losses, match = self._challenged(objective, level, match) or (losses, match)
            if not self._support.accepts(match, self._is_judged):
                splines.layer.weights.copy_(before)
                self.followed[-1] = replace(self.followed[-1], kept=0.0)
        self.followed[-1] = replace(self.followed[-1], at_bound=splines.is_at_bound)
        return losses

    def _challenged(
        self, objective: Objective, level: SplineLevel, match: np.ndarray
    ) -> tuple[list[float], np.ndarray] | None:
        """Fit a level again from a searched start. If that beats the blocks' `match`, keep it and give its figures."""
        splines, weights = self.splines, self.splines.layer.weights

        def guides() -> float:
            return sum(float(term(splines.transform())) for term in objective.terms[_USUAL_TERMS:])

        found, missed = weights.clone(), guides()
        weights.zero_()
        splines.enter(level)
        if search_motion(
            self.terms.pair, splines, level, 1 - self._unlike, self.terms.settings.smoothness, self._lacking
        ):
            losses = self._descend(self.objective(replace(level, searched=True), self.pose), level, lambda _: None)
            searched, record = self._support.match(splines.transform()), self.followed.pop()
            # The shifts are rough. With no finer level to mend that, a narrow lead is not worth it.
            wins = is_better if level.spacing > level.finest else is_far_better
            if wins(searched, match) and guides() <= 1.1 * missed:
                self.followed[-1] = record
                return losses, searched
        weights.copy_(found)
        splines.enter(level)
        return None

    @torch.no_grad()
    def keep_supported(self) -> None:
        """Drop as much of the deformation as the blocks do not support."""
        if self._is_judged:
            weights = self.splines.layer.weights
            share = self._support.share(self.splines.transform(), self._unlike, self.splines.layer.lattice)
            weights.mul_(weights.new_tensor(share))
            self.followed = [replace(level, kept=level.kept * float(np.mean(share))) for level in self.followed]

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


def _of_field(penalty: Callable[[Any], Tensor]) -> PenaltyTerm:
    return PenaltyTerm(lambda transform: penalty(steps_of(transform)[0]))
