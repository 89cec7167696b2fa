"""Small groups of images whose true places are known."""

import numpy as np
from scipy import ndimage

from tests.io.scenes import pose
from torchmi import Image
from torchmi.io.pictures import picture_grid


def texture(shape, seed=0, width=1.5):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), width)
    return (120 + 30 * values / values.std()).astype(np.float32)


def picture(values, channels=None):
    return Image(values, picture_grid(values.shape[: values.ndim - bool(channels)]), channels=channels)


def tiles_of(scene, shape, side=80, step=56, jitter=3, seed=0):
    """Pictures cut from a scene row by row, their (x, y) by the stage, and their true (x, y)."""
    stage = np.indices(shape).reshape(2, -1).T[:, ::-1] * step
    truth = stage + np.random.default_rng(seed).integers(0, 2 * jitter + 1, stage.shape)
    return [picture(scene[y : y + side, x : x + side]) for x, y in truth], stage, truth


def positions(group):
    return np.array([-result.matrix[:-1, -1] for result in group.results])


def about_centre(degrees, shift, side):
    centre = np.full(2, (side - 1) / 2)
    return pose(0, centre + shift) @ pose(degrees, (0, 0)) @ pose(0, -centre)


def sections_of(count, side=80):
    """Arrays of a slowly changing scene, and the matrices from its indices to theirs."""
    rng, scene = np.random.default_rng(1), texture((count, side + 40, side + 40), width=(4, 1.5, 1.5))
    truth = [about_centre(rng.uniform(-8, 8), rng.uniform(-4, 4, 2), side) for _ in scene]
    views = (pose(0, (20, 20)) @ np.linalg.inv(each) for each in truth)
    return [
        ndimage.affine_transform(*each, output_shape=(side, side)) for each in zip(scene, views, strict=True)
    ], truth


def bend(side, seed, size):
    """(2, side, side): a smooth displacement whose components have this root mean square."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(2, side, side)), (0, side / 7, side / 7))
    return size * field / field.std()


def bent(values, field, order=3):
    return ndimage.map_coordinates(values, np.indices(values.shape) + field, order=order, mode="nearest")
