"""Synthetic scans, so that training can be tried with nothing to download."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from torchmi.errors import InputError
from torchmi.image import Image
from torchmi.io.images import save
from torchmi.learn.data import PairDataModule

# Label, centre and half-axes of each part, in half-widths of the image. Later parts cover earlier ones.
_PARTS = [
    (1, (0, 0), (0.72, 0.8)),
    (2, (0, 0), (0.55, 0.64)),
    (3, (-0.22, -0.15), (0.13, 0.28)),
    (3, (0.22, -0.15), (0.13, 0.28)),
    (4, (0, 0.36), (0.24, 0.14)),
]
# The intensity of each label. Neither contrast is a monotonic function of the other.
_CONTRASTS = {"A": (0.0, 0.5, 0.8, 0.2, 1.0), "B": (0.0, 0.9, 0.4, 1.0, 0.15)}


class PhantomDataModule(PairDataModule):
    """A `PairDataModule` that first writes its own scans: 2-D heads of random shape, each in two contrasts.

    Args:
        folder: gets images/sub-NNN_A.nii, images/sub-NNN_B.nii and their labels/. Files there are kept.
        count: the number of subjects.
    """

    def __init__(self, folder: str | Path, count: int = 60, **kwargs: Any) -> None:
        if count < 1:
            raise InputError(f"count must be at least 1, not {count}")
        self.folder, self.count = Path(folder).expanduser(), count
        super().__init__(images=self.folder / "images", labels=self.folder / "labels", subjects=count, **kwargs)

    def prepare_data(self) -> None:
        for subject in range(self.count):
            random = np.random.default_rng(subject)
            labels = _anatomy(random)
            for contrast, intensities in _CONTRASTS.items():
                clean = ndimage.gaussian_filter(np.take(intensities, labels), 0.7)
                scan = (clean + random.normal(0, 0.02, clean.shape)).astype(np.float32)
                for kind, voxels in {"images": scan, "labels": labels}.items():
                    path = self.folder / kind / f"sub-{subject:03}_{contrast}.nii"
                    if not path.exists():
                        save(Image(voxels), path)


def _anatomy(random: np.random.Generator, size: int = 48) -> np.ndarray:
    bends = ndimage.gaussian_filter(random.normal(size=(2, size, size)), size / 6, mode="wrap", axes=(1, 2))
    points = np.moveaxis(np.indices((size, size)) * 2 / (size - 1) - 1 + 0.08 * bends / bends.std(), 0, -1)
    labels = np.zeros((size, size), np.uint8)
    for label, centre, half_axes in _PARTS:
        labels[np.linalg.norm((points - centre) / half_axes, axis=-1) < 1] = label
    return labels
