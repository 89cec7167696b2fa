"""The linear stage: search, choose the measure, refine, judge."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchmi.registration.engine.increments import Freedom
from torchmi.registration.linear.climb import are_apart, climb
from torchmi.registration.linear.quality import (
    SLIGHT_INFORMATION,
    Quality,
    check_quality,
    check_spots,
    plain_suffices,
    weigh,
)
from torchmi.registration.linear.refine import refine
from torchmi.registration.linear.search import Start, find_start, runners_up_of, settle, start_from_spots
from torchmi.registration.prepare.pair import Pair
from torchmi.results.history import LevelRecord
from torchmi.settings import Progress, Settings

# A correlation of two images' spots that a chance meeting of a few does not reach.
_MOST_SPOTS = 0.6


class Alignment(NamedTuple):
    """A (D+1, D+1) world matrix, how it was reached, and whether it can be trusted."""

    pose: np.ndarray
    history: list[LevelRecord]
    quality: Quality


def align(
    pair: Pair,
    given: np.ndarray,
    freedom: Freedom,
    settings: Settings,
    progress: Progress,
    hint: np.ndarray | None = None,
) -> Alignment:
    """Find the pose with this freedom; `given` and `hint` are as for `find_start`."""
    progress("searching", 0.0)
    start = find_start(pair, settings.search, freedom, given, hint, settings.is_deformable)
    if pair.is_automatic and not start.history and settings.levels is None:
        start = settle(pair, start, freedom)
    pair = pair.suited_to(start.pose)
    is_plain = start.is_plain or plain_suffices(pair, start.pose)
    chosen = pair.in_detail() if pair.is_automatic and not is_plain else pair

    def refined(seen: Pair, start: Start, choices: Settings) -> Alignment:
        history = refine(seen, start, freedom, choices, progress)
        pose = np.array(history[-1].matrix)
        return Alignment(pose, history, check_quality(chosen, pose, freedom, start.runners_up, settings.is_deformable))

    found = refined(chosen, start, settings)
    if settings.search not in ("auto", "global"):
        # Volumes that differ in shape never pass convincingly, and would all pay for the search.
        if settings.multiscale == "pyramid" and (pair.is_planar or not settings.is_deformable):
            return found._replace(quality=challenged(pair, found.pose, freedom, found.quality, settings.is_deformable))
        return found
    evidence, is_ok = found.quality.evidence, found.quality.reason is None
    if is_plain or found.quality.is_convincing or (is_ok and evidence["information"] > SLIGHT_INFORMATION):
        return found
    if spotted := _by_spots(pair.suited_to(given), given, freedom, settings, progress):
        return spotted
    if found.quality.has_no_common_edges:
        # Pictures with no detail in common may still have their shades.
        rough = replace(settings, samples=found.history[-1].samples) if pair.is_automatic else settings
        best = climb(pair, np.stack([given, found.pose]), freedom)[0]
        if found.quality.has_faint_edges and not are_apart(pair, best.pose, found.pose):
            return found
        shaded = refined(pair, Start(best.pose, start.runners_up), rough)
        if shaded.quality.evidence["information"] > max(evidence["information"], SLIGHT_INFORMATION):
            return shaded
    return found


def _by_spots(
    pair: Pair, given: np.ndarray, freedom: Freedom, settings: Settings, progress: Progress
) -> Alignment | None:
    """The alignment of two images of a few spots, if they are such and it is beyond doubt."""
    found = start_from_spots(pair, freedom, given)
    if found is None or found[1] < _MOST_SPOTS:
        return None
    history = refine(pair, found[0], freedom, settings, progress)
    pose = np.array(history[-1].matrix)
    quality = check_spots(pair, pose, freedom, found[1])
    return None if quality is None else Alignment(pose, history, quality)


def challenged(pair: Pair, pose: np.ndarray, freedom: Freedom, quality: Quality, lenient: bool = False) -> Quality:
    """The quality of a pose that had little competition, after a search for some if it passed only narrowly."""
    if quality.reason is not None or quality.is_convincing:
        return quality
    return weigh(quality.evidence | runners_up_of(pair, pose, freedom), lenient)
