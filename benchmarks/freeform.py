"""Deformable registration of small crops of different people, within and across contrasts, and of one head under a
known deformation. The times include the affine stage.

    python -m benchmarks.freeform [--suite NAME ...] [--tool NAME[:N] ...] [--first N]
"""

import numpy as np
import torch

import torchmi
from benchmarks import compare, data_folder, hippocampus
from benchmarks.cases import CACHE, Case, Suite, nifti
from benchmarks.scoring import Landmarks, foreground_points


@torch.no_grad()
def _bent_head(seed: int, first: int | None) -> list[Case]:
    t1, pd = (torchmi.load(data_folder("brainweb") / f"{name}.nii.gz") for name in ("T1", "PD"))
    truth = torchmi.FreeForm(t1.grid, 35)
    truth.weights.normal_(0, 6, generator=torch.Generator().manual_seed(seed))
    images = [nifti(image, image.affine) for image in (torchmi.warp(t1, truth), pd)]
    CACHE.mkdir(parents=True, exist_ok=True)
    paths = [CACHE.resolve() / f"bent-head-{seed}-{role}.nii" for role in ("fixed", "moving")]
    for image, path in zip(images, paths, strict=True):
        image.to_filename(path)
    points = foreground_points(images[0])
    return [Case(str(seed), *paths, "bspline", Landmarks(points, np.asarray(truth(torch.from_numpy(points)))))]


SUITES = hippocampus.SUITES | {
    "bent-head": Suite(_bent_head, "BrainWeb's 1 mm T1, bent by a known random field, against its PD."),
}

if __name__ == "__main__":
    compare.main("freeform", __doc__, SUITES, ["torchmi"])
