"""Long runs: the main loop, its files and their pictures."""

from .checkpoint import load_checkpoint, save_checkpoint
from .history_file import read_history
from .main_loop import evolve
from .plots import plot

__all__ = ["evolve", "load_checkpoint", "plot", "read_history", "save_checkpoint"]
