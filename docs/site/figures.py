"""Draw the manual's figures again, from the code in its pages.

python docs/site/figures.py [PAGE.md ...]

An image that directly follows a block of Python is the last figure of that block.
"""

import contextlib
import re
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

import ecosim as es

DOCS = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n!\[[^]]*\]\((.*?)\))?", re.S | re.M)


def draw(page):
    names = {"__name__": "__main__"}
    for code, image in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(code, page.name, "exec"), names)
        if image:
            plt.figure(plt.get_fignums()[-1]).savefig(page.parent / image, dpi=90)
        plt.close("all")


if __name__ == "__main__":
    warnings.simplefilter("error", es.EcosimWarning)
    pages = [Path(each).resolve() for each in sys.argv[1:]] or sorted(DOCS.glob("*.md"))
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for page in pages:
            draw(page)
