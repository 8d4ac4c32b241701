"""Brings in what all experiments share, from the folder above."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parent.parent))
from _experiment import Experiment as Experiment
from _experiment import compare as compare
