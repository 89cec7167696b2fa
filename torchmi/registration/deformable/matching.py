"""What the deformable stage compares at one level."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmi.image import Grid, Image
from torchmi.optim.parameters import gradient_of
from torchmi.registration.deformable.lacking import counted_on
from torchmi.registration.deformable.schedule import SplineLevel
from torchmi.registration.deformable.symmetric import HalfWayTerm, Meeting
from torchmi.registration.engine.parts import Parts
from torchmi.registration.engine.terms import ImageSimilarity, ImageTerm
from torchmi.registration.prepare.pair import Pair
from torchmi.registration.prepare.pyramid import in_own_terms, on_one_range
from torchmi.registration.prepare.views import AS_THEY_ARE, Views
from torchmi.similarity.estimator import Level
from torchmi.similarity.local import local_correlation_loss
from torchmi.similarity.measures import LOSSES, Measure
from torchmi.similarity.parzen import joint_histogram
from torchmi.spline.model import SplineImage
from torchmi.spline.voxels import voxels_of
from torchmi.transforms.base import Transform

# A share of the intensity range: smaller differences count as noise.
_NOISE = 0.02
# While fitting, a window that varies less than this pulls in proportion to its contrast. Faint detail is partly noise,
# or texture that the other image lacks, and each coarser level averages more of that away.
_FAINT = 0.09
# A correlation of fewer voxels is too often high by chance.
_FEWEST_IN_WINDOW = 75
# Beyond so many samples the moving image is read linearly, which takes half the time.
_MOST_CUBIC = 1 << 18
# For images of one contrast, and of two: how far their edges run the same way, and the relation of their intensities
# is curved. Either can reveal a difference that the other misses.
_AGREEMENTS = 0.75, 0.25
_CURVATURES = 0.3, 0.6
# Blur moves an edge differently in each contrast. Two contrasts are therefore read up to so many times more sharply
# than they are sampled, once they are near enough for that detail to have under this mismatch.
_SHARPEST, _NEAR = 4.0, 0.6


class Match:
    """The two images at one level, held to the samples that both show through `start`.

    Nothing counts where one image is `lacking`.

    Attributes:
        plan: the level.
        term: by default, the sum that `measure="auto"` stands for.
        warped: (1, C, *shape), the moving image through `start`.
        unlike: from 0 for images of one contrast to 1 for two contrasts.
    """

    def __init__(self, pair: Pair, plan: SplineLevel, start: Transform, lacking: Image | None = None) -> None:
        self.plan = plan
        self.bins, self.window = plan.bins, _window(plan.grid, plan.spacing)
        self._pyramids = [[each.pyramids[side] for each in pair.contrasts] for side in (0, 1)]
        fixed, moving = self._levels(AS_THEY_ARE, plan.sharpness)
        self._limits: Any = moving[0].limits, fixed[0].limits
        self._on_one_range = tuple(each.limits for each in on_one_range([moving[0], fixed[0]], pair.pyramids[::-1]))
        self.term, self.warped = held_term(self._automatic, fixed, moving, plan.grid, start)
        if lacking is not None:
            self.term.inside &= counted_on(plan.grid, lacking).to(pair.device)
        agreement = _edge_agreement(self.warped, self.term.fixed, self.term.inside, plan.grid.spacing)
        curvature = _curvature(self.histograms(self.warped, self.term.fixed, self.term.inside))
        self.unlike = float(
            max(np.interp(agreement, _AGREEMENTS[::-1], (1, 0)), np.interp(curvature, _CURVATURES, (0, 1)))
        )
        # What is plain in one contrast may be faint in another.
        fineness = math.sqrt(plan.sharpness * plan.finest / plan.spacing)
        self._faint = _NOISE * self.unlike + _FAINT * fineness * (1 - self.unlike)

    @classmethod
    def for_fitting(cls, pair: Pair, plan: SplineLevel, start: Transform, lacking: Image | None) -> Match:
        """The level's own images, or sharper ones where their blur would mislead."""
        match = cls(pair, plan, start, lacking)
        if match.unlike > 0.5 and plan.spacing > plan.finest:
            sharp = cls(pair, replace(plan, sharpness=min(_SHARPEST, plan.spacing / plan.finest)), start, lacking)
            if sharp.mismatch(sharp.warped, sharp.term.inside) < _NEAR:
                return sharp
        return match

    def _levels(self, views: Views, sharpness: float = 1.0) -> tuple[list[Level], list[Level]]:
        fixed, moving = (
            [each.level(size / sharpness, view) for each in pyramids for view, _ in views]
            for pyramids, size in zip(self._pyramids, self.plan.spacings, strict=True)
        )
        return fixed, list(map(_linear, moving)) if math.prod(self.plan.grid.shape) > _MOST_CUBIC else moving

    def automatic_term(self, start: Transform, views: Views) -> tuple[ImageTerm, str]:
        """`term`, or the correlation of other views, with its name."""
        if views == AS_THEY_ARE:
            return self.term, "correlation + mi" if self.unlike else "correlation"
        correlation = partial(self._correlation, noise=_NOISE)
        term = held_term(correlation, *self._levels(views), self.plan.grid, start)[0]
        term.inside &= self.term.inside
        return term, " + ".join(view.replace(" mi", " correlation") for view, _ in views)

    @property
    def is_perfect(self) -> bool:
        """Whether the images differ by no more than noise anywhere. MI would still gain from bending one."""
        return not ((self.warped - self.term.fixed).abs_() > _NOISE).logical_and_(self.term.inside).any()

    def choose(self, name: str, parts: Parts, transform: Transform, weights: Tensor) -> None:
        """Give the term the measure that was asked for. The penalties suit MI, so any other is made to pull as hard."""
        term, measure = self.term, parts.loss(name)
        term.similarity = self.information
        if name == "mse":
            self._limits = self._on_one_range
        if parts.similarity is None and measure == LOSSES["mi"]:
            return
        chosen = (
            self._of_histograms(measure)
            if parts.similarity is None
            else in_own_terms(parts.comparer(), *self._pyramids)
        )
        with torch.enable_grad():
            wanted = np.linalg.norm(gradient_of(term(transform), [weights]))
            term.similarity = chosen
            pull = np.linalg.norm(gradient_of(term(transform), [weights]))
        scale = float(wanted / pull) if min(wanted, pull) > 0 else 1.0
        term.similarity = lambda *images: chosen(*images) * scale

    def mismatch(self, warped: Tensor, mask: Tensor) -> float:
        """What the local correlation leaves unexplained, where 1 is what it leaves of places a window apart."""
        elsewhere = warped.roll(self.window, list(range(2, warped.ndim)))
        found, chance = (self._correlation(each, self.term.fixed, mask, _NOISE) for each in (warped, elsewhere))
        return (1 + float(found)) / max(1 + float(chance), 1e-9)

    def information(self, *images: Tensor) -> Tensor:
        """Minus the mutual information."""
        return self._of_histograms(LOSSES["mi"])(*images)

    def _correlation(self, warped: Tensor, fixed: Tensor, mask: Tensor, noise: float) -> Tensor:
        return local_correlation_loss(warped, fixed, mask, window=self.window, noise=noise, intensity_range=(0, 1))

    def _automatic(self, warped: Tensor, fixed: Tensor, mask: Tensor) -> Tensor:
        loss = self._correlation(warped, fixed, mask, self._faint)
        if not self.unlike:
            return loss
        # Between contrasts, many windows hold tissues whose intensities no line relates.
        return (1 - self.unlike / 2) * loss + self.unlike * self.information(warped, fixed, mask)

    def _of_histograms(self, measure: Measure) -> ImageSimilarity:
        return lambda *images: measure(self.histograms(*images)).mean()

    def histograms(self, *images: Tensor) -> Tensor:
        """The joint histogram of each channel."""
        return joint_histogram(*images, bins=self.bins, intensity_range=self._limits)


