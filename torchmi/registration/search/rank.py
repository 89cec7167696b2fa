"""Candidate poses are optimised together on coarse levels, and the best few go on."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchmi.registration import decide
from torchmi.registration.engine.factory import Terms
from torchmi.registration.engine.fit import fit
from torchmi.registration.engine.increments import Freedom
from torchmi.registration.engine.objective import Objective
from torchmi.registration.engine.poses import Poses, increments_of
from torchmi.registration.prepare.correlator import NOISE, agreements
from torchmi.registration.prepare.pair import Pair
from torchmi.registration.prepare.views import View, Views, goes_by_edges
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
# An optimisation that leaves less of a picture's score has gone astray.
_SETBACK = 0.6


class Candidate(NamedTuple):
    """A pose at a local optimum.

    Args:
        pose: (D+1, D+1).
        origin: which of the starting poses it grew from.
        fit: how well the images agree where they overlap.
        score: the same, summed over the overlap.
        history: the levels, with the least loss that any candidate had reached by each evaluation.
    """

    pose: np.ndarray
    origin: int
    fit: float
    score: float
    history: tuple[LevelRecord, ...]


def ranked(
    terms: Terms,
    views: Views,
    poses: np.ndarray,
    freedom: Freedom,
    favoured: int = 0,
    least_share: float = 0.4,
    is_test: bool = False,
) -> list[Candidate]:
    """The distinct optima that (B, D+1, D+1) poses lead to, best first.

    One with under `least_share` of the best score is dropped, unless it is among the first `favoured` poses. If this
    `is_test` of the first pose, it ends as soon as no other is left.
    """
    found = [Candidate(pose, origin, 0.0, 0.0, ()) for origin, pose in enumerate(poses)]
    if len(found) > _CROWD and len(views) > 1:
        found = _round(terms, ((View(views[0][0]), 1.0),), found, freedom, _ROUNDS[0])
        found = _best_distinct(terms.pair, found, 2 * _ROUNDS[0].survivors, favoured, least_share)
    for stage in _ROUNDS:
        found = _round(terms, views, found, freedom, stage)
        found = _best_distinct(terms.pair, found, stage.survivors, favoured, least_share)
        if is_test and len(found) == 1 and found[0].origin == 0:
            break
    return found


def _round(terms: Terms, views: Views, found: list[Candidate], freedom: Freedom, stage: _Round) -> list[Candidate]:
    pair, optimised = terms.pair, []
    by_edges, octaves = goes_by_edges(pair.is_planar, views), [pair.octave_of(each.pose) for each in found]
    for octave in sorted(set(octaves)):
        group, zoomed = [each for each, own in zip(found, octaves, strict=True) if own == octave], pair.zoomed(octave)
        spacings = _spacings(zoomed, by_edges)
        level = decide.overview(
            pair, octave, spacings[min(stage.level, len(spacings) - 1)], stage.samples, _BINS, views
        )
        objective, starts = terms.information(level), np.stack([each.pose for each in group])
        # Shear would let a wrong outline fit too well. Detail is not matched by chance, and needs it.
        model = Poses(starts, increments_of(zoomed, freedom if by_edges else min(freedom, Freedom.SCALE)))
        # Edges are judged on finer cells than they are fitted on. Otherwise the samples cannot resolve more.
        level = replace(level, tolerance=1 / 20 if by_edges else 1 / 8, evaluations=stage.evaluations)
        (record,) = fit(model, lambda *_, objective=objective: objective, [level])
        poses = model.poses
        # A pose that has shrunk or grown this much has only found a way to overlap.
        changes = pair.affine_of(np.linalg.solve(starts, poses))[:, :-1, :-1]
        strays = np.abs(np.log(np.linalg.svd(changes)[1])).max(1) > 0.5
        poses[strays] = starts[strays]
        fits, scores = _by_edges(pair, poses) if by_edges else _by_information(objective, poses)
        if by_edges:
            # Shading can draw a pose away from the edges that it had found.
            before = _by_edges(pair, starts)
            worse = scores < _SETBACK * before[1]
            poses[worse], fits[worse], scores[worse] = starts[worse], before[0][worse], before[1][worse]
        # The best candidate often stops first, and the losses of the rest would look like a setback.
        record = replace(record, losses=np.minimum.accumulate(record.losses).tolist())
        for each, pose, own_fit, score in zip(group, poses, fits, scores, strict=True):
            history = (
                *(other for other in each.history if other.spacing > level.spacing),
                replace(record, matrix=pose.tolist()),
            )
            optimised.append(Candidate(pose, each.origin, float(own_fit), float(score), history))
    return optimised


def _spacings(pair: Pair, by_edges: bool) -> list[float]:
    """The voxel sizes on which candidates are optimised, from coarse to fine."""
    spacings = pair.spacings[::-1]
    pixels = min(math.prod(each.level(spacings[0]).grid.shape) for each in pair.pyramids)
    return spacings[by_edges and pixels < _FEWEST_PIXELS and len(spacings) > 1 :]


def _by_edges(pair: Pair, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `fit` and `score` of each pose by its edges' orientations, which it was not fitted to."""
    scores, correlations = np.array([agreements(pair, pose) for pose in poses]).clip(0).T
    return np.square(correlations).mean(0), np.square(scores.clip(NOISE)).mean(0)


def _by_information(objective: Objective, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `fit` and `score` of each pose.

    Plain MI is an average over the overlap, and is highest where a sliver of two outlines happens to agree. So the
    score is the information that is explained per sample, beyond chance, where one that is out of view explains
    nothing.
    """
    histograms = objective.counts(poses)
    counts = histograms.sum((2, 3)).numpy()
    # Independent samples show about half a nat per free cell, and the window ties some three bins together.
    explained = (mutual_information(histograms).numpy() * counts).mean(0) - (objective.bins / 3) ** 2 / 2
    return explained / counts.mean(0).clip(1), explained / max(objective.samples, 1)


def _best_distinct(
    pair: Pair, found: list[Candidate], count: int, favoured: int, least_share: float
) -> list[Candidate]:
    kept: list[Candidate] = []
    for each in sorted(found, key=lambda each: -each.score):
        has_hope = not kept or (len(kept) < count and each.score > least_share * kept[0].score)
        if has_hope or each.origin < favoured:
            twin = next((k for k, other in enumerate(kept) if not pair.are_apart(other.pose, each.pose)), None)
            if twin is None:
                kept.append(each)
            elif each.origin < min(favoured, kept[twin].origin):
                kept[twin] = kept[twin]._replace(origin=each.origin)
    return kept
