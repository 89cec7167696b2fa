"""Finding the starting pose in widening rounds, each ended by the blocks' vote: an easy pair stops at the first."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from torchmi.registration import decide
from torchmi.registration.confidence.consensus import consensus
from torchmi.registration.confidence.votes import CONVINCING, MOST, SIGNIFICANT, Votes, each_size, significance
from torchmi.registration.engine.factory import Terms
from torchmi.registration.engine.increments import Freedom
from torchmi.registration.engine.poses import increments_of
from torchmi.registration.prepare.correlator import Matches
from torchmi.registration.prepare.views import AS_THEY_ARE, Views, goes_by_edges
from torchmi.registration.search import candidates
from torchmi.registration.search.bound import Bound
from torchmi.registration.search.choice import Start, chosen, is_mirrored, runners_up
from torchmi.registration.search.rank import Candidate, ranked

# A symmetric pose starts at its optimum, so it has little to catch up. By whether the images are planar.
_LEAST_SYMMETRY = {True: 0.45, False: 0.92}
# With less in view of each other, the whole images say little of the part that they share.
_SMALL_OVERLAP = 0.3
# As a share of the fixed image's radius: how far from a good first guess the pose is first looked for.
_CLOSE = 0.2
# A pose replaces the one with the best score if it is this many times as significant.
_CLEARLY = 1.5
_MOST_GROWTH = 8
# A pose with this share of the winner's score is put to the vote too.
_NEAR_TIE = 0.8


def starts(
    terms: Terms, search: str, freedom: Freedom, given: np.ndarray, hint: np.ndarray | None = None
) -> Iterator[Start]:
    """Poses to refine, each from a wider search than the last, until the caller is convinced of one.

    `given` is the headers' identity or the user's guess, and `hint` is one more candidate.
    """
    pair = terms.pair.leading
    if search != "none" and pair.normals is not None:
        given = candidates.onto_plane(pair, given)
    if search in ("none", "centres"):
        yield Start(given if search == "none" else candidates.centres(pair, pair.affine_of(given))[0], {})
    elif search == "axes" and freedom >= Freedom.ROTATION:
        poses = candidates.level_with(pair, candidates.principal_axes(pair), given)
        found = [each._replace(origin=-1) for each in ranked(terms, AS_THEY_ARE, poses, freedom)]
        yield chosen(pair, AS_THEY_ARE, found, given)
    else:
        rounds = _Search(terms, freedom, given)
        for start in rounds.starts(hint, may_stop=search != "global"):
            yield start._replace(votes=tuple(rounds.votes.get(start.pose.tobytes(), ())))


def settle(terms: Terms, start: Start, freedom: Freedom) -> Start:
    """A start that no search chose, at a coarse optimum from which the views can be chosen."""
    if decide.shared(terms, start.pose)["overlap"] < _SMALL_OVERLAP:
        return start
    best = ranked(terms, AS_THEY_ARE, start.pose[None], freedom)[0]
    if (views := decide.robust_views(terms, best.pose)) != AS_THEY_ARE:
        best = ranked(terms, views, np.stack([start.pose, best.pose]), freedom)[0]
    return Start(best.pose, start.runners_up, best.history, best.history[-1].spacing, views == AS_THEY_ARE)


def by_intensities(terms: Terms, freedom: Freedom, given: np.ndarray, found: np.ndarray) -> Start:
    """For pictures with no detail in common, on which a search has `found` only this pose."""
    search = _Search(terms, freedom, given)
    swept = candidates.level_with(search.pair, candidates.by_shading(search.pair, search.bound, freedom), given)[0]
    best = ranked(terms, AS_THEY_ARE, np.stack([given, found]), freedom)[0]
    if best.fit > decide.SLIGHT_INFORMATION:
        return Start(best.pose, {}, is_plain=True)
    # With so little information, a coarse fit follows its few samples' noise.
    return Start(swept, {}, spacing=search.pair.spacings[-1], is_plain=True)


def runners_up_of(terms: Terms, pose: np.ndarray, freedom: Freedom) -> dict[str, float]:
    """The `runners_up` of a pose that no search has chosen: above 1 if a global search finds a better one."""
    (found,) = starts(terms, "global", freedom, pose)
    if not terms.pair.are_apart(pose, found.pose):
        return found.runners_up
    both = ranked(terms, decide.robust_views(terms, found.pose), np.stack([pose, found.pose]), freedom, favoured=2)
    return runners_up(terms.pair, min(both, key=lambda each: each.origin), both)


class _Search:
    """Generators propose poses, coarse fits improve and score them, and the vote says which stands and when to stop."""

    def __init__(self, terms: Terms, freedom: Freedom, given: np.ndarray) -> None:
        self.terms, self.pair, self.freedom, self.given = terms, terms.pair.leading, freedom, given
        self.bound = Bound(self.pair.affine_of(given), self.pair.pyramids[0].grid.corners)
        self.bound = self.bound._replace(distance=terms.settings.max_shift or math.inf)
        self.is_lenient = terms.settings.is_deformable
        self.votes: dict[bytes, list[Votes]] = {}

    def starts(self, hint: np.ndarray | None, may_stop: bool) -> Iterator[Start]:
        terms, pair, freedom, bound = self.terms, self.pair, self.freedom, self.bound
        close = self._close()
        if may_stop and close and self._is_promising(close[0].pose):
            yield close[0]
        simple = np.stack([*candidates.centres(pair, bound.start), *([] if hint is None else [hint])])
        views = decide.detail_views(terms)
        by_edges = goes_by_edges(pair.is_planar, views)
        plain = self._ranked(AS_THEY_ARE, [], simple, candidates.turned(pair, bound.start, freedom)[: 2 * by_edges])
        if may_stop and self._is_settled(self._best(plain)):
            start = self._against_symmetries(AS_THEY_ARE, plain)
            yield start._replace(is_plain=not by_edges and self._is_convincing(self._best(plain)))

        found, views = ([], views) if by_edges else (plain, decide.robust_views(terms, self._best(plain)))
        found = self._ranked(views, found, simple[2:], candidates.nearby(pair, bound, freedom))
        start = self._winner(views, found, itertools.chain(close, self._at_edges()))
        if may_stop and self._is_promising(start.pose):
            yield start
        if may_stop:
            yield from self._by_spots()

        # A smooth picture has little detail, but its intensities lead from afar.
        more = np.stack([each.pose for each in plain]) if by_edges else simple
        wider = self._ranked(views, found, more, candidates.everywhere(pair, bound, freedom))
        # A wide search also finds more false matches, which a volume's score does not allow for.
        if not may_stop or by_edges or self._beats(self._best(wider), self._best(found), 1.0) or self._mirror(wider):
            found = wider
        last = self._winner(
            views, found, itertools.chain([start], [] if may_stop else self._by_spots(), self._at_a_slant())
        )
        is_new = pair.are_apart(start.pose, last.pose) or self._beats(last.pose, start.pose)
        yield last if is_new else start._replace(runners_up=last.runners_up)

    def _winner(self, views: Views, found: list[Candidate], others: Iterable[Start]) -> Start:
        """The candidate with the best score, unless the blocks clearly prefer a pose that the score overlooks."""
        start = self._against_symmetries(views, found)
        if self._is_settled(start.pose) or self._mirror(found):
            return start
        rest = [each.pose for each in found if self.pair.are_apart(start.pose, each.pose)]
        rest = [] if self._is_convincing(start.pose) else rest
        poses = [start.pose, *(each for each in rest if not is_mirrored(each, self.given))]
        grown = (each for pose in poses for each in self._grown(Start(pose, {}, spacing=start.spacing)))
        for other in itertools.chain(grown, others):
            if self._beats(other.pose, start.pose):
                share = min(self._significance(start.pose) / self._significance(other.pose), 1 / _CLEARLY)
                runner_up = {"rival": share if self.pair.are_apart(start.pose, other.pose) else 0.0}
                start = other._replace(runners_up=runner_up | other.runners_up)
        return start

    def _close(self) -> list[Start]:
        """The best shifts near a first guess at which the images share little, or that is said to be near."""
        bound = self.bound
        if math.isinf(bound.distance):
            if decide.shared(self.terms, self.given)["overlap"] > _SMALL_OVERLAP:
                return []
            bound = bound._replace(distance=_CLOSE * min(each.grid.radius for each in self.pair.pyramids))
        found = candidates.close_to(self.pair, bound)
        return [] if found is None else self._as_found(found)

    def _at_edges(self) -> Iterator[Start]:
        yield from self._as_found(candidates.at_edges(self.pair, self.bound))

    def _by_spots(self) -> list[Start]:
        """Images of a few spots have no edges to speak of, and a coarse pose misses them all."""
        if (found := candidates.by_spots(self.pair, self.bound, self.freedom)) is None:
            return []
        matches, correlator = found
        spacing = correlator.cell * (1.4 if self.freedom > Freedom.SCALE else 2.8)
        return [
            Start(pose, shares | {"spots": correlator.agreement(pose)[1]}, spacing=spacing, is_plain=True)
            for pose, shares, *_ in self._as_found(matches)
        ]

    def _at_a_slant(self) -> Iterator[Start]:
        slanted = candidates.tilted(self.pair, self.bound, self.freedom)
        while max(map(significance, self.votes.values())) < SIGNIFICANT and (pose := next(slanted, None)) is not None:
            yield from self._grown(Start(pose, {}))

    def _as_found(self, found: Matches) -> list[Start]:
        """The best of a sweep's shifts by the vote, as it is: the coarse levels of whole images could lose it."""
        poses = candidates.level_with(self.pair, found.poses, self.given)
        scored = [
            (pose, score) for pose, score in zip(poses, found.scores, strict=False) if score > found.scores[0] / 2
        ]
        if not scored:
            return []
        best, top = scored[0]
        for pose, score in scored[1:]:
            best, top = (pose, score) if self._beats(pose, best) else (best, top)
        shares = [min(float(score / top), 1) for pose, score in scored if not (pose is best or self._beats(best, pose))]
        votes = self._voted(best)
        return [Start(best, {"rival": max(shares, default=0.0)}, spacing=2 * votes[0].cell if votes else math.inf)]

    def _grown(self, start: Start) -> Iterator[Start]:
        """A start that has followed its blocks' consensus. It was fitted to the votes, so they have to convince."""
        pose = start.pose
        for _ in range(_MOST_GROWTH):
            if not (votes := self._voted(pose)) or self._has_most(pose):
                break
            increments = increments_of(self.pair.suited_to(pose), self.freedom, pose)
            motion = max((consensus(each, increments) for each in votes), key=lambda each: each.significance)
            moved = pose @ motion.matrix
            if motion.significance < self._significance(pose) + 1 or not self.bound.allows(moved):
                break
            if self._significance(moved) <= self._significance(pose):
                break
            pose = moved
        if self._is_convincing(pose):
            yield start._replace(pose=pose)

    def _ranked(self, views: Views, found: list[Candidate], *more: np.ndarray) -> list[Candidate]:
        poses = np.stack([self.given, *(each.pose for each in found), *np.concatenate(more)])
        poses = poses[self.bound.moved(poses) <= 2 * self.bound.distance]
        poses = candidates.level_with(self.pair, poses, self.given)
        found = ranked(self.terms, views, poses, self.freedom, favoured=1)
        return [each for each in found if self.bound.allows(each.pose)] or found

    def _best(self, found: list[Candidate]) -> np.ndarray:
        return chosen(self.pair, AS_THEY_ARE, found, self.given).pose

    def _against_symmetries(self, views: Views, found: list[Candidate]) -> Start:
        """The winner, after it has met the poses that a nearly symmetric or repetitive foreground would fit too."""
        pair, given = self.pair, self.given
        start = chosen(pair, views, found, given)
        # A new winner has symmetries of its own.
        for _ in range(2):
            flips = filter(self.bound.allows, candidates.symmetric(pair, pair.affine_of(start.pose), self.freedom))
            if len(poses := candidates.level_with(pair, np.stack([start.pose, *flips]), given)) == 1:
                break
            again = ranked(self.terms, views, poses, self.freedom, 1, _LEAST_SYMMETRY[pair.is_planar], is_test=True)
            if [each.origin for each in again] == [0]:
                break
            winner = next(each for each in found if each.pose is start.pose)
            again = [each._replace(origin=-1 if each.origin else winner.origin) for each in again]
            found = again + [each for each in found if each is not winner]
            start = chosen(pair, views, found, given)
            if not pair.are_apart(start.pose, winner.pose):
                break
        if start.runners_up["rival"] > _NEAR_TIE:
            found = [
                each for each in found if is_mirrored(each.pose, given) or not self._outvotes(start.pose, each.pose)
            ]
            start = chosen(pair, views, found, given)
        if start.runners_up.get("mirror", 0) > 1 and not self._mirror(found):
            return start._replace(runners_up=start.runners_up | {"mirror": 1.0})
        return start

    def _mirror(self, found: list[Candidate]) -> bool:
        """Whether a mirror image has the best score, and the blocks' vote too."""
        best = max(found, key=lambda each: each.score)
        return is_mirrored(best.pose, self.given) and self._significance(best.pose) >= SIGNIFICANT

    def _voted(self, pose: np.ndarray) -> list[Votes]:
        """The votes up to the size of cell that a coarse pose can be right on, or until they convince."""
        if (key := pose.tobytes()) not in self.votes:
            self.votes[key] = []
            parameters = len(increments_of(self.pair, self.freedom, pose))
            for votes in itertools.islice(each_size(self.pair, pose, parameters), 2 + self.pair.is_planar):
                self.votes[key].append(votes)
                if significance([votes], lenient=not self.pair.is_planar) >= CONVINCING:
                    break
        return self.votes[key]

    def _significance(self, pose: np.ndarray) -> float:
        return significance(self._voted(pose), self.is_lenient)

    def _is_convincing(self, pose: np.ndarray) -> bool:
        return self._significance(pose) >= CONVINCING

    def _is_promising(self, pose: np.ndarray) -> bool:
        """Whether a coarse pose is worth refining."""
        return significance(self._voted(pose), lenient=True) >= SIGNIFICANT

    def _is_settled(self, pose: np.ndarray) -> bool:
        """Whether to look no further for now. A lamp or dust can win many of a picture's blocks, but not half."""
        return self._has_most(pose, 1 / 2) if self.pair.is_planar else self._is_promising(pose)

    def _has_most(self, pose: np.ndarray, share: float = MOST) -> bool:
        return self._is_convincing(pose) and self._voted(pose)[-1].support > share

    def _outvotes(self, pose: np.ndarray, other: np.ndarray) -> bool:
        return self._beats(pose, other) and not self._is_convincing(other)

    def _beats(self, pose: np.ndarray, other: np.ndarray, factor: float = _CLEARLY) -> bool:
        """Dust and a lamp's falloff win the votes of empty blocks, so of two convincing poses the support decides."""
        if self._is_convincing(pose) and self._is_convincing(other):
            own, others = (self._voted(each)[-1].support for each in (pose, other))
            if max(own, others) > _CLEARLY * min(own, others):
                return own > others
        return self._significance(pose) >= max(SIGNIFICANT, factor * self._significance(other))
