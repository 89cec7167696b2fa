"""The choices a registration takes. Free of torch, so that the command's help is instant."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Literal, Self, get_args, get_origin

from torchmi.errors import InputError

LinearName = Literal["translation", "rigid", "similarity", "affine"]
DeformableName = Literal["bspline", "velocity"]
TransformName = Literal[LinearName, "projective", DeformableName]
SearchName = Literal["auto", "global", "none", "centres", "axes"]
MeasureName = Literal["auto", "mi", "nmi", "ecc", "joint-entropy", "distance", "i-alpha", "chi2", "mse", "ncc"]
HistogramName = Literal["parzen", "nearest", "linear", "pv", "gpv2", "gpv3", "continuous"]
OptimizerName = Literal["lm", "adam", "sgd", "lbfgs", "powell", "powell-lm", "nelder-mead"]
MultiscaleName = Literal["pyramid", "one-node", "multi-node"]
Progress = Callable[[str, float], None]
"""Told the name of the current step and the share of the work that is done, from 0 to 1."""

_WHOLE_NUMBERS = {
    "levels": (1, 12),
    "bins": (4, 1024),
    "samples": (64, 1 << 27),
    "degree": (1, 5),
    "seed": (0, 1 << 63),
}


class Own(str):
    """Stands in a result's settings for a part that was the user's own, and so has no name to be chosen by."""


@dataclass(frozen=True)
class Settings:
    """How to register. The defaults need no tuning.

    Args:
        transform: the kind of transform to find.
        search: how the starting pose is found: "auto" widens its search over shifts, rotations and scales until a
            pose convinces; "global" always tries them all; "none" trusts the headers or the first guess;
            "centres" aligns the grids' centres and "axes" the foregrounds' principal axes.
        measure: what is optimised. "auto" is mutual information of the images or of their local detail, as the pair
            needs, without a camera's field stop or padding; any other name takes the images as they are.
        histogram: how the joint histogram is estimated.
        optimizer: what improves the pose at each level.
        multiscale: "pyramid", or a total-variation decomposition for very noisy images.
        scale_weights: for that decomposition, how much each scale counts, from coarse to fine.
        levels: the number of pyramid levels; by default, from the images' size.
        bins: histogram bins per image; by default, from each level's sample count.
        samples: sample points at the finest level; by default, from the images' size.
        step: sample the fixed image on a regular grid instead, every so many voxels; one number, or one for
            each array axis. 1 takes every voxel, and 0.5 also the points between them.
        degree: of the B-spline image model, 1 to 5.
        refine: improve a network's prediction with the optimizer.
        device: the torch device to compute on; by default, the fixed image's.
        seed: places the sample points.
        control_spacing: of a deformation, the millimetres between its finest control points; by default, a few voxels.
        smoothness: of a deformation, how many times the usual penalty it pays for being rough.
        max_shift: in world units, how far any point may move from where the headers or the first guess put it.
    """

    transform: TransformName = "rigid"
    search: SearchName = "auto"
    measure: MeasureName = "auto"
    histogram: HistogramName = "parzen"
    optimizer: OptimizerName = "lm"
    multiscale: MultiscaleName = "pyramid"
    scale_weights: tuple[float, ...] | None = None
    levels: int | None = None
    bins: int | None = None
    samples: int | None = None
    step: float | tuple[float, ...] | None = None
    degree: int = 3
    refine: bool = False
    device: str | None = None
    seed: int = 0
    control_spacing: float | None = None
    smoothness: float = 1.0
    max_shift: float | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value, choices = getattr(self, field.name), get_args(field.type)
            if get_origin(field.type) is Literal and value not in choices and not isinstance(value, Own):
                raise InputError(f"{field.name} must be one of {', '.join(choices)}; not {value!r}")
        for name, (least, most) in _WHOLE_NUMBERS.items():
            value = getattr(self, name)
            if value is None and getattr(Settings, name) is None:
                continue
            if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
                limits = "that is not negative" if name == "seed" else f"from {least} to {most}"
                raise InputError(f"{name} must be a whole number {limits}, not {value!r}")
            object.__setattr__(self, name, int(value))
        lengths = [name for name in ("control_spacing", "max_shift") if getattr(self, name) is not None]
        for name in ("smoothness", *lengths):
            value = getattr(self, name)
            if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
                raise InputError(f"{name} must be a finite number that is not negative, not {value!r}")
            object.__setattr__(self, name, float(value))
            if name in lengths and not value:
                raise InputError(f"{name} must be more than 0")
        if isinstance(self.scale_weights, list):
            object.__setattr__(self, "scale_weights", tuple(self.scale_weights))
        if self.device is not None:
            object.__setattr__(self, "device", str(self.device))
        if self.step is not None:
            object.__setattr__(self, "step", _checked_step(self.step))
            if self.samples is not None:
                raise InputError("samples and step each say where to sample: choose one")

    @classmethod
    def from_options(cls, **options: Any) -> Self:
        """Settings from keywords, with a clear error for one that is unknown."""
        names = [field.name for field in fields(cls)]
        if unknown := sorted(set(options) - set(names)):
            raise InputError(f"unknown option {', '.join(unknown)}; the options are {', '.join(names)}")
        return cls(**options)

    @property
    def linear_kind(self) -> str:
        """The kind of transform that the linear stage finds."""
        return "affine" if self.is_deformable else self.transform

    @property
    def is_deformable(self) -> bool:
        """Whether a deformable stage follows the linear one."""
        return self.transform in get_args(DeformableName)

    @property
    def is_flow(self) -> bool:
        """Whether that stage fits velocities rather than displacements."""
        return self.transform == "velocity"

    def optimizer_at(self, levels_done: int) -> OptimizerName:
        """The optimizer for the next level."""
        return self.optimizer if self.optimizer != "powell-lm" else "lm" if levels_done else "powell"


def _checked_step(step: Any) -> float | tuple[float, ...]:
    sizes = step if isinstance(step, list | tuple) else [step]
    if not sizes or not all(isinstance(size, Real) and 0.1 <= float(size) < math.inf for size in sizes):
        raise InputError(f"step must be one number, or one for each axis, of at least 0.1; not {step!r}")
    return tuple(map(float, sizes)) if sizes is step else float(step)
