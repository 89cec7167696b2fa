"""The hippocampus protocol, shared by the deformable benchmarks. Run it for the Dice of centring alone.

Sorted by name, the first 170 subjects are for training and for choosing settings. Each of the last 30 is
fixed in turn, with the next (cyclically) as moving. The data is task 4 of the Medical Segmentation Decathlon,
from Vanderbilt University Medical Center.
"""

from typing import NamedTuple

import nibabel
import numpy as np
import torch

import torchmi
from benchmarks import DATA

FOLDER = DATA / "hippocampus"
TRAINING_SUBJECTS = 170


class Pair(NamedTuple):
    """Two subjects and their labels. The middle of every grid is the world's origin."""

    fixed: torchmi.Image
    moving: torchmi.Image
    fixed_labels: torchmi.Image
    moving_labels: torchmi.Image


def subject_names() -> list[str]:
    """The file names of all subjects, sorted."""
    names = sorted(path.name for path in (FOLDER / "images").glob("*.nii.gz"))
    if not names:
        raise SystemExit(f"no images in {FOLDER}: set TORCHMI_DATA to the folder of public test images")
    return names


def load_subject(name: str) -> tuple[torchmi.Image, torchmi.Image]:
    """Intensities over their 99.5th percentile, clipped to [0, 1], and labels; both centred."""
    scan = nibabel.load(FOLDER / "images" / name)
    voxels, affine = scan.get_fdata(dtype=np.float32), scan.affine.copy()
    affine[:3, 3] = -affine[:3, :3] @ ((np.array(voxels.shape) - 1) / 2)
    voxels = np.ascontiguousarray((voxels / np.percentile(voxels, 99.5)).clip(0, 1), np.float32)
    labels = np.ascontiguousarray(nibabel.load(FOLDER / "labels" / name).dataobj, np.uint8)
    return torchmi.Image(voxels, affine), torchmi.Image(labels, affine)


def other_contrast(voxels: torch.Tensor) -> torch.Tensor:
    """(1 - cos 2 pi x) / 2, which makes dark and bright alike."""
    return (1 - torch.cos(2 * torch.pi * voxels)) / 2


def pairs_of(names: list[str], cross_contrast: bool) -> list[Pair]:
    """Each subject as fixed, with the next (cyclically) as moving."""
    subjects = [load_subject(name) for name in names]
    pairs = []
    for (fixed, fixed_labels), (moving, labels) in zip(subjects, subjects[1:] + subjects[:1], strict=True):
        if cross_contrast:
            moving = torchmi.Image(other_contrast(moving.data), moving.grid)
        pairs.append(Pair(fixed, moving, fixed_labels, labels))
    return pairs


def training_pairs(cross_contrast: bool) -> list[Pair]:
    """The 170 pairs on which settings may be chosen."""
    return pairs_of(subject_names()[:TRAINING_SUBJECTS], cross_contrast)


def held_out_pairs(cross_contrast: bool) -> list[Pair]:
    """The 30 pairs on which figures are reported."""
    return pairs_of(subject_names()[TRAINING_SUBJECTS:], cross_contrast)


def label_dice(first: np.ndarray, second: np.ndarray) -> float:
    """The mean Dice of labels 1 and 2 in two arrays of one shape."""
    masks = [(first == label, second == label) for label in (1, 2)]
    return float(np.mean([2 * (a & b).sum() / (a.sum() + b.sum()) for a, b in masks]))


def mean_dice(pair: Pair, transform: torchmi.Transform) -> float:
    """The score of a transform from fixed to moving world points."""
    with torch.no_grad():
        warped = torchmi.warp(pair.moving_labels, transform, grid=pair.fixed.grid, labels=True)
    return label_dice(np.asarray(pair.fixed_labels), np.asarray(warped))


if __name__ == "__main__":
    scores = [mean_dice(pair, torchmi.Translation(3)) for pair in held_out_pairs(cross_contrast=False)]
    print(f"Centring alone: mean Dice {np.mean(scores):.3f}")
