"""Write docs/api.md from the docstrings of the public names. `make docs` runs it."""

import re
import textwrap
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import griffe

ROOT = Path(__file__).resolve().parents[2]
# The heading for the names that a module or subpackage defines, in the page's order.
HEADINGS = {
    "registration": "Registration",
    "settings": "Registration",
    "optim": "Registration",
    "results": "Results",
    "groups": "Groups of images",
    "similarity": "Losses",
    "transforms": "Transforms",
    "image": "Images and files",
    "io": "Images and files",
    "errors": "Images and files",
    "spline": "Splines",
    "learn": "Training, in `torchmi.learn`",
    "metrics": "Scores, in `torchmi.metrics`",
}
INTRODUCTION = """\
# API reference

`make docs` writes this page from the docstrings. [Conventions](conventions.md) apply throughout: D is the number of
spatial axes, B the batch and C the channels, and a transform maps fixed world points to moving ones."""


def docstring(thing: griffe.Object) -> str:
    return thing.docstring.value if thing.docstring else ""


def prose(text: str) -> str:
    """A docstring as Markdown: sections such as Args become lists, and examples code."""
    blocks = []
    for block in re.split(r"\n\n(?! )", text):
        if section := re.fullmatch(r"(\w+(?: Args)?):\n( .*)", block, re.DOTALL):
            entries = [" ".join(entry.split()) for entry in re.split(r"\n(?=\S)", textwrap.dedent(section[2]))]
            if section[1] in ("Args", "Keyword Args", "Attributes"):
                blocks += [] if section[1] == "Args" else [f"**{section[1].replace(' Args', 's')}**"]
                blocks.append("\n".join(argument(entry) for entry in entries))
            else:
                blocks.append(f"**{section[1]}:** {escaped(' '.join(entries))}")
        else:
            blocks.append(f"```pycon\n{block}\n```" if block.startswith(">>>") else escaped(block))
    return "\n\n".join(blocks)


def argument(entry: str) -> str:
    names, _, text = entry.partition(": ")
    return f"- {', '.join(f'`{name}`' for name in names.split(', '))}: {escaped(text)}"


def escaped(text: str) -> str:
    """Shapes such as (B, *spatial) are not emphasis."""
    return re.sub(r"(`[^`]*`)|([*<])", lambda found: found[1] or {"*": r"\*", "<": "&lt;"}[found[2]], text)


def parameters(thing: griffe.Object, typed: bool) -> list[str]:
    found, starred = [], False
    for parameter in (parameter for parameter in thing.parameters if parameter.name not in ("self", "cls")):
        stars = {"var_positional": "*", "var_keyword": "**"}.get(parameter.kind.name, "")
        if parameter.kind.name == "keyword_only" and not starred:
            found.append("*")
        starred = starred or stars == "*" or parameter.kind.name == "keyword_only"
        annotation = f": {parameter.annotation}" if typed and parameter.annotation else ""
        default = "" if stars or parameter.default is None else f"{' = ' if annotation else '='}{parameter.default}"
        found.append(f"{stars}{parameter.name}{annotation}{default}")
    return found


def signature(name: str, thing: griffe.Object) -> str:
    listed = parameters(thing, typed=True)
    returns = f" -> {thing.returns}" if thing.is_function and thing.returns else ""
    line = f"{name}({', '.join(listed)}){returns}"
    return line if len(line) <= 90 else f"{name}(\n" + "".join(f"    {part},\n" for part in listed) + f"){returns}"


def members(kind: griffe.Class, public: set[str]) -> Iterator[str]:
    """The documented members, with those of base classes that have no entry of their own."""
    for name, member in kind.all_members.items():
        member = member.final_target if member.is_alias else member
        if name.startswith("_") or not member.docstring or member.parent.path in public - {kind.path}:
            continue
        call = f"({', '.join(parameters(member, typed=False))})" if member.is_function else ""
        text = textwrap.indent(prose(docstring(member)), "    ").lstrip()
        yield f"- `{'' if name == 'forward' else '.' + name}{call}`: {text}".replace("- `(", "- called as `(", 1)


def entry(path: str, thing: griffe.Object, public: set[str]) -> Iterator[str]:
    yield f"```python\n{signature(path, thing)}\n```"
    yield prose(docstring(thing))
    if thing.is_class:
        built_by = next((kind for kind in [thing, *thing.mro()] if "__init__" in kind.members), thing)
        arguments = re.search(r"(?m)^Args:(\n .*)+", docstring(built_by))
        if arguments and "Args:" not in docstring(thing):
            yield f"The arguments of `{built_by.name}` are:\n\n{prose(arguments[0])}"
        if bases := [base.name for base in thing.mro() if base.path in public]:
            yield f"It has the members of {' and '.join(map(link, bases))}."
        if listed := list(members(thing, public)):
            yield "**Members**\n\n" + "\n".join(listed)


def link(name: str, suffix: str = "") -> str:
    return f"[`{name}`](#{name.lower()}{suffix})"


def place(export: tuple[str, str]) -> tuple[int, bool]:
    """The order of the entries: by subpackage, with `register` first."""
    return list(HEADINGS).index(export[0].split(".")[0]), export[1] != "register"


def page() -> str:
    package, groups = griffe.load("torchmi", search_paths=[ROOT], allow_inspection=False), defaultdict(dict)
    for module in ("torchmi", "torchmi.learn", "torchmi.metrics"):
        stub = max((ROOT / module.replace(".", "/")).glob("__init__.py*")).read_text(encoding="utf-8")
        exports = re.findall(r"(?m)^from (?:torchmi)?\.([\w.]+) import (\w+) as", stub)
        for source, name in sorted(exports, key=place):
            heading = HEADINGS[module.partition(".")[2] or source.split(".")[0]]
            groups[heading][f"{module}.{name}"] = package[f"{source}.{name}"]
    public = {thing.path for group in groups.values() for thing in group.values()}
    index, body, seen = ["| topic | names |", "| --- | --- |"], [], set()
    for heading in dict.fromkeys(HEADINGS.values()):
        body.append(f"## {heading}")
        links = []
        for path, thing in groups[heading].items():
            # Anchors ignore case, so warp needs a longer heading than Warp.
            taken = thing.name.lower() in seen
            seen.add(thing.name.lower())
            links.append(link(thing.name, "-function" * taken))
            body += [f"### `{thing.name}`{' (function)' * taken}", *entry(path, thing, public)]
        index.append(f"| {heading} | {', '.join(links)} |")
    return "\n\n".join([INTRODUCTION, "\n".join(index), *body]) + "\n"


if __name__ == "__main__":
    (ROOT / "docs" / "api.md").write_text(page(), encoding="utf-8")
