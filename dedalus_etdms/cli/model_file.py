"""A user's model, from a Python file."""

from __future__ import annotations

import inspect
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from ..models import Model

_MODULE = "dedalus_etdms_user_model"


def load_model(path: Path, name: str | None) -> type[Model]:
    """Run the file, and return the model that it defines. `name` chooses among several."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    module = sys.modules[_MODULE] = ModuleType(_MODULE)
    module.__file__ = str(path)
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)  # The file may import its neighbours, as a script does.
    with naming_the_line(path):
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    classes = filter(inspect.isclass, vars(module).values())
    found = {x.__name__: x for x in classes if issubclass(x, Model) and x.__module__ == _MODULE}
    if not found:
        raise ValueError(f"{path} defines no model. It needs a subclass of dedalus_etdms.models.Model.")
    if name and name not in found:
        raise ValueError(f"{path} has no model {name!r}. It defines {', '.join(found)}.")
    if not name and len(found) > 1:
        raise ValueError(f"{path} defines {', '.join(found)}. Choose one, as in {path}:{list(found)[-1]}.")
    return found[name or next(iter(found))]


@contextmanager
def naming_the_line(path: Path | None) -> Iterator[None]:
    """Turn whatever goes wrong in the user's file into one line that says where."""
    try:
        yield
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        text = " ".join(str(error).split())
        if isinstance(error, SyntaxError) and error.filename == str(path):
            lines, text = [error.lineno], error.msg
        if path is None or (not lines and isinstance(error, ValueError | OSError)):
            raise
        if isinstance(error, SystemExit):
            text = 'the file exits. Put its script under if __name__ == "__main__"'
        place = f"{path}, line {lines[-1]}" if lines else path
        raise ValueError(f"{place}: {type(error).__name__}: {text}") from None
