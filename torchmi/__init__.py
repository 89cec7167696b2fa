"""Mutual-information image registration for PyTorch."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that the command can answer before torch is imported.
_EXPORTS = {
    "errors": ["InputError"],
    "image": ["Grid", "Image"],
    "spline.decomposition": ["decompose"],
    "spline.model": ["SplineImage"],
    "spline.pyramid": ["pyramid"],
    "transforms.base": ["Transform"],
    "transforms.linear": ["Affine", "Rigid", "Similarity", "Translation"],
    "transforms.deformable": ["Displacement", "FreeForm", "Velocity"],
    "transforms.regularisers": [
        "bending_penalty",
        "diffusion_penalty",
        "folded_share",
        "jacobian_determinant",
    ],
    "transforms.warp": ["Warp", "warp"],
    "similarity.loss": ["MutualInformationLoss", "mutual_information_loss"],
    "similarity.parzen": ["joint_histogram"],
    "optim.marquardt": ["LevenbergMarquardt"],
    "io.images": ["load", "save"],
    "io.transforms": ["load_transform", "save_transform"],
    "registration.apply": ["apply", "apply_to_points"],
    "registration.criterion": ["Criterion"],
    "registration.register": ["register"],
    "registration.result": ["Result"],
    "registration.settings": ["Settings"],
    "registration.series": ["SeriesResult", "register_series"],
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'torchmi' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"torchmi.{_MODULE_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
