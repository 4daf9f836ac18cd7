"""What MkDocs calls as it builds the site. A warning fails `mkdocs build --strict`."""

from pathlib import Path

import site_pages
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File


def on_files(files, config):
    for path, markdown in site_pages.generated().items():
        files.append(File.generated(config, path, content=markdown))


def on_page_markdown(markdown, page, **_):
    if page.file.generated_by:
        return markdown
    markdown = site_pages.for_the_site(markdown, "docs")
    return site_pages.home(markdown) if page.is_homepage else markdown


def on_post_build(config):
    for fault in site_pages.faults(Path(config.site_dir)):
        get_plugin_logger("manual").warning(fault)
