"""What a registration is judged by: points whose true places are known, or labels that the tool never sees."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.affines import apply_affine
from PIL import Image as Picture
from scipy import ndimage

# A prime, so that the points do not line up along the image's rows.
_FOREGROUND_STRIDE = 37


@dataclass(frozen=True)
class Landmarks:
    """(N, D) fixed world points and their true places in the moving image. An error under `limit` is solved."""

    points: np.ndarray
    targets: np.ndarray
    limit: float | None = None

    def error(self, mapped: np.ndarray) -> float:
        """The mean distance of the mapped points from their true places."""
        return float(np.sqrt(np.square(mapped - self.targets).sum(1)).mean())

    def best_affine_error(self) -> float:
        """What is left by the least-squares affine transform through the landmarks themselves."""
        design = np.insert(self.points, 0, 1, axis=1)
        return self.error(design @ np.linalg.lstsq(design, self.targets)[0])

    def score(self, mapped: np.ndarray) -> dict[str, Any]:
        error = self.error(mapped)
        return {"error": error, "solved": None if self.limit is None else error < self.limit}


def foreground_points(image: nibabel.Nifti1Image) -> np.ndarray:
    """World points spread over the voxels that are brighter than the image's mean."""
    voxels = np.nan_to_num(np.asarray(image.dataobj, np.float32))
    return apply_affine(image.affine, np.argwhere(voxels > voxels.mean())[::_FOREGROUND_STRIDE])


@dataclass(frozen=True)
class Labels:
    """Two files of labels. `scored` lists those that count; by default all but 0, if both pictures have it."""

    fixed: Path
    moving: Path
    scored: tuple[int, ...] | None = None

    @property
    def points(self) -> np.ndarray:
        """Every voxel of the fixed labels, as (N, D) world points."""
        labels, affine = _read_labels(self.fixed)
        return apply_affine(affine, np.moveaxis(np.indices(labels.shape), 0, -1).reshape(-1, labels.ndim))

    def score(self, mapped: np.ndarray) -> dict[str, Any]:
        """The mean Dice after nearest-neighbour resampling, and the share of labelled voxels that are folded."""
        (expected, fixed), (source, moving) = _read_labels(self.fixed), _read_labels(self.moving)
        at, ndim = apply_affine(np.linalg.inv(moving), mapped), expected.ndim
        found = ndimage.map_coordinates(source, at.T, order=0, mode="grid-constant").reshape(expected.shape)
        # Two sections do not show all the same tissues.
        scored = list(self.scored or np.setdiff1d(expected if ndim == 3 else np.intersect1d(expected, source), [0]))
        both, first, second = (
            np.bincount(labels.ravel(), minlength=max(scored) + 1)[scored]
            for labels in (found[found == expected], expected, found)
        )
        places, inside = mapped.reshape(*expected.shape, ndim), np.argwhere(expected[(slice(-1),) * ndim])
        steps = np.stack([places[*(inside + step).T] - places[*inside.T] for step in np.eye(ndim, dtype=int)], -1)
        folded = np.linalg.det(steps) * np.linalg.det(fixed) <= 0
        return {"dice": float(np.mean(2 * both / (first + second))), "figures": {"folded, %": 100 * folded.mean()}}


def _read_labels(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The labels and their matrix. A picture's world is (column, row)."""
    if ".nii" not in path.suffixes:
        return np.asarray(Picture.open(path), np.int32).T, np.eye(3)
    image = nibabel.load(path)
    return np.asarray(image.dataobj).astype(np.int32), image.affine


@dataclass(frozen=True)
class Unrelated:
    """Images with nothing in common, for which every answer is wrong."""

    points: np.ndarray

    def score(self, mapped: np.ndarray) -> dict[str, Any]:
        return {"solved": False}
