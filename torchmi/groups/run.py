"""Running the registrations of a group: here, in other processes or on a cluster, and only those not yet done."""

from __future__ import annotations

import json
import math
import zipfile
from collections.abc import Callable, Generator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

import numpy as np
import torch

from torchmi import __version__
from torchmi.errors import InputError
from torchmi.groups import folder
from torchmi.groups.group import Group
from torchmi.groups.members import Member, Memory, fingerprint, names_of, read_members
from torchmi.image import Grid
from torchmi.io.files import PathLike, expanded, writing
from torchmi.io.images import ImageLike
from torchmi.io.voxels import Channel
from torchmi.registration import decide
from torchmi.registration.confidence.status import RUNNERS_UP, judge
from torchmi.registration.engine.factory import Terms
from torchmi.registration.engine.parts import own_autograd
from torchmi.registration.prepare.inputs import SIDES
from torchmi.registration.prepare.pair import Pair
from torchmi.registration.prepare.pyramid import ImagePyramid
from torchmi.registration.prepare.source import InMemory
from torchmi.registration.register import Call
from torchmi.registration.stages import freedom_of
from torchmi.results.result import Result
from torchmi.settings import Progress, Settings
from torchmi.transforms.base import Chain, Transform
from torchmi.transforms.deformable import Displacement, dense_displacement
from torchmi.transforms.linear import Affine, Rigid, Similarity, Translation
from torchmi.transforms.matrices import is_linear, steps_of
from torchmi.transforms.projective import layer_for
from torchmi.workflows.workers import check_workers, failure_of, settle, using_threads

_READING = "channel", "spacing", "series", "axes", "level", "max_voxels"
_FOR_MATRICES = (
    *("search", "measure", "histogram", "optimizer", "multiscale", "scale_weights"),
    *("levels", "bins", "samples", "step", "degree", "device", "seed", "max_shift"),
)
# Of a prepared image: its levels, their views and its features.
_BYTES_PER_VOXEL = 24


class GroupOptions(TypedDict, total=False):
    """The keywords that all groups share. They also take the fields of `Settings`."""

    output: PathLike | None
    overwrite: bool
    report: bool
    workers: int
    scheduler: str | None
    progress: Progress | None
    channel: Channel
    spacing: float | str | Sequence[float] | None
    series: int | str | None
    axes: str | None
    level: int | None
    max_voxels: int | None


class Found(NamedTuple):
    """A registration as plain data: the transform is `matrix` after a (D, *shape) `field` of world displacements.

    `reason` says why it is doubtful, or why it `failed`.
    """

    matrix: np.ndarray
    field: np.ndarray | None = None
    reason: str | None = None
    evidence: dict[str, float] = {}  # noqa: RUF012 (never changed)
    failed: bool = False

    @classmethod
    def of(cls, result: Result, grid: Grid | None = None, matrix: np.ndarray | None = None) -> Found:
        """With any deformation sampled on `grid`, and split before `matrix`. By default both are the result's."""
        (first, *rest), field = steps_of(result.transform), None
        is_split, matrix = matrix is None and all(map(is_linear, rest)), result.matrix if matrix is None else matrix
        if not is_linear(result.transform):
            # One layer is sampled far faster than a chain.
            bend = first if is_split else Chain(result.transform, layer_for(np.linalg.inv(matrix)))
            with torch.no_grad():
                field = dense_displacement(bend, grid or result.fixed.grid).cpu().numpy()
        error = result.uncertainty
        return cls(matrix, field, result.reason, result.evidence | ({} if error is None else {"uncertainty": error}))

    @classmethod
    def unusable(cls, member: Member, matrix: np.ndarray) -> Found:
        """What stands in for the registration of an image that has a flaw."""
        return cls(matrix, None, member.flaw, failed=bool(member.problem))

    @staticmethod
    def counted(found: Sequence[Found], members: Sequence[Member]) -> list[int]:
        """The indices of the sound registrations; of the doubtful ones too if they are the most."""
        placed = [index for index, each in enumerate(found) if members[index].is_usable and not each.failed]
        if not placed:
            raise InputError(f"no image can be registered; {members[0].name}: {found[0].reason}")
        sound = [index for index in placed if not found[index].reason]
        return sound if 2 * len(sound) > len(placed) else placed

    def transform(self, grid: Grid) -> Transform:
        """As layers, given the field's grid."""
        linear = layer_for(self.matrix, grid.centre, grid.radius, Translation, Rigid, Similarity, Affine)
        if self.field is None:
            return linear.requires_grad_(False)
        bend = Displacement(grid)
        bend.weights.data = torch.from_numpy(self.field)
        return Chain(bend, linear).requires_grad_(False)


