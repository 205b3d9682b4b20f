"""An equation and its reduced model from snapshots alone."""

from torchrom.learning.learner import learn
from torchrom.learning.result import Learned

__all__ = ["Learned", "learn"]
