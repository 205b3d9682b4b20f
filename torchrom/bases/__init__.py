"""POD solvers, and bases that encode and decode fields."""

from torchrom.bases.base import Basis
from torchrom.bases.decomposition import pod
from torchrom.bases.tiled import TiledBasis

__all__ = ["Basis", "TiledBasis", "pod"]
