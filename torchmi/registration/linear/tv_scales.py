"""The multiscale registration of Paquin, Levy, Schreibmann and Xing, for very noisy images."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from torchmi.image import Image
from torchmi.registration.confidence.status import judge
from torchmi.registration.engine.factory import Terms
from torchmi.registration.engine.increments import Freedom
from torchmi.registration.linear.stage import Alignment, align
from torchmi.registration.prepare.inputs import Inputs
from torchmi.registration.prepare.pair import Pair
from torchmi.registration.prepare.pyramid import UNTOUCHED, ImagePyramid
from torchmi.registration.prepare.views import AS_THEY_ARE
from torchmi.settings import Progress
from torchmi.spline.decomposition import SCALES, cartoons, voxel_size
from torchmi.spline.voxels import voxels_of
from torchmi.transforms.homography import has_perspective

# In voxels: a larger change of pose from one scale to the next is a jump.
_JUMP = 1.0
# A cartoon with less of the image's standard deviation shows nothing yet.
_FAINTEST = 0.02


def align_across_scales(terms: Terms, given: np.ndarray, freedom: Freedom, progress: Progress) -> Alignment:
    """Register the scales of the fixed image, or of both, and average the poses before noise makes them jump.

    The coarsest scales can fail too, for want of detail. So each searches on its own until two agree, and the
    later ones go on from there. The history has one record for each scale that was registered.
    """
    pair, settings = terms.pair, terms.settings
    weights, voxel = settings.scale_weights or (1.0,) * SCALES, pair.spacings[0]
    found: dict[int, Alignment] = {}
    run: list[int] = []
    scales = zip(*(_scales(each, settings.multiscale) for each in pair.contrasts), strict=False)
    for scale, contrasts in enumerate(itertools.islice(scales, len(weights))):
        shown = [each for each in contrasts if each is not None]
        if not weights[scale] or not shown:
            continue

        def report(step: str, share: float, scale: int = scale) -> None:
            progress(f"scale {scale + 1} of {len(weights)}", (scale + share) / len(weights))

        settled = len(run) > 1 and any(found[member].quality.reason is None for member in run)
        start = found[run[-1]].pose if settled else given
        choices = dataclasses.replace(settings, search="none") if settled else settings
        cartoon = Pair.of(shown[0]._replace(others=tuple(shown[1:])), UNTOUCHED, settings.degree)
        found[scale] = align(dataclasses.replace(terms, pair=cartoon, settings=choices), start, freedom, report)
        if run and pair.distance(found[scale].pose, found[run[-1]].pose) > _JUMP * voxel:
            if settled:
                break
            run = []
        run.append(scale)
    if not found:
        plain = align(terms, given, freedom, progress)
        blank = "no scale that has a weight shows any structure, so the images were registered as they are"
        return plain._replace(quality=plain.quality._replace(reason=blank))

    poses = np.stack([alignment.pose for alignment in found.values()])
    members = steadiest(pair.distance(poses[1:], poses[:-1]), _JUMP * voxel)
    run = list(found)[members]
    pose = mean_pose(poses[members], [weights[scale] for scale in run])
    history = [alignment.history[-1] for alignment in found.values()]
    runners_up = {"rival": found[run[0]].quality.evidence["rival"]}
    quality = judge(terms, AS_THEY_ARE, pose, freedom, runners_up)
    if len(run) == 1 < len(found):
        quality = quality._replace(
            reason=f"no two neighbouring scales of {len(found)} agree within {_JUMP * voxel:.3g} mm"
        )
    spread = float(pair.distance(poses[members], pose).max())
    figures = {"first_scale": float(run[0]), "scales_averaged": float(len(run)), "scale_spread": spread}
    return Alignment(pose, found[run[-1]].levels, history, quality._replace(evidence=quality.evidence | figures))


def steadiest(steps: np.ndarray, jump: float) -> slice:
    """The longest run of scales between which no step is a jump; the coarsest of equals.

    >>> steadiest(np.array([9.0, 0.1, 0.2, 7.0, 0.3]), 1.0)
    slice(1, 4, None)
    """
    edges = [0, *(np.flatnonzero(steps > jump) + 1).tolist(), len(steps) + 1]
    return slice(*max(itertools.pairwise(edges), key=lambda run: run[1] - run[0]))


def mean_pose(poses: np.ndarray, weights: Sequence[float]) -> np.ndarray:
    """The weighted mean of (B, D+1, D+1) poses within their group, so that of rotations is a rotation.

    It is the pose from which the logarithms of the motions to all of them add up to zero.
    """
    from scipy.linalg import expm, logm

    shares = np.asarray(weights) / np.sum(weights)
    mean = poses[shares.argmax()]
    for _ in range(20):
        step = np.tensordot(shares, [logm(np.linalg.solve(mean, pose)).real for pose in poses], 1)
        mean = mean @ expm(step)
        if np.abs(step).max() < 1e-10:
            break
    if not has_perspective(poses):
        mean[-1] = poses[0, -1]
    return mean


def _scales(pair: Pair, method: str) -> Iterator[Inputs | None]:
    """The fixed and the moving image at each scale; None while either is still blank."""
    images = [_cleaned(pyramid) for pyramid in pair.pyramids]
    # One size in millimetres, so that both images lose the same details.
    fixed, moving = (cartoons(image, pair.spacings[0] / voxel_size(image.grid)) for image in images)
    faintest = [_FAINTEST * float(image.data.std()) for image in images]
    for views in zip(fixed, moving if method == "multi-node" else itertools.repeat(images[1]), strict=False):
        shows = all(float(view.data.std()) > least for view, least in zip(views, faintest, strict=True))
        yield Inputs(list(views), [each.mask for each in pair.pyramids], pair.device) if shows else None


def _cleaned(pyramid: ImagePyramid) -> Image:
    """The image in its own units, without the outliers and NaN that would spoil a decomposition."""
    return Image(voxels_of(pyramid.level().spline) * pyramid.unit + pyramid.origin, pyramid.grid)
