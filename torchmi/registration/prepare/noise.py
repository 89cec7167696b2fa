"""Smoothing for noisy images, in which the finest level's gradients are mostly noise."""

import math

import numpy as np
from scipy import ndimage

# Noise, as a share of the image's standard deviation, below which smoothing costs more than it gains.
_HARMLESS = 0.15
_PLANES = 4
# From this share on, the usual range of an image is that of its noise.
_MOSTLY_NOISE = 0.5


def smooth_noise(voxels: np.ndarray, spacing: np.ndarray) -> None:
    """Blur in place: not at all for an ordinary scan, and by about 3/4 voxel where noise equals the signal."""
    variance = min(noise_share(voxels), 1.0) - _HARMLESS
    if variance <= 0:
        return
    for axis, size in enumerate(spacing):
        side = variance / 4 * (spacing.min() / size) ** 2
        kernel = np.convolve([side, 1 - 2 * side, side], [side, 1 - 2 * side, side])
        ndimage.correlate1d(voxels, kernel, axis, output=voxels, mode="mirror")


def peak_range(voxels: np.ndarray, mask: np.ndarray | None) -> tuple[float, float] | None:
    """For a few spots on a noisy background, the range that keeps their peaks; else None.

    A spot lifts a block of neighbours, which a hot or dead pixel does not.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        if not noise_share(voxels) > _MOSTLY_NOISE:
            return None
    lows = highs = np.where(np.isfinite(voxels) & (True if mask is None else mask), voxels, np.float32(np.nan))
    for axis in np.flatnonzero(np.array(voxels.shape) > 3):
        ahead, behind = ((slice(None),) * axis + (part,) for part in (slice(1, None), slice(-1)))
        lows, highs = np.maximum(lows[ahead], lows[behind]), np.minimum(highs[ahead], highs[behind])
    return None if np.isnan(lows).all() else (float(np.nanmin(lows)), float(np.nanmax(highs)))


def noise_share(voxels: np.ndarray) -> float:
    """The standard deviation of white noise over that of the whole image.

    Second differences along two axes remove nearly all anatomy and multiply such noise by 6.
    """
    planes = voxels[None] if voxels.ndim == 2 else np.moveaxis(voxels, np.argmin(voxels.shape), 0)
    planes = planes[np.unique(np.linspace(0, len(planes) - 1, _PLANES + 2)[1:-1].round().astype(int))]
    planes = planes.astype(np.result_type(planes, np.float32), copy=False)
    step = math.ceil(planes.shape[1] / 64)
    bends = planes[:, :-2:step] - 2 * planes[:, 1:-1:step] + planes[:, 2::step]
    residuals = np.sort(np.abs(np.diff(bends, 2, axis=2)), None)
    if not residuals.size or not (spread := float(planes.std())):
        return 0.0
    return float(residuals[len(residuals) // 2]) / 0.6745 / 6 / spread
