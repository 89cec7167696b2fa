"""Opening and replacing files safely. Free of torch."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from types import ModuleType

from torchmi.errors import InputError, is_out_of_memory

PathLike = str | os.PathLike[str]

PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff")

_COMPRESSIONS = (".gz", ".bz2", ".zst")
_DETACHED = (
    (".hdr", ".img"),
    (".hdr.gz", ".img.gz"),
    (".mhd", ".raw", ".zraw"),
    (".nhdr", ".raw", ".raw.gz"),
)
_PARTIAL = ".torchmi-partial-"


def expanded(name: PathLike) -> Path:
    """A path without its ~. That of an unknown user stays, as in a shell."""
    return Path(os.path.expanduser(name))  # noqa: PTH111 (Path's own raises)


def suffix_of(path: Path) -> str:
    """The extension in lower case, with that of a compression.

    >>> suffix_of(Path("sub-01.T1.NII.GZ"))
    '.nii.gz'
    """
    count = 2 if path.suffix.lower() in _COMPRESSIONS else 1
    return "".join(path.suffixes[-count:]).lower()


def stem_of(path: Path) -> str:
    """The file's name without `suffix_of`."""
    return path.name[: len(path.name) - len(suffix_of(path))]


def detached_file(header: Path) -> Path:
    """Where the voxels of a .mhd or .nhdr go. Readers take a percent sign in that name for a pattern."""
    return header.with_name(stem_of(header).replace("%", "percent") + ".raw")


def companions(path: Path) -> list[Path]:
    """The existing files that hold the other half of a detached header and its voxels."""
    suffix = suffix_of(path)
    group = next((group for group in _DETACHED if suffix in group), ())
    stems = dict.fromkeys([stem_of(path), stem_of(detached_file(path))])
    names = (stem + case(other) for stem in stems for other in group if other != suffix for case in (str, str.upper))
    return [path.with_name(name) for name in names if path.with_name(name).is_file()]


def _start(path: Path) -> bytes:
    with suppress(OSError), path.open("rb") as stream:
        return stream.read(4)
    return b""


def is_tiff(path: Path) -> bool:
    """Whether a file starts as a TIFF or BigTIFF does, whatever its name."""
    return _start(path) in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def is_ome_tiff_name(path: Path) -> bool:
    """Whether a name asks for OME's kind of TIFF."""
    return path.name.lower().endswith((".ome.tif", ".ome.tiff"))


def is_zarr_name(path: Path) -> bool:
    """Whether a name is that of a Zarr folder."""
    return suffix_of(path) == ".zarr"


def is_zarr(path: Path) -> bool:
    """Whether a folder holds a Zarr group or array, whatever its name."""
    return any(os.path.isfile(path / name) for name in ("zarr.json", ".zgroup", ".zarray"))  # noqa: PTH113


def is_picture(path: Path) -> bool:
    """Whether a file has a picture's name, or starts as a TIFF, PNG or JPEG does."""
    by_name = suffix_of(path) in PICTURE_SUFFIXES or is_zarr_name(path)
    return by_name or is_tiff(path) or _start(path)[:3] in (b"\x89PN", b"\xff\xd8\xff")


def first_line(error: BaseException) -> str:
    """What an exception says, on one line."""
    said = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    return " ".join(said.split())[:300] or type(error).__name__


def cause_of(error: BaseException, otherwise: str) -> str:
    """A failure on one line. A file is not to blame for a lack of memory."""
    return f"{'out of memory' if is_out_of_memory(error) else otherwise}: {first_line(error)}"


@contextmanager
def reading(name: PathLike) -> Iterator[Path]:
    """Yield the path of an existing file. Whatever goes wrong in the block is an InputError that names it."""
    path = expanded(name)
    try:
        if not path.exists():
            raise InputError("no such file")
        if path.is_file() and path.stat().st_size == 0:
            raise InputError("the file is empty")
        yield path
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__
    except Exception as error:
        # Decoders meet damaged files with exceptions of every type.
        raise InputError(f"{path}: {cause_of(error, 'cannot be read')}") from error


