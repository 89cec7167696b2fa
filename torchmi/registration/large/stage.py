"""From a matrix between two overviews to one at full resolution, by the one fit on ever finer patches."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from torchmi.errors import InputError
from torchmi.image import Image
from torchmi.io.tiled.boxes import resolution
from torchmi.io.tiled.lazy import OVERVIEW_VOXELS, LazyImage
from torchmi.kernels.runtime import map_threads
from torchmi.registration import decide
from torchmi.registration.confidence.error_bar import error_bar
from torchmi.registration.confidence.votes import SIGNIFICANT, significance, vote
from torchmi.registration.engine.factory import Terms
from torchmi.registration.engine.fit import fit
from torchmi.registration.engine.objective import Objective
from torchmi.registration.engine.poses import Poses, increments_of
from torchmi.registration.large.patches import COUNT, places, read_patches
from torchmi.registration.plan import COARSE_TOLERANCE, LevelPlan, Region
from torchmi.registration.prepare import schedule
from torchmi.registration.prepare.channels import Features, with_features
from torchmi.registration.prepare.inputs import Inputs
from torchmi.registration.prepare.pair import Pair, scale_of
from torchmi.registration.prepare.views import View
from torchmi.registration.search.bound import Bound
from torchmi.registration.stages import freedom_of, layer_of
from torchmi.results.result import Result
from torchmi.settings import Progress, Settings
from torchmi.transforms.base import Transform
from torchmi.transforms.matrices import is_linear

# A pose is good to a fraction of its level's voxel, and so within a voxel of a level that is this much finer.
_FINER = 4
_SAMPLES_EACH = 6000


def overview_voxels(settings: Settings) -> int:
    """The most voxels of a large image that are read at once. A deformation is fitted on those alone."""
    return max(OVERVIEW_VOXELS, settings.samples or 0) if settings.is_deformable else OVERVIEW_VOXELS


def at_full_resolution(
    result: Result,
    inputs: Inputs,
    terms: Terms | None,
    given: np.ndarray | Transform | None,
    features: Features | None,
    progress: Progress,
) -> None:
    """Turn the result for two overviews into that for the whole images. Only a matrix with `terms` is refined."""
    assert inputs.whole is not None and result.plan is not None
    if terms and is_linear(result.transform) and result.plan["levels"] and not isinstance(given, Transform):
        start = np.eye(result.fixed.ndim + 1) if given is None else given
        bound = Bound(start, terms.pair.pyramids[0].grid.corners, terms.settings.max_shift or math.inf)
        _refine(result, inputs, terms, bound, features, progress)
    has_patches = any("patches" in level for level in result.plan["levels"])
    spacing = 0.0 if has_patches else resolution(inputs.images[0].grid, inputs.whole[0].grid)
    spacing = max([spacing, *(record.spacing for record in result.history[-1:])])
    result.plan["large"] = _reached(inputs.whole[0], spacing) | {"overview": list(inputs.images[0].shape)}
    result.fixed, result.moving = inputs.whole


def _reached(fixed: Image, spacing: float) -> dict[str, Any]:
    """The fixed image's stored level that holds the finest voxels that were fitted, and their size in its pixels."""
    voxels = [resolution(grid, fixed.grid) for grid in (fixed.grids if isinstance(fixed, LazyImage) else [fixed.grid])]
    return {"level": sum(voxel < 1.2 * spacing for voxel in voxels[1:]), "reduction": round(spacing / voxels[0], 2)}


def _refine(
    result: Result, inputs: Inputs, terms: Terms, bound: Bound, features: Features | None, progress: Progress
) -> None:
    """Go finer for as long as most patches bear the pose out. Tissue that bends fits one matrix only so far."""
    assert inputs.whole is not None and result.plan is not None
    pose, settings, freedom = result.matrix, terms.settings, freedom_of(terms.settings)
    pair, zoom = terms.pair.suited_to(pose), scale_of(terms.pair.affine_of(pose)[:-1, :-1])
    finest, start = (
        max(resolution(images[side].grid, inputs.whole[side].grid) / zoom**side for side in (0, 1))
        for images in (inputs.whole, inputs.images)
    )
    count, increments = math.ceil(math.log(start / finest, _FINER) - 0.1), increments_of(pair, freedom, pose)
    views = tuple((View(name), weight) for name, weight in result.plan["levels"][-1]["views"].items())
    samples = max(settings.samples // COUNT, 64) if settings.samples else _SAMPLES_EACH
    bins, sides = settings.bins or schedule.grey_cone(samples), (0, 1) if settings.histogram == "parzen" else (0,)
    last = None
    for index in reversed(range(count)):
        progress("fitting patches", 0.9)
        spacing = finest * _FINER**index
        found = read_patches(inputs, pair, places(pair, pose, spacing, settings.seed), pose, spacing)
        patches = _prepared(found, terms, features)
        if len(patches) <= len(increments):
            break
        level = LevelPlan(spacing, samples, bins, views, Region.FOREGROUND, sides, pair.octave_of(pose))
        level = replace(
            level, optimizer=settings.optimizer_at(1), tolerance=COARSE_TOLERANCE if index else decide.FINAL_TOLERANCE
        )
        model = Poses(pose, increments)
        (record,) = fit(model, _on_patches(patches), [level])
        agreeing = _count_agreeing(patches, model.pose)
        if 2 * agreeing < len(patches) or not bound.allows(model.pose):
            break
        pose = model.pose
        result.transform, result.history = layer_of(pose, freedom, terms.pair), [*result.history, record]
        result.plan["levels"].append(level.as_record() | {"patches": len(patches), "agreeing": agreeing})
        last = model, np.concatenate([each.pair.foregrounds[0].typical_points for each in patches])
    if last and result.uncertainty is not None and math.isfinite(result.uncertainty):
        bar = error_bar(last[0].objective, pose, increments, last[1])
        result.uncertainty = bar if math.isfinite(bar) else result.uncertainty


def _prepared(found: list[Inputs], terms: Terms, features: Features | None) -> list[Terms]:
    """The patches that are not blank. What belongs to the camera has been masked in the overviews."""
    cleaning = replace(decide.cleaning(terms.settings, terms.parts), scene_only=False)

    def prepare(index: int) -> Terms | None:
        try:
            compared = found[index] if features is None else with_features(found[index], features)
            return Terms(Pair.of(compared, cleaning, terms.settings.degree), terms.settings, terms.parts)
        except InputError:
            return None

    # A user's features need not be safe in threads.
    return [each for each in map_threads(prepare, len(found), terms.pair.device, 1 if features else 0) if each]


def _on_patches(patches: list[Terms]) -> Callable[[LevelPlan, np.ndarray], Objective]:
    """Each patch has its own histograms, so that light and stain may vary from one to the next."""

    def objective(level: LevelPlan, pose: np.ndarray) -> Objective:
        parts = map_threads(lambda index: patches[index](level, pose), len(patches), patches[0].pair.device)
        weights = [weight / len(parts) for part in parts for weight in part.weights]
        summed = Objective([term for part in parts for term in part.terms], weights, parts[0].name)
        summed.samples = sum(part.samples for part in parts)
        return summed

    return objective


def _count_agreeing(patches: list[Terms], pose: np.ndarray) -> int:
    def agrees(index: int) -> bool:
        return significance(vote(patches[index].pair, pose, 0, SIGNIFICANT)) >= SIGNIFICANT

    return sum(map_threads(agrees, len(patches), patches[0].pair.device))
