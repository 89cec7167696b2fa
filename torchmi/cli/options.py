"""The flags that commands share. Those of a registration come from the fields of `Settings`."""

import argparse
import re
from collections.abc import Sequence
from dataclasses import fields
from inspect import cleandoc
from pathlib import Path
from typing import Any, Literal, NoReturn, get_args, get_origin

from jsonargparse import ArgumentParser, DefaultHelpFormatter, Namespace

from torchmi.cli.presets import find_config, presets
from torchmi.errors import InputError
from torchmi.io.config import PAIRED_KEYS, read_config
from torchmi.io.files import reading
from torchmi.settings import Settings
from torchmi.workflows.job import Job

_FILES = {
    "fixed_mask": "only where this image is not zero does the fixed image count; on any grid",
    "moving_mask": "the same for the moving image",
    "rigid_mask": "each connected part of this image, which lies on the fixed one, stays rigid in a deformation",
    "initial": "the starting pose: a result folder or any transform file",
    "model": "a checkpoint of torchmi fit, whose network predicts the transform",
}
READING = ("spacing", "series", "axes", "level")
_FOR_ONE_IMAGE = [
    f"{side}_{name}" for name in ("channel", "spacing", "series", "level") for side in ("fixed", "moving")
]


class _Formatter(DefaultHelpFormatter):
    """Plain help: one spelling of each flag, and no Python types."""

    def _expand_help(self, action: argparse.Action) -> str:
        return action.help or ""

    def _format_action_invocation(self, action: argparse.Action) -> str:
        flags = ", ".join(flag for flag in action.option_strings if "_" not in flag)
        return flags if action.nargs == 0 else f"{flags} {self._format_args(action, action.dest.upper())}".strip()


class Parser(ArgumentParser):
    """A parser whose flags take hyphens or underscores, and whose complaints are one line."""

    def __init__(self, command: str, usage: str, description: str) -> None:
        super().__init__(
            prog=f"torchmi {command}",
            usage=f"torchmi {command} {usage} [options]",
            description=description,
            formatter_class=_Formatter,
        )

    def flag(self, name: str, help: str, *short: str, **details: Any) -> None:
        """Add --some-name, which is also --some_name."""
        spellings = dict.fromkeys([*short, f"--{name.replace('_', '-')}", f"--{name}"])
        self.add_argument(*spellings, dest=name, help=help, **details)

    def switch(self, name: str, help: str, *short: str) -> None:
        """Add a flag without a value."""
        self.flag(name, help, *short, action="store_true")

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        message = " ".join(message.split())
        if mistyped := re.fullmatch(r'Parser key "(\w+)".* value: (.*)', message):
            message = f"--{mistyped[1].replace('_', '-')} cannot be {mistyped[2]!r}"
        # Older releases of jsonargparse word this otherwise.
        message = re.sub(r'.*Key "(\w+)" is required.*', r"the following arguments are required: \1", message)
        message = message.replace("required: output", "required: -o")
        raise InputError(f"{message}; see {self.prog} --help")


def number(text: str) -> float:
    """A flag's type that reads nan and 1e9, where `float` itself would be read as YAML."""
    return float(text)


def add_reading(parser: Parser) -> None:
    """The flags for reading images and tables."""
    parser.flag("channel", "where there are several: an index, a name such as red or DAPI, or mean", metavar="C")
    parser.flag("spacing", "voxel sizes in place of the file's, as in 0.5,0.5,2um; or pixels", metavar="X,Y,Z")
    parser.flag("series", "which one, in a DICOM folder, an OME-TIFF or an OME-Zarr with several", metavar="NAME")
    parser.flag("axes", "of a TIFF whose own are missing or wrong, as in TYX or ZCYX", metavar="AXES")
    parser.flag("level", "of a pyramid in the file, where 0 is the finest", metavar="N")
    parser.flag("max_voxels", "refuse larger images unread (default: 1e9)", type=number, metavar="N")
    parser.flag("encoding", "of a table that is not Unicode, such as cp1251", metavar="NAME")


def add_workers(parser: Parser) -> None:
    """The flags that spread the work."""
    parser.flag("workers", "processes on this machine (default: 1)", type=int, default=1, metavar="N")
    parser.flag("scheduler", "a Dask scheduler whose workers see the same files", metavar="ADDRESS")


def add_registration(parser: Parser) -> None:
    """The keywords of `register`, and what to do with its result."""
    configs = f"a YAML file of these options, a result.json, or a preset: {', '.join(presets())}"
    parser.flag("config", f"{configs}; flags override it", metavar="FILE")
    for name, help in _FILES.items():
        parser.flag(name, help, metavar="CHECKPOINT" if name == "model" else "FILE")
    add_settings(parser)
    add_reading(parser)
    for name in _FOR_ONE_IMAGE:
        parser.flag(name, "--{1} for the {0} image alone".format(*name.split("_")), metavar="VALUE")
    parser.switch("no_report", "do not draw report.png")
    parser.switch("quiet", "print only warnings and errors", "-q")


def add_settings(parser: Parser, **defaults: Any) -> None:
    """The fields of `Settings`, some with other defaults."""
    described = dict(re.findall(r"(?m)^    (\w+): (.*(?:\n {5,}.*)*)", cleandoc(Settings.__doc__ or "")))
    details: dict[str, Any]
    for field in fields(Settings):
        help = " ".join(described.get(field.name, "").split()).rstrip(".")
        if get_origin(field.type) is Literal:
            details = {"choices": get_args(field.type), "metavar": "NAME"}
            help += f": {', '.join(details['choices'])}"
        elif field.type is bool:
            details = {"type": bool, "nargs": "?", "const": True, "metavar": "true|false"}
        else:
            details = {"type": field.type}
        default = defaults.get(field.name, field.default)
        parser.flag(
            field.name, help + ("" if default is None else f" (default: {default})"), default=default, **details
        )


def parse_registration(parser: Parser, argv: Sequence[str]) -> Namespace:
    """The arguments, with a config file's values behind them."""
    arguments = parser.parse_args(list(argv))
    if arguments.config is None:
        return arguments
    keys = [*(field.name for field in fields(Settings)), *_FILES, "channel", *READING, *_FOR_ONE_IMAGE]
    values = read_config(find_config(arguments.config), keys + [key for key in PAIRED_KEYS if key in arguments])
    try:
        given = {key: value for key, value in values.items() if value is not None}
        flags = [flag for key in PAIRED_KEYS if key in given for flag in (f"--{key}", *given.pop(key))]
        flags += [f"--{key}={value}" for key, value in given.items()]
        return parser.parse_args([*flags, *argv])
    except InputError as error:
        raise InputError(f"{arguments.config}: {error}") from None


def make_job(arguments: Namespace, loaded: dict[str, Any], **files: str) -> Job:
    """The job that the arguments describe, once its files are known to exist and its settings to be valid."""
    changed = {
        field.name: arguments[field.name] for field in fields(Settings) if arguments[field.name] != field.default
    }
    Settings(**changed)
    paths: dict[str, Path] = {}
    for role, name in (files | {role: arguments[role] for role in _FILES if arguments[role]}).items():
        with reading(name) as paths[role]:
            pass
    if "model" in paths:
        from torchmi.learn.checkpoint import load_network

        loaded = loaded | {"model": load_network(paths["model"])}
    options = {
        side: {
            name: value
            for name in ("channel", *READING)
            if (value := arguments.get(f"{side}_{name}") or (name in READING and arguments[name]))
        }
        for side in ("fixed", "moving")
    }
    return Job(
        paths, changed, loaded, arguments.channel, arguments.max_voxels, options if any(options.values()) else {}
    )
