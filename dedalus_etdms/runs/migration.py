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
    """Its integrator and its controllers each had one record, with some of their parts inside."""
    timestepper, integrator = old["timestepper"], old["timestepper"]["integrator"]
    past, method, forcing = integrator["past"], integrator["method"], timestepper["forcing"] or {"samples": None}
    last = {key: integrator[key] for key in ("time", "last_size", "last_order", "last_was_implicit")}
    parts = {
        "integrator": {
            "moment": {**last, "vector": integrator["state"]},
            "past": past,
            "continuity": {"consistent": past["last_step"] is not None, "present": integrator["present"]},
            "corrector": _corrector(method),
            "peaks": method,
            "projection": {"targets": integrator.get("targets", ())},
        },
        "forcing": {"forcing": {**forcing, "taken": forcing.get("count", 0)}},
    }
    for key, saved in timestepper["companions"].items():
        parts[key] = _controller(saved) if "accepted" in saved else {key: saved}
    return {**old, "timestepper": {"order": integrator["order"], "parts": parts, "solver": timestepper["solver"]}}


def _corrector(old: StateDict) -> StateDict:
    return {**old, "diagonal": old.get("shift", ())}


def _controller(old: StateDict) -> StateDict:
    orders, numbers = dict(old["orders"]), {key: x for key, x in old.items() if not isinstance(x, dict)}
    parts = {
        "plan": {**numbers, "size": old["next_step"] or 0.0},
        "tally": {**numbers, "by_order": [orders.get(order, 0) for order in range(max(orders, default=0) + 1)]},
        "corrector": _corrector(old.get("corrector") or {}),
        **{key: old[key] for key in ("guard", "tolerance", "jumps", "switch", "slow_modes") if old.get(key)},
    }
    if switch := old.get("switch"):
        parts["window"] = switch
    if jumps := old.get("jumps"):
        parts["changes"] = {**jumps, "previous": jumps["miss"], "previous_size": jumps["ratio"]}
    return parts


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
