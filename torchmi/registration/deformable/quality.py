"""Whether a deformation can be trusted."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchmi.image import Grid
from torchmi.registration.confidence.status import Quality, doubt, judge
from torchmi.registration.confidence.votes import CONVINCING, SIGNIFICANT
from torchmi.registration.deformable.matching import Match
from torchmi.registration.deformable.schedule import plan_levels
from torchmi.registration.engine.factory import Terms
from torchmi.registration.engine.increments import Freedom
from torchmi.registration.prepare.pair import Pair
from torchmi.registration.prepare.views import AS_THEY_ARE
from torchmi.settings import Settings
from torchmi.similarity.measures import entropy_correlation
from torchmi.transforms.base import Transform
from torchmi.transforms.matrices import nearest_matrix
from torchmi.transforms.own import matrix_of
from torchmi.transforms.projective import layer_for
from torchmi.transforms.regularisers import jacobian_determinant

_MOST_SAMPLES = 1 << 18
# Ventricles and heart chambers change their volume severalfold, but they are a small part of an image.
_EXTREME_RATIO = 5.0
_MOST_EXTREME = 0.03
_LEAST_GAIN = 0.01
# Under this mismatch there was nothing for a deformation to gain.
_NOTHING_LEFT = 0.05
# Bending gives unrelated images a low mismatch along their outlines, or a correlation of their large regions, but not
# both.
_CONVINCING_MISMATCH = 0.67
_CONVINCING_CORRELATION = 0.08


@torch.no_grad()
def check_deformation(
    terms: Terms,
    grid: Grid,
    transform: Transform,
    linear: Quality | None = None,
    is_trimmed: bool = False,
    is_fitted: bool = True,
) -> Quality:
    """Weigh a deformable transform over the fixed image's `grid`, given any check of its `linear` part.

    One that `is_trimmed` to what the blocks support need not gain anything, if they agree on its linear part.
    Unless it `is_fitted` to these images, which a network's is not, its match counts in full.
    """
    pair, pose = terms.pair.leading, matrix_of(transform, grid)
    terms = terms if terms.settings.is_deformable else terms.using(transform="bspline")
    if linear is None:
        linear = judge(terms, AS_THEY_ARE, nearest_matrix(transform, grid)[0], Freedom.SHIFT, {})
    plans = plan_levels(pair, grid, pose, Settings())
    plan = next((each for each in plans[::-1] if each.samples <= _MOST_SAMPLES), plans[0])
    before, after = (Match(pair, plan, each) for each in (layer_for(pose, grid.centre, grid.radius), transform))
    evidence = _volumes(pair, transform, plans[-1].grid, pair.affine_of(pose)) | _matches(pair, before, after)
    reason, correlation = linear.reason, evidence["deformed_correlation"]
    matches = evidence["mismatch"] < _CONVINCING_MISMATCH and correlation > _CONVINCING_CORRELATION
    if reason and matches and (linear.significance >= SIGNIFICANT / 2 or not is_fitted):
        # Every block was fitted, so a good match alone proves nothing. It can make up half of the evidence.
        reason = doubt(terms, linear.evidence | {"significance": SIGNIFICANT})
    may_stay = is_trimmed and linear.significance >= CONVINCING
    return Quality(linear.evidence | evidence, _doubt(evidence, may_stay) or reason, None, linear.votes)


def _spread_over(values: np.ndarray, shape: Sequence[int]) -> Tensor:
    """(1, 1, *shape), from an array of the fixed image's foreground."""
    return functional.interpolate(torch.from_numpy(values)[None, None].float(), tuple(shape), mode="nearest-exact")


def _volumes(pair: Pair, transform: Transform, samples: Grid, pose: np.ndarray) -> dict[str, float]:
    """How the deformation changes volumes, apart from its linear part."""
    ratios = jacobian_determinant(transform, samples).cpu() / float(np.linalg.det(pose))
    inside = ratios[_spread_over(pair.foregrounds[0].region, samples.shape)[0, 0] > 0]
    usual = (inside > 1 / _EXTREME_RATIO) & (inside < _EXTREME_RATIO)
    return {
        "folded": 1 - int((ratios > 0).sum()) / ratios.numel(),
        "extreme": 1 - int(usual.sum()) / max(len(usual), 1) if len(usual) else 0.0,
        "least_volume": float(ratios.min()),
        "greatest_volume": float(ratios.max()),
    }


def _matches(pair: Pair, before: Match, after: Match) -> dict[str, float]:
    """The mismatch with and without the deformation, where 1 is that of unrelated places, and what it gains."""
    fixed, mask = after.term.fixed, before.term.inside & after.term.inside
    linear, bent = (after.mismatch(each.warped, mask) for each in (before, after))
    least, most = (-float(after.information(each.warped, fixed, mask)) for each in (before, after))
    gain = max(1 - bent / max(linear, 1e-9), 1 - least / most if most > 0 else 0.0)
    interior = _spread_over(pair.foregrounds[0].detail, mask.shape[2:]).to(mask.device) * mask
    correlation = float(entropy_correlation(after.histograms(after.warped, fixed, interior)).mean())
    return {"mismatch": bent, "linear_mismatch": linear, "gain": gain, "deformed_correlation": correlation}


def _doubt(evidence: dict[str, float], may_stay: bool) -> str | None:
    if evidence["folded"] > 0:
        return f"the deformation folds at {100 * evidence['folded']:.2g}% of the voxels"
    if evidence["extreme"] > _MOST_EXTREME:
        return f"{evidence['extreme']:.0%} of the foreground grows or shrinks more than {_EXTREME_RATIO:g} times"
    if evidence["gain"] < _LEAST_GAIN and evidence["mismatch"] > _NOTHING_LEFT and not may_stay:
        return "the deformation matches the images no better than its linear part"
    return None
