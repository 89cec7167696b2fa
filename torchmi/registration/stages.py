"""Which stages a call runs, and in what order."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import nn

from torchmi.errors import InputError
from torchmi.registration.deformable.onward import refine_deformation
from torchmi.registration.deformable.quality import check_deformation
from torchmi.registration.deformable.stage import fit_deformation
from torchmi.registration.engine.increments import FREEDOMS, Freedom
from torchmi.registration.engine.parts import Parts
from torchmi.registration.linear.quality import Quality, check_quality, weigh
from torchmi.registration.linear.search import find_start
from torchmi.registration.linear.stage import align, challenged
from torchmi.registration.linear.tv_scales import align_across_scales
from torchmi.registration.network.preparation import preparation_of
from torchmi.registration.own.family import adopted
from torchmi.registration.own.stage import LayerFit
from torchmi.registration.prepare.inputs import Inputs
from torchmi.registration.prepare.pair import Pair
from torchmi.results.history import LevelRecord
from torchmi.results.result import Result
from torchmi.settings import Own, Progress, Settings
from torchmi.transforms.base import Chain, Transform
from torchmi.transforms.deformable import Velocity
from torchmi.transforms.linear import Affine, Parametric
from torchmi.transforms.matrices import is_linear, linear_part, steps_of

_SAMPLES_BEFORE_DEFORMING = 30_000
_SMALL_MASK = 0.1


def freedom_of(settings: Settings) -> Freedom:
    """What the linear stage may do."""
    return FREEDOMS[settings.linear_kind]


def optimise_stages(
    inputs: Inputs,
    pair: Pair,
    own: Transform | None,
    given: np.ndarray | Transform | None,
    settings: Settings,
    progress: Progress,
) -> Result:
    """Fit a copy of the user's `own` transform, or else the kind that the settings name, from a first guess."""
    grid = inputs.images[0].grid
    if isinstance(given, Transform):
        transform, history = refine_deformation(inputs, pair, given, settings, progress)
        return result_of(transform, inputs, settings, history, check_deformation(pair, grid, transform))
    if own is not None:
        fit = LayerFit(pair, adopted(own, grid), given, settings)
        history, quality = fit.run(progress)
        quality = quality if fit.is_matrix else check_deformation(pair, grid, fit.transform, quality)
        return result_of(fit.transform, inputs, settings, history, quality)
    pose = np.eye(inputs.images[0].ndim + 1) if given is None else given
    if not settings.is_deformable:
        linear, history, quality = _linear_stage(inputs, pair, pose, settings, progress)
        return result_of(linear, inputs, settings, history, quality)

    linear, history, quality = _linear_before(inputs, pair, pose, settings, _within(progress, 0.0, 0.2))
    field, more = fit_deformation(pair, grid, linear, settings, _within(progress, 0.2, 1.0))
    transform = Chain(field, linear)
    return result_of(transform, inputs, settings, history + more, check_deformation(pair, grid, transform, quality))


def predict_stages(
    model: nn.Module,
    inputs: Inputs,
    pair: Pair,
    given: np.ndarray | Transform | None,
    settings: Settings,
    progress: Progress,
) -> Result:
    """Let a network predict the transform, then refine or check it."""
    from torchmi.registration.network.predict import predict

    if isinstance(given, Transform):
        raise InputError("a network starts from a linear transform, and initial is deformable")
    first = None
    if kind := preparation_of(model).linear_kind:
        start = np.eye(inputs.images[0].ndim + 1) if given is None else given
        linear = replace(settings, transform=kind)
        layer, history, quality = _linear_before(inputs, pair, start, linear, _within(progress, 0.0, 0.5))
        first = result_of(layer, inputs, linear, history, quality)
    progress("predicting", 0.5 if first else 0.0)
    masks = [None if mask is None else torch.from_numpy(mask) for mask in inputs.masks]
    matrix, others = first.matrix if first else None, [each.images for each in inputs.others]
    transform = predict(model, inputs.images[0], inputs.images[1], masks[0], masks[1], matrix, settings.device, others)
    if not is_linear(transform):
        progress = _within(progress, 0.5 if first else 0.0, 1.0)
        return _predicted_deformation(inputs, pair, transform, first, settings, progress)
    pose = linear_part(transform)
    rotation = pose[:-1, :-1]
    if not np.allclose(rotation @ rotation.T, np.eye(len(rotation)), atol=1e-4):
        settings = replace(settings, transform="affine")
    freedom = freedom_of(settings)
    if settings.refine:
        return optimise_stages(inputs, pair, None, pose, replace(settings, search="none"), progress)
    quality = challenged(pair, pose, freedom, check_quality(pair, pose, freedom))
    return result_of(transform, inputs, settings, [], quality)


