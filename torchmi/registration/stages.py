"""Which stages a call runs, and in what order."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from torchmi.errors import InputError
from torchmi.registration import decide
from torchmi.registration.confidence.status import judge
from torchmi.registration.deformable.knowledge import NOTHING, Knowledge
from torchmi.registration.deformable.onward import refine_deformation
from torchmi.registration.deformable.quality import check_deformation
from torchmi.registration.deformable.stage import fit_deformation
from torchmi.registration.engine.factory import Terms
from torchmi.registration.engine.fit import within
from torchmi.registration.engine.increments import FREEDOMS, Freedom
from torchmi.registration.engine.parts import Parts
from torchmi.registration.linear.instrument import past_still_parts
from torchmi.registration.linear.stage import Alignment, align, challenged
from torchmi.registration.linear.tv_scales import align_across_scales
from torchmi.registration.network.preparation import preparation_of
from torchmi.registration.own.family import adopted
from torchmi.registration.own.stage import fit_layer
from torchmi.registration.plan import plan_record
from torchmi.registration.prepare.inputs import Inputs
from torchmi.registration.prepare.pair import Pair
from torchmi.registration.prepare.views import AS_THEY_ARE
from torchmi.registration.search.bound import Bound
from torchmi.registration.search.rounds import starts
from torchmi.results.history import Blocks
from torchmi.results.result import Result
from torchmi.settings import Own, Progress, Settings
from torchmi.transforms.base import Chain, Transform
from torchmi.transforms.deformable import Velocity
from torchmi.transforms.linear import Parametric
from torchmi.transforms.matrices import is_linear, linear_part, steps_of
from torchmi.transforms.projective import layer_for

_SAMPLES_BEFORE_DEFORMING = 30_000
_SMALL_MASK = 0.1


def freedom_of(settings: Settings) -> Freedom:
    """What the linear stage may do."""
    return FREEDOMS[settings.linear_kind]


def optimise_stages(
    inputs: Inputs,
    terms: Terms,
    own: Transform | None,
    given: np.ndarray | Transform | None,
    progress: Progress,
    known: Knowledge = NOTHING,
) -> Result:
    """Fit a copy of the user's `own` transform, or else the kind that the settings name, from a first guess."""
    grid, settings = inputs.images[0].grid, terms.settings
    if isinstance(given, Transform):
        return _deformed(inputs, terms, given, None, progress, known)
    if own is not None:
        layer = adopted(own, grid)
        before = terms if is_linear(layer) else _before_deforming(terms.using(transform="bspline"))
        transform, found = fit_layer(terms, layer, given, partial(_matrix_stage, inputs, before), progress)
        if not is_linear(transform):
            found = found._replace(quality=check_deformation(terms, grid, transform, found.quality))
        return result_of(transform, inputs, terms, found)
    pose = np.eye(grid.ndim + 1) if given is None else given
    if not settings.is_deformable:
        layer, found = _linear_stage(inputs, terms, pose, progress)
        return result_of(layer, inputs, terms, found)
    if settings.linear == "none":
        return _deformed(inputs, terms, layer_of(pose, Freedom.SHIFT, terms.pair), None, progress, known)
    linear, found = _linear_stage(inputs, _before_deforming(terms), pose, within(progress, 0.0, 0.2))
    if settings.max_shift is not None:
        left = settings.max_shift - float(Bound(pose, grid.corners).moved(found.pose))
        terms = terms.using(max_shift=max(left, 1e-6 * settings.max_shift))
    result = _deformed(inputs, terms, linear, found, within(progress, 0.2, 1.0), known)
    return replace(result, settings=settings)


def predict_stages(
    model: nn.Module, inputs: Inputs, terms: Terms, given: np.ndarray | Transform | None, progress: Progress
) -> Result:
    """Let a network predict the transform, then refine or check it."""
    from torchmi.registration.network.predict import predict

    if isinstance(given, Transform):
        raise InputError("a network starts from a linear transform, and initial is deformable")
    first, settings = None, terms.settings
    if linear_kind := preparation_of(model).linear_kind:
        start = np.eye(inputs.images[0].ndim + 1) if given is None else given
        before = _before_deforming(terms.using(transform=linear_kind))
        first = _linear_stage(inputs, before, start, within(progress, 0.0, 0.5))[1]
        progress = within(progress, 0.5, 1.0)
    progress("predicting", 0.0)
    masks = [None if mask is None else torch.from_numpy(mask) for mask in inputs.masks]
    matrix, others = first.pose if first else None, [each.images for each in inputs.others]
    transform = predict(model, inputs.images[0], inputs.images[1], masks[0], masks[1], matrix, settings.device, others)
    pose = linear_part(transform)
    if not is_linear(transform):
        if settings.refine:
            terms = terms.using(transform=settings.transform if settings.is_deformable else "bspline")
            return _deformed(inputs, terms, transform, first, progress)
        kind: Any = "velocity" if isinstance(steps_of(transform)[0], Velocity) else Own("displacement")
        quality = check_deformation(terms, inputs.images[0].grid, transform, first and first.quality, is_fitted=False)
        found = first._replace(quality=quality) if first else Alignment(pose, [], [], quality)
        return result_of(transform, inputs, terms.using(transform=kind), found)
    rotation = pose[:-1, :-1]
    if not np.allclose(rotation @ rotation.T, np.eye(len(rotation)), atol=1e-4) and settings.transform != "projective":
        terms = terms.using(transform="affine")
    freedom = freedom_of(terms.settings)
    if settings.refine:
        return optimise_stages(inputs, terms.using(search="none"), None, pose, progress)
    quality = challenged(terms, pose, freedom, judge(terms, AS_THEY_ARE, pose, freedom, {}))
    return result_of(transform, inputs, terms, Alignment(pose, [], [], quality))


