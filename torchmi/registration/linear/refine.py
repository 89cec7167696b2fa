"""From a starting pose to the final one, level by level."""

import math
from dataclasses import replace

import numpy as np

from torchmi.optim.levenberg import minimise
from torchmi.registration.engine.increments import Freedom
from torchmi.registration.engine.objective import Objective
from torchmi.registration.engine.problems import PoseProblem
from torchmi.registration.engine.solve import DERIVATIVE_FREE, optimise, step_limits
from torchmi.registration.linear.climb import distance
from torchmi.registration.linear.quality import shades_correspond
from torchmi.registration.linear.search import Start
from torchmi.registration.prepare import schedule
from torchmi.registration.prepare.pair import Pair
from torchmi.registration.prepare.views import AS_THEY_ARE
from torchmi.results.history import LevelRecord
from torchmi.settings import Progress, Settings

# In voxels. A volume's default samples place the optimum no better than this, and LM's last step is taken unseen.
_SAMPLED_TOLERANCE = 0.015
_MANY_SAMPLES = 300_000
# In nats. Below this range there is no match to make more exact.
_WEAK = 0.05, 0.26
# In voxels: what noise alone can put between the optima of two measures.
_SAME_OPTIMUM = 0.2
# Images that share this little detail on so many voxels, by whether they are planar, share none that is finer.
_FAINT = 0.12
_ENOUGH_VOXELS = {True: 60_000, False: 1_000_000}


def refine(pair: Pair, start: Start, freedom: Freedom, settings: Settings, progress: Progress) -> list[LevelRecord]:
    """Optimise a pose at each level from coarse to fine. The last record's matrix is the result."""
    spacings = schedule.spacings(pair.pyramids[0].grid, pair.pyramids[1].nominal_grid, settings.levels)
    if settings.levels is None:
        # The search has done the coarser levels' work, and they could only lead its pose astray.
        has_new_freedom = freedom > Freedom.SCALE
        coarsest = max(start.spacing / (1 if has_new_freedom else 2), spacings[0])
        spacings = [spacing for spacing in spacings if spacing <= coarsest]
    for pyramid in pair.pyramids:
        for spacing in spacings:
            pyramid.level(spacing)
    pose, history = start.pose, list[LevelRecord]()
    for level, spacing in reversed(list(enumerate(spacings))):
        progress(f"level {len(history) + 1} of {len(spacings)}", 0.2 + 0.6 * len(history) / len(spacings))
        choices = replace(settings, optimizer=settings.optimizer_at(len(history)))
        record = _solve_level(pair, pose, freedom, choices, level, spacing)
        pose = np.array(record.matrix)
        history.append(record)
        is_faint = (
            pair.views != AS_THEY_ARE
            and settings.levels is None
            and -min(record.losses) < _FAINT
            and _is_default(settings)
        )
        if is_faint and math.prod(pair.pyramids[0].level(spacing).grid.shape) > _ENOUGH_VOXELS[pair.is_planar]:
            break
    is_weak = pair.measure == "mi" and pair.parts.measure is None and _WEAK[0] < -min(record.losses) < _WEAK[1]
    if _is_default(settings) and is_weak and record.samples < _MANY_SAMPLES:
        # Images that share little, such as PET and MR, have a flat optimum that the choice of samples moves.
        more = replace(settings, samples=4 * record.samples, bins=record.bins)
        history[-1] = _solve_level(pair, pose, freedom, more, 0, spacings[0], rehearse=False)
    if pair.goes_by_edges and pair.is_automatic and _is_default(settings):
        history[-1] = _with_shades(pair, history[-1], freedom, settings, level)
    searched = [record for record in start.history if record.spacing > spacings[-1] and settings.levels is None]
    return searched + history


def _with_shades(pair: Pair, record: LevelRecord, freedom: Freedom, settings: Settings, level: int) -> LevelRecord:
    """A picture's last level again with plain MI, which noise disturbs less, unless the lighting draws that away."""
    pose = np.array(record.matrix)
    if not shades_correspond(pair, pose):
        return record
    again = _solve_level(pair.seen_as(AS_THEY_ARE), pose, freedom, settings, level, record.spacing)
    moved = distance(np.array(again.matrix), pose, pair.foregrounds[0]) / pair.pyramids[1].zoom
    return again if moved < _SAME_OPTIMUM * record.spacing else record


def _is_default(settings: Settings) -> bool:
    return settings.samples is None and settings.step is None and settings.optimizer == "lm"


def _solve_level(
    pair: Pair,
    pose: np.ndarray,
    freedom: Freedom,
    settings: Settings,
    level: int,
    spacing: float,
    rehearse: bool = True,
) -> LevelRecord:
    is_sampled = _is_default(settings) and len(pose) == 4 and not pair.normals
    limits = step_limits(spacing, level, _SAMPLED_TOLERANCE) if is_sampled else step_limits(spacing, level)
    increments = pair.increments(freedom)
    if settings.optimizer in DERIVATIVE_FREE:
        increments = increments.axial_first()
    objective = Objective(pair.terms(pose, settings, level, spacing))
    if rehearse and settings.optimizer == "lm" and settings.step is None and objective.samples > _MANY_SAMPLES:
        # A twentieth of the samples gets close and measures the curvature, which leaves few steps for all of them.
        fewer = replace(settings, samples=objective.samples // 20, bins=objective.bins)
        rough = PoseProblem(Objective(pair.terms(pose, fewer, 0, spacing)), increments, pose[None])
        first = optimise("lm", rough, tolerance=2 * limits["tolerance"], longest=limits["longest"])
        problem = PoseProblem(objective, increments, rough.poses(first.parameters))
        solution = minimise(problem, problem.origin, evaluations=20, scale=first.scale, **limits)
    else:
        problem = PoseProblem(objective, increments, pose[None])
        solution = optimise(settings.optimizer, problem, **limits)
    pose = problem.poses(solution.parameters)[0]
    return LevelRecord(spacing, objective.samples, objective.bins, solution.losses, pose.tolist(), pair.measure)
