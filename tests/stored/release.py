"""What each release wrote and offered, and how to use each of those things.

Run as a script with a release on the path and the name of its folder, this writes that folder, together with the
outputs of the `use_` functions. tests/test_release.py calls the same functions with today's code.
"""

import contextlib
import copy
import inspect
import io
import json
import re
import sys
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Literal, get_args, get_origin

import numpy as np
import torch

import torchmi
from torchmi import learn
from torchmi.cli.main import main

# The first is commit 30d0a7d.
FOLDERS = [Path(__file__).parent / name for name in ("release-0.1", "release-f564370")]
COMMANDS = ("register", "apply", "convert", "batch", "fit")
PLANE = np.array([[1.5, 0, -14], [0, 2, -16], [0, 0, 1]])
SPACE = np.array([[2, 0, 0, -5], [0, 2, 0, -4], [0, 0, 3, -6], [0, 0, 0, 1.0]])


def scene(shift=0.0, bend=0.0):
    x, y = torchmi.Grid((20, 18), PLANE).points().unbind(-1)
    x = x - shift - bend * (y / 6).sin()
    spots = ((-4, -5, 1.0), (5, -2, 0.7), (0, 7, 0.5))
    return torchmi.Image(sum(h * (-((x - a) ** 2 + (y - b) ** 2) / 30).exp() for a, b, h in spots).float(), PLANE)


def points(ndim):
    return 4 * (torch.arange(5.0 * ndim, dtype=torch.float64) * 1.7).sin().reshape(1, 5, ndim)


def tensors():
    return scene().data[None, None], scene(2).data[None, None]


def use_transform(transform):
    at = points(transform.ndim)
    return [transform(at), transform.inverse()(at)]


def use_result(result):
    parts = getattr(result, "results", [result])
    losses = [loss for part in parts for level in part.history for loss in level.losses]
    evidence = [value for part in parts for value in part.evidence.values()]
    return [result.matrix, result.warped.data[::4, ::4], result.transform(points(2)), losses, evidence]


def use_criterion(criterion):
    loss = criterion()
    return [loss, criterion.histogram().sum(-1), *torch.autograd.grad(loss, list(criterion.parameters()))]


def use_levels(criterion):
    return [criterion(), criterion.at_level(0)(), criterion.at_level(1)(), criterion.levels]


def use_layer(layer):
    fixed, moving = tensors()
    return [layer(fixed, moving).matrix.round(decimals=1)]


def use_network(network):
    placed = torchmi.register(scene(), scene(2), model=network).transform
    return [network(*tensors())(points(2).float() + 8), placed(points(2)), network.preparation.shape]


def use_training(module):
    fixed, moving = tensors()
    return [module(fixed, moving)(points(2).float() + 8), module.similarity(moving, fixed, fixed > 0.1)]


def valley(weights):
    return ((weights - weights.new_tensor([3, -2])) ** 2 * weights.new_tensor([1, 20])).sum() + weights.prod().sin()


def use_optimizer(optimizer):
    """Where it stands and what it remembers. It also has to be able to go on."""
    (weights,) = optimizer.param_groups[0]["params"]
    before = [weights.detach().clone(), optimizer.param_groups[0]["max_iter"], optimizer.state[weights]["damping"]]
    for _ in range(30):
        optimizer.step(lambda: valley(weights))
    return [*before, valley(weights)]


def use_optimizer_state(saved):
    optimizer = torchmi.LevenbergMarquardt([saved["weights"]])
    optimizer.load_state_dict(saved["state"])
    return use_optimizer(optimizer)


USES = {
    "transform": use_transform,
    "spline": lambda spline: [spline(points(2)[0]), spline.gradient(points(2)[0])],
    "warp": lambda warp: [part[..., ::4, ::4] for part in warp(tensors()[0], torch.full((1, 2, 20, 18), 1.3))],
    "loss": lambda loss: [loss(*tensors())],
    "criterion": use_criterion,
    "levels": use_levels,
    "layer": use_layer,
    "own": lambda transform: [transform(points(2)), transform(points(2).float())],
    "network": use_network,
    "training": use_training,
    "optimizer": use_optimizer,
    "state": use_optimizer_state,
    "result": use_result,
    "image": lambda image: [image.data[::4, ::4], image.affine, image.grid.spacing],
    "settings": lambda settings: [settings.levels, settings.step, settings.seed],
}