def result_of(transform: Transform, inputs: Inputs, terms: Terms, found: Alignment) -> Result:
    """What the user gets."""
    (fixed, moving), (evidence, reason, uncertainty, votes) = inputs.images, found.quality
    shares = [each.unmasked for each in terms.pair.pyramids]
    plan = plan_record(decide.cleaning(terms.settings, terms.parts), shares, found.levels)
    status: Any = "doubtful" if reason else "ok"
    result = Result(transform, fixed, moving, terms.settings, found.history, status, reason, evidence, plan=plan)
    result.uncertainty = uncertainty
    result._blocks = None if votes is None else Blocks(votes.centres, votes.shifts, votes.agreeing)
    return result


def layer_of(pose: np.ndarray, freedom: Freedom, pair: Pair) -> Parametric:
    """The pose as a layer of its kind, or of a wider one if a first guess has taken it beyond that kind."""
    return layer_for(pose, pair.foregrounds[0].centre, pair.foregrounds[0].radius, freedom.layer).requires_grad_(False)


def _deformed(
    inputs: Inputs,
    terms: Terms,
    start: Transform,
    linear: Alignment | None,
    progress: Progress,
    known: Knowledge = NOTHING,
) -> Result:
    """A deformation that goes on from a matrix or from any other transform, after any `linear` stage."""
    settings, grid = terms.settings, inputs.images[0].grid
    # Those two choices are the linear stage's.
    own = terms.using(histogram="parzen", multiscale="pyramid", scale_weights=None)
    if (cleaning := decide.cleaning(own.settings, own.parts)) != decide.cleaning(settings, terms.parts):
        own = replace(own, pair=Pair.of(inputs.compared, cleaning, settings.degree))
    if isinstance(start, Parametric):
        field, levels, history = fit_deformation(own, grid, start, progress, known)
        if linear and not field.weights.any() and terms.settings.max_shift is None:
            # No deformation makes up for the rough matrix after all.
            start, exact = _linear_stage(inputs, terms.using(search="none"), linear.pose, within(progress, 1.0, 1.0))
            linear = linear._replace(levels=linear.levels + exact.levels, history=linear.history + exact.history)
            history = [replace(level, matrix=exact.pose.tolist()) for level in history]
        transform: Transform = Chain(field, start)
    else:
        transform, levels, history = refine_deformation(inputs, own, start, progress, known)
    is_trimmed = all(level.kept < 1 for level in levels)
    quality = check_deformation(own, grid, transform, linear and linear.quality, is_trimmed)
    if any(level.at_bound for level in levels[-1:]):
        quality = quality._replace(reason="the deformation leads further from the start: raise max_shift")
    earlier = linear or Alignment(linear_part(transform), [], [], quality)
    found = Alignment(earlier.pose, [*earlier.levels, *levels], earlier.history + history, quality)
    return result_of(transform, inputs, terms, found)


def _before_deforming(terms: Terms) -> Terms:
    """For the linear stage before a deformation or a network, either of which makes up for a rougher one."""
    is_rough = terms.settings.samples is None and terms.settings.step is None
    settings = replace(terms.settings, samples=_SAMPLES_BEFORE_DEFORMING) if is_rough else terms.settings
    # The user's penalty and optimizer are meant for what follows.
    return replace(terms, settings=settings, parts=Parts(terms.parts.measure, terms.parts.similarity))


def _linear_stage(inputs: Inputs, terms: Terms, given: np.ndarray, progress: Progress) -> tuple[Parametric, Alignment]:
    freedom, foreground = freedom_of(terms.settings), terms.pair.foregrounds[0]
    if terms.parts.need_a_layer:
        layer = freedom.layer(len(given) - 1, foreground.centre, foreground.radius)
        found = fit_layer(terms, layer, given, partial(_matrix_stage, inputs, terms), progress)[1]
    else:
        found = _matrix_stage(inputs, terms, given, freedom, progress)
    return layer_of(found.pose, freedom, terms.pair), found


def _matrix_stage(inputs: Inputs, terms: Terms, given: np.ndarray, freedom: Freedom, progress: Progress) -> Alignment:
    if terms.parts.need_a_layer:
        terms = replace(terms, parts=Parts(terms.parts.measure))
    if terms.settings.multiscale != "pyramid":
        return align_across_scales(terms, given, freedom, progress)
    found = align(terms, given, freedom, progress, _hint(inputs, terms, given, freedom))
    return past_still_parts(inputs, terms, given, freedom, found, progress)


def _hint(inputs: Inputs, terms: Terms, given: np.ndarray, freedom: Freedom) -> np.ndarray | None:
    """Where the whole images meet, if a mask is so small that its content could be matched in many places."""
    is_small = any(mask is not None and np.count_nonzero(mask) < _SMALL_MASK * mask.size for mask in inputs.masks)
    settings = terms.settings
    if not is_small or settings.search not in ("auto", "global"):
        return None
    inputs = inputs.compared
    others = tuple(each._replace(masks=[None, None]) for each in inputs.others)
    whole = Pair.of(inputs._replace(masks=[None, None], others=others), decide.cleaning(settings, terms.parts))
    return next(starts(Terms(whole, settings), settings.search, freedom, given)).pose
