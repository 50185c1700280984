"""What a solver's problem does without stepping in time: equilibria, their stability, paths between them, and branches."""

from .continuation import continuation
from .equilibria import find_equilibrium
from .paths import transition_path
from .stability import stability

__all__ = ["continuation", "find_equilibrium", "stability", "transition_path"]
