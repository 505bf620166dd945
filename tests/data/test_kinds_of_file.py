"""Each kind of file, written by its usual library, gives the same rows."""

import gzip
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from tables import write

import kanc
from kanc.data import Wanted, read_data
from kanc.formats import delimited, files
from kanc.ir.signature import Signature

X = np.array([[0.5, -1.25, 3], [1e-3, 2, -0.75], [1234.5, 0, 1], [4, 5.5, 6], [-2, 1, 0.25]])
WORDS = ["owl", "ant", "bee", "ant", "owl"]
FRAME = pd.DataFrame(X, columns=list("abc")).assign(kind=WORDS)
NAMED = Wanted(signature=Signature(tuple("abc")))


def assert_read(data):
    np.testing.assert_array_equal(data.x, X)
    assert np.array(list(data.words))[data.y.ravel()].tolist() == WORDS


def test_tables_from_pandas():
    frame = FRAME.assign(day=pd.date_range("2025-01-01", periods=5), id=range(5)).iloc[:, ::-1]
    frame.to_parquet("d.parquet")
    frame.to_csv("d.csv")
    frame.to_excel("d.xlsx", startrow=2, startcol=1)
    frame = frame.astype({"kind": "category", "a": "Float64"})
    for source in ("d.parquet", "d.csv", "d.xlsx", frame, (frame, frame.kind), (X, WORDS)):
        assert_read(read_data(source, "train", (3,), NAMED))
    for source in ("d.parquet", "d.xlsx"):
        table = read_data(source, "train", (3,), NAMED).table
        assert table.text(table.header.index("day"))[1] == "2025-01-02"


def test_a_missing_value_in_a_frame_is_named():
    with pytest.raises(kanc.KancError, match=r"data row 2, column 2 \(b\): a missing value"):
        read_data(FRAME.assign(b=[1, None, 2, 3, 4]), "train", (3,))


def test_a_sheet_is_chosen_by_name_or_refused():
    with pd.ExcelWriter("d.xlsx") as book:
        FRAME.assign(a=0).to_excel(book, sheet_name="old", index=False)
        FRAME.to_excel(book, sheet_name="new", index=False)
    assert_read(read_data("d.xlsx#new", "train", (3,)))
    with pytest.raises(kanc.KancError, match=r"sheets old, new.*d.xlsx#old"):
        read_data("d.xlsx", "train", (3,))


def test_a_formula_without_a_value_is_missing():
    book = openpyxl.Workbook()
    for row in (["a", "b"], [1.5, 2], [3, "=A3*2"], [4, 5]):
        book.active.append(row)
    book.save("d.xlsx")
    with pytest.raises(kanc.KancError, match=r"row 3 .*\(b\): a missing value"):
        read_data("d.xlsx", "train", (2,))