@contextmanager
def staging(folder: Path, last: str | None = None) -> Iterator[Path]:
    """Yield a hidden folder whose files move into `folder`, `last` at the end, if the block succeeds."""
    stage = folder / f"{_PARTIAL}{secrets.token_hex(6)}"
    try:
        stage.mkdir(parents=True)
        yield stage
        for written in sorted(stage.iterdir(), key=lambda path: path.name == last):
            written.replace(folder / written.name)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {first_line(error)}") from error
    finally:
        shutil.rmtree(stage, ignore_errors=True)


@contextmanager
def writing(name: PathLike) -> Iterator[Path]:
    """Yield a path to write to. It replaces the file `name` in one step if the block succeeds."""
    path = expanded(name)
    _check_name(path)
    with staging(path.parent, last=path.name) as stage:
        yield stage / path.name


def _check_name(path: Path) -> Path:
    """The nearest folder that exists above a file that is to be written."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder; a file name is needed")
        nearest = next(folder for folder in path.absolute().parents if os.path.lexists(folder) or folder.exists())
        if not nearest.is_dir():
            raise InputError(f"{nearest} is no folder; {path.name} needs a folder")
        for name in path.absolute().relative_to(nearest).parts:
            # Raises for a name that the file system cannot hold.
            (nearest / name).exists()
    except OSError as error:
        raise InputError(f"cannot write to {path}: {first_line(error)}") from error
    return nearest


def check_replaceable(path: Path) -> Path:
    """Refuse a name that no output can take, and return the nearest folder. Only a Zarr image replaces a folder."""
    if not is_zarr_name(path) or not os.path.lexists(path):
        return _check_name(path)
    if not is_zarr(path) and (not path.is_dir() or any(path.iterdir())):
        raise InputError(f"{path} is no Zarr image, so it is never replaced; move it, or choose another output")
    return path.absolute().parent


def check_writable(paths: Iterable[Path]) -> None:
    """Refuse files that could not be written, before the work that would fill them."""
    for folder in {check_replaceable(path) for path in paths}:
        try:
            tempfile.TemporaryFile(prefix=_PARTIAL, dir=folder).close()
        except OSError as error:
            raise InputError(f"cannot write to {folder}: {first_line(error)}") from error


def remove_partial(folder: Path) -> None:
    """Delete what killed runs were still writing in `folder`."""
    for stage in folder.glob(f"{_PARTIAL}*"):
        shutil.rmtree(stage, ignore_errors=True)


class Inputs:
    """Files that no output may replace, under whichever name or link."""

    def __init__(self, names: Iterable[PathLike]) -> None:
        paths = [path for name in set(names) if os.access(path := expanded(name), os.F_OK)]
        self._identities = {_identity(part) for path in paths for part in (path, *companions(path))}
        self._folders = {folder for path in paths for folder in path.resolve().parents}

    def lie_in(self, folder: Path) -> bool:
        return folder.resolve() in self._folders

    def __contains__(self, path: Path) -> bool:
        return _identity(path) in self._identities


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def check_apart(output: Path, source: Path | None) -> None:
    """Refuse an output that would replace what is still to be read, or a Zarr folder that holds it."""
    if source is not None and source.resolve().is_relative_to(output.resolve()):
        raise InputError(f"{output} is an input and is never overwritten; choose another output")


def protect(outputs: list[Path], inputs: Iterable[PathLike] | Inputs, overwrite: bool) -> None:
    """Refuse an output that is one of the inputs, cannot be written, or exists unless `overwrite` is set."""
    check_writable(outputs)
    inputs = inputs if isinstance(inputs, Inputs) else Inputs(inputs)
    existing = [output for output in outputs if output.exists()]
    existing += [other for output in outputs for other in companions(output)]
    for output in existing:
        if output in inputs or inputs.lie_in(output):
            raise InputError(f"{output} is an input and is never overwritten; choose another output")
    if existing and not overwrite:
        raise InputError(f"{existing[0]} exists; choose another output, or replace it with --overwrite")


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a module that only an extra installs."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(f"{purpose} needs {module}: pip install 'torchmi[{extra}]'") from error


def check_format(stated: object, newest: int) -> None:
    """Refuse a stored format version that this release does not know."""
    if not str(stated).isdecimal() or int(str(stated)) < 1:
        raise InputError(f"format must be a version number such as {newest}, not {stated!r}")
    if int(str(stated)) > newest:
        raise InputError(f"it has format {stated}, and this torchmi reads up to {newest}; upgrade torchmi")