def linear_settings(settings: Settings, kind: Any) -> Settings:
    """The settings for a linear registration, without those that shape a deformation."""
    return Settings(kind, **{name: getattr(settings, name) for name in _FOR_MATRICES})


def register_members(
    settings: Settings, fixed: Member, moving: Member, initial: Any = None, lenient: bool = True
) -> tuple[Result, Pair]:
    """`register`, for which each image is prepared only if it has not lately been.

    Members differ in shape, so unless it is told not to be `lenient`, a matrix is judged as one before a deformation.
    """
    options: Any = {each.name: getattr(settings, each.name) for each in fields(settings)} | {"initial": initial}
    call = Call(options.pop("transform"), options)
    cleaning = decide.cleaning(call.settings, call.parts)
    with own_autograd():
        inputs = call.read(fixed.image, moving.image)

        def prepared(side: int, member: Member) -> ImagePyramid:
            source, mask, role = InMemory(inputs.images[side]), inputs.masks[side], SIDES[side]
            make = partial(ImagePyramid, source, mask, role, cleaning, degree=settings.degree, device=inputs.device)
            key = fingerprint(member, mask, cleaning)
            pyramid = member.memory.get(key, _BYTES_PER_VOXEL * math.prod(member.grid.shape), make)
            if np.count_nonzero(~pyramid.thin_axes) < 2:
                raise InputError(f"the {role} image is too small to register: {pyramid.grid.shape} voxels")
            return pyramid

        pair = Pair(prepared(0, fixed), prepared(1, moving))
        terms = Terms(pair, call.settings, call.parts, has_guess=initial is not None)
        result = call.run(inputs, terms, lambda *_: None)
        if lenient and result.reason and not settings.is_deformable:
            others = {name: result.evidence[name] for name in RUNNERS_UP if name in result.evidence}
            views, freedom = decide.robust_views(terms, result.matrix), freedom_of(settings)
            if not judge(terms.using(transform="bspline"), views, result.matrix, freedom, others).reason:
                result.status, result.reason = "ok", None
        return result, pair


@dataclass(frozen=True)
class _Task:
    step: Callable[[], Found]

    def __call__(self, threads: int | None = None) -> Found | str:
        try:
            with using_threads(threads):
                return self.step()
        except Exception as error:
            return failure_of(error)


