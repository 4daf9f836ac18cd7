"""Plain tables, as people really save them."""

import bz2
import gzip
import lzma
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from mcdist import InputError, MonteCarloWarning, read_chains

pytestmark = pytest.mark.filterwarnings("error")

VALUES = (np.random.default_rng(1).normal(size=(12, 3)) * [1, 3000, 1e-7]).astype("f4").astype(str)
NAMES = ["mu", "größe", "tau"]


def table(sep=",", names=NAMES, cell=str, end="\n"):
    return "".join(sep.join(row) + end for row in [names, *([*map(cell, row)] for row in VALUES)])


def comma(cell):
    return cell.replace(".", ",")


def with_row_names(header, sep):
    rows = table(sep).splitlines()
    return "\n".join([header + rows[0], *(f'"{i}"{sep}{rows[i]}' for i in range(1, 13))]) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "draws.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_chains(path)

    return read


SAME = {
    "plain": table(),
    "byte-order mark": table().encode("utf-8-sig"),
    "utf-16": table("\t", end="\r\n").encode("utf-16"),
    "utf-16 unmarked": table().encode("utf-16-be"),
    "utf-32": table().encode("utf-32"),
    "old mac": table(end="\r"),
    "doubled returns": table(end="\r\r\n"),
    "semicolons": table(";"),
    "pipes": table("|"),
    "spaces": table("   "),
    "padded": table(" , "),
    "decimal commas": table(";", cell=comma),
    "decimal commas and spaces": table(" ", cell=comma),
    "quoted decimal commas": table(cell=lambda cell: f'"{comma(cell)}"'),
    "thousands": table(";", cell=lambda c: f"{float(c):,}".translate({44: ".", 46: ","})),
    "typeset minus": table(cell=lambda cell: cell.replace("-", "\u2212")),
    "fortran": table(" ", cell=lambda cell: cell.replace("e", "D")),
    "title": "Run 7 of 2024\n" + table(),
    "padded title": "My draws,,\n,,\n" + table(),
    "title with commas": "Draws, run 7, final\n\n" + table(),
    "excel's hint": "sep=;\n" + table(";"),
    "empty rows": table(end="\n,,\n\n"),
    "comments": "# seed = 1\n" + table() + "# done, 3, 4\n",
    "trailing separators": table(end=",\n"),
    "trailing separators on rows": table(end=",\n").replace("tau,", "tau"),
    "write.csv": with_row_names('"",', ","),
    "write.table": with_row_names("", " "),
    "write.table with commas": with_row_names("", ","),
    "read.csv then write.csv": with_row_names('"X",', ","),
    "savetxt": "# " + table(" "),
    "no last line end": table().rstrip(),
    "zeros after a crash": table() + "\0" * 50,
    "gzip": gzip.compress(table().encode()),
    "bzip2": bz2.compress(table().encode()),
    "xz": lzma.compress(table().encode()),
}


@pytest.mark.parametrize("form", SAME)
def test_another_form_gives_the_same_draws(read, form):
    draws = read(SAME[form])
    assert list(draws) == NAMES
    np.testing.assert_array_equal(draws.to_dataarray().values[:, 0].T, VALUES.astype(float))


