"""Everything that the defaults and `measure="auto"` decide about a fit. It measures the images, and moves nothing."""

import math
from dataclasses import replace

import numpy as np

from torchmi.registration.engine.factory import Terms, densities
from torchmi.registration.engine.parts import Parts
from torchmi.registration.plan import COARSE_TOLERANCE, LevelPlan, Region
from torchmi.registration.prepare import schedule
from torchmi.registration.prepare.channels import MOST_LEADING
from torchmi.registration.prepare.foreground import steepness
from torchmi.registration.prepare.pair import Pair
from torchmi.registration.prepare.pyramid import Cleaning
from torchmi.registration.prepare.views import AS_THEY_ARE, FOR_PICTURES, FOR_VOLUMES, Views
from torchmi.settings import Settings
from torchmi.similarity.measures import mutual_information

# In nats, on the coarsest level. Images that share less have only detail in common, or a few spots; volumes that
# share more have outlines and large organs in common.
SLIGHT_INFORMATION, SHARED_OUTLINES = 0.1, 0.2
_ONE_BIT = math.log(2)
# In voxels. A volume's default samples place the optimum no better than the second, and LM's last step is taken unseen.
FINAL_TOLERANCE, SAMPLED_TOLERANCE = 0.005, 0.015
_TRIAL_SAMPLES, _MANY_SAMPLES = 30_000, 300_000
# With more slices to a foreground's radius, its inside alone is exact enough.
_FEW_SLICES = 35
_SAME_OUTLINE = 0.98
# In voxels: about how far two contrasts put one outline apart. An inside that is less exact needs its outline anyway.
_OUTLINE_BIAS = 0.25
_ALIKE_STEEPNESS = math.sqrt(0.5)
# In nats: images that share so little have a flat optimum that the choice of samples moves. Below that, no match.
_WEAK = 0.05, 0.26
# Images that share this little detail on so many voxels, by whether they are planar, share none that is finer.
_FAINT = 0.12
_ENOUGH_VOXELS = {True: 60_000, False: 1_000_000}


def cleaning(settings: Settings, parts: Parts) -> Cleaning:
    """The other papers' methods, and a user's similarity, are defined on the voxels as they are."""
    is_usual = settings.histogram == "parzen" and settings.multiscale == "pyramid" and parts.similarity is None
    return Cleaning(denoise=is_usual, scene_only=is_usual and settings.measure == "auto")


def is_automatic(terms: Terms) -> bool:
    """Whether the views are to be chosen."""
    return cleaning(terms.settings, terms.parts).scene_only


def detail_views(terms: Terms) -> Views:
    """The forms that serve where plain MI does not. The scales of a decomposition are made to have no detail."""
    if terms.settings.multiscale != "pyramid":
        return AS_THEY_ARE
    return FOR_PICTURES if terms.pair.is_planar else FOR_VOLUMES


def robust_views(terms: Terms, pose: np.ndarray) -> Views:
    """The forms that lead safely to the optimum near a pose. A picture's lighting can mislead plain MI."""
    is_plain = not terms.pair.is_planar and shared(terms, pose)["information"] > SHARED_OUTLINES
    return AS_THEY_ARE if is_plain else detail_views(terms)


def overview(pair: Pair, octave: int, spacing: float, samples: int, bins: int, views: Views = AS_THEY_ARE) -> LevelPlan:
    """A level over whole foregrounds, on which poses far apart can be compared.

    A foreground much larger than the other is not sampled, because most of it is out of view at any pose.
    """
    pair = pair.zoomed(octave)
    sides = tuple(
        side for side in (0, 1) if pair.volumes[side] < 2 * pair.volumes[pair.smaller] and pair.can_sample(side)
    )
    return LevelPlan(spacing, samples, bins, views, sides=sides, octave=octave)


def shared(terms: Terms, pose: np.ndarray) -> dict[str, float]:
    """How much of the whole foregrounds is in view at a pose, and what they share on the coarsest level."""
    octave = terms.pair.octave_of(pose)
    objective = terms.information(overview(terms.pair, octave, terms.pair.zoomed(octave).spacings[-1], 2000, 16))
    counts = objective.counts(pose[None])
    return {
        "overlap": float(counts[0].sum()) / max(objective.samples, 1),
        "information": float(mutual_information(counts).mean()),
    }


