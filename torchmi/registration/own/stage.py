"""The stage for a layer: it starts from the linear result, and goes on by its own weights."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from torchmi.optim.parameters import assign, flat
from torchmi.registration import decide
from torchmi.registration.confidence.status import RUNNERS_UP, judge
from torchmi.registration.confidence.votes import finest
from torchmi.registration.engine.factory import Terms
from torchmi.registration.engine.fit import fit, within
from torchmi.registration.engine.increments import Freedom
from torchmi.registration.engine.objective import Objective
from torchmi.registration.engine.parts import Parts
from torchmi.registration.engine.problems import has_few_weights
from torchmi.registration.engine.terms import PenaltyTerm
from torchmi.registration.linear.stage import Alignment, challenged
from torchmi.registration.own.family import freedom_of_family, imitate
from torchmi.registration.own.weights import Weights
from torchmi.registration.plan import COARSE_TOLERANCE, LevelPlan
from torchmi.registration.prepare.views import AS_THEY_ARE
from torchmi.registration.search.choice import Start
from torchmi.registration.search.rounds import settle
from torchmi.results.history import LevelRecord
from torchmi.settings import Progress
from torchmi.transforms.base import Chain, Transform
from torchmi.transforms.matrices import is_linear
from torchmi.transforms.projective import layer_for

LinearStage = Callable[[np.ndarray, Freedom, Progress], Alignment]
"""Finds the matrix of a freedom from a first guess, without the user's similarity, penalty and optimizer."""

# A mean over an overlap that is smaller than this share of another can be lower by chance.
_SIMILAR_OVERLAP = 0.8
# A fit that is a fifth of a pixel off loses about this much of the blocks' match.
_AS_GOOD = 0.99


def fit_layer(
    terms: Terms, layer: Transform, given: np.ndarray | None, linear_stage: LinearStage, progress: Progress
) -> tuple[Transform, Alignment]:
    """Fit a layer in place, from its present weights or from a first guess.

    Returns the layer, with a matrix chained behind if it needs one that it cannot represent, and how it was fitted.
    """
    pair, settings, parts, grid = terms.pair, terms.settings, terms.parts, terms.pair.pyramids[0].grid
    transform = layer if is_linear(layer) else layer.to(pair.device)
    model = Weights(layer, grid, parts)
    present = flat(model.weights)

    def behind(pose: np.ndarray) -> tuple[Transform, Weights]:
        chain = Chain(transform, layer_for(pose, grid.centre, grid.radius).requires_grad_(False))
        return chain, Weights(chain, grid, parts)

    def objective(level: LevelPlan, pose: np.ndarray | None) -> Objective:
        found, penalty = terms(level, pose), parts.penalty and parts.penaliser()
        return found if penalty is None else found.plus(PenaltyTerm(lambda _: penalty(layer)))

    if given is not None and not imitate(layer, given, model.points):
        assign(model.weights, present)
        transform, model = behind(given)
    freedom, is_complete = freedom_of_family(model.transform, pair, model.points)
    linear = None
    if settings.search == "none" and (parts.similarity is not None or parts.optimizer is not None):
        views = AS_THEY_ARE
        if decide.is_automatic(terms):
            views = decide.robust_views(terms, settle(terms, Start(model.pose, {}), freedom).pose)
        levels = decide.levels(terms, model.pose, views)
    else:
        linear = linear_stage(model.pose, freedom, within(progress, 0.0, 0.5))
        levels = decide.levels_after(terms, linear.pose, linear.levels)
        if not has_few_weights(layer):
            if pair.distance(linear.pose, model.pose) > levels[0].limits["longest"]:
                transform, model = behind(linear.pose @ np.linalg.inv(model.pose))
        elif _start_from(linear.pose, model, terms, objective, levels) and is_complete and parts.optimizer is None:
            levels = levels[-1:]
    if not model.is_matrix:
        levels = [replace(level, sides=(0,)) for level in levels]
    schedules = [levels]
    if levels[0].views != AS_THEY_ARE and not is_complete and parts.similarity is None:
        # A matrix that leaves a misfit could not tell whether the images as they are would mislead.
        schedules.append([replace(level, views=AS_THEY_ARE) for level in levels])
    levels, history = _best_schedule(model, terms, objective, schedules, within(progress, 0.5, 1.0))
    layer.cpu().requires_grad_(False)

    pose, judged = model.pose, terms if model.is_matrix else terms.using(transform="bspline")
    if linear is not None and pair.distance(pose, linear.pose) < levels[-1].spacing:
        quality = linear.quality
    else:
        evidence = {} if linear is None else linear.quality.evidence
        runners_up = {name: evidence[name] for name in RUNNERS_UP if name in evidence}
        quality = judge(judged, levels[0].views, pose, freedom, runners_up)
        if linear is None and not judged.settings.is_deformable:
            quality = challenged(terms, pose, Freedom.ROTATION, quality)
    earlier = [] if linear is None else [each for each in linear.history if each.spacing > history[0].spacing]
    history = list({record.spacing: record for record in earlier + history}.values())
    return transform, Alignment(pose, [*([] if linear is None else linear.levels), *levels], history, quality)


def _best_schedule(
    model: Weights,
    terms: Terms,
    objective: Callable[[LevelPlan, np.ndarray | None], Objective],
    schedules: list[list[LevelPlan]],
    progress: Progress,
) -> tuple[list[LevelPlan], list[LevelRecord]]:
    """Fit by each schedule from the same weights, and keep the last unless the finest blocks match it less well."""
    start, ends = flat(model.weights), []
    for index, levels in enumerate(schedules):
        assign(model.weights, start)
        history = fit(model, objective, levels, within(progress, index / len(schedules), (index + 1) / len(schedules)))
        votes = finest(terms.pair, model.transform) if len(schedules) > 1 else None
        ends.append((votes.match if votes else 0.0, flat(model.weights), levels, history))
    _, weights, levels, history = ends[-1 if ends[-1][0] > _AS_GOOD * ends[0][0] else 0]
    assign(model.weights, weights)
    return levels, history


def _start_from(
    pose: np.ndarray,
    model: Weights,
    terms: Terms,
    objective: Callable[[LevelPlan, np.ndarray | None], Objective],
    levels: list[LevelPlan],
) -> bool:
    """Move to a pose unless the present weights lead further, and say if it is as good for the layer as for a matrix.

    The linear stage knows neither the family nor the user's loss. If either objects, both starts try a coarse level.
    """
    level = replace(levels[min(1, len(levels) - 1)], sides=(0,), tolerance=COARSE_TOLERANCE)
    coarse = objective(level, None) if terms.parts.need_a_layer else None

    @torch.no_grad()
    def penalty() -> float:
        return float(coarse.terms[-1](model.transform)) if coarse and terms.parts.penalty else 0.0

    present, before = flat(model.weights), penalty()
    is_reached = imitate(model.transform, pose @ np.linalg.inv(model.pose), model.points, onward=True)
    if is_reached and terms.parts.similarity is None and penalty() <= before:
        return True
    coarse, trials = coarse or objective(level, None), []
    trial = Weights(model.transform, model.grid, Parts())
    for weights in (flat(model.weights), present):
        assign(model.weights, weights)
        (record,) = fit(trial, lambda *_: coarse, [level])
        trials.append((min(record.losses), decide.shared(terms, model.pose)["overlap"], weights))
    (loss, overlap, found), (own_loss, own_overlap, _) = trials
    assign(model.weights, present if own_loss < loss and own_overlap > _SIMILAR_OVERLAP * overlap else found)
    return False
