"""Runs the examples of the README and the docs, page by page, in an empty folder.

A block is left out only if a comment before it gives the reason: <!-- not run: why -->.
A block after <!-- file: name --> is written to that file.
"""

import re
import shlex
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:<!-- (not run|file): (.+?) -->\n+)?```(\w+)\n(.*?)```", re.DOTALL)


def examples(page):
    found = BLOCK.findall(page.read_text())
    return [b for b in found if b[0] == "file" or (b[0] != "not run" and b[2] in ("python", "bash"))]


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_run(page, cli, tmp_path, monkeypatch):
    from torchrom.experiments.cli import main
    from torchrom.experiments.runtime.processes import quiet_lightning

    monkeypatch.syspath_prepend(tmp_path)
    namespace = {}
    for mark, name, language, code in examples(page):
        if mark == "file":
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(code)
        elif language == "python":
            with quiet_lightning():
                exec(compile(code, str(page), "exec"), namespace)
        else:
            for line in code.replace("\\\n", " ").splitlines():
                command = shlex.split(line.replace("python scripts/run.py", "torchrom"), comments=True)
                assert command[0] == "torchrom", f"{line!r} cannot be run here"
                monkeypatch.setattr(sys, "argv", command)
                main()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.+)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
