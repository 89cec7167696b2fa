"""Which serial sections are sound, and their linear poses.

Each section is linked to the next two. A link is strong if it matches about as well as those of its length nearby,
and sections that no strong links join to the stack are damaged. They follow the stack, and never lead it.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import partial

import numpy as np

from torchmi.groups.members import Member
from torchmi.groups.poses import Link, centring, parts_of, solve_poses, translation, without_drift
from torchmi.groups.run import Found, Run, register_members
from torchmi.registration.prepare.correlator import agreement
from torchmi.settings import Settings

Links = dict[tuple[int, int], Found]

WEAK = "it matches its neighbours much less than they match each other: it may be torn, folded or out of order"

_REACH = 2
# Of the match that is usual among so many links on either side. Sound sections vary by about a tenth.
_STRONG, _NEARBY = 0.8, 5
# Fewer sections than this that match only each other have been damaged alike.
_FEWEST_IN_A_RUN = 3
# In pixels: sections differ, so no link is better than the first, and loops are open by up to the second.
_ERROR, _TOLERANCE = 0.5, 4.0


def linear_poses(
    run: Run, settings: Settings, members: Sequence[Member], until: float
) -> tuple[list[Found], list[int]]:
    """Each section's pose in one world, and the indices of the sections that make up the stack."""

    def linked(label: str, pairs: list[tuple[int, int]], share: float, mirrored: bool = False) -> Links:
        steps = [partial(_link, settings, members[i], members[j], mirrored) for i, j in pairs]
        return dict(zip(pairs, run.each(label, steps, 2, share * until), strict=True))

    usable = [index for index, each in enumerate(members) if each.is_usable]
    links = linked("linking", [(i, j) for k, i in enumerate(usable) for j in usable[k + 1 : k + 1 + _REACH]], 0.9)
    sound = _sound(usable, links)
    # From the nearest sound section to each damaged one.
    strays = [(nearest_other(sound, index), index) for index in usable if index not in sound]
    links |= linked("bridging", [pair for pair in (*itertools.pairwise(sound), *strays) if pair not in links], 0.95)
    flipped = linked("turning over", strays, 1.0, mirrored=True)

    found = _solved(settings, members, sound, links)
    for anchor, index in strays:
        found[index] = _damaged(found[anchor].matrix, links[anchor, index], flipped[anchor, index])
        found[index] = found[index]._replace(evidence=_figures(found[index]))
    for index in _turned(found, sound):
        found[index] = found[index]._replace(reason=found[index].reason or "it lay upside down, and is turned back")
    for index, member in enumerate(members):
        if index not in found:
            pose = found[nearest_other(sound, index)].matrix
            found[index] = Found.unusable(member, pose)
    return [found[index] for index in range(len(members))], sound


def nearest_other(indices: Sequence[int], index: int) -> int:
    """The nearest of some indices, and the same one only if there is no other."""
    return min(indices, key=lambda other: (other == index, abs(other - index)))


def _link(settings: Settings, fixed: Member, moving: Member, mirrored: bool) -> Found:
    mirror = translation(moving.grid.centre) @ np.diag([-1.0, 1, 1]) @ translation(-fixed.grid.centre)
    result, pair = register_members(settings, fixed, moving, mirror if mirrored else None)
    result.evidence["match"] = agreement(pair, result.matrix)[0]
    return Found.of(result)


def _match(link: Found) -> float:
    return link.evidence.get("match", 0.0)


def _figures(link: Found) -> dict[str, float]:
    """Those of a link that describe a section too."""
    return {name: link.evidence[name] for name in ("match", "significance") if name in link.evidence}


def _sound(usable: list[int], links: Links) -> list[int]:
    def joined(pairs: set[tuple[int, int]]) -> list[int]:
        parts = parts_of(len(usable), np.searchsorted(usable, sorted(pairs)))
        sizes = np.bincount(parts)
        return [
            index for index, part in zip(usable, parts, strict=True) if sizes[part] >= min(_FEWEST_IN_A_RUN, sizes[0])
        ]

    strong, direct = set(_strong(links)), set(itertools.pairwise(usable))
    surely = set(joined(strong & direct))
    # Longer links vary more, so none speaks for a section that a sound neighbour has rejected.
    rejected = {one for pair in direct - strong for one, other in (pair, pair[::-1]) if other in surely} - surely
    return joined({pair for pair in strong if pair in direct or rejected.isdisjoint(pair)})


