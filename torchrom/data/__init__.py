"""Snapshots, their patches, and the readers of files."""

from torchrom.data.patches import Patches
from torchrom.data.snapshots import FrameSource, Snapshots, Split

__all__ = ["FrameSource", "Patches", "Snapshots", "Split"]
