import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchmi import InputError
from torchmi.io.config import read_config
from torchmi.io.pairs import folder_name, read_pairs
from torchmi.io.points import read_points
from torchmi.io.tables import write_table

PAIRS = "name,fixed,moving\nMüller,scans/tête 1.nii,b.nii\n007,c.nii,d.nii\n"


@pytest.mark.filterwarnings("ignore:.*not Unicode")
@pytest.mark.parametrize(
    "raw",
    [
        *(
            PAIRS.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman", "cp850")
        ),
        *(PAIRS.replace(",", other).encode() for other in (";", "\t", " , ")),
        *(PAIRS.replace("\n", other).encode() for other in ("\r\n", "\r", "\n,,\n\n", ",,\n")),
        *((title + PAIRS).encode() for title in ("Pairs of fixed and moving scans,,\n\n", "sep=,\n")),
        PAIRS.replace("name,fixed,moving", ' Name,"FIXED",Moving ').encode(),
        f"```csv\n{PAIRS}```\n".encode(),
        PAIRS.replace("/", "\\").encode(),
        PAIRS.replace("ê", "e\u0302").encode(),
    ],
)
def test_pairs_as_spreadsheets_save_them(tmp_path, raw):
    (tmp_path / "scans").mkdir()
    (tmp_path / "scans/tête 1.nii").touch()
    (tmp_path / "pairs.csv").write_bytes(raw)
    assert [(pair.name, pair.files, pair.problem) for pair in read_pairs(tmp_path / "pairs.csv")] == [
        ("Müller", {"fixed": tmp_path / "scans/tête 1.nii", "moving": tmp_path / "b.nii"}, None),
        ("007", {"fixed": tmp_path / "c.nii", "moving": tmp_path / "d.nii"}, None),
    ]


def test_the_code_page_is_the_one_whose_files_exist(tmp_path):
    (tmp_path / "голова.nii").touch()
    (tmp_path / "pairs.csv").write_bytes("fixed;moving\nголова.nii;b.nii".encode("cp1251"))
    with pytest.warns(UserWarning, match="read as cp1251"):
        assert read_pairs(tmp_path / "pairs.csv")[0].files["fixed"].name == "голова.nii"


def test_bad_rows_are_kept_with_their_problem(tmp_path):
    (tmp_path / "pairs.csv").write_text("fixed,moving,Fixed Mask\na\na,b,c,d\na,s1/t2.nii.gz,m\n")
    short, long, good = read_pairs(tmp_path / "pairs.csv")
    assert short.problem == "line 2 has no moving image" and "line 3 has more cells" in long.problem
    assert (good.name, good.problem, good.files["fixed_mask"].name) == ("s1_t2", None, "m")


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (b"a,b\n1,2", "fixed and moving"),
        (b"fixed,moving", "no pairs"),
        ("fixed,moving\ntête,cœur\n".encode() + b"\xe9,b", "line 3 is not utf-8"),
        (b"PK\3\4\0\1x", "as CSV"),
        (b"fixed,moving,Fixed\n1,2,3", "2 columns"),
    ],
)
def test_unusable_tables(tmp_path, raw, message):
    (tmp_path / "pairs.csv").write_bytes(raw)
    with pytest.raises(InputError, match=f"pairs.csv: .*{message}"):
        read_pairs(tmp_path / "pairs.csv")


AWKWARD = st.sampled_from(["..", "../up", "/abs", "C:\\x", "a", "A", "a-2", "summary.csv", "nul", "é" * 300, ". "])


@given(st.lists(AWKWARD | st.text("ab./\\: =~"), min_size=1, max_size=12))
def test_names_become_distinct_folders_inside_the_output(tmp_path_factory, names):
    folder = tmp_path_factory.mktemp("names")
    with (folder / "summary.csv").open("w", newline="", encoding="utf-8") as stream:
        csv.writer(stream).writerows([["name", "fixed", "moving"], *([name, "f", "m"] for name in names)])
    for pair in read_pairs(folder / "summary.csv"):
        assert (folder / pair.folder).resolve().parent == folder.resolve()
        (folder / pair.folder.casefold()).mkdir()


def test_text_stays_text(tmp_path):
    write_table(tmp_path / "a.csv", ["é"], [["=1+1"], ["@x"], ["-2+3"], ["-2.5"], ['a,"b"\nc']])
    with (tmp_path / "a.csv").open(encoding="utf-8-sig", newline="") as stream:
        assert [row[0] for row in csv.reader(stream)] == ["é", "'=1+1", "'@x", "'-2+3", "-2.5", 'a,"b"\nc']


@pytest.mark.parametrize(
    "text",
    [
        "x,y,z\n1.5,-2,3\n4,5,60",
        "Landmarks\n\nlabel;Z (mm);Y (mm);X (mm)\na;3;−2;1,5\n;;;\nb;6e1;5;4\n",
        "1.5 -2  3\n 4\t5 60 # nose\n",
        "# x y z\n1.5, -2, 3\n4, 5, 60",
        "1,5\t-2\t3\n4\t5\t60",
        "x y z\n1.5 -2 3\n4 5 60",
    ],
)
def test_points(tmp_path, text):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    np.testing.assert_array_equal(read_points(tmp_path / "a.csv").points, [[1.5, -2, 3], [4, 5, 60]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,\n", "line 2"),
        ("x,y\n1,5,2,5", "4 cells"),
        ('x,y\n"1,234",2', "1,234"),
        ("1 2 3 4", "header"),
        ("1 2\n3", "line 2"),
    ],
)
def test_unusable_points(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_points(tmp_path / "a.csv")


def test_a_config_has_paths_relative_to_itself(tmp_path):
    (tmp_path / "a.yaml").write_text("format: 1\r\nfixed-mask: m.nii\r\nseed:\t3", encoding="utf-16")
    assert read_config(tmp_path / "a.yaml", ["fixed_mask", "seed"]) == {
        "fixed_mask": str(tmp_path / "m.nii"),
        "seed": 3,
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format: 2", "upgrade"),
        ("sed: 1", "did you mean seed"),
        ("seed: [", "line 1"),
        ("seed", "lines such as"),
    ],
)
def test_unusable_configs(tmp_path, text, message):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(InputError, match=f"a.yaml: .*{message}"):
        read_config(tmp_path / "a.yaml", ["seed"])


def test_repeated_names_are_numbered_without_counting_from_the_start():
    class Counting(dict):
        looks = 0

        def __contains__(self, key):
            self.looks += 1
            return super().__contains__(key)

    taken = Counting()
    names = [folder_name(name, taken) for name in ["a-3", *["A"] * 500]]
    assert names[:4] == ["a-3", "A", "A-2", "A-4"] and names[-1] == "A-501" and taken.looks < 3 * len(names)
