"""Config files of `register`: YAML, or the settings in a result.json. Free of torch."""

from collections.abc import Collection
from difflib import get_close_matches
from typing import Any

import yaml

from torchmi.errors import InputError
from torchmi.io.files import PathLike, check_format, reading
from torchmi.io.pairs import locate
from torchmi.io.text import read_text

FORMAT = 1
_PATH_KEYS = ("fixed_mask", "moving_mask", "rigid_mask", "initial", "model")
PAIRED_KEYS = "landmarks", "labels"


def read_config(path: PathLike, keys: Collection[str]) -> dict[str, Any]:
    """The values that a file sets, among `keys`. Paths in it are relative to the file."""
    with reading(path) as file:
        text = read_text(file).replace("\xa0", " ").expandtabs(2)
        try:
            content = yaml.safe_load(text)
        except yaml.MarkedYAMLError as error:
            line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
            raise InputError(f"not valid YAML: {line}{error.problem}") from None
        if not isinstance(content, dict):
            raise InputError("a config holds lines such as 'transform: affine'")
        if isinstance(content.get("settings"), dict):
            content = content["settings"]
        values = {str(key).replace("-", "_"): value for key, value in content.items()}
        check_format(values.pop("format", FORMAT), FORMAT)
        for key, value in values.items():
            if key not in keys:
                close = get_close_matches(key.lower(), keys, 1)
                hint = f"did you mean {close[0]}?" if close else f"the settings are {', '.join(keys)}"
                raise InputError(f"unknown setting {key!r}; {hint}")
            if key in _PATH_KEYS and value is not None:
                values[key] = str(locate(str(value), file.parent))
            if key in PAIRED_KEYS and value is not None:
                if not isinstance(value, list) or len(value) != 2:
                    raise InputError(f"{key} takes two files, as in '{key}: [FIXED, MOVING]'")
                values[key] = [str(locate(str(each), file.parent)) for each in value]
        return values
