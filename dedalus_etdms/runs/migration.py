"""The records of earlier checkpoint formats, in today's form."""

from __future__ import annotations

from ..stepping.records import StateDict

#: Format 1 named the companions by their classes.
_COMPANION_KEYS = {"Adaptive": "adaptive", "EulerComparison": "euler_comparison", "ModifiedEnergy": "modified_energy"}
_GUARD_KEYS = ("lowest", "round_off", "first_rejected", "futile_rejections")


def migrated(record: StateDict, version: int) -> StateDict:
    for step in (_from_format_1, _from_format_2)[version - 1 :]:
        record = step(record)
    return record


def _from_format_2(old: StateDict) -> StateDict:
    """It does not tell how weakly algebraic variables feed back, so that is measured again."""
    old["timestepper"]["integrator"]["past"]["weak_steps"] = 0
    return old


def _from_format_1(old: StateDict) -> StateDict:
    """Its record is flat, and its vectors lie in the groups `state` and `history/age`."""
    companions = {_COMPANION_KEYS[name]: saved for name, saved in old["companions"].items()}
    if adaptive := companions.get("adaptive"):
        adaptive.update(implicit_steps=0, guard=adaptive["guard"] and dict(zip(_GUARD_KEYS, adaptive["guard"])))
    if (run := old["run"]) and "implicit" not in run["columns"]:
        run.update(columns=[*run["columns"], "implicit"], rows=[[*row, 0] for row in run["rows"]])
    values = [{"vector": f"history/{age + 1}", "space": "equations"} for age in range(len(old["gaps"]))]
    integrator = {
        "state": {"vector": "state", "space": "variables"},
        "time": old["time"],
        "order": old["order"],
        "last_order": old["last_order"],
        "last_was_implicit": False,
        "method": {},
        "present": None,
        "last_size": old["dt"],
        "past": {"values": values, "states": [], "gaps": old["gaps"], "last_step": old["last_step"]},
    }
    timestepper = {
        "integrator": integrator,
        "forcing": None,
        "companions": companions,
        "solver": {"iteration": old["iteration"], "dt": old["dt"], "handlers": old["handlers"]},
    }
    unknown = dict.fromkeys(("parameters", "equations", "settings", "identity"))
    return {"problem": old["problem"], **unknown, "timestepper": timestepper, "run": run}
