"""From a starting pose to the final one: found with a robust form, and finished with the most exact that agrees."""

import os

import numpy as np

from torchmi.registration import decide
from torchmi.registration.confidence.error_bar import covariance, spread
from torchmi.registration.engine.factory import Terms
from torchmi.registration.engine.fit import fit, within
from torchmi.registration.engine.increments import Freedom
from torchmi.registration.engine.poses import Poses, increments_of
from torchmi.registration.plan import LevelPlan
from torchmi.registration.prepare.views import Views
from torchmi.registration.search.rounds import Start
from torchmi.results.history import LevelRecord
from torchmi.settings import Progress

LOG = []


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
    if os.environ.get("EXP"):
        LOG.clear()
        bar = lambda m: spread(covariance(m.objective, m.pose, m.increments, pair), m.increments, pair)
        LOG.append((levels[-1], model.pose, bar(model), 0, min(history[-1].losses)))
        for level in decide.sharper_levels(terms, model.pose, levels[-1], -min(history[-1].losses)):
            other = Poses(model.pose, model.increments)
            (r,) = fit(other, terms, [level])
            LOG.append((level, other.pose, bar(other), float(pair.distance(other.pose, model.pose)), min(r.losses)))
    searched = [
        record for record in start.history if record.spacing > levels[0].spacing and terms.settings.levels is None
    ]
    return model.pose, levels, list({record.spacing: record for record in searched + history}.values())
