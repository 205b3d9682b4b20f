"""Build, run and score a model: python scripts/run.py rom=lopod I=8"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from torchrom.experiments.cli import main

if __name__ == "__main__":
    main()
