"""Long runs: the main loop, its files and their pictures."""

from .checkpoint import load_checkpoint, save_checkpoint
from .events import Event, SteadyState
from .history_file import read_history
from .main_loop import Run, evolve
from .plots import plot
from .scaling import Fit

__all__ = ["Event", "Fit", "Run", "SteadyState", "evolve", "load_checkpoint", "plot", "read_history", "save_checkpoint"]
