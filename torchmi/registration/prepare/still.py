"""What two images of one instrument show at the very same voxels: hot pixels, lettering, a scale bar, a fan."""

import numpy as np
from scipy import ndimage

# Of the voxels, the most whose detail counts as still, and the share that chance may add.
_MOST, _BY_CHANCE = 0.03, 0.001
# So many times more voxels than chance gives have to agree, and no more than this share.
_CLEAR, _SCENE = 5, 0.15
_LOOKED_AT = 50_000
# With less of an image left, there is no scene to follow.
_LEAST_LEFT = 0.1


def moving_parts(first: np.ndarray, second: np.ndarray) -> np.ndarray | None:
    """Booleans that are false on the strongest detail that both share in place, and where both have one flat value.

    None if they share no more than chance has them share, which shows in the detail that has opposite signs, or so
    much that the scene itself is still.
    """
    # A slab through the middle of a large volume tells as much as all of it.
    axis = int(np.argmax(first.strides))
    middle, half = first.shape[axis] // 2, max(_LOOKED_AT * first.shape[axis] // first.size, 2)
    slab = (*[slice(None)] * axis, slice(max(middle - half, 0), middle + half) if first.ndim == 3 else slice(None))
    products = _products(first[slab], second[slab])
    chance = max(-float(np.quantile(products, _BY_CHANCE)), 0)
    if not _CLEAR * _BY_CHANCE < np.mean(products > chance) < _SCENE:
        return None
    products = products if products.shape == first.shape else _products(first, second)
    is_strong, is_flat = (
        products > max(chance, np.quantile(products, 1 - _MOST)),
        ndimage.minimum_filter(first == second, 3),
    )
    still = ndimage.maximum_filter(is_flat, 5) | ndimage.maximum_filter(is_strong, 3)
    return ~still if 1 - still.mean() > _LEAST_LEFT else None


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of how far each voxel lies from the mean of its neighbours, in both images."""
    images = [np.nan_to_num(each.astype(np.float32), posinf=0, neginf=0) for each in (first, second)]
    return np.multiply(*(each - ndimage.uniform_filter(each, 3) for each in images))
