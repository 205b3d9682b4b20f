"""Time torchrom and its peers: python scripts/benchmark.py [SUITE ...]"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from torchrom.experiments.benchmark import main

if __name__ == "__main__":
    main()
