"""Values over time, such as an input: a column of times, and one or more of values."""

import os
from pathlib import Path

import numpy as np

from torchrom.data.readers._arrays import read_array
from torchrom.data.readers._contents import reading
from torchrom.data.readers._formats.text_labels import is_row_counter
from torchrom.data.readers._formats.text_lines import TextOptions, read_lines
from torchrom.data.readers._formats.text_rows import read_table
from torchrom.data.readers._names import leaf, role_of
from torchrom.data.readers._sources import open_one
from torchrom.errors import InputError

TEXT_SUFFIXES = (".csv", ".txt", ".dat", ".tsv")


def read_signal(path: str | os.PathLike[str]) -> tuple[np.ndarray, np.ndarray]:
    """The times, and the values `(time, column)`. The times are those named so, or else the first column."""
    path = Path(path).expanduser()
    rows, labels = _text(path) if path.suffix.lower() in TEXT_SUFFIXES and path.is_file() else _arrays(path)
    if rows.ndim == 2 and labels and not labels[0] and len(labels) > 2 and is_row_counter("", rows[:, 0]):
        rows, labels = rows[:, 1:], labels[1:]
    if rows.ndim != 2 or rows.shape[1] < 2 or np.iscomplexobj(rows):
        raise InputError(
            f"{path} holds numbers of shape {rows.shape}. A table needs a column of times, and one of real "
            "values."
        )
    time = next((number for number, label in enumerate(labels) if role_of(label) == "t"), 0)
    return rows[:, time], np.delete(rows, time, 1)


def _text(path: Path) -> tuple[np.ndarray, list[str]]:
    options = TextOptions(adjustable=False)
    with reading(path):
        lines, comments = read_lines(path, options, [])
    # With two columns or more, a lone comma in each line can only be a separator.
    if lines and all(
        line.text.count(",") == 1 and not set(line.text.strip()) & set(" ;|\t") for line in lines[-9:]
    ):
        options = TextOptions(",", ".", adjustable=False)
    table = read_table(path, lines, comments, options, [])
    if table.worded:
        raise InputError(f"{path} has a column of words or dates. Give the times and values as numbers.")
    width = len(table.rows[0].values)
    used = [i for i in range(width) if not all(i in row.empty for row in table.rows)]
    named = [[header.words.get(i, "") for i in used] for header in table.headers]
    labels = next((names for names in named if "t" in map(role_of, names)), named[-1] if named else [])
    return np.stack([row.values for row in table.rows])[:, used], labels


def _arrays(path: Path) -> tuple[np.ndarray, list[str]]:
    arrays = {
        name: item
        for name, item in open_one(path, TextOptions()).variables.items()
        if item.numeric and item.rank
    }
    clocks = [name for name, item in arrays.items() if item.rank == 1 and role_of(leaf(name)) == "t"]
    if len(clocks) != 1 or len(arrays) != 2:
        return read_array(path), []
    times, values = (
        read_array(path, variable=name).squeeze() for name in (*clocks, *(set(arrays) - {*clocks}))
    )
    if len(values) != len(times):
        raise InputError(
            f"{path} has {len(times)} times, but values of shape {values.shape}. Put the time first."
        )
    return np.c_[times, values], []
