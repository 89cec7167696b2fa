"""How far the gradients of `RegistrationLayer` are from solving again, and from each other in two precisions.

python -m benchmarks.layer_gradients [--pairs N] [--kind NAME ...]
"""

import argparse
from typing import get_args

import numpy as np
import torch
from torch.nn import functional

import torchmi
from benchmarks import data_folder
from benchmarks.record import Row, save
from torchmi.settings import TransformName

METHOD = (
    "BrainWeb's T1, moved rigidly and bent, against its PD, with 1% noise: slices at 2 mm, and the volume at 5 mm. The "
    "gradient is that of a smooth random mean of the displacement, in both images. In float64 it is compared with "
    "solving again after a step along it of up to 1e-4 of the range. Each figure is the worst pair's; one that does "
    "not converge counts as 100%."
)
_STEP = 1e-4


def _heads() -> list[torch.Tensor]:
    volumes = (torchmi.load(data_folder("brainweb") / f"{name}.nii.gz").data.double() for name in ("T1", "PD"))
    return [each / each.max() for each in volumes]


def _moved(t1: torch.Tensor, pd: torch.Tensor) -> torch.Tensor:
    grid, rng = torchmi.Grid(t1.shape[2:], np.eye(t1.ndim - 1)), np.random.default_rng(0)
    rigid, bend = (
        each.using(torch.from_numpy(rng.uniform(-size, size, (len(t1), *each.weights.shape))))
        for each, size in ((torchmi.Rigid(grid.ndim, grid.centre, grid.radius), 2), (torchmi.FreeForm(grid, 20), 1.5))
    )
    images = torch.stack([torchmi.warp(t1, rigid @ bend), pd])
    return images + torch.from_numpy(rng.normal(0, 0.01, images.shape))


def slices(count: int) -> torch.Tensor:
    """The fixed and the moving batch."""
    levels = np.linspace(50, 120, count).astype(int)
    return _moved(*(functional.avg_pool2d(each[:, :, levels].movedim(-1, 0)[:, None], 2) for each in _heads()))


def volume() -> torch.Tensor:
    """As `slices`, for one pair."""
    return _moved(*(functional.avg_pool3d(each[None, None], 5) for each in _heads()))


def errors(layer: torchmi.RegistrationLayer, fixed: torch.Tensor, moving: torch.Tensor) -> np.ndarray:
    """(2, B) relative errors: of the float64 gradient against solving again, and of the float32 one against it."""
    images, ndim = torch.stack([fixed, moving], 1), fixed.ndim - 2
    coarse = torch.randn(len(fixed), ndim, *[4] * ndim, generator=torch.Generator().manual_seed(0))
    weights = functional.interpolate(coarse, fixed.shape[2:], mode="bilinear" if ndim == 2 else "trilinear")

    def scores(images: torch.Tensor) -> torch.Tensor:
        return (layer(*images.unbind(1)).displacement() * weights).flatten(1).mean(1)

    leaf = images.clone().requires_grad_()
    double, single = (torch.autograd.grad(scores(each).sum(), leaf)[0].flatten(1) for each in (leaf, leaf.float()))
    step = _STEP * double / double.abs().amax(1, keepdim=True).clamp_min(1e-300)
    change = (scores(images + step.view_as(images)) - scores(images - step.view_as(images))) / 2
    found = torch.stack([(double * step).sum(1) / change - 1, (single - double).norm(dim=1) / double.norm(dim=1)])
    return found.abs().nan_to_num(1, 1).numpy()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--pairs", type=int, default=4, help="of slices")
    parser.add_argument("--kind", nargs="+", choices=get_args(TransformName), default=get_args(TransformName))
    options = parser.parse_args()
    for name, images in {f"{options.pairs} slices": slices(options.pairs), "a volume": volume()}.items():
        for kind in (each for each in options.kind if each != "projective" or images.ndim == 5):
            rows = []
            for tool, similarity in {
                "torchmi": None,
                "torchmi, local correlation": torchmi.LocalCorrelationLoss(7),
            }.items():
                again, single = 100 * errors(torchmi.RegistrationLayer(kind, similarity=similarity), *images).max(1)
                rows.append(Row(tool, figures={"off solving again, %": again, "float32 off float64, %": single}))
            save("layer_gradients", f"{kind}, {name}", rows, METHOD)


if __name__ == "__main__":
    main()
