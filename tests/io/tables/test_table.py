import gzip
import re
import warnings
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from invjax import io
from invjax.io import _source

NAMES = ["time", "left", "right"]
VALUES = np.array([[0, 1.5, -2e-5], [10, np.nan, 1234.5], [25.5, 0.125, 7]])
CLEAN = "time\tleft\tright\n0\t1.5\t-2e-05\n10\tn/a\t1234.5\n25.5\t0.125\t7\n"
COMMAS = CLEAN.replace("\t", ",")
SPACES = CLEAN.replace("\t", " ")
HEADER, BODY = CLEAN.split("\n", 1)


def each_cell(text, form, delimiter=","):
    rows = [line.split("\t") for line in text.splitlines()]
    return "\n".join(delimiter.join(form.format(cell) for cell in row) for row in rows)


def numbered(text, delimiter, corner):
    header, *rows = text.splitlines()
    return "\n".join([corner + header, *(f"{i}{delimiter}{r}" for i, r in enumerate(rows, 1))])


FORMS = {
    "tabs": CLEAN,
    "commas": COMMAS,
    "commas and spaces": CLEAN.replace("\t", ", "),
    "semicolons": CLEAN.replace("\t", ";"),
    "bars": CLEAN.replace("\t", "|"),
    "spaces": SPACES,
    "aligned": each_cell(CLEAN, "{:>9}", ""),
    "tabs mixed with spaces": CLEAN.replace("\t", " ", 5),
    "double tabs": CLEAN.replace("\t", "\t\t"),
    "decimal commas, semicolons": CLEAN.replace("\t", ";").replace(".", ","),
    "decimal commas, tabs": CLEAN.replace(".", ","),
    "decimal commas, spaces": SPACES.replace(".", ","),
    "decimal commas, quoted": each_cell(CLEAN.replace(".", ","), '"{}"'),
    "thousands": CLEAN.replace("1234.5", "1,234.5"),
    "German thousands": CLEAN.replace(".", ",").replace("1234", "1.234"),
    "French thousands": CLEAN.replace(".", ",").replace("1234", "1\u202f234"),
    "typeset minus": CLEAN.replace("-", "\u2212"),
    "Fortran": CLEAN.replace("e-05", "D-05"),
    "mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-le"),
    "UTF-16 big-endian": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "end mark of DOS": CLEAN + "\x1a",
    "title": "Scan 3, baseline\n" + COMMAS,
    "padded title": "Scan 3,,\n,,\n" + COMMAS,
    "title over spaces": "Results of scan 3 in 2024\n\n" + SPACES,
    "title with a year first": "2024 study\n" + CLEAN,
    "key and value above": "Subject\t12\nDose\t370.5\n\n" + CLEAN,
    "sep line": "sep=;\n" + CLEAN.replace("\t", ";"),
    "comments": "# made by hand\n" + CLEAN + "# end\n",
    "header as a comment": "# " + SPACES,
    "remark below": CLEAN + "\nExported on 3 May\n",
    "ruled header": f"{HEADER}\n-\t-\t-\n{BODY}",
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n\t\t\n"),
    "empty columns": "\t" + CLEAN.replace("\n", "\t\t\n\t"),
    "delimiter after the data": f"{HEADER}\n" + BODY.replace("\n", "\t\n"),
    "stray spaces": each_cell(CLEAN, " {}\xa0"),
    "upper case": CLEAN.upper(),
    "row numbers of pandas": numbered(COMMAS, ",", ","),
    "row names of R": numbered(SPACES.replace("left", '"left"'), " ", ""),
    **{f"missing as {w!r}": COMMAS.replace("n/a", w) for w in ("", "NA", "NaN", "#N/A", "-", ".")},
}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.txt"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(form, saved):
    table = io.read_table(saved(FORMS[form]))
    assert [name.lower() for name in table.names] == NAMES
    assert_array_equal(table.numbers(), VALUES)
    assert_array_equal(table[" Left"], VALUES[:, 1])


def test_compressed(saved):
    table = io.read_table(saved(gzip.compress(CLEAN.encode()), "table.tsv.gz"))
    assert_array_equal(table.numbers(), VALUES)


@pytest.mark.parametrize(
    "header",
    ["time (min)\ta b\tc [%]", "time (min)   a b   c [%]", 'time (min) "a b" c [%]'],
)
def test_names_keep_their_units_and_spaces(header, saved):
    body = BODY if "\t" in header else BODY.replace("\t", " ")
    table = io.read_table(saved(f"{header}\n{body}"))
    assert table.names == ["time (min)", "a b", "c [%]"]


