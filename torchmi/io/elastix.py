"""elastix's TransformParameters files. Like ITK's, they map fixed to moving points in LPS."""

import re
import tomllib
import warnings
from pathlib import Path, PureWindowsPath

import numpy as np
from scipy.spatial.transform import Rotation

from torchmi.errors import InputError
from torchmi.image import Grid, apply_matrix
from torchmi.io import itk, worlds
from torchmi.io.files import reading
from torchmi.io.pictures import in_units_of, picture_grid
from torchmi.io.simpleitk import lps_flip
from torchmi.io.text import read_text
from torchmi.transforms.base import Chain, Transform
from torchmi.transforms.deformable import Deformable, mix_components
from torchmi.transforms.linear import Affine
from torchmi.transforms.matrices import is_linear, linear_part

# The number of parameters in 2-D and in 3-D.
_LINEAR = {"Translation": (2, 3), "Euler": (3, 6), "Similarity": (4, 7), "Affine": (6, 12)}


def is_parameter_file(text: str) -> bool:
    """Whether a text names a transform as elastix does, in its own syntax or in TOML."""
    return bool(re.search(r'(?m)^\s*(\(\s*Transform\s+|Transform\s*=\s*)"', text))


class _Parameters:
    """The lists of words in one file, by name."""

    def __init__(self, text: str) -> None:
        self._words: dict[str, list[str]] = {}
        if not re.search(r"(?m)^\s*\(", text):
            self._words = {key: [*map(str, np.ravel(value))] for key, value in tomllib.loads(text).items()}
            return
        for number, line in enumerate(text.split("\n"), 1):
            words = re.findall(r'"[^"]*"|//.*|[()]|[^\s()"]+', line)
            words = [word.strip('"') for word in words if not word.startswith("//")]
            if len(words) > 2 and (words[0], words[-1]) == ("(", ")") and "(" not in words[1:]:
                self._words[words[1]] = words[2:-1]
            elif words:
                raise InputError(f"line {number} is cut short, or is no (Name values): {line.strip()[:60]!r}")

    def word(self, name: str, default: str = "") -> str:
        return (self._words.get(name) or [default])[0]

    def says(self, name: str, word: str) -> bool:
        return self.word(name).lower() == word

    def numbers(self, name: str, count: int) -> np.ndarray:
        numbers = np.array(self._words.get(name, []), np.float64)
        if len(numbers) != count or not np.isfinite(numbers).all():
            raise InputError(f"it needs {count} finite numbers as {name}, and has {len(numbers)}; is it cut short?")
        return numbers

    @property
    def ndim(self) -> int:
        if (stated := self.word("FixedImageDimension", "none")) not in ("2", "3"):
            raise InputError(f"a TransformParameters file has a FixedImageDimension of 2 or 3, not {stated}")
        return int(stated)

    def grid(self, prefix: str = "") -> Grid:
        """The fixed image's voxels, or with the prefix "Grid" the control points."""
        ndim, affine = self.ndim, np.eye(self.ndim + 1)
        size, spacing, origin = (self.numbers(prefix + name, ndim) for name in ("Size", "Spacing", "Origin"))
        # The first releases knew no directions. Later ones list them column by column.
        if self.word("Direction"):
            affine[:-1, :-1] = self.numbers(f"{prefix}Direction", ndim**2).reshape(ndim, ndim).T
        affine[:-1] = np.column_stack([affine[:-1, :-1] * spacing, origin])
        if self.word(f"{prefix}Index"):
            affine[:-1, -1] = apply_matrix(affine, self.numbers(f"{prefix}Index", ndim))
        return Grid(tuple(size), affine)


def read(text: str, path: Path, fixed: Grid | None, moving: Grid | None) -> tuple[Transform, Grid]:
    """The whole chain that ends in a file, and the fixed grid: by default the one onto which transformix resamples."""
    chain, steps = _chain(_Parameters(text), [path.absolute()]), list[Transform]()
    for stated, step in chain:
        steps = _added(steps, step) if steps and stated.says("HowToCombineTransforms", "add") else [*steps, step]
    grid = stated.grid()
    if fixed is None and moving and moving.picture:
        fixed = in_units_of(picture_grid(grid.shape[::-1], grid.affine), moving)
    fixed = fixed or Grid(grid.shape, lps_flip(grid.ndim) @ grid.affine)
    # The program then leaves the directions out, and the library does not. Nothing says which of them wrote the file.
    doubt = any(one.says("UseDirectionCosines", "false") for one, _ in chain)
    straight = moving and (moving.picture or _is_straight(lps_flip(moving.ndim) @ moving.affine))
    if doubt and not (straight and _is_straight(grid.affine)):
        raise InputError("with UseDirectionCosines false it needs the moving image, and both images' axes along LPS")
    return worlds.to_itk(grid.ndim, fixed, moving).inverse().change(steps), fixed


