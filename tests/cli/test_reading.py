import openpyxl
import pandas as pd
import pytest

from mcem_jax.cli import reading
from mcem_jax.cli.main import parser
from mcem_jax.glmm.formula import Formula

CLEAN = "y,größe,g\n1,0.5,Zoë\n0,-1.25,b\n1,,b\n0,1200.0,c\n"
EXPECTED = {"y": [1, 0, 1, 0], "größe": [0.5, -1.25, -9, 1200], "g": ["Zoë", "b", "b", "c"]}


def read(tmp_path, content, *flags):
    (path := tmp_path / "table").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    options = parser().parse_args(["fit", str(path), "y ~ größe + (1|g)", *flags])
    return reading.read(options, Formula(options.formula), False).fillna(-9).to_dict("list")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252", "mac_roman")
        ),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r")),
        *(CLEAN.replace(",", mark) for mark in ("\t", ";", "|", " , ")),
        *(CLEAN.replace(",,", f",{word},") for word in ("NA", ".", " ", "#N/A")),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",,", ",NA,").replace(",", "  "),
        CLEAN.replace("1200.0", '"1,200.0"').replace("-", "−"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Trial 7; results, by y\n\n,,\n" + CLEAN + ",,\n\n",
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("0,1200", "y,größe,g\n0,1200"),
    ],
)
def test_a_file_as_people_save_it(tmp_path, content):
    assert read(tmp_path, content) == EXPECTED


def test_a_workbook_and_parquet(tmp_path):
    frame = pd.DataFrame(EXPECTED).replace(-9, None)
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("data")
    for row in [["A title"], [], list(frame), *frame.values.tolist(), []]:
        sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    assert read(tmp_path, (tmp_path / "book.xlsx").read_bytes()) == EXPECTED
    assert read(tmp_path, frame.astype({"größe": float}).to_parquet()) == EXPECTED


def test_labels_that_only_look_like_equal_numbers_stay_apart(tmp_path):
    for labels in (["01", "1"], ["1.1", "1.10"], ["9007199254740992", "9007199254740993"]):
        assert read(tmp_path, "y,größe,g\n" + "".join(f"1,2,{g}\n" for g in labels))["g"] == labels


def test_an_ambiguous_number_needs_a_flag(tmp_path):
    content = "y;größe;g\n1;1,234;a\n0;2;b\n"
    with pytest.raises(ValueError, match="'1,234' in row 2.*--decimal"):
        read(tmp_path, content)
    assert [read(tmp_path, content, "--decimal", mark)["größe"][0] for mark in ".,"] == [
        1234,
        1.234,
    ]


@pytest.mark.parametrize(
    ("content", "flags", "words"),
    [
        (CLEAN.replace("-1.25", "high"), [], "'größe' has 'high' in row 3"),
        (CLEAN.replace("-1.25", "-1,25"), [], "row 3 has 4 cells"),
        (CLEAN.replace("y,", "y,y,"), [], "2 columns named 'y'"),
        (CLEAN.replace("größe", "grösze"), [], "did you mean 'grösze'"),
        (CLEAN.replace(",b\n1", ',"b\n1'), [], "never closed"),
        (CLEAN[:-4], [], "cut short"),
        ("", [], "empty"),
        (CLEAN.encode() + b"1,2,\xff", [], "line 6 is not valid"),
        ("y,größe,g\n", [], "no rows"),
        (b"PK\3\4 and no more", [], "xlsx"),
        (CLEAN.encode("cp1252"), ["--encoding", "utf-8"], "line 1 is not valid"),
        (CLEAN, ["--sheet", "one"], "does not apply"),
    ],
)
def test_a_fault_is_named(tmp_path, content, flags, words):
    with pytest.raises(ValueError, match=words):
        read(tmp_path, content, *flags)


def test_a_file_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "LARGEST", 10)
    with pytest.raises(ValueError, match="limit"):
        read(tmp_path, CLEAN)