def _predicted_deformation(
    inputs: Inputs, pair: Pair, transform: Transform, first: Result | None, settings: Settings, progress: Progress
) -> Result:
    """A network's deformation after any `first` linear stage: refined if asked, judged, and recorded as what it is."""
    history, linear = ([], None) if first is None else (first.history, weigh(first.evidence, lenient=True))
    kind: Any = "velocity" if isinstance(steps_of(transform)[0], Velocity) else Own("displacement")
    if settings.refine:
        kind = settings.transform if settings.is_deformable else "bspline"
        transform, more = refine_deformation(inputs, pair, transform, replace(settings, transform=kind), progress)
        history = history + more
    quality = check_deformation(pair, inputs.images[0].grid, transform, linear)
    return result_of(transform, inputs, replace(settings, transform=kind), history, quality)


def result_of(
    transform: Transform, inputs: Inputs, settings: Settings, history: list[LevelRecord], quality: Quality
) -> Result:
    """What the user gets."""
    (fixed, moving), (evidence, reason) = inputs.images, quality
    return Result(transform, fixed, moving, settings, history, "doubtful" if reason else "ok", reason, evidence)


def layer_of(pose: np.ndarray, freedom: Freedom, pair: Pair) -> Parametric:
    """The pose as a layer of its kind, or as an affine one if a first guess has taken it beyond that kind."""
    centre, radius = pair.foregrounds[0].centre, pair.foregrounds[0].radius
    layer = freedom.layer.from_matrix(pose, centre, radius).requires_grad_(False)
    if np.allclose(layer.matrix[:-1, :-1].numpy(), pose[:-1, :-1], rtol=0, atol=1e-5):
        return layer
    return Affine.from_matrix(pose, centre, radius).requires_grad_(False)


def _linear_before(
    inputs: Inputs, pair: Pair, given: np.ndarray, settings: Settings, progress: Progress
) -> tuple[Parametric, list[LevelRecord], Quality]:
    """The linear stage before a deformation or a network, either of which makes up for a rougher one."""
    is_rough = settings.samples is None and settings.step is None
    choices = replace(settings, samples=_SAMPLES_BEFORE_DEFORMING) if is_rough else settings
    # The user's penalty and optimizer are meant for what follows.
    before = pair.with_parts(Parts(pair.parts.measure, pair.parts.similarity))
    return _linear_stage(inputs, before, given, choices, progress)


def _linear_stage(
    inputs: Inputs, pair: Pair, given: np.ndarray, settings: Settings, progress: Progress
) -> tuple[Parametric, list[LevelRecord], Quality]:
    freedom, foreground = freedom_of(settings), pair.foregrounds[0]
    if pair.parts.need_a_layer:
        fit = LayerFit(pair, freedom.layer(len(given) - 1, foreground.centre, foreground.radius), given, settings)
        history, quality = fit.run(progress)
        return layer_of(linear_part(fit.transform), freedom, pair), history, quality
    if settings.multiscale == "pyramid":
        found = align(pair, given, freedom, settings, progress, _hint(inputs, given, settings))
    else:
        found = align_across_scales(inputs, pair, given, freedom, settings, progress)
    return layer_of(found.pose, freedom, pair), found.history, found.quality


def _hint(inputs: Inputs, given: np.ndarray, settings: Settings) -> np.ndarray | None:
    """Where the whole images meet, if a mask is so small that its content could be matched in many places."""
    is_small = any(mask is not None and np.count_nonzero(mask) < _SMALL_MASK * mask.size for mask in inputs.masks)
    if not is_small or settings.search not in ("auto", "global"):
        return None
    whole = Pair(inputs._replace(masks=[None, None], others=()), settings)
    return find_start(whole, settings.search, freedom_of(settings), given).pose


def _within(progress: Progress, start: float, stop: float) -> Progress:
    return lambda step, share: progress(step, start + share * (stop - start))
