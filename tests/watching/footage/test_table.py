import tracemalloc

import numpy as np
import pytest

from mcg import McgError
from mcg.watching.footage import Log, write_log

ROWS = [[0.5, -1250.0], [0.001, 2.0], [-3.0, 0.25]]


def read_log(path, width, columns=None):
    return (row for _, row in Log(path, width, columns))


def read(tmp_path, text, width=2, columns=None, encoding="utf-8"):
    (tmp_path / "log.csv").write_bytes(text.encode(encoding))
    return np.array(list(read_log(tmp_path / "log.csv", width, columns))).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "0.5,-1250\n1e-3,2\n-3,.25",
        "x,v\r\n0.5, -1250\r\n\r\n0.001, 2\r\n-3, 0.25\r\n,\r\n",
        "x;v\n0,5;-1.250,0\n1,0E-03;2\n−3;0,25\n",
        'sep=,\n"x, in m",v\n"0,5","-1 250"\n"0,001",2\n-3,"0,25"\n',
        "Run 7\n\nx\tv\nm\tm/s\n0,5\t-1250\n0,001\t2\nx\tv\n-3\t0,25\n",
        "０．５;(1\u00a0250)\n0.001;2\n3-;0.25\n",
        "# made by numpy\n0.5 -1250\n0.001   2\n-3 0.25\n# the end\n",
        "0,5 -1250,0\n1,0E-03  2,0\n-3 0,25\n",
        "when,x,note,v,\n12:00,0.5,go,-1250,\n12:01,0.001,,2,\n12:02,-3,stop,0.25,\n",
        ",observation_1,observation_0\n0,-1250,0.5\n1,2,0.001\n2,0.25,-3\n",
    ],
)
def test_as_spreadsheets_save_it(tmp_path, text):
    assert read(tmp_path, text) == ROWS


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le"])
def test_any_encoding_with_a_mark(tmp_path, encoding):
    text = "\ufeffθ;ω\r0,5;-1250\r0,001;2\r-3;0,25"
    assert read(tmp_path, text, columns=["θ", "ω"], encoding=encoding) == ROWS


def test_titles_in_a_legacy_code_page(tmp_path):
    assert read(tmp_path, "Länge;°\n0,5;-1250\n0,001;2\n-3;0,25", encoding="cp1252") == ROWS


@pytest.mark.parametrize("columns", [["X", "v"], [2, 3], ["2-3"], ["x", "3"]])
def test_columns_leave_the_others_out(tmp_path, columns):
    assert read(tmp_path, "t,x,v\n0,0.5,-1250\n1,0.001,2\n2,-3,0.25", columns=columns) == ROWS


@pytest.mark.parametrize("delimiter", " ,\t")
def test_titles_as_numpy_writes_them(tmp_path, delimiter):
    header = delimiter.join(["x", "v", "reward"])
    np.savetxt(tmp_path / "log.txt", np.c_[ROWS, [7, 8, 9]], delimiter=delimiter, header=header)
    assert np.array(list(read_log(tmp_path / "log.txt", 2, ["x", "v"]))).tolist() == ROWS


def test_a_column_that_is_titled_with_a_number_sign(tmp_path):
    assert read(tmp_path, "#,x,v\n1,0.5,-1250\n2,0.001,2\n3,-3,0.25", columns=["x", "v"]) == ROWS


def test_a_lone_column(tmp_path):
    assert read(tmp_path, "x\n0,5\n1,5\n2\n", width=1) == [[0.5], [1.5], [2.0]]
    assert read(tmp_path, "t,x\n0,5\n1,5\n", width=1, columns=["x"]) == [[5.0], [5.0]]


def test_digits_in_several_groups(tmp_path):
    assert read(tmp_path, "x;v\n1,234,567;-1.234.567\n") == [[1234567, -1234567]]


def test_missing_values(tmp_path):
    rows = read(tmp_path, "1,2\n,3\n#N/A,nan\n4\n")
    np.testing.assert_equal(rows, [[1, 2], [np.nan, 3], [np.nan, np.nan], [4, np.nan]])
    rows = read(tmp_path, "1,2\n#DIV/0!,3\n# Look out!\n4,#WERT!\n")
    np.testing.assert_equal(rows, [[1, 2], [np.nan, 3], [4, np.nan]])
    np.testing.assert_equal(read(tmp_path, "1,,3\n4,5,6", 3), [[1, np.nan, 3], [4, 5, 6]])


@pytest.mark.parametrize(
    ("text", "columns", "cause"),
    [
        ("", None, "no rows of numbers"),
        ("x,v\n", None, "no rows of numbers"),
        ("1,2,3\n", None, "3 columns of numbers.*--columns"),
        ("1\n2\n", None, "1 columns of numbers"),
        ("x,v\n1,2\n\n3,oops\n", None, "line 4: 'oops' is not a number"),
        ("x,speed\n1,2\n", ["x", "sped"], "did you mean 'speed'"),
        ('"x" "v"\n"1" 0.5 7\n"2" 0.1 8\n', ["x", "v"], "fewer names than columns"),
        ("1,2\n", [1, 3], "no numbers in column 3"),
        ("1,2\n", ["1-2", "2-1"], "count upwards from 1"),
        ("1,2\n", [1], "1 columns are chosen"),
        ("1,2\n3,4\n5°,6\n", None, "line 3: '5.' is not a number"),
        ("1,2\n3,4\n\0", None, "line 3: this is not text"),
        pytest.param("1,2\n" + "3" * 2**20, None, "line 2: over", id="endless line"),
    ],
)
def test_refusals(tmp_path, text, columns, cause):
    with pytest.raises(McgError, match=cause):
        read(tmp_path, text, columns=columns, encoding="cp1252")


def test_a_long_log_is_exact_and_streams(tmp_path):
    rows = np.random.default_rng(0).standard_normal((20_000, 4), np.float32)
    write_log(rows, tmp_path / "log.csv")
    tracemalloc.start()
    first = next(read_log(tmp_path / "log.csv", 4))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / "log.csv").stat().st_size / 3
    assert (first.astype(np.float32) == rows[0]).all()
