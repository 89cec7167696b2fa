"""Registration problems with known answers, as files.

The suites of make_cases.py, which lies beside the data, and five more that are made here.
"""

import functools
import importlib.util
import json
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from PIL import Image as Picture
from scipy import ndimage

from benchmarks import DATA

CACHE = Path(os.environ.get("TORCHMI_CASES", Path(tempfile.gettempdir()) / "torchmi-cases"))
SOLVED_MM = 3.0


@functools.cache
def generator():
    """The module make_cases.py, which also defines the error."""
    path = DATA.parent / "make_cases.py"
    if not path.is_file():
        raise SystemExit(f"skipped: {path} is missing; set TORCHMI_DATA to the folder of test images beside it")
    spec = importlib.util.spec_from_file_location("make_cases", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@dataclass(frozen=True)
class Case:
    fixed: Path
    moving: Path
    transform: str
    truth: np.ndarray

    def error(self, matrix: np.ndarray) -> float:
        """Millimetres, averaged over the fixed image's foreground."""
        return generator().error_mm(self.fixed, matrix, self.truth)


def cases(suite: str, seed: int) -> list[Case]:
    """The problems of a suite, written on first use."""
    folder = CACHE / f"{suite}-{seed}"
    if not (folder / "cases.json").exists():
        generator().write(folder, {suite: (generator().SUITES | OWN_SUITES)[suite]}, seed)
    return [
        Case(folder / case["fixed"], folder / case["moving"], case["transform"], np.array(case["truth"]))
        for case in json.loads((folder / "cases.json").read_text())
    ]


@functools.cache
def _phantom():
    """BrainWeb's T1 and PD scaled to their usual range, the head, and the brain."""
    images = [nib.load(DATA / "brainweb" / name) for name in ("T1.nii.gz", "PD.nii.gz")]
    t1, pd = (image.get_fdata(dtype=np.float32) for image in images)
    t1, pd = t1 / np.percentile(t1, 99), pd / np.percentile(pd, 99)
    head = np.stack([ndimage.binary_fill_holes(plane) for plane in (pd > 0.15).T]).T
    parts, _ = ndimage.label(ndimage.minimum_filter((t1 > 0.3) & (pd > 0.5), 5))
    brain = ndimage.maximum_filter(parts == np.bincount(parts.ravel())[1:].argmax() + 1, 7)
    return t1, pd, head, brain, images[0].affine


def _scanned(voxels, rng, spacing, blur, noise):
    """A phantom in a random pose on a grid of its own, and the matrix from that scan to the phantom."""
    make, affine = generator(), _phantom()[-1]
    grid = affine @ np.diag([*spacing, 1])
    motion = make.random_motion(rng, make.centre(make.as_nifti(voxels, affine)), (3, 12), (2, 15))
    smooth = ndimage.gaussian_filter(voxels.astype(np.float32), np.hypot(blur, 0.35 * np.array(spacing)))
    shape = tuple((np.array(voxels.shape) / spacing).astype(int))
    scan = ndimage.affine_transform(smooth, np.linalg.inv(affine) @ motion @ grid, output_shape=shape, order=1)
    return scan + rng.normal(0, noise, shape), grid, motion


def _against_t1(rng, voxels, spacing, blur=0.0, noise=0.03, units=(1, 0)):
    """Four pairs of a simulated scan and a T1 of 1.5 mm, with the two taking turns as the fixed image."""
    for index in range(4):
        other, other_grid, first = _scanned(voxels, rng, spacing, blur, noise)
        t1, t1_grid, second = _scanned(_phantom()[0], rng, (1.5, 1.5, 1.5), 0, 0.02)
        images = (
            generator().as_nifti(other * units[0] + units[1], other_grid),
            generator().as_nifti(t1, t1_grid),
        )
        truth = np.linalg.inv(second) @ first
        yield (*images, truth, "rigid") if index % 2 else (*images[::-1], np.linalg.inv(truth), "rigid")


def ct(rng):
    """Simulated CT in Hounsfield units: bone wherever the head gives no PD signal, and almost flat tissue."""
    t1, pd, head, _, _ = _phantom()
    bone = ndimage.minimum_filter(head, 7) * np.clip(1 - pd / 0.5, 0, 1)
    yield from _against_t1(rng, head * (1 + 0.03 * t1) + 1.2 * bone, (1.2, 1.2, 3), noise=0.01, units=(1000, -1000))


def pet(rng):
    """Simulated PET: uptake in grey matter, 7 mm resolution, and much noise."""
    t1, _, head, brain, _ = _phantom()
    grey = np.exp(-(((t1 - np.percentile(t1[brain], 35)) / 0.12) ** 2))
    yield from _against_t1(rng, 0.08 * head + brain * (0.2 + 0.8 * grey), (2.5, 2.5, 4), blur=3, noise=0.06)


def stripped(rng):
    """A PD brain without skull and scalp, against a whole head."""
    _, pd, _, brain, _ = _phantom()
    yield from _against_t1(rng, pd * brain, (1.5, 1.5, 1.5), noise=0.0)


def epi(rng):
    """Bright fluid and little scalp, in voxels of 3.5 x 3.5 x 4 mm."""
    t1, pd, _, _, _ = _phantom()
    yield from _against_t1(rng, pd * np.clip(1.1 - t1, 0, 1), (3.5, 3.5, 4), blur=1)


def slices(rng):
    """ITK's T1 and PD slices as volumes one pixel thick, the PD turned by up to 50 degrees and shifted."""
    names = "BrainT1SliceBorder20.png", "BrainProtonDensitySliceBorder20.png"
    t1, pd = (np.asarray(Picture.open(DATA / "itk-slices" / name).convert("L"), float).T[..., None] for name in names)
    make = generator()
    fixed = make.as_nifti(t1, np.eye(4))
    for _ in range(6):
        turn = make.Rotation.from_euler("z", rng.uniform(-50, 50), degrees=True).as_matrix()
        motion = make.about(make.centre(fixed), turn, [*rng.uniform(-20, 20, 2), 0])
        moved = ndimage.affine_transform(pd, np.linalg.inv(motion), order=3, mode="nearest")
        yield fixed, make.as_nifti(moved + rng.normal(0, 4, moved.shape), np.eye(4)), motion, "rigid"


OWN_SUITES = {suite.__name__: suite for suite in (ct, pet, stripped, epi, slices)}
