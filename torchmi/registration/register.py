"""Align two images in one call."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any, TypedDict, Unpack

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import nn

from torchmi.errors import InputError
from torchmi.registration import decide
from torchmi.registration.engine.factory import Terms
from torchmi.registration.engine.parts import OptimizerFactory, Parts, describe, own_autograd
from torchmi.registration.engine.solve import check_combination
from torchmi.registration.engine.terms import ImageSimilarity, Penalty
from torchmi.registration.large.stage import at_full_resolution, overview_voxels
from torchmi.registration.network.preparation import preparation_of
from torchmi.registration.prepare.channels import Features, with_features
from torchmi.registration.prepare.inputs import (
    SIDES,
    Contrasts,
    ImageLike,
    Inputs,
    pose_on_the_map,
    read_initial,
    source_files,
)
from torchmi.registration.prepare.pair import Pair
from torchmi.registration.prepare.pyramid import ImagePyramid
from torchmi.registration.search.candidates import from_landmarks
from torchmi.registration.stages import freedom_of, optimise_stages, predict_stages
from torchmi.results.result import Result
from torchmi.settings import (
    HistogramName,
    MeasureName,
    MultiscaleName,
    OptimizerName,
    Own,
    Progress,
    SearchName,
    Settings,
    TransformName,
)
from torchmi.similarity.measures import Measure
from torchmi.transforms.base import Transform


class Options(TypedDict, total=False):
    """The keywords of `register` and `register_series`."""

    fixed_mask: ImageLike | None
    moving_mask: ImageLike | None
    initial: Any
    landmarks: tuple[ArrayLike, ArrayLike] | None
    model: nn.Module | None
    measure: MeasureName | Measure
    features: Features | None
    similarity: ImageSimilarity | None
    penalty: Penalty | None
    optimizer: OptimizerName | OptimizerFactory
    search: SearchName
    histogram: HistogramName
    multiscale: MultiscaleName
    scale_weights: tuple[float, ...] | list[float] | None
    levels: int | None
    bins: int | None
    samples: int | None
    step: float | tuple[float, ...] | None
    degree: int
    refine: bool
    device: torch.device | str | None
    seed: int
    control_spacing: float | None
    smoothness: float
    max_shift: float | None


def register(
    fixed: Contrasts,
    moving: Contrasts,
    transform: TransformName | Transform = "rigid",
    *,
    progress: Progress | None = None,
    **options: Unpack[Options],
) -> Result:
    """Find the transform that sends each point of `fixed` to the same anatomy in `moving`.

    The result has no gradient; `RegistrationLayer` has.

    Args:
        fixed, moving: paths, nibabel images, `Image`s, or 2-D or 3-D arrays or tensors, of any modalities. Two lists
            are several contrasts, which count together pair by pair; each list shares one world.
        transform: "translation", "rigid", "similarity", "affine", or in 2-D "projective"; "bspline" for affine then
            free-form, or "velocity" for affine then an invertible flow. Or any `Transform`, of which a copy is
            fitted, from the linear result that its present weights lead to.
        progress: called with the name of each step and the share of the work that is done.

    Keyword Args:
        fixed_mask, moving_mask: only voxels where these are positive count. An array has its image's shape; a
            file or `Image` may lie on another grid.
        initial: a first guess: a (D+1, D+1) world matrix, a transform, a `Result` or a transform file.
            With `search="none"` it is only refined. A deformable kind goes on from a deformation with no linear
            stage; any other starts from the matrix that comes nearest to it.
        landmarks: (N, D) fixed and (N, D) moving world points, from which the first guess is fitted.
        model: a trained network that predicts the transform; `refine=True` then improves its prediction.
        measure: a name, or a function from (..., moving bins, fixed bins) counts to (...) losses.
        features: a function or module from each side's (1, C, *spatial) contrasts to (1, K, *any size) channels over
            the same field of view, which are compared in their place.
        similarity: in place of a measure, a function `(warped, fixed, mask)` to a scalar loss. At each level it gets
            (1, C, *spatial) tensors in the images' own intensities, and (1, 1, *spatial) booleans.
        penalty: a function from the transform that is being fitted to a scalar, which is added to the loss.
        optimizer: a name, or a function from a list of parameters to a torch optimizer, called at each level.
        **options: the other fields of `Settings`.

    Raises:
        InputError: if an input, a setting or one of your own parts cannot be used.
    """
    call = Call(transform, options)
    report = _never_backwards(progress)
    with own_autograd():
        report("reading", 0.0)
        inputs = call.read(fixed, moving)
        result = call.run(inputs, call.prepare(inputs), report)
    result.sources = source_files(fixed=fixed, moving=moving, **call.sources)
    report("done", 1.0)
    return result


class Call:
    """The checked arguments of `register`, which can serve many moving images while the fixed one is prepared once."""

    def __init__(self, transform: TransformName | Transform, options: Options) -> None:
        given: dict[str, Any] = dict(options)
        if unknown := sorted(set(given) - set(Options.__annotations__)):
            raise InputError(
                f"unknown option {', '.join(unknown)}; the options are {', '.join(Options.__annotations__)}"
            )
        self.sources = {role: given.pop(role, None) for role in ("fixed_mask", "moving_mask", "initial")}
        self.initial, self.landmarks = self.sources["initial"], given.pop("landmarks", None)
        self.model, self.features = given.pop("model", None), given.pop("features", None)
        if self.features is not None and not callable(self.features):
            raise InputError(f"features must be a function or a module, not {describe(self.features)}")
        guesses = {"initial": self.initial, "landmarks": self.landmarks, "model": self.model}
        if self.model is not None and preparation_of(self.model).linear_kind:
            del guesses["model"]  # The others then serve the linear stage that comes before it.
        if len(named := [name for name, guess in guesses.items() if guess is not None]) > 1:
            raise InputError(f"{' and '.join(named)} each give a starting pose: choose one")

        own = {role: given.pop(role) for role in ("measure", "optimizer") if not isinstance(given.get(role, ""), str)}
        self.parts = Parts.among(
            options.get("measure"),
            given.pop("similarity", None),
            default=Settings.measure,
            penalty=given.pop("penalty", None),
            optimizer=own.get("optimizer"),
        )
        if self.parts.measure is not None or self.parts.similarity is not None:
            # The search and the quality check then use the paper's measure.
            given["measure"] = "mi"
        self.layer = transform if isinstance(transform, Transform) else None
        self.settings = Settings(**given, transform="affine" if isinstance(transform, Transform) else transform)
        check_combination(self.settings)
        deforms = self.settings.is_deformable or (self.model is not None and self.settings.refine)
        if not deforms and (self.settings.control_spacing is not None or self.settings.smoothness != 1):
            raise InputError(
                'control_spacing and smoothness shape a deformation: use transform="bspline" or "velocity"'
            )
        if self.features is not None and self.model is not None:
            raise InputError("a model computes its own features: pass its result as initial instead")
        if self.layer is not None and self.model is not None:
            raise InputError("a model predicts its own kind of transform: pass its result as initial instead")
        if (self.layer is not None or self.parts.need_a_layer) and self.settings.multiscale != "pyramid":
            raise InputError('your own transform, similarity, penalty or optimizer needs multiscale="pyramid"')
        self._fixed: dict[int, ImagePyramid] = {}

    def read(self, fixed: Contrasts, moving: Contrasts) -> Inputs:
        """The images with their masks."""
        masks, most = (self.sources["fixed_mask"], self.sources["moving_mask"]), overview_voxels(self.settings)
        inputs = Inputs.read(fixed, moving, *masks, self.settings.device, most)
        if any(image.data.requires_grad for each in (inputs, *inputs.others) for image in each.images):
            warnings.warn("register passes no gradient to its images; torchmi.RegistrationLayer does", stacklevel=3)
        return inputs if self.features is None else inputs._replace(features=with_features(inputs, self.features))

    def prepare(self, inputs: Inputs) -> Terms:
        """The prepared images; the fixed one is that of the first call."""
        settings, cleaning = self.settings, decide.cleaning(self.settings, self.parts)
        if settings.transform == "projective" and inputs.images[0].ndim != 2:
            raise InputError('a projective transform is 2-D, and the images are 3-D: use "affine"')
        pair = Pair.of(inputs.compared, cleaning, settings.degree, known=self._fixed)
        for role, each in zip(SIDES, pair.pyramids, strict=True):
            if np.count_nonzero(~each.thin_axes) < 2:
                raise InputError(f"the {role} image is too small to register: {each.grid.shape} voxels")
        return Terms(pair, settings, self.parts, has_guess=self.initial is not None or self.landmarks is not None)

    def first_guess(self, inputs: Inputs) -> np.ndarray | Transform | None:
        """The world matrix that `initial`, `landmarks` or a map give, or a deformation to go on from."""
        if self.landmarks is None:
            goes_on = self.settings.is_deformable and self.model is None
            return pose_on_the_map(inputs) if self.initial is None else read_initial(self.initial, inputs, goes_on)
        if len(self.landmarks) != 2:
            raise InputError(f"landmarks must be (fixed points, moving points), not {len(self.landmarks)} items")
        return from_landmarks(self.landmarks[0], self.landmarks[1], freedom_of(self.settings), inputs.images[0].ndim)

    def run(self, inputs: Inputs, terms: Terms, progress: Progress) -> Result:
        """Register the images, of which `terms` has the prepared form."""
        given = self.first_guess(inputs)
        if self.model is not None:
            result = predict_stages(self.model, inputs, terms, given, progress)
        else:
            result = optimise_stages(inputs, terms, self.layer, given, progress)
        if inputs.whole:
            is_own = self.layer is not None or self.parts.need_a_layer
            at_full_resolution(result, inputs, None if is_own else terms, given, self.features, progress)
        result.settings = self._recorded(result.settings)
        return result

    def _recorded(self, settings: Settings) -> Settings:
        """The settings with the user's parts named in them."""
        parts = self.parts
        own = {"transform": self.layer, "measure": parts.similarity or parts.measure, "optimizer": parts.optimizer}
        names: dict[str, Any] = {role: Own(f"own {describe(part)}") for role, part in own.items() if part is not None}
        if parts.penalty is not None:
            names["measure"] = Own(f"{names.get('measure', settings.measure)} + own {describe(parts.penalty)}")
        return replace(settings, **names) if names else settings


def _never_backwards(progress: Progress | None) -> Progress:
    """A second attempt starts its count again, which a progress bar should not show."""
    reached = 0.0

    def report(step: str, share: float) -> None:
        nonlocal reached
        reached = max(reached, share)
        if progress is not None:
            progress(step, reached)

    return report
