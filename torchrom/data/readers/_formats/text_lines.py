"""Decoding a text file into numbered lines, and the options that settle what text leaves open."""

import codecs
import gzip
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from torchrom._checks import require_memory
from torchrom.errors import InputError

DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
DECIMALS = {"point": ".", "comma": ","}

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WIDE_ENCODINGS = ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_COMMENT = re.compile(r'\s*"?(#(?!N/A|NUM!|DIV/0!|VALUE!|REF!)|%|!|//)+')
_TRAILING_COMMENT = re.compile(r"\s(#|%|!|//)\s.*|\s#(?!N/A|NUM!|DIV/0!|VALUE!|REF!).*")
_STARTS_WITH_NUMBER = re.compile(r'[\s"]*[-+]?[.,]?\d')
_TYPOGRAPHY = {"\u2212": "-", "\u2013": "-", "\ufeff": "", "\u200b": "", "\x1a": "", "\x0c": ""}
_MEMORY_PER_BYTE = 8


@dataclass(frozen=True)
class TextOptions:
    """The user's word on a text file. They are not `adjustable` where the caller offers no such settings."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    coordinate_column: bool | None = None
    columns: Sequence[str] | None = None
    adjustable: bool = True

    def __post_init__(self) -> None:
        if self.delimiter is not None:
            delimiter = {**DELIMITERS, "\\t": "\t"}.get(str(self.delimiter), str(self.delimiter))
            if len(delimiter) != 1 or delimiter.isalnum() or delimiter in '"\r\n.+-':
                raise InputError(
                    f"data.delimiter is {', '.join(DELIMITERS)} or one character, but got {self.delimiter!r}."
                )
            object.__setattr__(self, "delimiter", delimiter)
        if self.decimal is not None:
            decimal = {**DECIMALS, "dot": "."}.get(str(self.decimal), self.decimal)
            if decimal not in DECIMALS.values():
                raise InputError(f"data.decimal is point or comma, but got {self.decimal!r}.")
            object.__setattr__(self, "decimal", decimal)
        if self.encoding is not None:
            try:
                "0".encode(str(self.encoding))
            except LookupError as error:
                raise InputError(
                    f"data.encoding={self.encoding} is unknown. Give one such as utf-8, utf-16 or cp1252."
                ) from error
        for name, flag in (("header", self.header), ("coordinate_column", self.coordinate_column)):
            if flag is not None and not isinstance(flag, bool):
                raise InputError(f"data.{name} must be true or false, but got {flag!r}.")
        names = self.columns
        if names is not None and (
            isinstance(names, str)
            or not isinstance(names, Sequence)
            or not all(isinstance(name, str) for name in names)
        ):
            raise InputError(f"data.columns is a list of names, such as [x,y,u,v], but got {names!r}.")

    def remedy(self, setting: str) -> str:
        return setting if self.adjustable else "Save it as .npy, or as plain CSV with named columns."


class Line(NamedTuple):
    number: int
    text: str


def read_lines(path: Path, options: TextOptions, notes: list[str]) -> tuple[list[Line], list[Line]]:
    """The lines that hold something, and the comments above the first that starts with a number."""
    text = _decode(path, _read_bytes(path), options, notes)
    for fancy, plain in _TYPOGRAPHY.items():
        text = text.replace(fancy, plain)
    lines: list[Line] = []
    comments: list[Line] = []
    started = False
    for number, line in enumerate(re.split(r"\r*\n|[\r\x85\u2028]", text), 1):
        if comment := _COMMENT.match(line):
            comments += [] if started else [Line(number, line[comment.end() :].strip(" "))]
        elif line.strip(' \t,;|"\u00a0'):
            started = started or bool(_STARTS_WITH_NUMBER.match(line))
            marked = any(mark in line for mark in "#%!/")
            lines.append(Line(number, _TRAILING_COMMENT.sub("", line) if marked else line))
    return lines, comments


def _read_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        compressed = file.read(2) == b"\x1f\x8b"
        size = file.seek(0, 2)
        if compressed:
            file.seek(-4, 2)  # gzip ends in the unpacked size, modulo 4 GB
            size = max(size, min(int.from_bytes(file.read(4), "little"), 20 * size))
        require_memory(
            _MEMORY_PER_BYTE * size, f"Parsing {path.name}", "Save it as .npy or HDF5, which stream."
        )
        file.seek(0)
        return gzip.decompress(file.read()) if compressed else file.read()


def _decode(path: Path, raw: bytes, options: TextOptions, notes: list[str]) -> str:
    encoding = options.encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:4096]:
        # Numbers are ASCII, so the right wide encoding is the one that yields most digits and no controls.
        heads = {name: raw[:4096].decode(name, errors="replace") for name in _WIDE_ENCODINGS}
        digits = {
            name: len(re.findall("[0-9]", head)) for name, head in heads.items() if not _CONTROL.search(head)
        }
        encoding = max((name for name in digits if digits[name] > 3), key=digits.__getitem__, default=None)
    try:
        text = raw.decode(str(encoding or "utf-8"))
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise InputError(
                f"{path} is truncated or is not {encoding} text: byte {error.start} cannot be decoded. "
                + options.remedy("Set data.encoding, or save it as UTF-8.")
            ) from error
        # Code pages agree on digits, signs and separators, so only labels can come out wrong.
        text = raw.decode("cp1252", errors="replace")
        notes.append("The text is not UTF-8, so its labels are read as cp1252 (see data.encoding).")
    if _CONTROL.search(text):
        raise InputError(
            f"{path} is neither text nor a known binary format. Save it as .npy, .npz, .pt, .mat, HDF5, "
            "NetCDF, VTK or delimited text."
        )
    return text