def test_a_row_of_units_joins_the_header(saved):
    table = io.read_table(saved(f"{HEADER}\n[min]\tkBq/mL\t\n{BODY}"))
    assert table.names == ["time (min)", "left (kBq/mL)", "right"]


def test_columns_may_be_named_by_numbers(saved):
    table = io.read_table(saved("time,17,53\n0,1.5,2\n1,2.5,3\n"))
    assert (table.names, table.shape) == (["time", "17", "53"], (2, 3))


def test_a_code_page_is_named_or_warned_of(saved):
    with pytest.warns(UserWarning, match="line 1: not UTF-8.*--encoding"):
        table = io.read_table(saved(CLEAN.replace("left", "Großhirn").encode("cp1252")))
    assert table.names[1] == "Großhirn"
    path = saved(CLEAN.replace("left", "мозг").encode("cp1251"))
    assert io.read_table(path, encoding="cp1251").names[1] == "мозг"
    with pytest.raises(ValueError, match="'latin-99' is not known"):
        io.read_table(path, encoding="latin-99")


def test_a_comma_before_three_digits_is_not_guessed(saved):
    path = saved("a\tb\n1\t2\n3\t1,250\n")
    with pytest.raises(io.FileError, match=r"line 3: '1,250' may have .* --decimal"):
        io.read_table(path)
    assert io.read_table(path, decimal="comma")["b"][1] == 1.25
    assert io.read_table(path, decimal="point")["b"][1] == 1250


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\n \n", "holds no rows of data"),
        (HEADER, "holds no rows of data"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        (b"\xd0\xcf\x11\xe0 old", "old or encrypted Excel"),
        (b"PK\x03\x04 cut", "cannot be read as an .xlsx"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
        (CLEAN.replace("0.125", "0.1x5"), "line 4: '0.1x5' in column 'left' is not a number"),
        (CLEAN.replace("0\t1.5", "O\t1.5"), "line 2: 'O' in column 'time'"),
        (CLEAN.replace("1.5", "<0.1"), "line 2: '<0.1'"),
        (CLEAN.replace("1.5", "1_5"), "line 2: '1_5'"),
        (CLEAN.replace("\n10", "\n#REF!"), "line 3: '#REF!'"),
        (CLEAN.replace("0.125", "0,125"), "line 4: '0,125' has another decimal mark .* line 2"),
        (CLEAN.replace("\t7", ""), "line 4: has 2 cells, but line 1 has 3"),
        (COMMAS.replace(".", ","), "line 2: has 4 cells.*decimal commas"),
        (CLEAN.replace("\t1234", '\t"1234'), "line 3: a quotation mark is never closed"),
        (CLEAN + CLEAN, "line 5: 'time'"),
        ("1 x 3\n4 5 6\n7 8 9\n", "line 1: 'x' in column 2"),
        ("1.5x\n2\n3\n", "line 1: '1.5x'"),
        ("y\n#DIV/0!\n2\n3\n", "line 2: '#DIV/0!'"),
        ("y\nabout 1.5\n2\n3\n", "line 2: 'about 1.5'"),
    ],
)
def test_a_fault_is_named_with_its_file_and_line(content, message, saved):
    path = saved(content)
    with pytest.raises(io.FileError, match=f"^{re.escape(str(path))}.*{message}"):
        io.read_table(path).numbers()


def test_a_workbook_gives_the_clean_table(tmp_path):
    rows = [["Scan 3"], [], NAMES, [0, 1.5, -2e-5], [10, None, "1234,5"], [25.5, 0.125, 7]]
    table = io.read_table(workbook(tmp_path / "a.xlsx", notes=[["Read me"]], data=rows))
    assert (table.names, table.lines) == (NAMES, [4, 5, 6])
    assert_array_equal(table.numbers(), VALUES)


def test_several_sheets_need_a_choice(tmp_path):
    path = workbook(tmp_path / "a.xlsx", one=[[1], [2]], two=[[3], [4]])
    with pytest.raises(io.FileError, match=r"'one', 'two'.*a\.xlsx:one"):
        io.read_table(path)
    assert_array_equal(io.read_table(f"{path}:two")[0], [3, 4])


def test_an_uncalculated_formula_is_not_a_missing_cell(tmp_path):
    path = workbook(tmp_path / "a.xlsx", data=[["a", "=1+1"], [1, 2], [2, "=A3*2"], [3, 4]])
    table = io.read_table(path)
    assert table.names == ["a", "=1+1"]
    with pytest.raises(io.FileError, match="line 3: '=A3"):
        table.numbers()


