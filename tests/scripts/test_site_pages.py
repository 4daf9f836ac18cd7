"""The site's generated pages. `.ci/run` builds the site itself, and applies `faults` to it."""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

ROOT = Path(__file__).parents[2]
site = SimpleNamespace(**runpy.run_path(str(ROOT / "scripts" / "manual" / "site_pages.py")))
RECORDED = (ROOT / "tests" / "interface.txt").read_text()


def test_the_reference_has_every_recorded_name_and_flag():
    pages = site.generated()
    entries = re.findall(r"(?m)^::: (.*)", "\n".join(pages.values()))
    names = set(re.findall(r"(?m)^mcdist\.[\w.]+", RECORDED))
    assert set(entries) == {name for name in names if name.rpartition(".")[0] not in names}
    sections = dict(re.findall(r"(?s)## mcdist (\S+)([^#]*)", pages["reference/commands.md"]))
    for command, flags in re.findall(r"(?m)^mcdist (\S+) (.*)", RECORDED):
        wanted = {flag for flag in flags.split() if flag.startswith("-")}
        assert wanted <= set(re.findall(r"-[\w-]+", sections[command]))


def test_every_page_is_in_the_menu_and_the_contents():
    menu, contents = (ROOT / "mkdocs.yml").read_text(), (ROOT / "docs" / "index.md").read_text()
    for page in (ROOT / "docs").glob("*.md"):
        assert f": {page.name}\n" in menu
        assert f"({page.name})" in contents or page.name == "index.md"


def test_a_missing_name_and_another_host_are_faults(tmp_path):
    (tmp_path / "reference").mkdir()
    for page in [*map(site.page_of, site.MODULES), "reference/commands"]:
        (tmp_path / f"{page}.html").write_text('<h2 id="mcdist.run"><a href="https://a.example">')
    (tmp_path / "index.html").write_text('<link rel="stylesheet" href="https://b.example/font">')
    (tmp_path / "site.css").write_text("body { background: url(//c.example/a.png) }")
    faults = list(site.faults(tmp_path))
    assert "reference/mcdist lacks mcdist.load" in faults
    assert "reference/mcdist lacks mcdist.run" not in faults
    assert [fault for fault in faults if " loads " in fault] == [
        "index.html loads https://b.example/font",
        "site.css loads //c.example/a.png",
    ]


@pytest.mark.parametrize(
    ("folder", "link", "on_the_site"),
    [
        (".", "[a](docs/checks.md#tails)", "[a](checks.md#tails)"),
        ("docs", "[a](checks.md#tails)", "[a](checks.md#tails)"),
        ("docs", "[a](../examples/pumps.py)", "[a](examples/pumps.md)"),
        ("docs", "[a](../README.md#limits)", "[a](index.md#limits)"),
        ("docs", "[a](../mcdist/errors.py)", "a"),
        ("docs", "[a](https://a.example/b)", "[a](https://a.example/b)"),
    ],
)
def test_links_are_made_to_work_on_the_site(folder, link, on_the_site):
    assert site.for_the_site(link, folder) == on_the_site


def test_a_link_alone_becomes_the_example():
    page = site.for_the_site("Run:\n\n[examples/pumps.py](../examples/pumps.py)\n\nThen", "docs")
    assert (ROOT / "examples" / "pumps.py").read_text() in page


def test_a_parameter_without_words_is_a_fault(tmp_path):
    (tmp_path / "reference").mkdir()
    for page in [*map(site.page_of, site.MODULES), "reference/commands"]:
        (tmp_path / f"{page}.html").write_text("<dt><b><code>x</code></b> <i></i></dt>\n <dd></dd>")
    assert "reference/plot does not describe x" in site.faults(tmp_path)
