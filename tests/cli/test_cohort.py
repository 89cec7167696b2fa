import csv
import re
import shutil

import numpy as np
import pytest

import torchmi
from tests.groups.scenes import picture, texture
from torchmi.cli.main import main
from torchmi.workflows.outliers import STANDS_OUT, outliers

SCENE = texture((90, 90))
MARKUP = "<script>a&b</script>"


def batch(home, *flags):
    return main(["batch", str(home / "pairs.csv"), "-o", str(home / "out"), "--no-report", *flags])


def summary(home):
    with (home / "out/summary.csv").open() as stream:
        return {row["name"]: row for row in csv.DictReader(stream)}


def written(home):
    return {path.parent.name: path.stat().st_mtime_ns for path in home.glob("out/*/result.json")}


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    home, rng = tmp_path_factory.mktemp("cohort"), np.random.default_rng(0)
    movings = {f"good{index}": SCENE[index : index + 80, 3:83] for index in range(4)}
    movings |= {MARKUP: texture((80, 80), 7), "cut": SCENE[2:82, 2:50]}
    torchmi.save(picture(SCENE[2:82, 2:82]), home / "fixed.tif")
    for index, pixels in enumerate(movings.values()):
        torchmi.save(picture(pixels + rng.normal(0, 5, pixels.shape)), home / f"{index}.tif")
    rows = (f"{name},fixed.tif,{index}.tif\n" for index, name in enumerate(movings))
    (home / "pairs.csv").write_text(f"name,fixed,moving\n{''.join(rows)}")
    assert batch(home, "--transform", "translation") == 3
    return home


@pytest.fixture
def home(first_run, tmp_path):
    return shutil.copytree(first_run, tmp_path / "copy")


def test_the_page_shows_the_worst_first_and_names_stay_text(first_run):
    rows, page = summary(first_run), (first_run / "out/summary.html").read_text()
    assert re.findall("<b>(.*?)</b>", page)[:2] == ["&lt;script&gt;a&amp;b&lt;/script&gt;", "cut"]
    assert "<script" not in page and page.count("data:image/jpeg") == 6
    good = rows["good0"]
    assert float(rows["cut"]["outlier"]) > float(good["outlier"]) and rows["cut"]["status"] == "ok"
    assert float(good["scale"]) == 1 and 0 < float(good["uncertainty"]) < 0.1 and float(good["significance"]) > 5


def test_only_doubtful_pairs_are_redone_and_the_first_command_still_resumes(home):
    before = written(home)
    assert batch(home, "--redo", "doubtful", "--transform", "translation", "--search", "centres") == 3
    after = written(home)
    assert [name for name in before if before[name] != after[name]] == [summary(home)[MARKUP]["folder"]]
    assert batch(home, "--transform", "translation") == 3 and written(home) == after


def test_an_edited_row_is_registered_again(home):
    before, table = written(home), home / "pairs.csv"
    table.write_text(table.read_text().replace("4.tif", "0.tif"))
    assert batch(home, "--transform", "translation") == 0
    assert sum(before[name] != time for name, time in written(home).items()) == 1


def test_the_first_releases_summary_is_replaced_but_a_users_page_is_not(home):
    (home / "out/summary.csv").write_text("name,status,reason,folder,fixed,moving,warnings\r\n")
    assert batch(home, "--transform", "translation") == 3
    (home / "out/summary.html").write_text("<p>mine")
    assert batch(home, "--transform", "translation") == 2 and (home / "out/summary.html").read_text() == "<p>mine"


def test_only_the_bad_side_of_a_figure_counts():
    cohort = [{"information": 1 + k / 50, "scale": 1.0} for k in range(-3, 4)]
    cohort += [{"information": 3.0}, {"information": 0.0}, {"scale": 1.5}, {"scale": 1 / 1.5}, {}]
    *usual, better, blank, larger, smaller, failed = outliers(cohort)
    assert max(each.score for each in (*usual, better)) < 2 and blank.score > STANDS_OUT and failed is None
    assert larger.score == pytest.approx(smaller.score) == pytest.approx(np.log(1.5) / 0.05)
    assert outliers(cohort[:4]) == [None] * 4
