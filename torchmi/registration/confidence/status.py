"""Whether a pose can be trusted, and if not, why and what to try."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchmi.registration.confidence.consensus import Consensus, bending, consensus, weakest_hold
from torchmi.registration.confidence.figures import descriptive_figures
from torchmi.registration.confidence.votes import CONVINCING, MOST, SIGNIFICANT, Votes, finest, significance, vote
from torchmi.registration.engine.factory import Terms
from torchmi.registration.engine.increments import FREEDOMS, Freedom
from torchmi.registration.engine.poses import increments_of
from torchmi.registration.prepare.pair import Pair
from torchmi.registration.prepare.views import Views

RUNNERS_UP = "rival", "half_rotation", "mirror"
# Scores that differ by less than this share do not tell two poses apart.
_TIE = 0.05
# A sweep of a picture's shifts that finds no other with this share of the score has found no chance match.
_ALONE = 0.15
# A motion that is held this much less firmly than another is held by noise and by the voxel grid alone.
_FREE = 0.02
# The blocks ask for another motion if it is this many times as significant, and longer than both these many voxels and
# this share of the overlap's radius.
_BETTER, _VOXELS, _RADII = 1.5, 2.0, 0.025


class Quality(NamedTuple):
    """The figures that were looked at, any reason for doubt, the error bar, and the votes that spoke best."""

    evidence: dict[str, float]
    reason: str | None
    uncertainty: float | None = None
    votes: Votes | None = None

    @property
    def significance(self) -> float:
        return self.evidence["significance"]

    @property
    def resemblance(self) -> float:
        return self.evidence["resemblance"]

    @property
    def is_convincing(self) -> bool:
        """Whether a wider search could add nothing. The less another pose came near, the fewer votes that takes."""
        runner_up, is_picture = self.evidence["rival"], self.votes is not None and self.votes.ndim == 2
        if is_picture and runner_up < _ALONE:
            return self.significance >= SIGNIFICANT
        resembles = runner_up < 1 / _BETTER and self.significance >= SIGNIFICANT / 2
        return (self.resemblance if resembles else self.significance) >= CONVINCING


def judge(
    terms: Terms,
    views: Views,
    pose: np.ndarray,
    freedom: Freedom,
    runners_up: dict[str, float],
    error_bar: float | None = None,
    known: Sequence[Votes] = (),
) -> Quality:
    """Let the blocks vote on a (D+1, D+1) pose. `runners_up` and the `known` votes are a `Start`'s.

    A pose that a deformation follows only has to be near, and may lack freedom.
    """
    pair, lenient = terms.pair.suited_to(pose), terms.settings.is_deformable
    increments = increments_of(pair, freedom, pose)
    found = vote(pair, pose, len(increments), lenient=lenient, known=known)
    evidence = {
        "significance": significance(found, lenient),
        "resemblance": significance(found, True),
        "rival": 0.0,
    } | runners_up
    evidence |= descriptive_figures(terms, views, pose, freedom)
    if not found:
        seen = f"only {evidence['overlap']:.0%} of the foreground is in view in both images, too little to judge"
        return Quality(evidence, f"{seen}: {_next_step(terms)}", math.inf)
    best = max(found, key=lambda each: each.significance)
    evidence["hold"] = _hold(pair, pose, freedom, best)
    reason = None if lenient or best.support > MOST else _other_motion(terms, pose, freedom, found)
    reason = reason or doubt(terms, evidence)
    if evidence["hold"] < _FREE or evidence["resemblance"] < SIGNIFICANT / 2:
        error_bar = math.inf
    elif error_bar is None or error_bar > best.cell * pair.pyramids[1].zoom:
        error_bar = _scatter(best) * pair.pyramids[1].zoom
    return Quality(evidence, reason, error_bar, best)


def doubt(terms: Terms, evidence: dict[str, float]) -> str | None:
    """The reason for doubt that figures already measured give."""
    # A deformation makes up for much of a mirror's lead, so between different bodies that has to be larger.
    if evidence.get("mirror", 0.0) > 1 + _TIE * (3 if terms.settings.is_deformable else 1):
        return (
            "a mirror image fits better: check whether one image or its header is flipped, and if so "
            "flip it back or give a reflection as initial"
        )
    if evidence["significance"] < SIGNIFICANT:
        return (
            "the images' blocks agree on this pose little better than chance: check that they show the same thing "
            f"and that their voxel sizes are right, then {_next_step(terms)}"
        )
    if evidence["rival"] > 1 + _TIE and terms.settings.search not in ("auto", "global"):
        return 'a pose elsewhere fits better: search="global" looks for it'
    if evidence.get("hold", 1.0) < _FREE:
        return (
            "the images look the same after a motion in one direction, so they do not say how far it went: include "
            "something that ends or varies along it, or take that motion from another source"
        )
    for name, what in ("half_rotation", "a half rotation of this symmetric image"), ("rival", "a pose elsewhere"):
        if evidence.get(name, 0.0) > 1 - _TIE:
            return f"{what} fits {evidence[name]:.0%} as well: {_narrower_step(terms)}"
    return None


def _hold(pair: Pair, pose: np.ndarray, freedom: Freedom, best: Votes) -> float:
    """Of the rigid motion that is held least. Coarse cells blur or alias fine detail, so the finest settle a doubt."""
    increments = increments_of(pair, min(freedom, Freedom.ROTATION))
    if (hold := weakest_hold(best, increments)) > 2.5 * _FREE or best.significance < SIGNIFICANT:
        return hold
    return weakest_hold(finest(pair, pose) or best, increments)


def _other_motion(terms: Terms, pose: np.ndarray, freedom: Freedom, found: list[Votes]) -> str | None:
    """The reason for doubt if the blocks agree with each other, and not with the pose."""
    pair, own = terms.pair.suited_to(pose), significance(found)
    radius = float(np.sqrt(found[0].centres.var(0).sum()))
    widest = Freedom.PERSPECTIVE if len(pose) == 3 else Freedom.SHEAR

    def best_of(kind: Freedom) -> Consensus:
        increments = increments_of(pair, kind, pose)
        return max((consensus(each, increments) for each in found), key=lambda each: each.significance)

    def is_asked_for(motion: Consensus) -> bool:
        is_long = motion.length > max(_VOXELS * pair.spacings[0], _RADII * radius)
        return is_long and motion.significance > max(_BETTER * own, own + SIGNIFICANT)

    straight, bent = best_of(widest), bending(found[0])
    if is_asked_for(bent) and bent.significance > _BETTER * straight.significance:
        name, motion = "bspline", bent
    elif is_asked_for(straight):
        # The kind to try is the least that does about as well as the widest.
        motions = ((name, best_of(kind)) for name, kind in FREEDOMS.items() if freedom <= kind <= widest)
        name, motion = next(each for each in motions if each[1].significance > 0.8 * straight.significance)
    else:
        return None
    what = f"the images' blocks agree with each other on {motion.length:.2g} {pair.pyramids[0].grid.unit} more motion"
    if FREEDOMS.get(name) == freedom:
        return f"something else holds this pose, as {what}: mask what is not the same scene in both, such as labels"
    return f'the transform has too little freedom, as {what}: try transform="{name}"'


def _scatter(votes: Votes) -> float:
    """The error bar of a fit to the votes that agree, for a pose at which the loss's curvature is no guide."""
    shifts = votes.shifts[votes.agreeing]
    if not len(shifts):
        return math.inf
    return float(np.sqrt(np.square(shifts).sum(1).mean() * votes.parameters / votes.ndim / len(shifts)))


def _next_step(terms: Terms) -> str:
    """What could still find a pose, among the things that the call has not done."""
    settings = terms.settings
    if settings.max_shift is not None:
        return "raise max_shift"
    if settings.search not in ("auto", "global"):
        return 'let search="auto" look elsewhere'
    return "mask what only one of them shows" if terms.has_guess else "give landmarks or an initial pose"


def _narrower_step(terms: Terms) -> str:
    """What could tell two poses apart, among the things that the call has not done."""
    if not terms.has_guess and terms.settings.max_shift is None:
        return "give landmarks or an initial pose, and a max_shift that rules out the other"
    return f"{'set' if terms.settings.max_shift is None else 'lower'} max_shift to rule it out"
