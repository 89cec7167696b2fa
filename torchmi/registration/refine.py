"""From a starting pose to the final one, level by level."""

from typing import NamedTuple

import numpy as np

from torchmi.registration import levels, sampling
from torchmi.registration.history import LevelRecord, Progress
from torchmi.registration.methods import DERIVATIVE_FREE, ESTIMATORS, optimise
from torchmi.registration.objective import Objective
from torchmi.registration.pair import Pair
from torchmi.registration.settings import Settings
from torchmi.similarity.measures import LOSSES

# In voxels of the level.
_LONGEST_STEP = 2.0
_FINAL_TOLERANCE = 0.002
_COARSE_TOLERANCE = 0.02


class Refined(NamedTuple):
    """The final (D+1, D+1) pose, the levels that led to it, and whether the last one converged."""

    pose: np.ndarray
    history: list[LevelRecord]
    converged: bool


def refine(pair: Pair, pose: np.ndarray, kind: str, settings: Settings, progress: Progress) -> Refined:
    """Optimise `pose` at each level from coarse to fine."""
    fixed, moving = (scan.grid for scan in pair.scans)
    spacings = levels.spacings(fixed, moving, settings.levels)
    for scan in pair.scans:
        for spacing in spacings:
            scan.level(spacing)
    history = []
    for level, spacing in reversed(list(enumerate(spacings))):
        progress(f"level {len(history) + 1} of {len(spacings)}", 0.5 ** (level + 1))
        optimizer = settings.optimizer
        if optimizer == "powell-lm":
            optimizer = "lm" if history else "powell"
        limits = {
            "tolerance": spacing * (_COARSE_TOLERANCE if level else _FINAL_TOLERANCE),
            "longest": spacing * _LONGEST_STEP,
        }
        # The papers' other estimators and regular grids are defined with the samples in the fixed image.
        is_own_method = settings.histogram == "parzen" and settings.step is None
        backward = pair.backward and is_own_method
        objective = _objective(pair, pose, kind, settings, level, spacing, backward, optimizer)
        solution = optimise(optimizer, objective, **limits)
        pose, losses = objective.poses(solution.parameters)[0], solution.losses
        if level == 0 and is_own_method and pair.thin[0] == pair.thin[1]:
            # Sampling the other image gives an estimate whose bias and noise differ, so meet it halfway.
            reverse = _objective(pair, pose, kind, settings, level, spacing, not backward, optimizer)
            correction = optimise(optimizer, reverse, **limits).parameters
            if np.linalg.norm(correction) < limits["longest"]:
                pose = reverse.poses(correction / 2)[0]
        estimator = objective.estimator
        history.append(LevelRecord(spacing, len(estimator), estimator.bins, losses, pose.tolist()))
    return Refined(pose, history, bool(solution.converged[0]))


def _objective(
    pair: Pair,
    pose: np.ndarray,
    kind: str,
    settings: Settings,
    level: int,
    spacing: float,
    backward: bool,
    optimizer: str,
) -> Objective:
    scan, subject = pair.scans[backward], pair.foregrounds[backward]
    if settings.step is not None:
        indices = sampling.regular(scan.level(spacing).grid.shape, scan.in_standard_order(settings.step))
    else:
        density = subject.density_within(
            pair.scans[not backward].grid, np.linalg.inv(pose) if backward else pose
        )
        voxels = np.count_nonzero(density) / density.size * np.prod(scan.level(pair.spacings[0]).grid.shape)
        indices = pair.scatter(
            spacing, levels.sample_count(voxels, level, settings.samples), density, backward
        )
    bins = settings.bins or levels.grey_cone(len(indices))
    estimator = pair.estimator(spacing, indices, bins, backward, ESTIMATORS[settings.histogram])
    motions = pair.motions(kind)
    if optimizer in DERIVATIVE_FREE:
        motions = motions.in_plane_first()
    return Objective(estimator, LOSSES[settings.measure], motions, pose[None], backward)
