"""The linear stage: search, choose the views, fit, judge."""

from typing import NamedTuple

import numpy as np

from torchmi.registration import decide
from torchmi.registration.confidence.pose import Quality, check_quality, check_spots, weigh
from torchmi.registration.engine.factory import Terms
from torchmi.registration.engine.increments import Freedom
from torchmi.registration.linear.refine import refine
from torchmi.registration.plan import LevelPlan
from torchmi.registration.prepare.views import AS_THEY_ARE, Views
from torchmi.registration.search.rank import ranked
from torchmi.registration.search.rounds import Start, find_start, runners_up_of, settle, start_from_spots
from torchmi.results.history import LevelRecord
from torchmi.settings import Progress

# A correlation of two images' spots that a chance meeting of a few does not reach.
_MOST_SPOTS = 0.6


class Alignment(NamedTuple):
    """A (D+1, D+1) world matrix, the levels that led to it with their records, and whether it can be trusted."""

    pose: np.ndarray
    levels: list[LevelPlan]
    history: list[LevelRecord]
    quality: Quality


def align(
    terms: Terms, given: np.ndarray, freedom: Freedom, progress: Progress, hint: np.ndarray | None = None
) -> Alignment:
    """Find the pose with this freedom; `given` and `hint` are as for `find_start`."""
    progress("searching", 0.0)
    pair, settings, is_automatic = terms.pair, terms.settings, decide.is_automatic(terms)
    start = find_start(terms, settings.search, freedom, given, hint, settings.is_deformable)
    if is_automatic and not start.history and settings.levels is None:
        start = settle(terms, start, freedom)
    robust = AS_THEY_ARE if start.is_plain else decide.robust_views(terms, start.pose)
    chosen = robust if is_automatic else AS_THEY_ARE

    def refined(views: Views, start: Start) -> Alignment:
        pose, levels, history = refine(terms, views, start, freedom, progress)
        quality = check_quality(terms, chosen, pose, freedom, start.runners_up, settings.is_deformable)
        return Alignment(pose, levels, history, quality)

    found = refined(chosen, start)
    if settings.search not in ("auto", "global"):
        # Volumes that differ in shape never pass convincingly, and would all pay for the search.
        if settings.multiscale == "pyramid" and (pair.is_planar or not settings.is_deformable):
            return found._replace(quality=challenged(terms, found.pose, freedom, found.quality, settings.is_deformable))
        return found
    evidence, is_ok = found.quality.evidence, found.quality.reason is None
    is_plain = robust == AS_THEY_ARE and (start.is_plain or not pair.is_planar)
    if is_plain or found.quality.is_convincing or (is_ok and evidence["information"] > decide.SLIGHT_INFORMATION):
        return found
    if spotted := _by_spots(terms, given, freedom, progress):
        return spotted
    if found.quality.has_no_common_edges:
        # Pictures with no detail in common may still have their intensities.
        best = ranked(terms, AS_THEY_ARE, np.stack([given, found.pose]), freedom)[0]
        if found.quality.has_faint_edges and not pair.are_apart(best.pose, found.pose):
            return found
        plain = refined(AS_THEY_ARE, Start(best.pose, start.runners_up))
        if plain.quality.evidence["information"] > max(evidence["information"], decide.SLIGHT_INFORMATION):
            return plain
    return found


def _by_spots(terms: Terms, given: np.ndarray, freedom: Freedom, progress: Progress) -> Alignment | None:
    """The alignment of two images of a few spots, if they are such and it is beyond doubt."""
    found = start_from_spots(terms.pair.leading.suited_to(given), freedom, given)
    if found is None or found[1] < _MOST_SPOTS:
        return None
    pose, levels, history = refine(terms, AS_THEY_ARE, found[0], freedom, progress)
    quality = check_spots(terms, pose, freedom, found[1])
    return None if quality is None else Alignment(pose, levels, history, quality)


def challenged(terms: Terms, pose: np.ndarray, freedom: Freedom, quality: Quality, lenient: bool = False) -> Quality:
    """The quality of a pose that had little competition, after a search for some if it passed only narrowly."""
    if quality.reason is not None or quality.is_convincing:
        return quality
    return weigh(quality.evidence | runners_up_of(terms, pose, freedom), lenient)