@pytest.mark.parametrize(
    ("content", "cause", "rows"),
    [
        (table().encode("cp1252"), "not UTF-8", 12),
        (table() + "0.5,1", "line 14.*cut short", 12),
        (table() + "0.5,1.25,1.5", "line 14.*cut short", 12),
        (table() + "0.5,1.25,1.2345678e-", "line 14.*cut short", 12),
        (table() + "0.5,1.25,1.2345678", "may be cut short. It was kept", 13),
        (table(end=",note\n"), "text were left out: 'note'", 12),
    ],
)
def test_a_mended_file_says_so(read, content, cause, rows):
    with pytest.warns(MonteCarloWarning, match=cause):
        draws = read(content)
    assert list(draws) == NAMES and draws.sizes["draw"] == rows
    np.testing.assert_array_equal(draws["tau"][0, :12], VALUES[:, 2].astype(float))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("a,b\n", "no row of numbers"),
        (table(cell=comma), "decimal commas"),
        (table() + "1,2\n" + "1,2,3\n", "line 14.*2 fields"),
        (table() + "1,2,3,4\n" + "1,2,3\n", "line 14.*4 fields"),
        (table() + "#N/A,2,3\n", "line 14: '#N/A' in column 'mu'"),
        (table() + "1,2,3%\n", "'3%' in column 'tau'"),
        (table(";", cell=comma) + "0.5;2;3\n", "'0.5'.*decimal mark"),
        ("a;b\n1,234;2\n5,678;3\n", "decimal comma or a thousands"),
        ("a,b,c\nm,s,kg\n1.5,2,3\n4,5,6\n", "second header"),
        ("a,b\n#DIV/0!,1.5\n1.5,2\n2.5,3\n", "line 2"),
        ("a\nabout 0.5\n1.5\n2.5\n", "line 2"),
        ("a,a\n1.5,2\n3,4\n", "two columns named 'a'"),
        ("a,,b\n1.5,2.5,3\n3,4.5,5\n", "column 2.*no name"),
        (table() + table(), "line 14 repeats the header"),
        ("chain,a\n1,0.5\n,0.6\n1,0.7\n", "line 3.*chain column"),
        ("draw,a\n1,0.5\n2,0.6\n2,0.6\n3,0.1\n", "line 4: draw 2 is also on line 3"),
        ("chain,draw\n1,1\n1,2\n", "no column of draws"),
        (with_row_names('"",', ",") + "mean,1,2,3\n", "line 14: 'mean'"),
        ("lp__,log_p__,log_g__,a\n0,0,0,0.5\n", "not a Markov chain"),
        ("1 0.5\n2 0.7\n3 0.1\n", "CODA"),
        (gzip.compress(table().encode())[:-20], "cut short"),
        (b"PK\x03\x04\x14\x00", "workbook"),
        (b"\x80\x04\x95\x00\x00\x00\x10abc", "not a text file"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(InputError, match=cause) as error:
        read(content)
    assert "draws.csv" in str(error.value)


def test_weighted_draws_are_not_passed_off_as_plain_ones(read):
    with pytest.warns(MonteCarloWarning, match="log weights"):
        read("a,log_weight\n0.5,-1\n0.25,-2\n")


def test_one_column_with_decimal_commas_is_not_row_names(read):
    assert read("a\n1,5\n0,25\n-2,5\n3\n")["a"].values.tolist() == [[1.5, 0.25, -2.5, 3]]


def test_missing_and_infinite_values_are_kept_for_the_checks_to_see(read):
    draws = read("a,b\nNA,TRUE\nInf,FALSE\n,true\n-inf,False\n1.5,True\n")
    np.testing.assert_array_equal(draws["a"][0], [np.nan, np.inf, np.nan, -np.inf, 1.5])
    assert draws["b"].values.tolist() == [[1, 0, 1, 0, 1]]
    lone = read(pd.DataFrame({"a": [0.5, np.nan, 1.5]}).to_csv(index=False))
    np.testing.assert_array_equal(lone["a"][0], [0.5, np.nan, 1.5])


def test_a_chain_column_sorts_rows_and_keeps_labels_and_lengths(read):
    draws = read("Chain,iteration,a\n10,2,0.2\n2,1,1.1\n10,1,0.1\n10,3,0.3\n2,2,1.2\n")
    assert list(draws) == ["a"]
    assert draws["chain"].values.tolist() == [2, 10]
    assert draws["chain_length"].values.tolist() == [2, 3]
    np.testing.assert_array_equal(draws["a"], [[1.1, 1.2, np.nan], [0.1, 0.2, 0.3]])


@pytest.mark.parametrize(
    "content",
    [
        '"","a",".chain",".iteration",".draw"\n'
        + "".join(f'"{i + 1}",{i}.5,{i // 3 + 1},{i % 3 + 1},{i + 1}\n' for i in range(6)),
        "chain,a\n" + "".join(f"run {'ab'[i // 3]},{i}.5\n" for i in range(6)),
        "step,a\n" + "".join(f"{i % 3 * 10},{i}.5\n" for i in range(6)),
        ",a\n" + "".join(f"{i % 3},{i}.5\n" for i in range(6)),
        "chain,a\n1,0.5\n1,1.5\n1,2.5\nchain,a\n2,3.5\n2,4.5\n2,5.5\n",
        "Iteration,Chain,Parameter,value\n"
        + "".join(f"{i % 3},{i // 3},a,{i}.5\n{i % 3},{i // 3},b__,7\n" for i in range(6)),
        "chain1,chain2\n0.5,3.5\n1.5,4.5\n2.5,5.5\n",
    ],
)
def test_ways_to_put_two_chains_in_one_table(read, content):
    draws = read(content).drop_vars("b__", errors="ignore")
    assert draws.to_dataarray().values.tolist() == [[[0.5, 1.5, 2.5], [3.5, 4.5, 5.5]]]


def test_a_variable_with_a_counters_name_is_kept(read):
    assert list(read("state,step\n1,0.5\n3,0.25\n2,0.125\n2,0.5\n")) == ["state", "step"]
    with pytest.warns(MonteCarloWarning, match="renamed 'draw_'"):
        assert list(read("draw,a\n0.5,1\n0.25,2\n")) == ["draw_", "a"]


@pytest.mark.parametrize("name", ['"y[{},{}]"', "y[{},{}]", "y[{}, {}]", "y.{}.{}", "y.{}.{}."])
def test_indexed_columns_become_an_array(read, name):
    pairs = [(i, j) for j in (1, 2, 3) for i in (2, 1)]
    row = ",".join(f"{i}.{j}" for i, j in pairs) + "\n"
    draws = read(",".join(name.format(*pair) for pair in pairs) + "\n" + row * 2)
    assert draws["y"].values[0, 0].tolist() == [[1.1, 1.2, 1.3], [2.1, 2.2, 2.3]]


def test_other_indices_keep_their_labels_or_their_names(read):
    draws = read('b[5],b[2],r[age],q.25,q.75,"L[1,1]","L[2,1]","L[2,2]"\n1,2,3,4,5,6,7,8\n')
    assert list(draws) == ["b", "r", "q.25", "q.75", "L[1,1]", "L[2,1]", "L[2,2]"]
    assert draws["b"].sel(b_dim_0=5).item() == 1 and draws["r"].sel(r_dim_0="age").item() == 3


def test_columns_without_names(read):
    values = VALUES.astype(float)
    assert read(pd.DataFrame(values).to_csv())["x"].values[0].tolist() == values.tolist()
    assert read("\n".join(VALUES[:, 0]) + "\n")["x"].values[0].tolist() == values[:, 0].tolist()
    for header in (True, False):
        with pytest.warns(MonteCarloWarning, match="no header"):
            draws = read(pd.DataFrame(values).to_csv(index=False, header=header))
        assert draws["x"].values[0].tolist() == values.tolist()


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.tuples(st.floats(), st.floats()), min_size=1, max_size=12),
    st.sampled_from([",", ";", "\t"]),
    st.booleans(),
)
def test_every_float_comes_back_exactly(read, rows, sep, index):
    frame = pd.DataFrame(rows, columns=["a", "b"])
    draws = read(frame.to_csv(sep=sep, index=index, na_rep="NA"))
    np.testing.assert_array_equal(draws.to_dataarray().values[:, 0].T, rows)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=200)
@given(st.text('ab1207.,;\t "\n\n\n#[]-e', max_size=40))
def test_any_text_is_read_or_refused_with_a_message(read, content):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MonteCarloWarning)
        try:
            assert read(content).sizes["draw"] > 0
        except InputError as error:
            assert "draws.csv" in str(error)
