"""Run the studies of the paper: python scripts/reproduce.py [STUDY ...]"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from torchrom.experiments.studies import main

if __name__ == "__main__":
    main()
