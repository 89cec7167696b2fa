"""The linear stage: search, refine, judge."""

from typing import NamedTuple

import numpy as np

from torchmi.registration.history import LevelRecord, Progress
from torchmi.registration.pair import Pair
from torchmi.registration.refine import refine
from torchmi.registration.search import best_rival, find_start
from torchmi.registration.settings import Settings
from torchmi.registration.verdict import Verdict, judge, weigh


class Alignment(NamedTuple):
    """A (D+1, D+1) world matrix, how it was reached, and whether it can be trusted."""

    pose: np.ndarray
    history: list[LevelRecord]
    verdict: Verdict


def align(
    pair: Pair, given: np.ndarray, kind: str, settings: Settings, progress: Progress, hint: np.ndarray | None = None
) -> Alignment:
    """Find the pose of a linear `kind`; `given` and `hint` are as for `find_start`."""

    def attempt(search: str) -> Alignment:
        progress("searching", 0.0)
        start = find_start(pair, search, kind, given, hint)
        history = refine(pair, start, kind, settings, progress)
        pose = np.array(history[-1].matrix)
        return Alignment(pose, history, judge(pair, pose, settings.transform, start.rival))

    first = attempt(settings.search)
    if settings.search not in ("auto", "global") and settings.multiscale == "pyramid":
        return first._replace(verdict=challenged(pair, first.pose, settings.transform, first.verdict))
    if first.verdict.reason is None or settings.search != "auto" or kind == "translation":
        return first
    # A wide search also finds more false matches, so its answer counts only if it is beyond doubt.
    second = attempt("global")
    return second if second.verdict.reason is None else first


def challenged(pair: Pair, pose: np.ndarray, kind: str, verdict: Verdict) -> Verdict:
    """The verdict on a pose that had few rivals or none, after a search for them if it passed only narrowly."""
    # Before a deformation, the right pose passes narrowly too.
    if kind == "bspline" or not verdict.is_narrow_pass:
        return verdict
    return weigh(verdict.evidence | {"rival": best_rival(pair, pose, kind)}, kind)