def use_file(path):
    """The outputs, as flat lists, of a result folder, a transform file, a checkpoint or a file of `torch.save`."""
    if path.is_dir():
        series = (path / "motion.csv").exists()
        outputs = [
            *use_transform(torchmi.load_transform(path)),
            torchmi.apply(path, volumes() if series else scene(2)).data[::4, ::4],
            torchmi.load(path / "warped.nii.gz").data[::4, ::4],
        ]
    elif path.suffix == ".ckpt":
        outputs = use_network(learn.load_network(path))
    elif path.suffix == ".pt":
        outputs = USES[path.stem.split("-")[0]](torch.load(path, weights_only=False))
    else:
        outputs = use_transform(torchmi.load_transform(path, *grids(3 if "3d" in path.name else 2)))
    return [torch.as_tensor(output).detach().double().flatten().tolist() for output in outputs]


def volumes():
    return torchmi.Image(torch.stack([scene(1).data, scene(2).data], -1), PLANE)


def grids(ndim):
    grid = scene().grid if ndim == 2 else torchmi.Grid((5, 5, 5), SPACE)
    return grid, torchmi.Grid(grid.shape, grid.affine + np.eye(ndim + 1, k=ndim))


def parameters_of(function):
    """The names of the parameters that can be passed by position, then "*", then the others."""
    found = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    positional = [p.name for p in found if p.kind is p.POSITIONAL_OR_KEYWORD]
    return [*positional, "*", *(p.name for p in found if p.kind is p.KEYWORD_ONLY)]


