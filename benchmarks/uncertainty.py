"""Whether `result.uncertainty` is the error that it claims to be, where the truth is known exactly.

Each row is the root mean square over its runs of the true error and of the stated one. [The real pairs](#field) show
the stated error beside that of their landmarks, which also holds the landmarks' own error and all that no matrix fits.

    python -m benchmarks.uncertainty [RUNS]
"""

import sys

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation
from skimage import data

import torchmi
from benchmarks.record import OURS, Row, save

DECIBELS = 30, 20, 10, 0
_MARGIN = 12


def _scenes() -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    grains = [ndimage.gaussian_filter(rng.normal(size=(80, 80, 72)), sigma) for sigma in (1.5, 4)]
    photograph = ndimage.gaussian_filter(data.camera().astype(float), 1)[::2, ::2]
    return {"photograph": photograph, "volume": sum(each / each.std() for each in grains)}


def errors(scene: np.ndarray, decibels: float, rng: np.random.Generator) -> tuple[float, float]:
    """The true and the stated error of one rigid registration of two noisy crops, in two contrasts."""
    ndim, shape = scene.ndim, np.array(scene.shape) - 2 * _MARGIN
    turn = Rotation.from_rotvec(rng.uniform(-3, 3, 3) * [ndim == 3, ndim == 3, 1], degrees=True).as_matrix()
    linear = turn[:ndim, :ndim]
    offset = shape / 2 - linear @ shape / 2 + rng.uniform(-3, 3, ndim)
    fixed = ndimage.affine_transform(scene, linear, offset + _MARGIN, tuple(shape))
    moving = -np.tanh((scene - scene.mean()) / scene.std() / 2)[(slice(_MARGIN, -_MARGIN),) * ndim]
    noisy = [each + rng.normal(0, each.std() / 10 ** (decibels / 20), each.shape) for each in (fixed, moving)]
    result = torchmi.register(*noisy)
    points = rng.random((2000, ndim)) * (shape - 1)
    misses = points @ (result.matrix[:-1, :-1] - linear).T + result.matrix[:-1, -1] - offset
    return float(np.sqrt(np.square(misses).sum(1).mean())), result.uncertainty


def main(runs: int = 8) -> None:
    for name, scene in _scenes().items():
        for decibels in DECIBELS:
            rng = np.random.default_rng(decibels)
            true, stated = np.sqrt(np.square([errors(scene, decibels, rng) for _ in range(runs)]).mean(0))
            row = Row(OURS, error=true, figures={"uncertainty": stated, "true / stated": true / stated})
            method = f"{runs} rigid motions, with white noise of this ratio of signal to noise in both images."
            save("uncertainty", f"{name}, {decibels:02d} dB", [row], method, unit="voxel")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
