"""What the commands for groups of images share."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jsonargparse import Namespace

from torchmi.cli.console import BAD_INPUT, DONE, DOUBTFUL, compile_note, orderly_termination, progress_bar, say
from torchmi.cli.options import READING, Parser, add_reading, add_settings, add_workers, parse_registration
from torchmi.io.files import expanded, suffix_of
from torchmi.settings import Settings

if TYPE_CHECKING:
    from torchmi.groups.group import Group


def parse_group(parser: Parser, argv: Sequence[str], transform: str) -> Namespace:
    """The arguments, once the flags that all groups have are added to a command's own."""
    parser.flag("output", "the folder for the result. Running again resumes", "-o", required=True, metavar="OUT")
    parser.switch("overwrite", "register everything again, and replace a group that is already in OUT")
    add_workers(parser)
    parser.flag("config", "a YAML file of these options, or a preset; flags override it", metavar="FILE")
    add_settings(parser, transform=transform)
    add_reading(parser)
    parser.switch("no_report", "do not draw report.png")
    parser.switch("quiet", "print only warnings and errors", "-q")
    return parse_registration(parser, argv)


def in_order(names: Sequence[str]) -> list[Path]:
    """The files named, or the images in the one folder named. Numbers in their names count as numbers."""
    from torchmi.io.images import SUFFIXES

    def by_number(path: Path) -> list[Any]:
        return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", str(path)))]

    paths = [expanded(name) for name in names]
    if len(paths) == 1 and paths[0].is_dir():
        inside = [path for path in paths[0].iterdir() if suffix_of(path) in SUFFIXES and path.name[0] != "."]
        return sorted(inside, key=by_number) or paths
    # A shell puts 10 before 2, and some ignore punctuation too.
    keys = [re.sub(r"\W|_", "", name.casefold()) for name in names]
    if (keys == sorted(keys) or list(names) == sorted(names)) and paths != sorted(paths, key=by_number):
        warnings.warn("the files are taken in the order of their numbers, with 2 before 10", stacklevel=2)
        return sorted(paths, key=by_number)
    return paths


def run_group(recipe: Callable[..., Group], arguments: Namespace) -> int:
    """Call a recipe with the shared options. The status is 2 if any image failed, or else 3 if any is doubtful."""
    shared = "output", "overwrite", "workers", "scheduler", "channel", "max_voxels", *READING
    options = {name: arguments[name] for name in (*shared, *(field.name for field in fields(Settings)))}
    with orderly_termination(), progress_bar(arguments.quiet) as progress, compile_note(arguments.quiet):
        group = recipe(report=not arguments.no_report, progress=progress, **options)
    for index, (name, result) in enumerate(zip(group.names, group.results, strict=True)):
        if result.reason:
            say(f"{name}: {'failed' if index in group.failed else 'doubtful'}: {result.reason}")
    if not arguments.quiet:
        print(f"{group.status}: wrote the {group.kind} and a folder for each image in {arguments.output}")
    return BAD_INPUT if group.failed else DONE if group.status == "ok" else DOUBTFUL
