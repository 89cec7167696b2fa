"""What two images of one instrument show at the very same voxels: hot pixels, lettering, a scale bar, a fan."""

import numpy as np
from scipy import ndimage

# Of the voxels, the most whose detail counts as still, and the share that chance may add.
_MOST, _BY_CHANCE = 0.03, 0.001
# So many times more voxels than chance gives have to agree.
_CLEAR = 5
# With less of an image left, there is no scene to follow.
_LEAST_LEFT = 0.1


def moving_parts(first: np.ndarray, second: np.ndarray) -> np.ndarray | None:
    """Booleans that are false on the strongest detail that both share in place, and where both have one flat value.

    None if they share no more than chance has them share, which shows in the detail that has opposite signs.
    """
    images = [np.nan_to_num(each.astype(np.float32), posinf=0, neginf=0) for each in (first, second)]
    details = [each - ndimage.uniform_filter(each, 3) for each in images]
    products = details[0] * details[1]
    chance, most = -np.quantile(products, _BY_CHANCE), np.quantile(products, 1 - _MOST)
    if np.mean(products > max(chance, 0)) < _CLEAR * _BY_CHANCE:
        return None
    is_flat = ndimage.minimum_filter(images[0] == images[1], 3)
    still = ndimage.maximum_filter(is_flat, 5) | ndimage.maximum_filter(products > max(chance, most), 3)
    return ~still if 1 - still.mean() > _LEAST_LEFT else None
