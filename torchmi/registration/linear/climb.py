"""Candidate poses climb together on coarse levels, and the best few go on."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torchmi.optim.levenberg import minimise
from torchmi.registration.engine.increments import Freedom
from torchmi.registration.engine.objective import Objective
from torchmi.registration.engine.problems import PoseProblem
from torchmi.registration.linear.sweep import NOISE, agreements
from torchmi.registration.prepare.foreground import Foreground
from torchmi.registration.prepare.pair import Pair, octave_of
from torchmi.results.history import LevelRecord
from torchmi.similarity.measures import mutual_information


class _Round(NamedTuple):
    level: int  # counted from the coarsest that is used
    samples: int
    evaluations: int
    survivors: int


_ROUNDS = _Round(0, 2000, 9, 6), _Round(1, 4000, 14, 4)
_BINS = 24
# The detail of a picture needs this many pixels, where its outline needs fewer.
_FEWEST_PIXELS = 2000
# Among so many, the first view alone weeds out the most.
_CROWD = 40
# A climb that leaves less of a picture's merit has gone astray.
_SETBACK = 0.6


class Candidate(NamedTuple):
    """A pose that has climbed.

    Args:
        pose: (D+1, D+1).
        origin: which of the starting poses it grew from.
        fit: how well the images agree where they overlap.
        merit: the same, summed over the overlap.
        history: the levels, with the least loss that any candidate had reached by each evaluation.
    """

    pose: np.ndarray
    origin: int
    fit: float
    merit: float
    history: tuple[LevelRecord, ...]


def climb(
    pair: Pair, poses: np.ndarray, freedom: Freedom, favoured: int = 0, hopeless: float = 0.4, is_test: bool = False
) -> list[Candidate]:
    """The distinct optima that (B, D+1, D+1) poses lead to, best first.

    One with under `hopeless` times the best merit is dropped, unless it is among the first `favoured` poses. If the
    climb `is_test` of the first pose, it ends as soon as no other is left.
    """
    found = [Candidate(pose, origin, 0.0, 0.0, ()) for origin, pose in enumerate(poses)]
    if len(found) > _CROWD and len(pair.views) > 1:
        found = _round(pair.seen_as(pair.views[:1]), found, freedom, _ROUNDS[0])
        found = _best_distinct(pair, found, 2 * _ROUNDS[0].survivors, favoured, hopeless)
    for stage in _ROUNDS:
        found = _best_distinct(pair, _round(pair, found, freedom, stage), stage.survivors, favoured, hopeless)
        if is_test and len(found) == 1 and found[0].origin == 0:
            break
    return found


def distance(first: np.ndarray, second: np.ndarray, foreground: Foreground) -> np.ndarray:
    """The root-mean-square distance between where two poses, or stacks of them, send a foreground's points."""
    difference = (first - second)[..., :-1, :]
    linear, shift = difference[..., :-1], difference @ np.append(foreground.centre, 1)
    return np.sqrt(np.square(shift).sum(-1) + (linear @ foreground.spread * linear).sum((-1, -2)))