def test_matlab_files():
    scipy.io.savemat("a.mat", {"X": X, "y": np.array(WORDS, object)})
    scipy.io.savemat("b.mat", {"set": {"inputs": X.T, "labels": WORDS}}, do_compression=True)
    for name in ("a.mat", "b.mat"):
        assert_read(read_data(name, "train", (3,)))
    with h5py.File("c.mat", "w", userblock_size=512) as file:
        file["X"], file["y"] = X.T, np.arange(5.0)[None]
    with Path("c.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    data = read_data("c.mat", "train", (3,))
    assert (data.x.tolist(), data.y.ravel().tolist()) == (X.tolist(), list(range(5)))


def test_a_folder_of_images():
    pixels = np.random.default_rng(0).integers(0, 256, (3, 4, 5, 3), np.uint8)
    for image, name in zip(pixels, ("cat/1.png", "cat/2.bmp", "dog/1.png"), strict=True):
        Path("set/test", name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(Path("set/test", name))
    Path("set/test/cat/.DS_Store").write_text("x")
    data = read_data("set", "test", (3, 4, 5))
    np.testing.assert_array_equal(data.x, pixels.transpose(0, 3, 1, 2))
    assert (list(data.words), data.y.tolist()) == (["cat", "dog"], [0, 0, 1])
    assert read_data("set", "test", (20,)).x.shape == (3, 1, 4, 5)
    with pytest.raises(kanc.KancError, match="is 4x5, but the model takes 3x5x4"):
        read_data("set", "test", (3, 5, 4))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,c\nND,2,3\n4,5,6\n", r"line 2 .*\(a\)"),
        ("a,b,c\nND,ND,ND\n4,5,6\n", r"line 2 .*\(a\)"),
        ("a,b,c\noops,x,3\n4,5,6\n", "line 2 .*'oops'"),
        ("1.5,2,oops\n4,5,6\n7,8,9\n", "line 1 .*'oops'"),
        ("a,b,c\n1,2\n4,5,6\n7,8,9\n", "line 2: 2 values"),
        ("a,b,c\n1,2,3\n#4,5,6\n7,8,9\n", "line 3 .*'#4'"),
        ('a,b,c,note\n1,2,3,"5 inch\n4,5,6,x\n7,8,9,y\n', "line 2: a quotation mark"),
        ("id,a,b,c\nx,1,2,3\ny,4,5,6\nTotal,5,7,9\n", "line 4: 'Total'"),
        ("a,b,c\n1,2,1e39\n", "float32 cannot hold"),
        ("a,b,a,c\n1,2,3,4\n", "2 columns named a"),
        ("a,c,d\n1,2,3\n", "lacks the model's column b"),
    ],
)
def test_no_row_is_passed_over(text, message):
    Path("d.csv").write_text(text)
    with pytest.raises(kanc.KancError, match=message):
        read_data("d.csv", "test", (3,), NAMED)


def test_one_bad_cell_in_a_table_of_one_column():
    Path("d.csv").write_text("x\noops\n1.5\n2\n")
    with pytest.raises(kanc.KancError, match=r"line 2 .*'oops'"):
        read_data("d.csv", "test", (1,))


def test_a_leading_clock_is_not_taken_for_an_input():
    write("d.csv", ["time_s", *"abc"], np.arange(5) / 10, *X.T)
    write("e.csv", None, np.arange(5) / 10, *X.T)
    for name in ("d.csv", "e.csv"):
        with pytest.raises(kanc.KancError, match="--columns"):
            read_data(name, "test", (3,))
        np.testing.assert_array_equal(read_data(name, "test", (3,), Wanted(columns="2..4")).x, X)


def test_names_match_as_they_look():
    write("d.csv", ["t", " Gro\u0308\u00dfe\u00a0 2", "T"], *X.T[::-1])
    wanted = Wanted(signature=Signature(("T", "Gr\u00f6\u00dfe 2", "t")))
    np.testing.assert_array_equal(read_data("d.csv", "test", (3,), wanted).x, X)


@settings(max_examples=150)
@given(
    st.lists(st.text('#ab1 ,"=.-\n', max_size=6), min_size=5, max_size=5),
    st.permutations(range(4)),
)
def test_any_ids_and_any_order_give_every_row_or_a_refusal(ids, order):
    header, columns = ["id", *"abc"], [ids, *X.T]
    write("d.csv", [header[n] for n in order], *(columns[n] for n in order))
    try:
        data = read_data("d.csv", "test", (3,), NAMED)
    except kanc.KancError:
        assert any("\n" in each for each in ids)
    else:
        np.testing.assert_array_equal(data.x, X)


def test_a_packed_table_past_the_limit_is_refused_from_its_start(monkeypatch):
    Path("d.csv.gz").write_bytes(gzip.compress(b"1.5,2,3\n" * 2**17) * 2000)
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 1 << 30)
    monkeypatch.setattr(delimited, "_ENOUGH_TO_TELL", 1)
    with pytest.raises(kanc.KancError, match="past the limit of 1 GiB"):
        read_data("d.csv.gz", "train", (3,))