def test_what_unpacks_beyond_the_limit_is_refused(saved, tmp_path, monkeypatch):
    with pytest.raises(io.FileError, match="larger than the limit"):
        _source.read_bytes(saved(gzip.compress(b"1\n" * 1000), "a.gz"), limit=1000)
    monkeypatch.setattr("invjax.io.tables._cells.MAX_TABLE_BYTES", 1000)
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", "1" * 2000)
    with pytest.raises(io.FileError, match="unpacks to over the limit"):
        io.read_table(tmp_path / "a.xlsx")


def test_written_tables_read_back_and_hold_no_formula(tmp_path):
    names = ["=1+1", "$x_{", '@a "b"', "-x", "#1", "Großhirn, links"]
    values = np.array([1 / 3, np.nan, -2.5, 1e-300, 0, np.inf])
    io.write_table(tmp_path / "a.tsv", {"region": names, "+v": values})
    cells = re.split("[\t\n]", (tmp_path / "a.tsv").read_text("utf-8"))
    assert [cell for cell in cells if cell.lstrip('"').startswith(tuple("=+-@"))] == ["-2.5"]
    table = io.read_table(tmp_path / "a.tsv")
    assert table.text("region") == names
    assert_array_equal(table["+v"], values)


def test_a_failed_write_leaves_the_old_file(saved, tmp_path):
    path = saved("old")
    with pytest.raises(UnicodeEncodeError):
        io.write_table(path, {"name": ["fine", "\ud800"]})
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "old")]


@settings(max_examples=100)
@given(
    values=st.lists(st.tuples(*[st.floats(allow_nan=False)] * 3), min_size=1, max_size=4),
    style=st.sampled_from([",.", ";.", "\t.", " .", ";,"]),
    header=st.booleans(),
)
def test_any_numbers_survive_any_style(values, style, header, tmp_path_factory):
    rows = [NAMES] * header + [[f"{v:.17e}".replace(".", style[1]) for v in r] for r in values]
    path = tmp_path_factory.getbasetemp() / "style.txt"
    path.write_text("\n".join(map(style[0].join, rows)))
    assert_array_equal(io.read_table(path).numbers(), values)


TABLE = "frame_start\tframe_end\tweight\tA (kBq/mL)\tB\n0\t10\t1\t1.5\t2\n10\t30\t1\t2.5\t3\n"
PIECES = [*(bytes([b]) for b in b'\t\n\r ,;"#%.-e()0\0\xff'), b"n/a", b"inf", b"time", b""]


@settings(max_examples=500)
@given(
    delimiter=st.sampled_from("\t,; "),
    edits=st.lists(
        st.tuples(st.integers(0, len(TABLE)), st.integers(0, 30), st.sampled_from(PIECES)),
        min_size=1,
        max_size=4,
    ),
)
def test_a_damaged_table_gives_a_result_or_a_clear_error(delimiter, edits, tmp_path_factory):
    data = TABLE.replace("\t", delimiter).encode()
    for at, length, piece in edits:
        data = data[:at] + piece + data[at + length :]
    path = tmp_path_factory.getbasetemp() / "damaged.txt"
    path.write_bytes(data)
    for read in (io.read_matrix, io.read_vector, io.read_scan, io.read_blood):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            try:
                read(path)
            except io.FileError as error:
                assert str(error).startswith(str(path)) and "\n" not in str(error)


@pytest.mark.parametrize(
    "start", ["y,t\n#DIV/0!,0", "y,t\nabout 5,0", "#DIV/0!,0", "about 5.5,0"], ids=repr
)
def test_a_slip_beside_a_whole_number_does_not_make_the_first_row_a_header(start, tmp_path):
    (path := tmp_path / "a.csv").write_text(f"{start}\n4.5,10\n3.5,20\n")
    with pytest.raises(io.FileError, match="is not a number"):
        io.read_table(path).numbers()
    path.write_text("name,putamen\ntime,17\n4.5,10\n3.5,20\n")
    assert io.read_table(path).names == ["time", "17"]


def test_points_that_may_mark_thousands_between_semicolons_are_doubted(tmp_path):
    (path := tmp_path / "counts.csv").write_text("2.018;826\n1.061;750\n")
    with pytest.warns(UserWarning, match="line 1: the point in '2.018'.*may mark thousands"):
        assert io.read_table(path).numbers()[0, 0] == 2.018
    assert_array_equal(io.read_table(path, decimal="comma").numbers(), [[2018, 826], [1061, 750]])
    path.write_text("2.018;826\n0.061;750\n")
    assert io.read_table(path).numbers()[1, 0] == 0.061