def held_term(
    similarity: ImageSimilarity, fixed: list[Level], moving: list[Level], samples: Grid, start: Transform
) -> tuple[ImageTerm, Tensor]:
    """The term for transforms of the kind of `start`, held to the samples in view there, and the warped image."""
    term = (HalfWayTerm if isinstance(start, Meeting) else ImageTerm)(similarity, fixed, moving, samples)
    return term, term.hold(start)


def _window(samples: Grid, spacing: float) -> list[int]:
    """The sides, in voxels, of the smallest cube that holds enough of them."""
    for reach in range(2, _FEWEST_IN_WINDOW):
        sides = 2 * np.rint(reach * spacing / samples.spacing).astype(int) + 1
        if np.prod(np.minimum(sides, samples.shape)) >= min(_FEWEST_IN_WINDOW, math.prod(samples.shape)):
            break
    return sides.tolist()


def _linear(level: Level) -> Level:
    return replace(level, spline=SplineImage.from_coefficients(voxels_of(level.spline), level.grid, 1))


def _curvature(histograms: Tensor) -> float:
    """Of the variance that a line between two images' intensities leaves, the share that a curve explains."""
    shares = []
    for counts in histograms[0].cpu().double().numpy():
        for table in (counts, counts.T) if counts.any() else ():
            weights, (rows, columns) = table / table.sum(), np.indices(table.shape)
            rows, columns = rows - (weights * rows).sum(), columns - (weights * columns).sum()
            line = (weights * rows * columns).sum() ** 2 / (weights * columns**2).sum()
            curve = ((weights * rows).sum(0) ** 2 / weights.sum(0).clip(1e-30)).sum()
            shares.append((curve - line) / ((weights * rows**2).sum() - line))
    return float(max(shares, default=0))


def _edge_agreement(first: Tensor, second: Tensor, mask: Tensor, spacing: np.ndarray) -> float:
    """By how much parallel edges outweigh opposed ones, or the reverse, from 0 to 1; the mean over channels."""
    axes = [axis for axis, length in enumerate(first.shape[2:]) if length > 1]
    # Every other voxel is plenty.
    here: Any = (..., *(slice(0, max(length - 1, 1), 2) for length in first.shape[2:]))
    product, squares, inside = 0.0, [_NOISE**2] * 2, mask[here]
    for axis in axes:
        beside: Any = (*here[: axis + 1], slice(1, None, 2), *here[axis + 2 :])
        a, b = ((image[beside] - image[here]) * (spacing[axes].min() / spacing[axis]) for image in (first, second))
        product, squares, inside = product + a * b, [squares[0] + a * a, squares[1] + b * b], inside & mask[beside]
    # Cubed, so that edges which merely cross count for little.
    cosines = (product * inside / (squares[0] * squares[1]) ** 0.5).pow(3)[0].flatten(1).cpu().numpy()
    totals = np.abs(cosines).sum(1)
    return float(np.mean(np.abs(cosines.sum(1)) / np.where(totals > 0, totals, 1)))