class Run:
    """One call of a recipe.

    Args:
        kind: names the recipe in its folder.
        transform: the kind that was asked for.
        options: `GroupOptions`, and the fields of `Settings`.
        choices: the recipe's own arguments.
    """

    def __init__(self, kind: str, transform: str, options: dict[str, Any], *choices: Any) -> None:
        known = [*GroupOptions.__annotations__, *(each.name for each in fields(Settings))]
        if unknown := sorted(set(options) - set(known)):
            raise InputError(f"unknown option {', '.join(unknown)}; the options are {', '.join(known)}")
        if transform == "projective":
            raise InputError('a group of images takes no projective transform: use "affine"')
        given: Any = {name: value for name, value in options.items() if name not in GroupOptions.__annotations__}
        self.kind, self.settings, self.memory = kind, Call(transform, given).settings, Memory()  # type: ignore[arg-type]
        self.reading = {name: options[name] for name in _READING if options.get(name) is not None}
        self._workers, self._scheduler = options.get("workers", 1), options.get("scheduler")
        check_workers(self._workers, self._scheduler)
        self._output = None if options.get("output") is None else expanded(options["output"]).absolute()
        if self._scheduler and self._output is None:
            raise InputError("a scheduler needs an output folder that its workers can see")
        self._options, self._share = options, 0.0
        self._job: list[Any] = [kind, self.settings, self.reading, *choices]
        self._used: set[str] = set()
        self._inputs: list[Path] = []

    def read(self, images: Sequence[ImageLike], named_from: int = 0, **reading: Any) -> list[Member]:
        """The members. Their names tell apart those from an index on."""
        names = [""] * named_from + names_of(images[named_from:])
        members = read_members(images, names, self.reading | reading, self.memory, self._advance("reading", 0.05))
        self._job += [each.source if isinstance(each.source, Path) else each for each in members]
        self._inputs += [each.source for each in members if isinstance(each.source, Path)]
        return members

    def begin(self, members: Sequence[Member], *inputs: PathLike) -> None:
        """Refuse the output folder now, if it would be refused after the work. `inputs` are spared too."""
        self._inputs += [expanded(each).absolute() for each in inputs]
        if self._output:
            may_replace = self._options.get("overwrite") or folder.job_of(self._output) == fingerprint(self._job)
            folder.check_folder(self._output, self.kind, [each.name for each in members], self._inputs, may_replace)

    def each(self, label: str, steps: Sequence[partial[Found]], ndim: int, until: float) -> list[Found]:
        """What each step finds, by the share `until` of all the work. One that raises has `failed`."""
        advance = self._advance(label, until)
        keys = [f"{fingerprint(__version__, step.func.__name__, step.args)}.npz" for step in steps]
        self._used.update(keys)
        found = {index: stored for index, key in enumerate(keys) if (stored := self._stored(key))}
        tasks = {index: _Task(step) for index, step in enumerate(steps) if index not in found}
        outcomes: Generator[tuple[int, Found | str | Exception]]
        advance(0.0)
        with closing(settle(tasks, self._workers, self._scheduler, self._output or Path())) as outcomes:
            for index, outcome in outcomes:
                if isinstance(outcome, Found):
                    found[index] = outcome
                    self._store(keys[index], outcome)
                else:
                    reason = outcome if isinstance(outcome, str) else failure_of(outcome)
                    found[index] = Found(np.eye(ndim + 1), reason=reason, failed=True)
                advance(len(found) / len(steps))
        return [found[index] for index in range(len(steps))]

    def finish(self, group: Group) -> Group:
        """The group, which is written if there is an output folder."""
        group.inputs, group.job = self._inputs, fingerprint(self._job)
        if self._output:
            self._advance("writing", 1.0)(0.0)
            group.save(self._output, overwrite=True, report=self._options.get("report", True))
            for stored in (self._output / folder.STEPS).glob("*.npz"):
                if stored.name not in self._used:
                    stored.unlink()
        self.memory.clear()
        self._advance("done", 1.0)(1.0)
        return group

    def _advance(self, label: str, until: float) -> Callable[[float], None]:
        start, self._share = self._share, max(until, self._share)
        span, progress = self._share - start, self._options.get("progress") or (lambda *_: None)
        return lambda share: progress(label, min(start + share * span, start + span))

    def _stored(self, key: str) -> Found | None:
        if self._output and not self._options.get("overwrite"):
            path = self._output / folder.STEPS / key
            with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), path.open("rb") as stream:
                arrays = np.load(stream)
                return Found(arrays["matrix"], arrays.get("field"), *json.loads(str(arrays["notes"])))
        return None

    def _store(self, key: str, found: Found) -> None:
        if self._output:
            arrays: Any = {} if found.field is None else {"field": found.field}
            notes = json.dumps([found.reason, found.evidence], default=float)
            with writing(self._output / folder.STEPS / key) as file:
                np.savez(file, matrix=found.matrix, notes=notes, **arrays)
