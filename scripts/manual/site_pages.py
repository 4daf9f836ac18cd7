"""The site's pages that are not files in docs/: the reference, the commands and the examples."""

import importlib
import inspect
import posixpath
import re
from pathlib import Path

import typer.main

import mcdist
from mcdist.cli import _app

ROOT = Path(__file__).parents[2]
MODULES = ["mcdist", *(f"mcdist.{name}" for name in mcdist._MODULES)]
LANGUAGES = {".py": "python", ".sbatch": "bash"}


def generated():
    """Each page's Markdown, by its path."""
    pages = {f"{page_of(module)}.md": module_page(module) for module in MODULES}
    pages["reference/commands.md"] = commands_page()
    pages["licence.md"] = f"# Licence\n\n{(ROOT / 'LICENSE').read_text()}"
    pages["examples/index.md"] = examples_page()
    return pages | {f"examples/{p.stem}.md": f"# {p.name}\n\n{listing(p)}" for p in examples()}


def page_of(module):
    return f"reference/{module.split('.')[-1]}"


def public(module):
    """Found by importing, since a reader of the source cannot see names that load lazily."""
    home = importlib.import_module(module)
    values = {name: getattr(home, name) for name in sorted(home.__all__, key=str.lower)}
    return {name: value for name, value in values.items() if callable(value)}


def commands():
    return typer.main.get_command(_app()).commands


def module_page(module):
    names = public(module)
    rows = [
        (f"[`{name}`](#{module}.{name})", opening(inspect.getdoc(names[name]))) for name in names
    ]
    about = inspect.getdoc(importlib.import_module(module))
    entries = [f"::: {module}.{name}{options(value)}" for name, value in names.items()]
    return "\n\n".join([f"# {module}", about, table(("name", "what it is"), rows), *entries])


def options(value):
    hidden = "constructor is not public" in inspect.getdoc(value)
    return "\n    options: {merge_init_into_class: false}" * hidden


def commands_page():
    parts = [
        "# Commands",
        "All commands share their [output and exit statuses](../api.md#commands).",
    ]
    for name, command in commands().items():
        context = command.context_class(command, info_name=f"mcdist {name}")
        records = filter(None, (param.get_help_record(context) for param in command.params))
        parts += [
            f"## mcdist {name}",
            inspect.cleandoc(command.help),
            f"```text\nmcdist {name} {' '.join(command.collect_usage_pieces(context))}\n```",
            table(("argument", "meaning"), [(f"`{flag}`", words) for flag, words in records]),
        ]
    return "\n\n".join(parts)


def examples():
    return sorted(path for path in (ROOT / "examples").iterdir() if path.suffix in LANGUAGES)


def examples_page():
    rows = []
    for path in examples():
        about = re.search(r'^(?:"""|# )(.*?)(?:"""|\n#?\n)', path.read_text(), re.M | re.S)[1]
        rows.append((f"[{path.name}]({path.stem}.md)", opening(about)))
    about = "Each is a whole program in the checkout's `examples` folder, to copy and change."
    return "\n\n".join(["# Examples", about, table(("file", "what it shows"), rows)])


def opening(text):
    return " ".join(text.split("\n\n")[0].split())


def table(header, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def listing(path):
    return f'```{LANGUAGES[path.suffix]} title="examples/{path.name}"\n{path.read_text()}```'


def for_the_site(markdown, folder):
    """Text from a `folder` of the checkout, with its links made to work on the site.

    A paragraph that is only a link to an example becomes the example. The site has no source
    files, so a link to one becomes its words.
    """

    def relink(match):
        path = posixpath.normpath(posixpath.join(folder, match[1]))
        if path.startswith("examples/"):
            return f"]({Path(path).with_suffix('.md').as_posix()}"
        moved = {"README.md": "index.md", "LICENSE": "licence.md", "examples": "examples/index.md"}
        return f"]({moved.get(path, posixpath.relpath(path, 'docs'))}"

    markdown = re.sub(r"\]\((?=[\w./-]+[#)])([\w./-]+)", relink, markdown)
    markdown = re.sub(r"\[([^][]*)\]\(\.\./(?:mcdist|scripts|tests)/[^)]*\)", r"\1", markdown)
    alone = r"(?<=\n\n)\[examples/([\w.]+)\]\([^)]*\)(?=\n\n)"
    return re.sub(alone, lambda match: listing(ROOT / "examples" / match[1]), markdown)


def home(contents):
    """The README, with the manual's contents in place of its own short list of pages."""
    readme = (ROOT / "README.md").read_text().split("\n## Pages\n")[0]
    return for_the_site(readme, ".") + "\n" + re.sub(r"(?m)^#", "##", contents)


def faults(site):
    """Public names and descriptions that a built site lacks, and what it would load from afar."""
    wanted = {page_of(module): [f"{module}.{n}" for n in public(module)] for module in MODULES}
    wanted["reference/commands"] = [f"mcdist-{name}" for name in commands()]
    for page, anchors in wanted.items():
        text = (site / f"{page}.html").read_text()
        found = re.findall(r'<h2 id="([^"]+)"', text)
        bare = re.findall(r"<code>([^<]*)</code></b>[^\n]*</dt>\s*<dd>\s*</dd>", text)
        yield from (f"{page} does not describe {name}" for name in bare)
        yield from (f"{page} lacks {anchor}" for anchor in anchors if anchor not in found)
    remote = r"""(?:\bsrc=|<link\b[^>]*\bhref=|url\(|@import )["']?((?:https?:)?//[^"')\s>]+)"""
    for path in sorted([*site.rglob("*.html"), *site.rglob("*.css")]):
        yield from (f"{path.name} loads {url}" for url in re.findall(remote, path.read_text()))
