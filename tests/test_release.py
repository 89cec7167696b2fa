"""Everything that a release wrote still opens and gives what it gave, and every name that it offered is there."""

import inspect
import json
from dataclasses import asdict
from pkgutil import resolve_name

import numpy as np
import pytest
import torch

import torchmi
from tests.stored import release
from torchmi.cli.options import Parser, add_registration, parse_registration


def table(folder, name):
    return json.loads((folder / f"{name}.json").read_text())


OUTPUTS = {folder / name: found for folder in release.FOLDERS for name, found in table(folder, "outputs").items()}
each_release = pytest.mark.parametrize("folder", release.FOLDERS, ids=lambda folder: folder.name)


@pytest.mark.parametrize("path", OUTPUTS, ids=lambda path: "/".join(path.parts[-3:]))
def test_a_stored_file_gives_what_it_gave(path):
    for found, expected in zip(release.use_file(path), OUTPUTS[path], strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


@each_release
@pytest.mark.parametrize("name", ["linear", "bspline", "series"])
def test_a_stored_result_saves_again_and_its_record_serves_as_a_config(folder, name, tmp_path):
    result = torch.load(folder / f"saved/result-{name}.pt", weights_only=False)
    result.save(tmp_path, report=name == "bspline")
    stored = folder / "folders" / name / "result.json"
    before, now = (json.loads(path.read_text()) for path in (stored, tmp_path / "result.json"))
    assert now["status"] == before["status"] and now["matrix"] == before["matrix"]
    assert now["settings"].items() >= before["settings"].items()
    parser = Parser("register", "", "")
    add_registration(parser)
    arguments = parse_registration(parser, ["--config", str(stored)])
    assert {key: arguments[key] for key in before["settings"]} == before["settings"]


@each_release
def test_stored_settings_equal_new_ones(folder):
    settings = torch.load(folder / "saved/settings.pt", weights_only=False)
    assert asdict(settings) == asdict(torchmi.Settings("affine", measure="nmi", levels=2, step=(1, 2), seed=5))


@each_release
def test_every_public_name_takes_the_arguments_that_it_took(folder):
    for name, before in table(folder, "names").items():
        thing = resolve_name(name)
        if before is not None:
            now, count = release.parameters_of(thing), before.index("*")
            assert now[:count] == before[:count], name
            inspect.signature(thing).bind_partial(**dict.fromkeys(before[count + 1 :]))


@each_release
def test_every_choice_is_still_accepted(folder):
    for name, values in table(folder, "choices").items():
        assert [getattr(torchmi.Settings(**{name: value}), name) for value in values] == values


@each_release
@pytest.mark.parametrize("command", release.COMMANDS)
def test_every_flag_is_still_offered(folder, command):
    assert set(table(folder, "flags")[command]) <= set(release.flags_of(command))
