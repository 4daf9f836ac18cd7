import ast
from pathlib import Path

import mcdist
from mcdist.analysis.codes import CODES
from mcdist.analysis.findings import Finding, in_order


def spelt(node):
    """The codes that an expression can give."""
    if isinstance(node, ast.IfExp):
        return spelt(node.body) | spelt(node.orelse)
    assert isinstance(node, ast.Constant), f"Spell out the code in {ast.unparse(node)}."
    return {node.value}


def test_the_table_has_exactly_the_codes_in_the_source():
    used = set()
    for path in Path(mcdist.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call):
                named = [keyword.value for keyword in node.keywords if keyword.arg == "code"]
                called = ast.unparse(node.func).split(".")[-1]
                if called == "Finding":
                    used |= spelt([*node.args, *named][0])
                elif called == "replace" and named:
                    used |= spelt(named[0])
    assert used == set(CODES)


def test_causes_come_first_and_equal_ranks_keep_their_order():
    codes = ["too_short", "no_weight", "foreign", "collapse", "heavy_tails", "stuck"]
    ordered = [finding.code for finding in in_order(Finding(code, None, "") for code in codes)]
    assert ordered == ["stuck", "heavy_tails", "no_weight", "foreign", "collapse", "too_short"]
