"""Error against wall time on one core, for our schemes and every peer. Needs `pip install ".[peers]"`."""

import argparse
import itertools
import logging
import os
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from common import report
from rivals.curves import Curve, fastest, time_again
from rivals.methods import adaptive, methods_for
from rivals.problems import OTHER_SPLITS, PROBLEMS

import dedalus_etdms as etd

ERRORS = 10.0 ** np.arange(-3, -9, -1)
COLOURS = {"ours": "C3", "rkstiff": "C0", "exponax": "C2", "Dedalus": "0.45"}
#: On Waves at an error of 1e-4, by how much we mean to beat each family.
HEADLINES = {"rkstiff": 5, "exponax": 30, "Dedalus": 100}


def cap(key, family, name, ours):
    """Seconds after which a method's runs stop growing. A peer's lies well past our own time."""
    if family == "ours":
        return 5 if "Adaptive" in name else 0.4
    if (key, name) == ("waves", "SBDF4, ramped"):
        return 60  # It confirms this reference, and rkstiff the others.
    if family == "rkstiff":
        return 15 if key == "waves" else 30
    our_time = lambda error: fastest(ours, error).time_to(error)[1]
    if key == "waves" and "ramped" in name:
        return max(1.1 * HEADLINES["exponax"] * our_time(1e-4), 10)
    return max(2 * our_time(ERRORS[-1]), 0.5)


def race(key, families):
    """Each family's curves, one for each method and split, and the set-up time of each method."""
    problem = PROBLEMS[key]
    reference = adaptive(problem, etd.ETDMS(6))(15)[1]
    curves, set_ups = {family: [] for family in families}, {}
    for (family, name), make in methods_for(problem).items():
        for split in [problem, *([OTHER_SPLITS[key]] if key in OTHER_SPLITS else [])] if family in families else ():
            began = time.perf_counter()
            curve = Curve(name, make(split))
            set_ups[name] = time.perf_counter() - began
            curve.climb(reference, cap(key, family, name, curves["ours"]))
            curves[family].append(curve)
    time_again(curves.values(), ERRORS, patience=5)
    if key == "waves":
        time_again(curves.values(), [1e-4], patience=30)
    return curves, set_ups


def tabulate(problem, curves, set_ups):
    def row(label, set_up, members):
        times = [fastest(members, error).time_to(error) for error in ERRORS]
        print(f"{label:26}{set_up:>8}" + "".join(f"{'>' * bound + f'{x:.3g}':>10}" for bound, x in times))

    print(f"\n{problem.name}: seconds to reach each error (> where no run within the cap did)")
    print(f"{'':26}{'set-up':>8}" + "".join(f"{error:10.0e}" for error in ERRORS))
    for family, members in curves.items():
        row(f"The best of {family}", "", members)
        for name, splits in itertools.groupby(members, lambda curve: curve.name):
            row(f"  {name}", f"{set_ups[name]:.2f}", list(splits))


def judge(key, curves):
    peers = [family for family in curves if family != "ours"]
    closest = min(point.error for family in peers for curve in curves[family] for point in curve.points)
    report("    the reference, against the most accurate peer run", closest, at_most=1e-8)

    def lead(families, error, target):
        best = {family: fastest(members, error).time_to(error) for family, members in curves.items()}
        rival = min(families, key=lambda family: best[family][1])
        (bound, theirs), (we_fell_short, ours) = best[rival], best["ours"]
        label = f"the best peer ({rival})" if len(families) > 1 else rival
        report(
            f"    at {error:.0e}: {label} / ours{', at least' * bound}",
            np.nan if we_fell_short else theirs / ours,
            at_least=target,
        )

    for error in ERRORS:
        lead(peers, error, 1)
    for family in peers if key == "waves" else ():
        lead([family], 1e-4, HEADLINES[family])


def draw(axis, problem, curves):
    for family, members in curves.items():
        styles = itertools.cycle(["o-", "s-", "^--", "v--", "d--", "x:"])
        for (name, splits), style in zip(itertools.groupby(members, lambda curve: curve.name), styles):
            for curve, label in zip(splits, (name, None)):
                seconds, errors = [x.seconds for x in curve.points], [x.error for x in curve.points]
                axis.loglog(seconds, errors, style, color=COLOURS[family], label=label, ms=3, lw=1)
    axis.set(title=problem.name, xlabel="seconds", ylabel="relative error", ylim=(1e-10, 2))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--peers", nargs="+", choices=HEADLINES, default=list(HEADLINES))
    parser.add_argument("--picture", type=Path, default=Path("output/peers.png"))
    args = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # JAX would use every core.
    logging.disable(logging.WARNING)
    figure, axes = plt.subplots(2, 2, figsize=(12, 9), layout="constrained")
    with np.errstate(all="ignore"):
        for key, axis in zip(args.problems, axes.flat):
            curves, set_ups = race(key, ["ours", *args.peers])
            tabulate(PROBLEMS[key], curves, set_ups)
            judge(key, curves)
            draw(axis, PROBLEMS[key], curves)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    args.picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.picture, dpi=90)
