"""`register_series` on an fMRI-like series and on a time-lapse, beside pystackreg."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

import torchmi

FRAMES = int(os.environ.get("TORCHMI_FRAMES", 100))


def drift(rng: np.random.Generator, shape: tuple[int, ...], step: float, degrees: float) -> np.ndarray:
    """(T, D+1, D+1) rigid maps of voxel indices that walk away from the identity."""
    ndim, centre = len(shape), (np.array(shape) - 1) / 2
    shifts, angles = (np.cumsum(rng.normal(0, size, (FRAMES, 3)), 0) for size in (step, np.radians(degrees)))
    turns = Rotation.from_rotvec((angles - angles[0]) * ([0, 0, 1] if ndim == 2 else 1)).as_matrix()[:, :ndim, :ndim]
    matrices = np.tile(np.eye(ndim + 1), (FRAMES, 1, 1))
    matrices[:, :-1, :-1], matrices[:, :-1, -1] = turns, centre - turns @ centre + (shifts - shifts[0])[:, :ndim]
    return matrices


def filmed(scene: np.ndarray, shape: tuple[int, ...], truth: np.ndarray) -> np.ndarray:
    """(*shape, T) views of the middle of a scene; the first shows at x what another shows at truth @ x."""
    coefficients, corner = ndimage.spline_filter(scene, 3), (np.array(scene.shape) - shape) / 2
    views = (
        ndimage.affine_transform(coefficients, back[:-1, :-1], back[:-1, -1] + corner, shape, prefilter=False)
        for back in np.linalg.inv(truth)
    )
    return np.stack(list(views), -1).clip(0)


def fmri() -> tuple[np.ndarray, np.ndarray, float]:
    """The MNI template in 64x64x40 voxels of 3 mm, with 2% noise, drifting by 0.1 mm and 0.1 degrees a volume."""
    from nilearn.datasets import load_mni152_template

    rng, shape = np.random.default_rng(0), (64, 64, 40)
    scene = ndimage.gaussian_filter(load_mni152_template(1).get_fdata(dtype=np.float32), 1.3)[::3, ::3, ::3]
    truth = drift(rng, shape, 0.1 / 3, 0.1)
    return filmed(scene / scene.max(), shape, truth) + rng.normal(0, 0.02, (*shape, FRAMES)), truth, 3.0


def film() -> tuple[np.ndarray, np.ndarray, float]:
    """256² of scikit-image's stained tissue, with photon noise, drifting by a pixel a frame."""
    from skimage import data

    rng, shape = np.random.default_rng(0), (256, 256)
    scene, truth = (
        1 - ndimage.gaussian_filter(data.immunohistochemistry()[..., 0] / 255, 0.7),
        drift(rng, shape, 1, 0.1),
    )
    return rng.poisson(filmed(scene, shape, truth) * 1000), truth, 1.0


def by_torchmi(frames: np.ndarray, voxel: float) -> np.ndarray:
    affine = np.diag([voxel] * (frames.ndim - 1) + [1])
    return np.linalg.inv(affine) @ torchmi.register_series(None, torchmi.Image(frames, affine)).matrix @ affine


def by_pystackreg(frames: np.ndarray, _: float) -> np.ndarray:
    from pystackreg import StackReg

    matrices = StackReg(StackReg.RIGID_BODY).register_stack(np.moveaxis(frames, -1, 0), reference="first")
    return matrices[:, [1, 0, 2]][:, :, [1, 0, 2]]


def timed(tool: str, frames: np.ndarray, voxel: float) -> tuple[np.ndarray, float]:
    """The matrices in voxels, and the seconds after a short run that warms up."""
    if tool == "release":
        with tempfile.TemporaryDirectory() as folder:
            np.save(Path(folder, "frames.npy"), frames)
            environment = os.environ | {"PYTHONPATH": os.environ["TORCHMI_RELEASE"]}
            subprocess.run([sys.executable, "-P", __file__, str(voxel)], cwd=folder, env=environment, check=True)
            with np.load(Path(folder, "found.npz")) as found:
                return found["matrices"], float(found["seconds"])
    solve = by_torchmi if tool == "torchmi" else by_pystackreg
    solve(frames[..., :4], voxel)
    start = time.perf_counter()
    return solve(frames, voxel), time.perf_counter() - start


def main() -> None:
    from benchmarks.record import Row, save

    release = ["release"] * ("TORCHMI_RELEASE" in os.environ)
    for name, make, tools, unit in (("fMRI", fmri, release, "mm"), ("time-lapse", film, ["pystackreg"], "pixels")):
        frames, truth, voxel = make()
        points = np.insert(np.argwhere(frames[..., 0] > frames[..., 0].mean())[::37], frames.ndim - 1, 1, axis=1)
        rows = []
        for tool in ("torchmi", *tools):
            matrices, seconds = timed(tool, frames.astype(np.float32), voxel)
            errors = voxel * np.linalg.norm((matrices - truth) @ points.T, axis=1).mean(1)
            rows.append(Row(tool, seconds=seconds, error=errors[1:].mean(), figures={"worst frame": errors.max()}))
        method = f"{make.__doc__} All {FRAMES} frames are registered rigidly to the first; the error is their mean."
        save("series", name, rows, method, unit=unit)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        # Run as a file, under the release.
        matrices, seconds = timed("torchmi", np.load("frames.npy"), float(sys.argv[1]))
        np.savez("found.npz", matrices=matrices, seconds=seconds)
    else:
        main()
