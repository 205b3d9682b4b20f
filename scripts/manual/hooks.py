"""What MkDocs does beyond its plugins: two generated pages, and mathematics that needs no script to show."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[2]
_MATHEMATICS = re.compile(r'(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]](?=</\2>)', re.DOTALL)
_TABLE_ROW = re.compile(r"^\| (`.*?) \| (.*) \|$", re.MULTILINE)


def _reference() -> str:
    """The docstring of each name in the table of public names, with the members that its row names."""
    table = (ROOT / "docs" / "python.md").read_text(encoding="utf-8").split("## The public names")[1]
    lines = ["# API reference", "", "From the docstrings. [Python](python.md) has the conventions.", ""]
    for names, text in _TABLE_ROW.findall(table.split("\n## ")[0]):
        members = re.findall(r"`(\w+)[`(]", text)
        for name in re.findall(r"`(\w+)`", names):
            lines += [f"::: torchrom.{name}", "    options:", f"      members: {members or 'false'}"]
            lines += [f"      inherited_members: {members}", ""]
    return "\n".join(lines)


def on_files(files: Any, config: Any) -> None:
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    for name, text in {"index.md": readme, "reference.md": _reference()}.items():
        files.append(File.generated(config, name, content=text))


def on_page_content(content: str, **_: Any) -> str:
    def mathml(match: re.Match[str]) -> str:
        return match[1] + convert(html.unescape(match[3]), display="block" if match[2] == "div" else "inline")

    return _MATHEMATICS.sub(mathml, content)
