"""Following the scene where something of the instrument's has held the pose."""

import math
from dataclasses import replace

import numpy as np

from torchmi.io.images import as_array
from torchmi.registration import decide
from torchmi.registration.confidence.votes import SIGNIFICANT, significance, vote
from torchmi.registration.engine.factory import Terms
from torchmi.registration.engine.increments import Freedom
from torchmi.registration.linear.stage import Alignment, align
from torchmi.registration.prepare.inputs import Inputs
from torchmi.registration.prepare.pair import Pair
from torchmi.registration.prepare.pyramid import BlankImage
from torchmi.registration.prepare.still import moving_parts
from torchmi.settings import Progress

# In voxels: a pose this near to no motion may be held there, and two poses this near to each other are the same.
_HELD, _SAME = 2.0, 0.3


def past_still_parts(
    inputs: Inputs, terms: Terms, given: np.ndarray, freedom: Freedom, found: Alignment, progress: Progress
) -> Alignment:
    """`found`, unless the images without what they share voxel for voxel agree better on another pose."""
    inputs, pair, voxel = inputs.compared, terms.pair, terms.pair.spacings[0]
    fixed, moving = inputs.images
    if not decide.is_automatic(terms) or terms.settings.is_deformable or fixed.grid.shape != moving.grid.shape:
        return found
    is_held = pair.distance(found.pose, moving.affine @ np.linalg.inv(fixed.affine)) < _HELD * voxel
    if not (is_held or found.quality.reason) or (scene := moving_parts(as_array(fixed), as_array(moving))) is None:
        return found

    def masked(contrast: Inputs) -> Inputs:
        fits = contrast.images[0].grid.shape == contrast.images[1].grid.shape == scene.shape
        masks: list[np.ndarray | None] = [scene if mask is None else scene & mask for mask in contrast.masks]
        return contrast._replace(masks=masks) if fits and all(np.any(each) for each in masks) else contrast

    try:
        parts = masked(inputs)._replace(others=tuple(map(masked, inputs.others)))
        rest = Pair.of(parts, decide.cleaning(terms.settings, terms.parts), terms.settings.degree)
    except BlankImage:
        return found
    other = align(replace(terms, pair=rest), given, freedom, progress)
    if other.quality.significance < SIGNIFICANT or pair.distance(other.pose, found.pose) < _SAME * voxel:
        return found
    old, new = (significance(vote(rest, each.pose, 0, math.inf)) for each in (found, other))
    evidence = other.quality.evidence | {"still": float(1 - scene.mean())}
    return other._replace(quality=other.quality._replace(evidence=evidence)) if new > old else found
