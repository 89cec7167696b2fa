"""From a starting pose to the final one: found with a robust form, and finished with the most exact that agrees."""

import numpy as np

from torchmi.registration import decide
from torchmi.registration.confidence.error_bar import error_bar
from torchmi.registration.engine.factory import Terms
from torchmi.registration.engine.fit import fit, within
from torchmi.registration.engine.increments import Freedom
from torchmi.registration.engine.poses import Poses, increments_of
from torchmi.registration.plan import LevelPlan
from torchmi.registration.prepare.views import Views
from torchmi.registration.search.choice import Start
from torchmi.results.history import LevelRecord
from torchmi.settings import Progress

# Two poses agree if they lie within so many error bars: fewer for an outline, which is always a little biased.
_AGREEING, _AGREEING_OUTLINE = 3.0, 2.0
# An error bar from some fifty blocks is itself uncertain, so one this much wider may belong to the more exact form.
_AS_EXACT = 1.5


def refine(
    terms: Terms, views: Views, start: Start, freedom: Freedom, progress: Progress
) -> tuple[np.ndarray, list[LevelPlan], list[LevelRecord], float | None]:
    """The pose, the levels that led to it, one record for each voxel size from the search on, and the error bar."""
    # The search has done the coarser levels' work, and they could only lead its pose astray.
    levels = decide.levels(terms, start.pose, views, start.spacing / (1 if freedom > Freedom.SCALE else 2))
    pair = terms.pair.suited_to(start.pose)
    model = Poses(start.pose, increments_of(pair, freedom, start.pose))
    history = fit(model, terms, levels, within(progress, 0.2, 0.8))
    levels, last = levels[: len(history)], levels[len(history) - 1]
    progress("finishing", 0.8)
    is_stated = terms.settings.histogram == "parzen" and not terms.settings.is_deformable
    bar = _error_bar(model) if is_stated else None
    trial, rest = decide.finish(terms, model.pose, last, -min(history[-1].losses), bar)
    bar = _error_bar(model) if trial and not is_stated else bar
    # An inside that places nothing gives way to its outline. A lamp could be what places a plain picture.
    if trial is not None and bar is not None and (np.isfinite(bar) or trial.views == last.views):
        other = Poses(model.pose, model.increments)
        record = fit(other, terms, [trial])
        bars = _AGREEING_OUTLINE if trial.views == last.views else _AGREEING
        voxel = last.spacing * pair.pyramids[1].zoom
        agrees = pair.distance(other.pose, model.pose) < (min(bars * bar, voxel) if np.isfinite(bar) else 2 * voxel)
        if agrees and (sharper := _error_bar(other)) < _AS_EXACT * bar:
            model, levels, history, bar = other, [*levels, trial], history + record, sharper
            rest = decide.completing(terms, model.pose, trial)
    levels, history = levels + rest, history + fit(model, terms, rest)
    if rest and is_stated:
        bar = _error_bar(model)
    # A fit also stops short of the optimum, by up to its tolerance.
    bar = bar and float(np.hypot(bar, levels[-1].limits["tolerance"] * pair.pyramids[1].zoom / 3))
    searched = [each for each in start.history if each.spacing > levels[0].spacing and terms.settings.levels is None]
    return model.pose, levels, list({record.spacing: record for record in searched + history}.values()), bar


def _error_bar(model: Poses) -> float:
    return error_bar(model.objective, model.pose, model.increments)