def flags_of(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    flags = set(re.findall(r"(?m)(?:^  |, )(--?[a-z][\w.-]*)", text.getvalue()))
    # The trainer's flags are Lightning's, and change with its version.
    return sorted(flag for flag in flags if not flag.startswith("--trainer."))


def public_names():
    """Each public name and member, with its parameters if it has any."""
    names = {}
    for module in (torchmi, learn):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            names[path] = None if name == "InputError" else parameters_of(thing)
            own = [kind for kind in getattr(thing, "__mro__", ()) if kind.__module__.startswith("torchmi")]
            for member in sorted({member for kind in own for member in vars(kind) if not member.startswith("_")}):
                if not (is_dataclass(thing) and member in {field.name for field in fields(thing)}):
                    value = getattr(thing, member)
                    names[f"{path}.{member}"] = parameters_of(value) if callable(value) else None
    return names


def shaken(module, size):
    with torch.no_grad():
        for weights in module.parameters():
            weights += size * torch.randn_like(weights)
    return module


class Shear(torchmi.Transform):
    """A user's own transform."""

    def __init__(self):
        super().__init__(2)
        self.weights = torch.nn.Parameter(torch.zeros(2))

    def forward(self, points):
        return points + torch.stack([self.weights[0] + self.weights[1] * points[..., 1], 0 * points[..., 1]], -1)


def squares(warped, fixed, mask):
    return ((warped - fixed).square() * mask).sum() / mask.sum()


def since_the_first(fixed, rigid):
    """What the first release did not offer. A pickle has to name this module by its path."""
    from tests.stored.release import Shear, squares

    both = [fixed, fixed.with_data(fixed.data.sqrt())], [scene(2), scene(2).with_data(1 - scene(2).data)]
    return {
        "levels-even": torchmi.Criterion(fixed, scene(2), rigid, samples=200, bins=8, measure="mse"),
        "levels-foreground": torchmi.Criterion(fixed, scene(2), rigid, samples=200, bins=8, sampling="foreground"),
        "levels-contrasts": torchmi.Criterion(*both, rigid, step=2, bins=8),
        "levels-similarity": torchmi.Criterion(fixed, scene(2), rigid, similarity=squares),
        "layer": torchmi.RegistrationLayer("translation", measure="nmi", bins=12),
        "own": torchmi.register(fixed, scene(2), Shear()).transform,
        "result-own": torchmi.register(fixed, scene(2), Shear(), similarity=squares),
    }


def write(folder):
    from lightning import Trainer

    torch.manual_seed(0)
    fixed, small = scene(), torchmi.Grid((8, 7), PLANE @ np.diag([2.5, 2.5, 1]))
    rigid, affine = shaken(torchmi.Rigid(2, (1, 2), 10), 1), shaken(torchmi.Affine(3, (1, 2, 3), 10), 1)
    freeform, velocity = shaken(torchmi.FreeForm(small, 12), 0.5), shaken(torchmi.Velocity(small), 0.3)
    field = shaken(torchmi.Displacement(small), 0.3)
    transforms = {
        "translation": shaken(torchmi.Translation(2), 1),
        "rigid": rigid,
        "rigid-batch": shaken(torchmi.Rigid(3, batch=2), 0.2),
        "similarity": shaken(torchmi.Similarity(3, (0, 1, 0), 5), 0.5),
        "affine": affine,
        "linear-inverse": affine.inverse(),
        "product": rigid @ rigid.inverse() @ shaken(torchmi.Affine(2, radius=10), 1),
        "displacement": field,
        "displacement-inverse": field.inverse(),
        "freeform": freeform,
        "freeform-inverse": freeform.inverse(),
        "freeform-3d": shaken(torchmi.FreeForm(grids(3)[0], 12), 0.5),
        "velocity": velocity,
        "velocity-inverse": velocity.inverse(),
        "chain": rigid @ freeform,
        "chain-inverse": (rigid @ velocity).inverse(),
    }
    results = {
        "linear": torchmi.register(fixed, scene(2), "affine"),
        "bspline": torchmi.register(fixed, scene(2, 1), "bspline", samples=512),
        "series": torchmi.register_series(fixed, volumes()),
    }
    networks = {
        "affine": shaken(learn.AffineNetwork(2, "rigid", (4,), 2), 0.05).eval(),
        "velocity": shaken(learn.VelocityNetwork(2, (4,)), 0.05).eval(),
    }
    for network in networks.values():
        network.preparation = learn.Preparation(2.0, (16, 16), "headers", grow=True)
    weights = torch.nn.Parameter(torch.zeros(2, dtype=torch.float64))
    optimizer = torchmi.LevenbergMarquardt([weights], max_iter=3)
    optimizer.step(lambda: valley(weights))

    def criterion(transform, **options):
        return torchmi.Criterion(fixed, scene(2), copy.deepcopy(transform), step=2, bins=8, **options)

    saved = {
        **{f"transform-{name}": value for name, value in transforms.items()},
        **{f"result-{name}": value for name, value in results.items()},
        **{f"network-{name}": value for name, value in networks.items()},
        "training-mi": learn.RegistrationModule(networks["velocity"]),
        "training-mse": learn.RegistrationModule(networks["affine"], "mse"),
        "spline": torchmi.SplineImage(fixed),
        "warp": torchmi.Warp(1, padding="border", return_mask=True),
        "loss-mi": torchmi.MutualInformationLoss(),
        "loss-local": torchmi.MutualInformationLoss(8, measure="nmi", intensity_range=(0, 1), patch_size=6),
        "criterion-mse": criterion(rigid, measure="mse"),
        "criterion-pv": criterion(rigid, measure="joint-entropy", histogram="gpv3", moving_mask=scene(2).data > 0.02),
        "criterion-freeform": criterion(freeform, measure="distance"),
        "optimizer": optimizer,
        "state": {"weights": weights, "state": optimizer.state_dict()},
        "image": fixed,
        "settings": torchmi.Settings("affine", measure="nmi", levels=2, step=(1, 2), seed=5),
    }
    if folder != FOLDERS[0]:
        saved |= since_the_first(fixed, rigid)
    for name in ("saved", "transforms", "folders"):
        (folder / name).mkdir(parents=True)
    for name, value in saved.items():
        torch.save(value, folder / "saved" / f"{name}.pt")
    for name, result in results.items():
        result.save(folder / "folders" / name, report=False)
    for suffix in ("tfm", "mat", "txt", "fsl", "lta", "1D"):
        torchmi.save_transform(affine, folder / "transforms" / f"affine-3d.{suffix}", *grids(3))
    for suffix in ("tfm", "nii.gz"):
        torchmi.save_transform(transforms["chain"], folder / "transforms" / f"chain.{suffix}", *grids(2))
    trainer = Trainer(logger=False, enable_checkpointing=False)
    trainer.strategy.connect(learn.RegistrationModule(networks["affine"]))
    trainer.save_checkpoint(folder / "saved" / "affine.ckpt", weights_only=True)

    outputs = {path.relative_to(folder).as_posix(): use_file(path) for path in sorted(folder.glob("*/*"))}
    outputs = {name: [[float(f"{x:.7g}") for x in part] for part in parts] for name, parts in outputs.items()}
    choices = {f.name: get_args(f.type) for f in fields(torchmi.Settings) if get_origin(f.type) is Literal}
    tables = {
        "outputs": outputs,
        "names": public_names(),
        "flags": {command: flags_of(command) for command in COMMANDS},
        "choices": choices,
    }
    for name, table in tables.items():
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
        (folder / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    write(Path(__file__).parent / sys.argv[1])
