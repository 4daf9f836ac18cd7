"""A sweep's table, as people save one."""

import pytest

from mcdist.errors import InputError
from mcdist.io.readers.design import read_design

ROWS = [{"n": 10, "rho": 0.5, "rule": "none"}, {"n": 20, "rho": 1.0, "rule": "a b"}]


def read(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "design.csv").write_bytes(text.encode(encoding))
    return read_design(path)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("n,rho,rule\n10,0.5,none\n20,1,a b", "utf-8-sig"),
        ("sep=;\r\nn;rho;rule\r\n10;0,5;none\r\n20;1;a b\r\n;;\r\n", "utf-8"),
        ("n\trho\trule\n10\t.5\tnone\n20\t1.0\ta b\n", "utf-16"),
        ('"","n","rho","rule"\n"1",10,0.5,"none"\n"2",20,1,"a b"\n', "utf-8"),
        ("My study,,,\n\n n , rho , rule,\n10, 0.5, none,\n20, 1, a b,\n", "utf-8"),
        ('# sizes\nn  rho rule\n10 0.5 none\n20 1   "a b"\n', "utf-8"),
    ],
)
def test_spellings_of_one_table(tmp_path, text, encoding):
    assert repr(read(tmp_path, text, encoding)) == repr(ROWS)


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("My study\nT\ninf\n2.5\n", [{"T": float("inf")}, {"T": 2.5}]),
        ("T\n2,5\n3,25\n", [{"T": 2.5}, {"T": 3.25}]),
        ('n,rho\n"2,000",1.250\n1,0.5\n', [{"n": 2000, "rho": 1.25}, {"n": 1, "rho": 0.5}]),
        ("rule\nThe\u0301il\n", [{"rule": "Th\xe9il"}]),
        ("rule\nfifo\nlast in\n", [{"rule": "fifo"}, {"rule": "last in"}]),
        ("rule,robust\nols,TRUE\n", [{"rule": "ols", "robust": True}]),
    ],
)
def test_narrow_and_wordy_tables(tmp_path, text, rows):
    assert repr(read(tmp_path, text)) == repr(rows)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("n,rho\n", "a row for each cell"),
        ("1,2\n3,4\n", "a name of its own"),
        ("T\nabout 1.5\n2.5\n3\n", "line 2: 'T' is 'about 1.5'"),
        ("rule\nfifo\nlifo\n3\n", "line 2: 'rule' is 'fifo'"),
        ("a,a\n3,4\n", "a name of its own"),
        ("n,rho\n1,0.5\n2,\n3,1\n4,1\n", "line 3: 'rho' is empty"),
        ("n,rho\n1,0.5\n2,NA\n", "line 3: 'rho' is 'NA'"),
        ("n,rho\n1,0.5\n2,1,5\n3,1\n4,1\n", "line 3: .* has 3 fields"),
        ("n;rho\n1,000;1\n2,000;1\n", "decimal comma or a thousands separator"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, text)
