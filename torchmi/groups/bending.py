"""Undoing the distortion of single sections.

Each point is followed from section to section, and moved to where a smooth path has it. To follow it all the way would
straighten the anatomy too.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from torchmi.groups.members import Member
from torchmi.groups.neighbours import WEAK, nearest_other
from torchmi.groups.run import Found, Run, register_members
from torchmi.image import Grid
from torchmi.results.resample import resample
from torchmi.settings import Settings
from torchmi.transforms.projective import layer_for
from torchmi.transforms.regularisers import folded_share

# In sections. What changes more quickly along the stack is taken for distortion, and the rest for anatomy.
_SMOOTHING = 2.0
# A section that bending brings to this share of the usual likeness was only distorted. A torn one would be smeared.
_HEALED = 0.9


def bent_poses(
    run: Run, members: Sequence[Member], found: Sequence[Found], sound: list[int], grid: Grid, lattice: Grid
) -> list[Found]:
    """The sections' linear poses on `grid`, after fields on `lattice`."""
    strays = [(nearest_other(sound, i), i) for i, each in enumerate(members) if each.is_usable and i not in sound]
    steps = [
        partial(_bend, run.settings, members[i], found[i].matrix, members[j], found[j].matrix, grid, lattice)
        for i, j in (*itertools.pairwise(sound), *strays)
    ]
    bends, still = run.each("bending", steps, 2, 0.9), np.zeros((2, *lattice.shape), np.float32)
    moves = [still if each.reason or each.field is None else each.field for each in bends]
    likeness, count = [1 - each.evidence.get("mismatch", 1.0) for each in bends], len(sound) - 1
    fields, bent = dict(zip(sound, _off_smooth_paths(sound, [still, *moves[:count]]), strict=True)), list(found)
    for rank, index in enumerate(sound):
        if (own := bends[:count][max(rank - 1, 0) : rank + 1]) and all(each.failed for each in own):
            bent[index] = bent[index]._replace(reason=f"it could not be bent: {own[0].reason}")
    for rank, (anchor, index) in enumerate(strays, count):
        if not bends[rank].reason and likeness[rank] > _HEALED * np.median(likeness[:count] or 1):
            fields[index] = fields[anchor] + moves[rank]
            bent[index] = bent[index]._replace(reason=None) if bent[index].reason == WEAK else bent[index]
    for index, field in fields.items():
        bent[index] = bent[index]._replace(field=field)
        if folded := float(folded_share(bent[index].transform(lattice), lattice)):
            bent[index] = bent[index]._replace(reason=f"its deformation folds at {100 * folded:.2g}% of the pixels")
    return bent


def _off_smooth_paths(places: list[int], moves: list[np.ndarray]) -> list[np.ndarray]:
    """How far the points of each section lie from smooth paths, given their moves from the section before."""
    paths, fields = list(itertools.accumulate(moves)), []
    for place, own in zip(places, paths, strict=True):
        distances = np.subtract(places, place)
        near = np.flatnonzero(np.abs(distances) <= 3 * _SMOOTHING)
        # A line and not a mean, or the first and last sections would be drawn towards the others.
        roots = np.exp(-((distances[near] / _SMOOTHING) ** 2) / 4)
        weights = np.linalg.pinv(np.column_stack([roots, roots * distances[near]]))[0] * roots
        fields.append(own - np.tensordot(weights.astype(np.float32), [paths[k] for k in near], 1))
    return fields


def _bend(
    settings: Settings, first: Member, start: np.ndarray, second: Member, end: np.ndarray, grid: Grid, lattice: Grid
) -> Found:
    """All that is left between two posed sections, as a field in the common world."""
    fixed = Member.of(resample(first.image, layer_for(start), grid, fill=np.nan), first.memory)
    result = register_members(replace(settings, search="none"), fixed, second, end)[0]
    return Found.of(result, lattice, end)
