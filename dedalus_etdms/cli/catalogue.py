"""The models by their names on the command line, and their parameters."""

from __future__ import annotations

import dataclasses
import hashlib
import re
from pathlib import Path
from typing import TypeAlias

from .. import models
from ..models.model import Model, type_name
from .model_file import load_model

Value: TypeAlias = bool | float | str | list[float] | None
MODELS: dict[str, type[Model]] = {
    re.sub(r"(?<=[a-z])(?=[A-Z])", "-", name).lower(): getattr(models, name)
    for name in models.__all__
    if name != "Model"
}
#: For each type that --set can give, what it must look like.
_FORMS = {"float": "NUMBER", "int": "INTEGER", "bool": "true or NAME=false", "str": "TEXT"}
_OWN_OPTIONS = {"shape": "--resolution", "boundary": "--boundary", "seed": "--seed"}


@dataclasses.dataclass(frozen=True)
class Entry:
    """A model that the command can run: one of ours, or one from the file at `path`."""

    name: str
    model: type[Model]
    path: Path | None = None

    @property
    def directory(self) -> Path:
        """Where its results go by default."""
        return Path("output") / (self.path.stem if self.path else self.name)

    @property
    def checksum(self) -> str | None:
        return hashlib.sha256(self.path.read_bytes()).hexdigest() if self.path else None

    @property
    def types(self) -> dict[str, str]:
        """The parameters that --set can give, and the names of their types."""
        found = {x.name: type_name(x) for x in dataclasses.fields(self.model) if x.name not in _OWN_OPTIONS}
        return {name: kind for name, kind in (found | {"length": "float"}).items() if kind in _FORMS}

    @property
    def defaults(self) -> dict[str, Value]:
        return {name: _plain(getattr(self.model, name)) for name in self.types if hasattr(self.model, name)}

    def preview(self, parameters: dict[str, Value]) -> Model:
        """A model that has only its parameters. It can name its fields and its stop time before anything is built."""
        model = object.__new__(self.model)
        vars(model).update(parameters)
        return model

    def parse(self, assignments: list[str]) -> dict[str, Value]:
        """The parameters that --set gives."""
        types, parameters = self.types, {}
        for assignment in assignments:
            key, _, text = (part.strip() for part in assignment.partition("="))
            key = key.replace("-", "_")
            if key in _OWN_OPTIONS:
                raise ValueError(f"Give the {key} with {_OWN_OPTIONS[key]}, not with --set.")
            if key not in types:
                hint = f" To add it, annotate it: {key}: float = ..." if self.path and hasattr(self.model, key) else ""
                raise ValueError(f"{self.name} has no parameter {key!r}. Its parameters are {', '.join(types)}.{hint}")
            try:
                parameters[key] = _parse_length(text) if key == "length" else _parse(text, types[key])
            except (ValueError, KeyError):
                form = "NUMBER, or one for each axis as in length=200x100" if key == "length" else _FORMS[types[key]]
                raise ValueError(f"--set needs NAME={form}, not {assignment!r}.") from None
        return parameters


def _plain(value: Value) -> Value:
    """As JSON would return it."""
    value = value.tolist() if hasattr(value, "tolist") else value  # type: ignore[union-attr]
    return list(value) if isinstance(value, tuple) else value


def _parse(text: str, kind: str) -> Value:
    if kind == "bool":
        return {"true": True, "false": False}[text.lower()]
    return text if kind == "str" else int(text) if kind == "int" else float(text)


def _parse_length(text: str) -> Value:
    """Commas do not separate the sides, because 1,5 may be a decimal number."""
    sides = [float(side) for side in re.split("[x×]", text.lower())]
    return sides if len(sides) > 1 else sides[0]


def find(name: str) -> Entry:
    """The model for NAME, FILE.py or FILE.py:CLASS. CahnHilliard and cahn_hilliard both give cahn-hilliard."""
    if match := re.fullmatch(r"(.+\.py)(?::(.*))?", name, re.IGNORECASE):
        path = Path(match[1])
        model = load_model(path, match[2])
        return Entry(f"{path.name}:{model.__name__}", model, path)
    letters = lambda text: re.sub(r"[-_ ]", "", text).lower()
    for known, model in MODELS.items():
        if letters(known) == letters(name):
            return Entry(known, model)
    raise ValueError(f"There is no model {name!r}. The models are {', '.join(MODELS)}, or your own as FILE.py.")


def listing() -> str:
    entries = []
    for name, model in MODELS.items():
        parameters = " ".join(f"{key}={value:.6g}" for key, value in Entry(name, model).defaults.items())
        resolution = "x".join(map(str, model.shape))
        summary = (model.__doc__ or "").partition("\n")[0]
        entries.append(f"{name}\n  {summary}\n  {parameters}\n  {resolution} to t = {model.typical_time:g}")
    return "\n\n".join(entries)
