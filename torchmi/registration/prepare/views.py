"""The forms of an image whose mutual information `measure="auto"` chooses among and combines."""

from enum import StrEnum

import numpy as np
from torch import Tensor

from torchmi.similarity.contrast import edge_strength, equalise, normalise_locally

# In voxels of the level, so coarse levels keep coarse detail.
_WINDOW = 9


class View(StrEnum):
    """A form of an image. Its value names the term in a result's history."""

    PLAIN = "mi"
    EQUALISED = "equalised mi"
    LOCAL = "local mi"
    EDGES = "edge mi"

    def of(self, voxels: Tensor, spacing: np.ndarray) -> Tensor:
        """This form of (*spatial) voxels, with nearly all values from 0 to 1."""
        if self is View.PLAIN:
            return voxels
        values = equalise(voxels[None, None])
        if self is View.LOCAL:
            window = [2 * max(round(_WINDOW // 2 * spacing.min() / size), 1) + 1 for size in spacing]
            values = normalise_locally(values, window) / 5 + 0.5
        elif self is View.EDGES:
            values = edge_strength(values, spacing=spacing.tolist())
        return values[0, 0]


Views = tuple[tuple[View, float], ...]
"""Forms of the images, each with its weight in the loss."""

AS_THEY_ARE: Views = ((View.PLAIN, 1.0),)
# Light and stain vary across a picture, so only its detail is compared.
FOR_PICTURES: Views = (View.LOCAL, 1 / 2), (View.EDGES, 1 / 2)
# A scanner gives a tissue about one value everywhere, which is worth keeping. The local form shares about a quarter
# as much information, and is weighted to pull as hard.
FOR_VOLUMES: Views = (View.EQUALISED, 1 / 6), (View.LOCAL, 4 / 6), (View.EDGES, 1 / 6)


def goes_by_edges(is_planar: bool, views: Views) -> bool:
    """Whether poses are judged by their edges' orientations: a picture's detail is, and no outline or volume."""
    return is_planar and views != AS_THEY_ARE
