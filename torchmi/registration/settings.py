"""The choices a registration takes. Free of torch, so that the command's help is instant."""

from dataclasses import dataclass, fields
from typing import Literal, get_args, get_origin

from torchmi.errors import InputError

TransformName = Literal["translation", "rigid", "similarity", "affine", "bspline"]
SearchName = Literal["auto", "global", "none", "centres", "axes"]
MeasureName = Literal["mi", "nmi", "ecc", "joint-entropy", "distance", "i-alpha", "chi2", "mse", "ncc"]
HistogramName = Literal["parzen", "nearest", "linear", "pv", "gpv2", "gpv3", "continuous"]
OptimizerName = Literal["lm", "adam", "sgd", "lbfgs", "powell", "powell-lm", "nelder-mead"]
MultiscaleName = Literal["pyramid", "one-node", "multi-node"]


@dataclass(frozen=True)
class Settings:
    """How to register. The defaults need no tuning.

    Args:
        transform: the kind of transform to find.
        search: how the starting pose is found.
        measure: what is optimised.
        histogram: how the joint histogram is estimated.
        optimizer: what improves the pose at each level.
        multiscale: "pyramid", or a total-variation decomposition for very noisy images.
        levels: the number of pyramid levels; by default, from the images' size.
        bins: histogram bins per image; by default, from each level's sample count.
        samples: the most sample points at the finest level.
        degree: of the B-spline image model, 1 to 5.
        refine: improve a network's prediction with the optimizer.
        device: the torch device to compute on; by default, the fixed image's.
        seed: places the sample points.
    """

    transform: TransformName = "rigid"
    search: SearchName = "auto"
    measure: MeasureName = "mi"
    histogram: HistogramName = "parzen"
    optimizer: OptimizerName = "lm"
    multiscale: MultiscaleName = "pyramid"
    levels: int | None = None
    bins: int | None = None
    samples: int | None = None
    degree: int = 3
    refine: bool = False
    device: str | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        for field in fields(self):
            value, choices = getattr(self, field.name), get_args(field.type)
            if get_origin(field.type) is Literal and value not in choices:
                raise InputError(f"{field.name} must be one of {', '.join(choices)}; not {value!r}")