def _strong(links: Links) -> list[tuple[int, int]]:
    by_length: dict[int, list[tuple[int, int]]] = {}
    for first, second in (pair for pair, link in links.items() if not link.reason):
        by_length.setdefault(second - first, []).append((first, second))
    strong = []
    for pairs in by_length.values():
        matches = [_match(links[pair]) for pair in pairs]
        for rank, pair in enumerate(pairs):
            if matches[rank] > _STRONG * np.median(matches[max(rank - _NEARBY, 0) : rank + _NEARBY + 1]):
                strong.append(pair)
    return strong


def _solved(settings: Settings, members: Sequence[Member], sound: list[int], links: Links) -> dict[int, Found]:
    """The poses of the sound sections. Where the stack breaks, the doubtful link is all there is to go by."""
    pixel, inside = float(np.median([members[index].grid.spacing.min() for index in sound])), set(sound)
    trusted = [pair for pair, link in links.items() if not link.reason and inside.issuperset(pair)]
    parts = parts_of(len(members), trusted)
    breaks = [(i, j) for i, j in itertools.pairwise(sound) if parts[i] != parts[j]]
    used = []
    for first, second in trusted + breaks:
        grid, error = members[first].grid, _ERROR * pixel * (second - first) ** 2
        used.append(Link(first, second, links[first, second].matrix, (grid.corners + grid.centre) / 2, error))
    solution = solve_poses(len(members), 2, used, settings.transform, _TOLERANCE * pixel)
    kept = {link[:2] for link, is_kept in zip(used, solution.kept, strict=True) if is_kept}
    poses = solution.poses[sound]
    poses = poses @ centring(poses, centres := np.array([members[index].grid.centre for index in sound]))
    if chain := [links[pair] for pair in itertools.pairwise(sound)]:
        # An error bar cannot see that two sections differ. How far the loops stay open shows that.
        open_by = [miss for link, miss in zip(used, solution.misses, strict=True) if link.second - link.first == 2]
        stated = np.median([np.nan_to_num(link.evidence.get("uncertainty", pixel), posinf=pixel) for link in chain])
        errors = max(stated, np.median(open_by or 0), 1e-3 * pixel) * np.diff(sound)
        poses = without_drift(poses, errors, settings.transform, centres.mean(0), members[sound[0]].grid.radius)
    found = {sound[0]: Found(poses[0], evidence=_figures(chain[0]) if chain else {})}
    for (before, index), link, pose in zip(itertools.pairwise(sound), chain, poses[1:], strict=True):
        reason = None
        if (before, index) in breaks:
            reason = f"the stack may be broken between it and {members[before].name}: {link.reason}"
        elif (before, index) not in kept and not link.reason:
            reason = f"its link to {members[before].name} contradicts the links across them"
        found[index] = Found(pose, None, reason, _figures(link))
    return found


def _damaged(anchor: np.ndarray, link: Found, mirrored: Found) -> Found:
    """A damaged section's pose, by its link from a sound one's if it has any."""
    if not mirrored.reason and _STRONG * _match(mirrored) > _match(link):
        return mirrored._replace(matrix=mirrored.matrix @ anchor, reason="it lay face down, and is mirrored back")
    if link.reason:
        return link._replace(
            matrix=anchor, reason=link.reason if link.failed else f"it matches no neighbour: {link.reason}"
        )
    return link._replace(matrix=link.matrix @ anchor, reason=WEAK)


def _turned(found: dict[int, Found], sound: list[int]) -> list[int]:
    """The few sections that point the other way, in a stack that was mounted one way up."""
    linears = np.array([found[index].matrix[:2, :2] for index in sound])
    turns = np.trace(linears, axis1=1, axis2=2) + 1j * (linears[:, 1, 0] - linears[:, 0, 1])
    angles = np.abs(np.angle(turns * np.mean(turns / np.abs(turns).clip(1e-9)).conj()))
    is_orderly = np.mean(angles < np.pi / 4) > 2 / 3
    return [index for index, angle in zip(sound, angles, strict=True) if is_orderly and angle > np.pi / 2]
