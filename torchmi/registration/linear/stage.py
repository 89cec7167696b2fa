"""The linear stage: search, choose the views, fit, judge."""

import itertools
from typing import NamedTuple

import numpy as np

from torchmi.registration import decide
from torchmi.registration.confidence.status import Quality, doubt, judge
from torchmi.registration.confidence.votes import CONVINCING, SIGNIFICANT
from torchmi.registration.engine.factory import Terms
from torchmi.registration.engine.increments import Freedom
from torchmi.registration.linear.refine import refine
from torchmi.registration.plan import LevelPlan
from torchmi.registration.prepare.correlator import NOISE
from torchmi.registration.prepare.views import AS_THEY_ARE
from torchmi.registration.search.bound import Bound
from torchmi.registration.search.choice import Start
from torchmi.registration.search.rounds import by_intensities, runners_up_of, settle, starts
from torchmi.results.history import LevelRecord
from torchmi.settings import Progress

_ROUGH = "the images share only their shading, which places them roughly: check the report, or give landmarks"


class Alignment(NamedTuple):
    """A (D+1, D+1) world matrix, the levels that led to it with their records, and whether it can be trusted."""

    pose: np.ndarray
    levels: list[LevelPlan]
    history: list[LevelRecord]
    quality: Quality


def align(
    terms: Terms, given: np.ndarray, freedom: Freedom, progress: Progress, hint: np.ndarray | None = None
) -> Alignment:
    """Find the pose with this freedom; `given` and `hint` are as for `starts`."""
    progress("searching", 0.0)
    pair, settings, is_automatic = terms.pair, terms.settings, decide.is_automatic(terms)
    bound = Bound(given, pair.pyramids[0].grid.corners, settings.max_shift or np.inf)

    def refined(start: Start) -> Alignment:
        views = decide.robust_views(terms, start.pose) if is_automatic and not start.is_plain else AS_THEY_ARE
        pose, levels, history, error_bar = refine(terms, views, start, freedom, progress)
        held = pose if bound.allows(pose) else bound.clipped(pose)
        # Cells that are far larger than the fit's move would vote as they did.
        moved = pair.distance(held, start.pose) / pair.suited_to(held).pyramids[1].zoom
        known = list(itertools.takewhile(lambda each: moved < each.cell / 5, start.votes))
        quality = judge(terms, views, held, freedom, start.runners_up, error_bar, known)
        if held is not pose and quality.significance >= SIGNIFICANT:
            quality = quality._replace(reason=f"the fit leads {bound.moved(pose):.3g} from the start: raise max_shift")
        return Alignment(held, levels, history, quality)

    found: Alignment | None = None
    last, least = given, 0.0
    for start in starts(terms, settings.search, freedom, given, hint):
        if is_automatic and settings.search in ("none", "centres") and settings.levels is None:
            start = settle(terms, start, freedom)
        if found and (start.pose is last or (least == SIGNIFICANT and not pair.are_apart(start.pose, last))):
            found = found._replace(quality=_against(terms, found.quality, start.runners_up))
        elif (other := refined(start)).quality.significance >= least:
            found, last, least = other, start.pose, min(other.quality.significance, SIGNIFICANT)
        elif found and start.runners_up.get("mirror", 0) > 1:
            found = found._replace(quality=_against(terms, found.quality, {"mirror": start.runners_up["mirror"]}))
        if found and found.quality.is_convincing:
            break
    assert found is not None
    if settings.search not in ("auto", "global"):
        # Volumes that differ in shape never pass convincingly, and would all pay for the search.
        if settings.multiscale == "pyramid" and (pair.is_planar or not settings.is_deformable):
            return found._replace(quality=challenged(terms, found.pose, freedom, found.quality))
    elif pair.is_planar and _has_no_common_detail(found.quality.evidence):
        # Pictures with no detail in common may still have their intensities.
        plain = refined(by_intensities(terms, freedom, given, found.pose))
        if _shares_more(plain.quality.evidence, found.quality.evidence):
            is_rough = plain.quality.reason is None and plain.quality.significance < CONVINCING
            return plain._replace(quality=plain.quality._replace(reason=_ROUGH)) if is_rough else plain
    return found


def _has_no_common_detail(evidence: dict[str, float]) -> bool:
    """Neither in blocks, nor summed over the whole, nor in a mirror."""
    is_faint = evidence["significance"] < SIGNIFICANT and evidence.get("agreement", 0) < 4 * NOISE
    return is_faint and evidence.get("mirror", 0) <= 1


def _shares_more(new: dict[str, float], old: dict[str, float]) -> bool:
    """Of two poses on which few blocks agree. In a sliver, chance alone has much information."""
    has_more = new["overlap"] > old["overlap"] / 2 and new["information"] > old["information"]
    # Much information makes up for a little resemblance.
    is_real = (
        new["resemblance"] + (new["information"] > decide.SLIGHT_INFORMATION) * SIGNIFICANT / 2 > old["resemblance"]
    )
    return new["significance"] >= SIGNIFICANT or (has_more and is_real)


def challenged(terms: Terms, pose: np.ndarray, freedom: Freedom, quality: Quality) -> Quality:
    """The quality of a pose that had little competition, after a search for some if it passed only narrowly."""
    if quality.reason is not None or quality.significance >= 2 * CONVINCING:
        return quality
    return _against(terms, quality, runners_up_of(terms, pose, freedom))


def _against(terms: Terms, quality: Quality, runners_up: dict[str, float]) -> Quality:
    evidence, is_mirrored = quality.evidence | runners_up, runners_up.get("mirror", 0) > 1
    return quality._replace(
        evidence=evidence, reason=doubt(terms, evidence) if is_mirrored else quality.reason or doubt(terms, evidence)
    )
