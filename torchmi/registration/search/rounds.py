"""Finding the starting pose, in widening rounds: an easy pair stops at the first."""

from typing import NamedTuple

import numpy as np

from torchmi.registration import decide
from torchmi.registration.confidence.pose import has_peak, is_convincing
from torchmi.registration.engine.factory import Terms
from torchmi.registration.engine.increments import Freedom
from torchmi.registration.prepare.correlator import agreement
from torchmi.registration.prepare.pair import Pair
from torchmi.registration.prepare.views import AS_THEY_ARE, Views, goes_by_edges
from torchmi.registration.search import candidates
from torchmi.registration.search.rank import Candidate, ranked
from torchmi.results.history import LevelRecord

# What the headers say is evidence too: a pose elsewhere has to beat theirs by this factor.
_HEAD_START = 1.05
# Headers are about right if they move less than this share of the foreground's radius, ...
_ABOUT_RIGHT = 0.25
# ... and their overlap is at least this share of another pose's.
_USEFUL_OVERLAP = 0.15
_SIMILAR_OVERLAP = 0.7
_MOST = 0.5
# Bodies that differ have no peak to show, so there a pose of the widest search wins by this lead.
_FAR_AHEAD = 1.2
# A symmetric pose starts at its optimum, so it has little to catch up. By whether the images are planar.
_LEAST_SYMMETRY = {True: 0.45, False: 0.92}


class Start(NamedTuple):
    """Where refinement begins.

    Args:
        pose: (D+1, D+1).
        runners_up: other poses' scores as shares of this one's: "rival" is the best elsewhere, "half_rotation" the
            best that is turned over, and "mirror" the best mirror image. One that was not met is missing.
        history: the levels that were searched.
        spacing: the voxel size at which the pose is already optimal.
        is_plain: whether plain MI is known to have a convincing peak here.
    """

    pose: np.ndarray
    runners_up: dict[str, float]
    history: tuple[LevelRecord, ...] = ()
    spacing: float = np.inf
    is_plain: bool = False


def find_start(
    terms: Terms,
    search: str,
    freedom: Freedom,
    given: np.ndarray,
    hint: np.ndarray | None = None,
    lenient: bool = False,
) -> Start:
    """The pose from which to refine. `given` is the identity of the headers, or the user's guess.

    `hint` is one more candidate, and `lenient` is as for `check_quality`.
    """
    pair = terms.pair.leading
    if search != "none" and pair.normals is not None:
        given = candidates.onto_plane(pair, given)
    affine = pair.affine_of(given)
    if search in ("none", "centres"):
        return Start(given if search == "none" else candidates.centres(pair, affine)[0], {})
    if search == "axes" and freedom >= Freedom.ROTATION:
        poses = candidates.level_with(pair, candidates.principal_axes(pair), given)
        found = [each._replace(origin=-1) for each in ranked(terms, AS_THEY_ARE, poses, freedom)]
        return _chosen(pair, AS_THEY_ARE, found, given)

    def widened(views: Views, found: list[Candidate], *more: np.ndarray) -> tuple[list[Candidate], Start]:
        poses = np.stack([given, *(each.pose for each in found), *np.concatenate(more)])
        found = ranked(terms, views, candidates.level_with(pair, poses, given), freedom, favoured=1)
        return found, _chosen(pair, AS_THEY_ARE, found, given)

    simple = np.stack([*candidates.centres(pair, affine), *([] if hint is None else [hint])])
    views = decide.detail_views(terms)
    by_edges = goes_by_edges(pair.is_planar, views)
    plain, start = widened(AS_THEY_ARE, [], simple, candidates.turned(pair, affine, freedom)[: 2 * by_edges])
    if search != "global" and _is_plainly_right(terms, start, freedom, by_edges):
        return _against_symmetries(terms, AS_THEY_ARE, plain, freedom, given)._replace(is_plain=not by_edges)
    found, views = ([], views) if by_edges else (plain, decide.robust_views(terms, start.pose))
    found, start = widened(views, found, simple[2:], candidates.nearby(pair, affine, freedom))

    def is_sound(start: Start) -> bool:
        return has_peak(terms, views, start.pose, freedom, start.runners_up, lenient)

    is_enough = is_convincing(terms, views, start.pose, freedom, start.runners_up) if by_edges else is_sound(start)
    if search == "global" or not is_enough:
        if by_edges:
            # A smooth picture has little detail, but its intensities lead from afar.
            simple = np.stack([each.pose for each in plain])
        wider, start = widened(views, found, simple, candidates.everywhere(pair, affine, freedom))
        # A wide search also finds more false matches, so unless it was asked for it has to end beyond doubt.
        is_far_ahead = lenient and _runners_up(pair, found[0], wider)["rival"] > _FAR_AHEAD
        if search == "global" or by_edges or is_far_ahead or is_sound(start):
            found = wider
    return _against_symmetries(terms, views, found, freedom, given)


