"""Choosing among candidates by their scores, and noting how close the others came."""

from typing import NamedTuple

import numpy as np

from torchmi.registration.confidence.votes import Votes
from torchmi.registration.prepare.pair import Pair
from torchmi.registration.prepare.views import Views, goes_by_edges
from torchmi.registration.search.rank import Candidate
from torchmi.results.history import LevelRecord

# What the headers say is evidence too: a pose elsewhere has to beat theirs by this factor.
_HEAD_START = 1.05
# Headers are about right if they move less than this share of the foreground's radius, ...
_ABOUT_RIGHT = 0.25
# ... and their overlap is at least this share of another pose's.
_USEFUL_OVERLAP = 0.15
_SIMILAR_OVERLAP = 0.7
_MOST = 0.5


class Start(NamedTuple):
    """Where refinement begins.

    Args:
        pose: (D+1, D+1).
        runners_up: other poses' scores as shares of this one's: "rival" is the best elsewhere, "half_rotation" the
            best that is turned over, and "mirror" the best mirror image. One that was not met is missing.
            A pose that pairs spots also has their correlation here, as "spots".
        history: the levels that were searched.
        spacing: the voxel size at which the pose is already optimal.
        is_plain: whether plain MI is known to have a convincing peak here.
        votes: the blocks', as far as the search has counted them.
    """

    pose: np.ndarray
    runners_up: dict[str, float]
    history: tuple[LevelRecord, ...] = ()
    spacing: float = np.inf
    is_plain: bool = False
    votes: tuple[Votes, ...] = ()


def chosen(pair: Pair, views: Views, found: list[Candidate], given: np.ndarray) -> Start:
    """The winner among candidates, of which the one with origin 0 grew from `given`. No mirror image wins."""
    eligible = [each for each in found if not is_mirrored(each.pose, given)] or found
    best = max(eligible, key=lambda each: each.score)
    own = next((each for each in eligible if each.origin == 0), None)
    if own is not None and own is not best and own.fit > 0:
        is_about_right = pair.distance(own.pose, given) < _ABOUT_RIGHT * pair.foregrounds[0].radius
        if _HEAD_START * own.score > best.score:
            best = own
        elif (
            is_about_right and own.fit > best.fit > 0 and own.score / own.fit > _USEFUL_OVERLAP * best.score / best.fit
        ):
            # The other pose is ahead only by its overlap.
            found = [each._replace(score=each.fit) for each in found]
            best = next(each for each in found if each.origin == 0)
    if goes_by_edges(pair.is_planar, views) and best.origin != 0:
        found = [_as_its_repeat(each, best) for each in found]
    return Start(best.pose, runners_up(pair, best, found), best.history, best.history[-1].spacing)


def _as_its_repeat(other: Candidate, best: Candidate) -> Candidate:
    """A candidate with the best one's figures, if both explain most edges: only the sampling then tells them apart."""
    is_shifted = np.allclose(np.linalg.solve(best.pose, other.pose)[:-1, :-1], np.eye(len(best.pose) - 1), atol=0.05)
    is_repeat = is_shifted and min(other.fit, best.fit) > _MOST and other.score > _MOST * best.score
    return other._replace(fit=best.fit, score=best.score) if is_repeat and other is not best else other


def runners_up(pair: Pair, best: Candidate, found: list[Candidate]) -> dict[str, float]:
    """The other candidates' scores as shares of the best one's, as a `Start` has them."""
    shares = {"rival": 0.0}
    for each in found:
        if each is best:
            continue
        share = each.score / best.score if best.score > 0 else 1.0
        if min(each.fit, best.fit) > 0 and each.score / each.fit > _SIMILAR_OVERLAP * best.score / best.fit:
            # A repeating pattern fits as well one period on, and is behind only by a little overlap.
            share = max(share, min(each.fit / best.fit, 1.0, share / _SIMILAR_OVERLAP))
        relative = pair.affine_of(np.linalg.solve(best.pose, each.pose))[:-1, :-1]
        is_half_rotated = np.linalg.eigvals(relative).real.min() < -0.8
        names = ["mirror"] if is_mirrored(each.pose, best.pose) else ["rival", "half_rotation"][: 1 + is_half_rotated]
        shares |= {name: max(shares.get(name, 0.0), share) for name in names}
    return shares


def is_mirrored(pose: np.ndarray, other: np.ndarray) -> bool:
    return bool(np.linalg.det(pose) * np.linalg.det(other) < 0)