def are_apart(pair: Pair, first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two poses differ by more than a voxel of the coarsest level, over the smaller foreground."""
    pair = pair.suited_to(first)
    limit = pair.spacings[-1]
    if pair.smaller:
        return bool(distance(np.linalg.inv(first), np.linalg.inv(second), pair.foregrounds[1]) > limit)
    return bool(distance(first, second, pair.foregrounds[0]) > limit * pair.pyramids[1].zoom)


def _round(pair: Pair, found: list[Candidate], freedom: Freedom, stage: _Round) -> list[Candidate]:
    climbed = []
    for octave in sorted({octave_of(each.pose) for each in found}):
        group, zoomed = [each for each in found if octave_of(each.pose) == octave], pair.zoomed(octave)
        spacings = _spacings(zoomed)
        spacing = spacings[min(stage.level, len(spacings) - 1)]
        objective = zoomed.survey(spacing, stage.samples, _BINS)
        # Shear would let a wrong outline fit too well. Detail is not matched by chance, and needs it.
        allowed = freedom if pair.goes_by_edges else min(freedom, Freedom.SCALE)
        problem = PoseProblem(objective, zoomed.increments(allowed), np.stack([each.pose for each in group]))
        # Edges are judged on finer cells than they climb on. Otherwise the samples cannot resolve more.
        limits = {"tolerance": spacing / (20 if pair.goes_by_edges else 8), "longest": 2 * spacing}
        solution = minimise(problem, problem.origin, evaluations=stage.evaluations, **limits)
        poses = problem.poses(solution.parameters)
        # A pose that has shrunk or grown this much has only found a way to overlap.
        strays = np.abs(np.log(np.linalg.svd(np.linalg.solve(problem.starts, poses)[:, :-1, :-1])[1])).max(1) > 0.5
        poses[strays] = problem.starts[strays]
        fits, merits = _merits(pair, objective, poses)
        if pair.goes_by_edges:
            # Shading can draw a pose away from the edges that it had found.
            before = _merits(pair, objective, problem.starts)
            worse = merits < _SETBACK * before[1]
            poses[worse], fits[worse], merits[worse] = problem.starts[worse], before[0][worse], before[1][worse]
        # The best candidate often stops first, and the losses of the rest would look like a setback.
        losses = np.minimum.accumulate(solution.losses).tolist()
        for each, pose, fit, merit in zip(group, poses, fits, merits, strict=True):
            record = LevelRecord(spacing, objective.samples, _BINS, losses, pose.tolist(), pair.measure)
            earlier = tuple(other for other in each.history if other.spacing > spacing)
            climbed.append(Candidate(pose, each.origin, float(fit), float(merit), (*earlier, record)))
    return climbed


def _spacings(pair: Pair) -> list[float]:
    """The voxel sizes on which candidates climb, from coarse to fine."""
    spacings = pair.spacings[::-1]
    if not pair.goes_by_edges:
        return spacings
    pixels = min(math.prod(each.level(spacings[0]).grid.shape) for each in pair.pyramids)
    return spacings[pixels < _FEWEST_PIXELS and len(spacings) > 1 :]


def _merits(pair: Pair, objective: Objective, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `fit` and `merit` of each pose.

    Plain MI is an average over the overlap, and is highest where a sliver of two outlines happens to agree. So the
    merit is the information that is explained per sample, beyond chance, where one that is out of view explains
    nothing. Pictures go by their edges' orientations, which the poses were not fitted to.
    """
    if pair.goes_by_edges:
        scores, correlations = np.array([agreements(pair, pose) for pose in poses]).clip(0).T
        return np.square(correlations).mean(0), np.square(scores.clip(NOISE)).mean(0)
    histograms = objective.counts(poses)
    counts = histograms.sum((2, 3)).numpy()
    # Independent samples show about half a nat per free cell, and the window ties some three bins together.
    explained = (mutual_information(histograms).numpy() * counts).mean(0) - (objective.bins / 3) ** 2 / 2
    return explained / counts.mean(0).clip(1), explained / max(objective.samples, 1)


def _best_distinct(pair: Pair, found: list[Candidate], count: int, favoured: int, hopeless: float) -> list[Candidate]:
    kept: list[Candidate] = []
    for each in sorted(found, key=lambda each: -each.merit):
        has_hope = not kept or (len(kept) < count and each.merit > hopeless * kept[0].merit)
        if has_hope or each.origin < favoured:
            twin = next((k for k, other in enumerate(kept) if not are_apart(pair, other.pose, each.pose)), None)
            if twin is None:
                kept.append(each)
            elif each.origin < min(favoured, kept[twin].origin):
                kept[twin] = kept[twin]._replace(origin=each.origin)
    return kept
