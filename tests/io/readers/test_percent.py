"""Labels between the brackets of a column's name."""

from hypothesis import example, given
from hypothesis import strategies as st

from mcdist.io.readers.percent import decoded, encoded


@given(st.lists(st.text(",[]%25C' \né"), min_size=1, max_size=3))
@example(["a%2Cb"])
@example(["50%25", "x"])
@example(["''", ""])
def test_every_label_comes_back(labels):
    texts = encoded(labels)
    assert decoded(texts) == labels
    assert all(text and text.isprintable() and not set(text) & set(",[]") for text in texts)


def test_other_peoples_labels_stay_as_they_are():
    for labels in (["2.5%", "50%"], ["a%41"], ["%FF"], ["a%2Cb", "5%"], [0, 1]):
        assert decoded(labels) == labels
    assert encoded(["2.5%", "50%"]) == ["2.5%", "50%"]