def _is_plainly_right(terms: Terms, start: Start, freedom: Freedom, by_edges: bool) -> bool:
    """Whether plain MI has found the pose. A lamp can hold it, so a picture's edges must bear it out."""
    if by_edges and agreement(terms.pair, start.pose)[1] < candidates.CLOSE_MATCH:
        return False
    return is_convincing(
        terms, decide.detail_views(terms) if by_edges else AS_THEY_ARE, start.pose, freedom, start.runners_up
    )


def settle(terms: Terms, start: Start, freedom: Freedom) -> Start:
    """A start that no search chose, at a coarse optimum from which the views can be chosen."""
    best = ranked(terms, AS_THEY_ARE, start.pose[None], freedom)[0]
    if (views := decide.robust_views(terms, best.pose)) != AS_THEY_ARE:
        best = ranked(terms, views, np.stack([start.pose, best.pose]), freedom)[0]
    return Start(best.pose, start.runners_up, best.history, best.history[-1].spacing, views == AS_THEY_ARE)


def start_from_spots(pair: Pair, freedom: Freedom, given: np.ndarray) -> tuple[Start, float] | None:
    """For images of a few spots, which have no edges to speak of: the start, and the correlation of the spots."""
    if (found := candidates.by_spots(pair, given, freedom)) is None:
        return None
    pose, cell, correlation = found
    return Start(pose, {}, spacing=cell * (1.4 if freedom > Freedom.SCALE else 2.8), is_plain=True), correlation


def runners_up_of(terms: Terms, pose: np.ndarray, freedom: Freedom) -> dict[str, float]:
    """The `runners_up` of a pose that no search has chosen: above 1 if a global search finds a better one."""
    found = find_start(terms, "global", freedom, pose)
    if not terms.pair.are_apart(pose, found.pose):
        return found.runners_up
    both = ranked(terms, decide.robust_views(terms, found.pose), np.stack([pose, found.pose]), freedom, favoured=2)
    return _runners_up(terms.pair, min(both, key=lambda each: each.origin), both)


def _against_symmetries(
    terms: Terms, views: Views, found: list[Candidate], freedom: Freedom, given: np.ndarray
) -> Start:
    """The winner, after it has met the poses that a nearly symmetric or repetitive foreground would fit too."""
    pair = terms.pair.leading
    start = _chosen(pair, views, found, given)
    flips = candidates.symmetric(pair, pair.affine_of(start.pose), freedom)
    if not len(flips):
        return start
    poses = candidates.level_with(pair, np.stack([start.pose, *flips]), given)
    again = ranked(terms, views, poses, freedom, favoured=1, least_share=_LEAST_SYMMETRY[pair.is_planar], is_test=True)
    if [each.origin for each in again] == [0]:
        return start
    winner = next(each for each in found if each.pose is start.pose)
    again = [each._replace(origin=-1 if each.origin else winner.origin) for each in again]
    return _chosen(pair, views, again + [each for each in found if each is not winner], given)


def _chosen(pair: Pair, views: Views, found: list[Candidate], given: np.ndarray) -> Start:
    """The winner among candidates, of which the one with origin 0 grew from `given`. No mirror image wins."""
    eligible = [each for each in found if not _is_mirrored(each.pose, given)] or found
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
    return Start(best.pose, _runners_up(pair, best, found), best.history, best.history[-1].spacing)


def _as_its_repeat(other: Candidate, best: Candidate) -> Candidate:
    """A candidate with the best one's figures, if both explain most edges: only the sampling then tells them apart."""
    is_shifted = np.allclose(np.linalg.solve(best.pose, other.pose)[:-1, :-1], np.eye(len(best.pose) - 1), atol=0.05)
    is_repeat = is_shifted and min(other.fit, best.fit) > _MOST and other.score > _MOST * best.score
    return other._replace(fit=best.fit, score=best.score) if is_repeat and other is not best else other


def _runners_up(pair: Pair, best: Candidate, found: list[Candidate]) -> dict[str, float]:
    runners_up = {"rival": 0.0}
    for each in found:
        if each is best:
            continue
        share = each.score / best.score if best.score > 0 else 1.0
        if min(each.fit, best.fit) > 0 and each.score / each.fit > _SIMILAR_OVERLAP * best.score / best.fit:
            # A repeating pattern fits as well one period on, and is behind only by a little overlap.
            share = max(share, min(each.fit / best.fit, 1.0, share / _SIMILAR_OVERLAP))
        relative = pair.affine_of(np.linalg.solve(best.pose, each.pose))[:-1, :-1]
        is_half_rotated = np.linalg.eigvals(relative).real.min() < -0.8
        names = ["mirror"] if _is_mirrored(each.pose, best.pose) else ["rival", "half_rotation"][: 1 + is_half_rotated]
        runners_up |= {name: max(runners_up.get(name, 0.0), share) for name in names}
    return runners_up


def _is_mirrored(pose: np.ndarray, other: np.ndarray) -> bool:
    return bool(np.linalg.det(pose) * np.linalg.det(other) < 0)
