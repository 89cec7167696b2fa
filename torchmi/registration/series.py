"""Registering a series volume by volume."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np

from torchmi.errors import InputError
from torchmi.image import Image
from torchmi.intensity import finite_sample
from torchmi.io.images import ImageLike, as_array, as_image
from torchmi.io.tiled.lazy import in_memory
from torchmi.io.voxels import volume_of
from torchmi.objects import is_bare
from torchmi.registration.engine.parts import Parts, own_autograd
from torchmi.registration.prepare.inputs import Inputs, in_common_units, source_files
from torchmi.registration.register import Call, Options
from torchmi.registration.stages import freedom_of, layer_of
from torchmi.registration.tracking import Tracker, can_track
from torchmi.results.result import Result
from torchmi.results.series import SeriesResult
from torchmi.settings import Progress, TransformName
from torchmi.transforms.base import Transform
from torchmi.transforms.linear import Affine
from torchmi.transforms.matrices import is_linear

_LINEAR_ONLY = "a series is registered with linear transforms; call register on each volume for a deformation"


def register_series(
    fixed: ImageLike | None,
    moving: ImageLike,
    transform: TransformName | Transform = "rigid",
    *,
    progress: Progress | None = None,
    **options: Unpack[Options],
) -> SeriesResult:
    """Register each volume of a series to one fixed image, which is prepared once.

    A volume starts from its neighbour's pose. If it then matches the fixed image much less well than the last one
    that was searched for and checked in full, it gets the same. A blank volume is doubtful and keeps its neighbour's
    pose. So one bad volume costs only itself.

    Args:
        fixed: the image to align to; None for the first volume of `moving` that is not blank.
        moving: (*spatial, T) voxels. The last axis of a bare array is taken to be time.
        transform: any linear kind.
        progress: as for `register`.
        options: the other keywords of `register`.
    """
    call = Call(transform, options)
    if call.settings.is_deformable:
        raise InputError(_LINEAR_ONLY)
    sources = source_files(fixed=fixed, moving=moving, **call.sources)
    series = in_memory(as_image(moving))
    if is_bare(moving):
        series = Image(series.data, np.eye(series.data.ndim))
    if series.data.ndim != series.ndim + 1:
        raise InputError(f"a series has one axis after its {series.ndim} spatial ones; the shape is {series.shape}")
    if series.intent not in (None, "series"):
        warnings.warn(f"the components of a {series.intent} image are taken as volumes, and not turned", stacklevel=2)
        series = Image(series.data, series.grid)
    target = series if fixed is None else in_memory(as_image(fixed))
    if target.data.ndim == target.ndim + 1:
        if first := _first_with_content(target):
            warnings.warn(f"the series begins with blank volumes; volume {first} is the fixed image", stacklevel=2)
        elif fixed is not None:
            warnings.warn("the fixed image is a series too; using its first volume", stacklevel=2)
        target = volume_of(target, first)
    target, series = in_common_units([target, series])
    for role in ("fixed_mask", "moving_mask"):
        if role in sources:
            call.sources[role] = as_image(sources[role])
    count, results = series.shape[-1], []

    def tell(index: int, _: str, share: float) -> None:
        if progress:
            progress(f"volume {index + 1} of {count}", (index + share) / count)

    follower = _Follower(call)
    for index in range(count):
        with own_autograd():
            results.append(follower.register(call.read(target, volume_of(series, index)), partial(tell, index)))
        tell(index, "done", 1.0)
    if len(follower.errors) == count:
        raise follower.errors[0]
    return SeriesResult(results, series, sources)


class _Follower:
    """Registers one volume after another, by tracking where that is safe and else in full."""

    def __init__(self, call: Call) -> None:
        self.call, self.errors = call, list[InputError]()
        self._last: Result | None = None
        self._tracker: Tracker | None = None
        has_own = call.parts != Parts() or any(each is not None for each in (call.layer, call.model, call.features))
        self._may_track = can_track(call.settings) and not has_own

    def register(self, inputs: Inputs, progress: Progress) -> Result:
        call, (fixed, moving) = self.call, inputs.images
        freedom = freedom_of(call.settings)
        if self._last and self._tracker and (found := self._tracker.follow(moving)):
            pose, history, match = found
            transform, evidence = (
                layer_of(pose, freedom, self._tracker.reference),
                self._last.evidence | {"match": match},
            )
            self._last = replace(self._last, transform=transform, moving=moving, history=history, evidence=evidence)
            return self._last
        try:
            terms = call.prepare(inputs)
        except InputError as error:
            self.errors.append(error)
            stays = Affine(fixed.ndim).requires_grad_(False) if self._last is None else self._last.transform
            return Result(stays, fixed, moving, call.settings, [], "doubtful", str(error))
        result = call.run(inputs, terms, progress)
        if not is_linear(result.transform):
            raise InputError(_LINEAR_ONLY)
        if result.status == "ok":
            may_track = self._may_track and terms.pair.can_sample(0)
            tracker = Tracker(terms, result.matrix, freedom) if may_track else None
            self._last, self._tracker = result, tracker if tracker and tracker.agrees else None
        return result


def _first_with_content(series: Image) -> int:
    volumes = np.moveaxis(as_array(series), -1, 0)
    known = (finite_sample(volume, np.inf) for volume in volumes)
    return next((index for index, values in enumerate(known) if (values != values[:1]).any()), 0)