def _is_straight(affine: np.ndarray) -> bool:
    steps = affine[:-1, :-1]
    return np.allclose(steps / np.linalg.norm(steps, axis=0), np.eye(len(steps)), atol=1e-6)


def _about(linear: np.ndarray, centre: np.ndarray, shift: np.ndarray | float) -> np.ndarray:
    matrix = np.eye(len(linear) + 1)
    matrix[:-1] = np.column_stack([linear, centre + shift - linear @ centre])
    return matrix


def _chain(stated: _Parameters, files: list[Path]) -> list[tuple[_Parameters, Transform]]:
    """The last of `files` and its own step, after its initial transforms."""
    link = stated, _step(stated)
    name = stated.word("InitialTransformParameterFileName", stated.word("InitialTransformParametersFileName"))
    if name in ("", "NoInitialTransform"):
        return [link]
    with reading(_find(name, files)) as file:
        return [*_chain(_Parameters(read_text(file)), [*files, file]), link]


def _added(initial: list[Transform], step: Transform) -> list[Transform]:
    """The steps of a map that displaces a point by as much as both do."""
    if not is_linear(Chain(*initial)):
        raise InputError("it is added to a deformation, which is not read; have transformix write the field (-def all)")
    matrix = linear_part(Chain(*initial))
    if not isinstance(step, Deformable):
        return [Affine.from_matrix(matrix + linear_part(step) - np.eye(len(matrix)))]
    # A x + u(x) = A (x + A⁻¹ u(x))
    weights = mix_components(np.linalg.inv(matrix[:-1, :-1]), step.weights.detach())
    return [step.using(weights), Affine.from_matrix(matrix)]


def _find(name: str, files: list[Path]) -> Path:
    """An initial transform. Its name counts from wherever elastix ran, and the folder may have moved since."""
    named, last = Path(PureWindowsPath(name).as_posix()), files[-1]
    places, beside = [folder / named for folder in (*last.parents, Path.cwd())], last.with_name(named.name)
    for place in (*places, beside):
        if place.is_file() and not any(map(place.samefile, files)):
            if place not in places:
                warnings.warn(f"{last}: its initial transform {name} is gone; using {place}", stacklevel=2)
            return place
    raise InputError(f"its initial transform {name} is missing, or leads back to it")


def _step(stated: _Parameters) -> Transform:
    kind, ndim = stated.word("Transform").removesuffix("Transform"), stated.ndim
    if kind in _LINEAR:
        return Affine.from_matrix(_matrix(kind, stated.numbers("TransformParameters", _LINEAR[kind][ndim - 2]), stated))
    order, cyclic = stated.word("BSplineTransformSplineOrder", "3"), stated.says("UseCyclicTransform", "true")
    if kind not in ("BSpline", "RecursiveBSpline") or order != "3" or cyclic:
        raise InputError(
            f"this {stated.word('Transform')} is not read, but only {', '.join(_LINEAR)} and plain cubic BSpline "
            "transforms; have transformix write the field (-def all)"
        )
    lattice = stated.grid("Grid")
    return itk.spline_of(stated.numbers("TransformParameters", ndim * int(np.prod(lattice.shape))), lattice)


def _matrix(kind: str, values: np.ndarray, stated: _Parameters) -> np.ndarray:
    ndim = stated.ndim
    if kind == "Translation":
        return _about(np.eye(ndim), np.zeros(ndim), values)
    shift = values[-ndim:]
    if kind == "Affine":
        linear = values[:-ndim].reshape(ndim, ndim)
    elif ndim == 2:
        linear = Rotation.from_euler("z", values[-3]).as_matrix()[:2, :2] * (values[0] if kind == "Similarity" else 1)
    elif kind == "Euler":
        axes = "ZYX" if stated.says("ComputeZYX", "true") else "ZXY"
        linear = Rotation.from_euler(axes, [values["XYZ".index(axis)] for axis in axes]).as_matrix()
    else:
        versor, shift = values[:3], values[3:6]
        linear = Rotation.from_quat([*versor, np.sqrt(max(1 - versor @ versor, 0))]).as_matrix() * values[6]
    return _about(linear, stated.numbers("CenterOfRotationPoint", ndim), shift)