def levels(terms: Terms, pose: np.ndarray, views: Views, coarsest: float = math.inf) -> list[LevelPlan]:
    """The schedule near a pose. Unless the settings count the levels, none but the finest is over `coarsest`."""
    settings, pair = terms.settings, terms.pair.suited_to(pose)
    spacings = schedule.spacings(pair.pyramids[0].grid, pair.pyramids[1].nominal_grid, settings.levels)
    if settings.levels is None:
        spacings = [spacing for spacing in spacings if spacing <= max(coarsest, spacings[0])]
    found: list[LevelPlan] = []
    for pyramid in (pyramid for contrast in pair.contrasts for pyramid in contrast.pyramids):
        for spacing in spacings:
            pyramid.level(spacing)
    for index, spacing in reversed(list(enumerate(spacings))):
        level = replace(level_at(terms, pose, views, index, spacing), optimizer=settings.optimizer_at(len(found)))
        is_large = math.prod(pair.pyramids[0].level(spacing).grid.shape) > _ENOUGH_VOXELS[pair.is_planar]
        if views != AS_THEY_ARE and is_large and index and settings.levels is None and _is_usual(settings):
            level = replace(level, least_information=_FAINT)
        found += _rehearsed(level, settings)
    return found


def levels_after(terms: Terms, pose: np.ndarray, linear: list[LevelPlan]) -> list[LevelPlan]:
    """The schedule of a model that goes on from a linear stage: its views on all levels, and its finish."""
    found = [level for level in levels(terms, pose, linear[0].views) if level.spacing > linear[-1].spacing]
    finish = level_at(terms, pose, linear[-1].views, 0, linear[-1].spacing, linear[-1].region)
    return [replace(level, least_information=None) for level in found] + [finish]


def tracking_levels(terms: Terms, pose: np.ndarray) -> list[LevelPlan]:
    """A few samples at each voxel size, then all at the finest. They lie in the fixed image, and serve every volume."""
    pair, settings, grid = terms.pair, terms.settings, terms.pair.pyramids[0].level(terms.pair.spacings[0]).grid

    def level(spacing: float, count: int) -> LevelPlan:
        region = Region.INTERIOR if spacing == pair.spacings[0] else Region.FOREGROUND
        bins = settings.bins or schedule.grey_cone(2 * count, grid.ndim)
        return LevelPlan(spacing, count, bins, region=region, sides=(0,), evaluations=12)

    rough = [level(spacing, 4000) for spacing in pair.spacings[::-1]]
    # Beyond one for each voxel, more samples only meet the same noise again.
    voxels = float(np.mean(densities(pair, rough[-1], pose)[0] > 0) * math.prod(grid.shape))
    finest = level(pair.spacings[0], schedule.sample_count(voxels / 2, grid.ndim, 0, settings.samples))
    return [*rough, replace(finest, tolerance=SAMPLED_TOLERANCE)]


def deformable_views(terms: Terms, pose: np.ndarray, unlike: float, information: float) -> Views:
    """Detail alone, for pictures under different light or stain, and for volumes as unlike as PET and CT.

    Pictures are judged at each level, by how `unlike` their contrasts are and the `information` that they share
    as deformed so far: what a matrix leaves unaligned would pass for another light.
    """
    if not is_automatic(terms):
        return AS_THEY_ARE
    if terms.pair.is_planar:
        return FOR_PICTURES if unlike > 0.5 and information < _ONE_BIT else AS_THEY_ARE
    return FOR_PICTURES if shared(terms, pose)["information"] < SLIGHT_INFORMATION else AS_THEY_ARE


