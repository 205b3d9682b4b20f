"""Readers of snapshots, operators and plain arrays from the files that people save."""

from torchrom.data.readers._arrays import read_array, read_operator
from torchrom.data.readers._signals import read_signal
from torchrom.data.readers._snapshots import read_snapshots

__all__ = ["read_array", "read_operator", "read_signal", "read_snapshots"]
