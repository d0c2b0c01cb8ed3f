"""Run a page's Python blocks. A text block directly below one shows what it prints.

To fill those in: python -m tests.pages docs/gmm.md
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

from tests.support import quiet

BLOCK = re.compile(
    r"^```python\n(.*?)^```\n(?:\n?```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL
)


def run(page):
    """For each block, its match in the page's text and what it prints."""
    text, names, found = page.read_text(encoding="utf-8"), {}, []
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(1))
        with quiet(), contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(padding + block[1], str(page), "exec"), names)
        lines = printed.getvalue().splitlines()
        found.append((block, "".join(f"{line.rstrip()}\n" for line in lines)))
    return found


def fill(page):
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        found = run(page)
    for block, printed in reversed(found):
        if block[2] is not None:
            text = text[: block.start(2)] + printed + text[block.end(2) :]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        fill(Path(name).resolve())
