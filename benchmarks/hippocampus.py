"""The hippocampus pairs that the deformable benchmarks share.

Sorted by name, the first 170 subjects are for training and for choosing settings. Each of the last 30 is
fixed in turn, with the next (cyclically) as moving. The data is task 4 of the Medical Segmentation Decathlon,
from Vanderbilt University Medical Center.
"""

from functools import partial
from pathlib import Path

import nibabel
import numpy as np

from benchmarks import data_folder
from benchmarks.cases import CACHE, Case, Suite, nifti
from benchmarks.scoring import Labels

TRAINING_SUBJECTS = 170


def _write(name: str, across: bool) -> tuple[Path, Path]:
    """The files of a subject's intensities, from 0 to their 99.5th percentile, and labels; centred on the origin."""
    scan, labels = (nibabel.load(data_folder("hippocampus") / part / name) for part in ("images", "labels"))
    voxels, affine = scan.get_fdata(dtype=np.float32), scan.affine.copy()
    affine[:3, 3] = -affine[:3, :3] @ ((np.array(voxels.shape) - 1) / 2)
    voxels = (voxels / np.percentile(voxels, 99.5)).clip(0, 1)
    folder = CACHE.resolve() / ("hippocampus-contrasts" if across else "hippocampus")
    folder.mkdir(parents=True, exist_ok=True)
    paths = folder / name.replace(".nii.gz", ".nii"), folder / name.replace(".nii.gz", "_labels.nii")
    nifti((1 - np.cos(2 * np.pi * voxels)) / 2 if across else voxels, affine).to_filename(paths[0])
    nifti(np.asarray(labels.dataobj, np.uint8), affine).to_filename(paths[1])
    return paths


def _held_out(across: bool, seed: int, first: int | None) -> list[Case]:
    names = sorted(path.name for path in (data_folder("hippocampus") / "images").glob("*.nii.gz"))[TRAINING_SUBJECTS:]
    cases = []
    for index, (name, following) in enumerate(zip(names[:first], names[1:] + names[:1], strict=False)):
        (fixed, fixed_labels), (moving, moving_labels) = _write(name, False), _write(following, across)
        cases.append(Case(str(index), fixed, moving, "bspline", Labels(fixed_labels, moving_labels)))
    return cases


_CROPS = "The last 30 hippocampus crops, centred, each with the next."
SUITES = {
    "hippocampus": Suite(partial(_held_out, False), _CROPS),
    "hippocampus-contrasts": Suite(
        partial(_held_out, True), f"{_CROPS} The moving one's dark and bright become alike."
    ),
}
