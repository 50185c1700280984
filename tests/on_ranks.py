"""Run by the `on_ranks` fixture: MODULE FUNCTION ARGUMENTS RESULT_PATH."""

import ast
import importlib
import pickle
import sys
from pathlib import Path

from mpi4py import MPI

if __name__ == "__main__":
    module, function, arguments, path = sys.argv[1:]
    results = MPI.COMM_WORLD.gather(getattr(importlib.import_module(module), function)(*ast.literal_eval(arguments)))
    if results:
        Path(path).write_bytes(pickle.dumps(results))
