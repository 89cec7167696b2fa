"""Whether a result agrees with what the user knew."""

import numpy as np
import torch

from torchmi.registration.deformable.knowledge import Knowledge
from torchmi.registration.deformable.rigid import rigid_error
from torchmi.results.result import Result
from torchmi.transforms.homography import project

# In voxels: how far off a careful click may be, and how far a part may be from rigid.
_CLICK, _RIGID = 3.0, 0.5
# Of the image's radius. Landmarks that only start a matrix may be rough, but not in another place.
_ROUGH = 0.2


@torch.no_grad()
def check_against(known: Knowledge, result: Result, fitted: np.ndarray | None) -> None:
    """Add the figures to a result's evidence, and doubt it if they say so.

    Args:
        fitted: for a linear result, the best matrix of its kind through the landmarks.
    """
    reasons, grid = [], result.moving.grid
    if known.landmarks is not None:
        points, targets = known.landmarks
        found = result.transform(torch.tensor(points.copy())).numpy()
        misses = np.linalg.norm(found - targets, axis=1)
        result.evidence["landmark_error"] = float(misses.max())
        excess = np.linalg.norm(grid.to_indices(found) - grid.to_indices(targets), axis=1) - _CLICK
        if fitted is not None:
            excess = np.minimum(excess, np.linalg.norm(found - project(fitted, points), axis=1) - _ROUGH * grid.radius)
        if excess.max() > 0:
            worst, is_steered = int(excess.argmax()), result.settings.landmark_weight > 0
            advice = "check that pair, or raise landmark_weight" if is_steered else "landmark_weight=1 follows them"
            reasons.append(
                f"it misses landmark {worst + 1} of {len(misses)} by {misses[worst]:.3g} {grid.unit}: "
                + (advice if result.settings.is_deformable else 'check the landmarks, or keep to them by search="none"')
            )
    if known.rigid is not None:
        error = result.evidence["rigid_error"] = rigid_error(known.rigid, result.transform)
        if error > _RIGID * known.rigid.grid.spacing.min():
            reasons.append(
                f"a part of the rigid mask bends by {error:.2g} {grid.unit}: parts that move apart need "
                "more room between them, or a smaller control_spacing"
            )
    if reasons:
        result.status, result.reason = "doubtful", "; also, ".join(filter(None, [*reasons, result.reason]))
