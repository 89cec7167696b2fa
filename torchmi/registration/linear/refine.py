"""From a starting pose to the final one: found with a robust form, and finished with the most exact that agrees."""

import numpy as np

from torchmi.registration import decide
from torchmi.registration.confidence.error_bar import covariance, spread
from torchmi.registration.engine.factory import Terms
from torchmi.registration.engine.fit import fit, within
from torchmi.registration.engine.increments import Freedom
from torchmi.registration.engine.poses import Poses, increments_of
from torchmi.registration.plan import LevelPlan
from torchmi.registration.prepare.pair import Pair
from torchmi.registration.prepare.views import Views
from torchmi.registration.search.rounds import Start
from torchmi.results.history import LevelRecord
from torchmi.settings import Progress

# Two poses agree if they lie within this many error bars. An error bar from some fifty blocks is itself uncertain, so
# one that is up to the second factor wider may belong to the more exact form.
_AGREEING, _AS_EXACT = 2.0, 1.5


def refine(
    terms: Terms, views: Views, start: Start, freedom: Freedom, progress: Progress
) -> tuple[np.ndarray, list[LevelPlan], list[LevelRecord]]:
    """The pose, the levels that led to it, and one record for each voxel size from the search on."""
    # The search has done the coarser levels' work, and they could only lead its pose astray.
    levels = decide.levels(terms, start.pose, views, start.spacing / (1 if freedom > Freedom.SCALE else 2))
    pair = terms.pair.suited_to(start.pose)
    model = Poses(start.pose, increments_of(pair, freedom, start.pose))
    history = fit(model, terms, levels, within(progress, 0.2, 0.8))
    levels = levels[: len(history)]
    progress("finishing", 0.8)
    trial, rest = decide.finish(terms, model.pose, levels[-1], -min(history[-1].losses))
    if trial is not None and np.isfinite(bar := _error_bar(model, pair)):
        other = Poses(model.pose, model.increments)
        record = fit(other, terms, [trial])
        agrees = pair.distance(other.pose, model.pose) / pair.pyramids[1].zoom < min(
            _AGREEING * bar, levels[-1].spacing
        )
        if agrees and _error_bar(other, pair) < _AS_EXACT * bar:
            model, levels, history = other, [*levels, trial], history + record
            rest = decide.completing(terms, model.pose, trial)
    levels, history = levels + rest, history + fit(model, terms, rest)
    searched = [each for each in start.history if each.spacing > levels[0].spacing and terms.settings.levels is None]
    return model.pose, levels, list({record.spacing: record for record in searched + history}.values())


def _error_bar(model: Poses, pair: Pair) -> float:
    return spread(covariance(model.objective, model.pose, model.increments), model.increments, pair)
