"""Draws the manual's figures by running the examples of the pages that show them.

`python -m docs.draw` draws them all, and `python -m docs.draw docs/tutorial-pet.md` one page's.
"""

import contextlib
import re
import sys
import tempfile
from pathlib import Path

import jax
from PIL import Image

from tests.test_docs import PAGES, run


def draw(page):
    """Run a page in an empty folder, and keep each picture that it both saves and shows."""
    text = page.read_text(encoding="utf-8")
    shown = [page.parent / link for link in re.findall(r"!\[.*?\]\((.+?)\)", text)]
    pictures = [picture for picture in shown if f'savefig("{picture.name}"' in text]
    if not pictures:
        return
    jax.config.update("jax_enable_x64", False)  # The page before may have turned it on.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        run(text, page.name)
        for picture in pictures:
            with Image.open(picture.name) as image:  # A palette makes the file much smaller.
                image.convert("RGB").quantize(256).save(picture, optimize=True)


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        draw(page)
