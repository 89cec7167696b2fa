"""Mutual-information image registration for PyTorch."""

from importlib import import_module
from typing import Any

from torchmi import moved

__version__ = "0.1.0"

# Names load on first use, so that the command can answer before torch is imported. __init__.pyi gives their types.
_EXPORTS = {
    "errors": ["InputError"],
    "groups.fusion": ["fuse_labels"],
    "groups.group": ["Group"],
    "groups.sections": ["align_sections"],
    "groups.stitching": ["stitch"],
    "groups.template": ["build_template"],
    "image": ["Grid", "Image"],
    "io.images": ["load", "save"],
    "io.transforms": ["load_transform", "save_transform"],
    "optim.marquardt": ["LevenbergMarquardt"],
    "registration.criterion": ["Criterion"],
    "registration.layer.module": ["RegistrationLayer"],
    "registration.register": ["register"],
    "registration.series": ["register_series"],
    "results.apply": ["apply", "apply_to_bvecs", "apply_to_points"],
    "results.result": ["Result"],
    "results.series": ["SeriesResult"],
    "settings": ["Settings"],
    "similarity.contrast": ["edge_strength", "equalise", "normalise_locally"],
    "similarity.descriptors": ["self_similarity"],
    "similarity.local": ["LocalCorrelationLoss", "local_correlation_loss"],
    "similarity.loss": ["MutualInformationLoss", "mutual_information_loss"],
    "similarity.parzen": ["joint_histogram"],
    "spline.decomposition": ["decompose"],
    "spline.model": ["SplineImage"],
    "spline.pyramid": ["pyramid"],
    "transforms.base": ["Chain", "Transform"],
    "transforms.deformable": ["Displacement", "FreeForm", "Velocity", "integrate"],
    "transforms.linear": ["Affine", "Linear", "Rigid", "Similarity", "Translation"],
    "transforms.projective": ["Projective"],
    "transforms.regularisers": ["bending_penalty", "diffusion_penalty", "folded_share", "jacobian_determinant"],
    "transforms.warp": ["Warp", "warp"],
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULE_OF)
moved.keep_importable()


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'torchmi' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"torchmi.{_MODULE_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