def level_at(
    terms: Terms, pose: np.ndarray | None, views: Views, index: int, spacing: float, region: Region | None = None
) -> LevelPlan:
    """The level of a number, where the finest is 0, for a matrix near a pose or else for any transform.

    The outline is what draws a coarse pose in, and what would bias the final one. But the inside cannot place
    slices that are more than twice as thick as their pixels are wide.
    """
    settings, octave = terms.settings, 0 if pose is None else terms.pair.octave_of(pose)
    pair = terms.pair.zoomed(octave)
    if region is None:
        is_thick = any(each.grid.spacing.max() > 2 * each.grid.spacing.min() for each in pair.pyramids)
        with_outline = index or (is_thick and views == AS_THEY_ARE and _outlines_match(pair, pose))
        region = Region.FOREGROUND if with_outline else Region.INTERIOR
    # The other papers define their estimators with the samples in the fixed image.
    sides = (0, 1) if settings.histogram == "parzen" and pose is not None else (0,)
    level, ndim = LevelPlan(spacing, 0, 0, views, region, sides, octave), pair.pyramids[0].grid.ndim
    if settings.step is not None:
        shape, steps = pair.pyramids[0].level(spacing).grid.shape, pair.pyramids[0].in_standard_order(settings.step)
        count = int(np.prod(np.floor((np.array(shape) - 1 + 1e-9) / steps) + 1))
    else:
        voxels = sum(
            np.count_nonzero(density) / density.size * math.prod(pair.pyramids[side].level(pair.spacings[0]).grid.shape)
            for side, density in densities(pair, level, pose).items()
        )
        count = schedule.sample_count(float(voxels), ndim, index, settings.samples, views != AS_THEY_ARE)
        if settings.samples is None:
            # Many contrasts share the samples that a few would get.
            count = max(count * MOST_LEADING // max(len(pair.contrasts), MOST_LEADING), min(count, 2000))
    is_sampled = _is_usual(settings) and not pair.is_planar
    tolerance = COARSE_TOLERANCE if index else SAMPLED_TOLERANCE if is_sampled else FINAL_TOLERANCE
    bins = settings.bins or schedule.grey_cone(count, ndim if settings.step is None else 2)
    if region is Region.FOREGROUND and not index and settings.samples is None and settings.step is None:
        # The outline's strong edges say more than twice as much for each sample.
        count //= 2
    return replace(level, samples=count, bins=bins, tolerance=tolerance, optimizer=settings.optimizer_at(1))


def finish(
    terms: Terms, pose: np.ndarray, last: LevelPlan, information: float, error_bar: float | None
) -> tuple[LevelPlan | None, list[LevelPlan]]:
    """After `last`, which found this much information and error: a sharper form to try, and levels to run if it fails.

    A sharper form uses more of the images, and is right only on a condition: the intensities, if the light is the
    same; the outlines, if both images put them in the same place.
    """
    settings, pair = terms.settings, terms.pair.zoomed(last.octave)
    if not _is_usual(settings) or settings.histogram != "parzen":
        return None, []
    if last.views != AS_THEY_ARE:
        plain = level_at(terms, pose, AS_THEY_ARE, 0, pair.spacings[0])
        is_related = shared(terms, pose)["information"] > (SLIGHT_INFORMATION if pair.is_planar else SHARED_OUTLINES)
        return replace(plain, samples=min(plain.samples, _TRIAL_SAMPLES), evaluations=8) if is_related else None, []
    is_weak = terms.parts.name_of(settings.measure) == "mi" and _WEAK[0] < information < _WEAK[1]
    more = [replace(last, samples=4 * last.samples)] if is_weak and last.samples < _MANY_SAMPLES else []
    is_loose = (error_bar or 0) > _OUTLINE_BIAS * max(each.grid.spacing.max() for each in pair.pyramids)
    if last.region is Region.INTERIOR and ((is_loose and not pair.is_planar) or _outlines_match(pair, pose)):
        return replace(level_at(terms, pose, last.views, 0, last.spacing, Region.FOREGROUND), evaluations=8), more
    return None, more


def completing(terms: Terms, pose: np.ndarray, trial: LevelPlan) -> list[LevelPlan]:
    """The level that gives an accepted trial all its samples, if it had fewer."""
    level = level_at(terms, pose, trial.views, 0, trial.spacing, trial.region)
    return [level] if level.samples > 1.5 * trial.samples else []


def _outlines_match(pair: Pair, pose: np.ndarray | None) -> bool:
    """Whether volumes of few slices have the same outline, blurred alike. Otherwise each puts it elsewhere."""
    if pose is None or any(pair.thin) or pair.is_planar:
        return False
    fixed, moving = pair.foregrounds
    if fixed.radius > _FEW_SLICES * max(each.nominal_grid.spacing.max() for each in pair.pyramids):
        return False
    if min(fixed.share_in(moving, pose), moving.share_in(fixed, np.linalg.inv(pose))) < _SAME_OUTLINE:
        return False
    blurrier, sharper = sorted(map(steepness, pair.levels(pair.spacings[0])))
    return blurrier > _ALIKE_STEEPNESS * sharper


def _rehearsed(level: LevelPlan, settings: Settings) -> list[LevelPlan]:
    """A twentieth of many samples gets close and measures the curvature, which leaves few steps for all of them."""
    if level.optimizer != "lm" or settings.step is not None or level.samples <= _MANY_SAMPLES:
        return [level]
    return [replace(level, samples=level.samples // 20, tolerance=2 * level.tolerance), level]


def _is_usual(settings: Settings) -> bool:
    return settings.samples is None and settings.step is None and settings.optimizer == "lm"
