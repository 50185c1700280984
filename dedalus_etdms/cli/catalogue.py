"""The models by their names on the command line, and their parameters."""

from __future__ import annotations

import dataclasses
import re

from .. import models
from ..models._model import Model

MODELS: dict[str, type[Model]] = {
    re.sub(r"(?<=[a-z])(?=[A-Z])", "-", name).lower(): getattr(models, name) for name in models.__all__
}


def canonical_name(name: str) -> str:
    """The key in MODELS that a name stands for. CahnHilliard and cahn_hilliard both give cahn-hilliard."""
    letters = lambda text: re.sub(r"[-_ ]", "", text).lower()
    for known in MODELS:
        if letters(known) == letters(name):
            return known
    raise ValueError(f"There is no model {name!r}. The models are {', '.join(MODELS)}.")


def default_parameters(name: str) -> dict[str, float]:
    return {
        field.name: getattr(MODELS[name], field.name)
        for field in dataclasses.fields(MODELS[name])
        if field.type == "float"
    }


def parse_parameters(name: str, assignments: list[str]) -> dict[str, float]:
    known, parameters = default_parameters(name), {}
    for assignment in assignments:
        key, _, value = assignment.partition("=")
        key = key.strip().replace("-", "_")
        if key not in known:
            raise ValueError(f"{name} has no parameter {key!r}. Its parameters are {', '.join(known)}.")
        try:
            parameters[key] = float(value)
        except ValueError:
            raise ValueError(f"--set needs NAME=NUMBER, such as {key}={known[key]:g}, not {assignment!r}.") from None
    return parameters


def listing() -> str:
    entries = []
    for name, model in MODELS.items():
        parameters = " ".join(f"{key}={value:.6g}" for key, value in default_parameters(name).items())
        resolution = "x".join(map(str, model.shape))
        summary = (model.__doc__ or "").partition("\n")[0]
        entries.append(f"{name}\n  {summary}\n  {parameters}\n  {resolution} to t = {model.typical_time:g}")
    return "\n\n".join(entries)
