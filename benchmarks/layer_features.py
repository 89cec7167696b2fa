"""Features that examples/learn_deformation.py trains through a deformable `RegistrationLayer`."""

import contextlib
import os
import runpy
import tempfile
import time

import numpy as np
import torch

import torchmi
from benchmarks import ROOT, data_folder, hippocampus
from benchmarks.record import Row, save

METHOD = (
    "The network trains on one thread with the labels of 150 subjects, and is scored without labels on the last 30 "
    "crops, each with the next. There is no linear stage. "
    "The `freeform` section has `register` on their intensities."
)


def main() -> None:
    torch.set_num_threads(1)
    os.environ["HIPPOCAMPUS"], start = str(data_folder("hippocampus").resolve()), time.process_time()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        tutorial = runpy.run_path(str(ROOT / "examples/learn_deformation.py"))
    training = {"training, CPU min": (time.process_time() - start) / 60, "steps": tutorial["STEPS"]}
    rows = []
    for case in hippocampus.SUITES["hippocampus"].cases(0, None):
        images = [torchmi.load(path) for path in (case.fixed, case.moving)]
        with torch.no_grad():
            found = tutorial["register"](*(tutorial["centred"](image.data, "replicate") for image in images))
        fixed, moving = (_feature_grid(image.grid, tutorial["SHAPE"]) for image in images)
        moved = found[0](torch.from_numpy(fixed.to_indices(case.judge.points)))
        score = case.judge.score(moving.to_world(moved.numpy()))
        rows.append(Row("torchmi", case.name, dice=score["dice"], figures=score["figures"] | training))
    save("layer_features", "hippocampus", rows, METHOD)


def _feature_grid(grid: torchmi.Grid, shape: tuple[int, ...]) -> torchmi.Grid:
    """Where the voxels lie once an image is centred in a shape, and its resolution is halved."""
    to_voxels = np.diag([2, 2, 2, 1.0])
    to_voxels[:-1, -1] = 0.5 - np.subtract(shape, grid.shape) // 2
    return torchmi.Grid(tuple(length // 2 for length in shape), grid.affine @ to_voxels)


if __name__ == "__main__":
    main()
