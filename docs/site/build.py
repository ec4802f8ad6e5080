"""Build the site from the manual, the docstrings and the scenarios. It needs no network.

python docs/site/build.py [FOLDER]      writes FOLDER/index.html, by default in build/site
"""

import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import api
import gallery
from sphinx.cmd.build import build_main

ROOT = Path(__file__).resolve().parents[2]
LINK = re.compile(r"(?<=\]\()[^)#\s]+")


def copy_page(page, source):
    """Copy a page with the files that it links to. A scenario's link leads to its gallery page."""
    target = source / page.relative_to(ROOT)

    def relink(match):
        linked = (page.parent / match[0]).resolve().relative_to(ROOT)
        if linked.parts[0] == "scenarios":
            name = linked.stem if linked.suffix else "index"
            return Path(os.path.relpath(source / f"gallery/{name}.md", target.parent)).as_posix()
        if linked.suffix != ".md":
            (source / linked).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / linked, source / linked)
        return match[0].replace("README.md", "index.md")

    target.parent.mkdir(exist_ok=True)
    target.write_text(LINK.sub(relink, page.read_text("utf-8")), "utf-8")
    return target


def menu(readme):
    """The side bar, from the README's table of pages."""
    trees = []
    for caption, cell in re.findall(r"^\| \*\*(.+?)\*\* \|(.*)", readme, re.M):
        pages = [f"{title} <{path}>" for title, path in re.findall(r"\[(.+?)\]\((.+?)\.md\)", cell)]
        trees.append("\n".join(["```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```"]))
    return "\n\n".join(trees)


def build(out):
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder)
        for page in (ROOT / "docs").glob("*.md"):
            copy_page(page, source)
        readme = copy_page(ROOT / "README.md", source)
        text = readme.read_text("utf-8")
        (source / "index.md").write_text(f"{text}\n{menu(text)}\n", "utf-8")
        readme.unlink()
        with (source / "docs/reference.md").open("a", encoding="utf-8") as reference:
            reference.write("\n```{toctree}\n:hidden:\n:glob:\n../api/*/index\n```\n")
        api.write(source / "api")
        gallery.write(ROOT / "scenarios", source / "gallery")
        settings = ["-c", str(Path(__file__).parent), "-d", str(source / ".doctrees")]
        return build_main([folder, str(out), *settings, "--quiet", "--fail-on-warning"])


if __name__ == "__main__":
    sys.exit(build(Path(sys.argv[1]) if sys.argv[1:] else ROOT / "build" / "site"))
