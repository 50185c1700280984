"""The picture of error against time, from the results that `peers.py` saves."""

import matplotlib.pyplot as plt

#: The label, the colour and the marker of each line. The colours are Okabe and Ito's, which suit the colour-blind.
STYLES = {
    "default": ("our default: ETDMS4 with Adaptive", "#d55e00", "o"),
    "ours": ("our best method", "#000000", "s"),
    "rkstiff": ("rkstiff ETD35", "#0072b2", "P"),
    "exponax": ("exponax ETDRK4", "#009e73", "^"),
    "CVODE": ("CVODE, BDF with GMRES", "#cc79a7", "D"),
    "Dedalus": ("the best scheme of Dedalus", "#999999", "v"),
}


def best_runs(curves):
    """The (seconds, error) of each run that is more accurate than all faster runs of these curves."""
    best = []
    for seconds, error in sorted(run for curve in curves for run in zip(curve["seconds"], curve["errors"])):
        if not best or error < best[-1][1]:
            best.append((seconds, error))
    return best


def draw(panels, path):
    """Each panel has a title, its smallest error, and for each method the seconds and the errors of its runs."""
    cells = len(panels) + 1  # The legend takes the last one.
    columns, rows = min(cells, 3), -(-cells // 3)
    figure, lines = plt.figure(figsize=(4.6 * columns, 4.2 * rows), layout="constrained"), {}
    for number, panel in enumerate(panels, start=1):
        axis = figure.add_subplot(rows, columns, number)
        for key, (label, colour, marker) in STYLES.items():
            curves = [x for x in panel["curves"] if (x["default"] if key == "default" else x["family"] == key)]
            if runs := best_runs(curves):
                # Where the default is our best, its broad line shows behind the thin one.
                sizes = {"lw": 3.2, "ms": 7} if key == "default" else {"lw": 1.3, "ms": 4}
                (lines[label],) = axis.loglog(*zip(*runs), color=colour, marker=marker, **sizes)
        limits = panel["smallest error"] / 10, 2
        axis.set(title=panel["title"], xlabel="seconds", ylabel="relative error", ylim=limits)
        left, right = axis.get_xlim()
        if right < 30 * left:  # Make room for two powers of ten, which alone are labelled.
            axis.set_xlim(left / 4, 4 * right)
        axis.tick_params(which="minor", labelbottom=False)
        axis.grid(color="0.92")
    legend, labels = figure.add_subplot(rows, columns, cells), [x for x, _, _ in STYLES.values() if x in lines]
    legend.set_axis_off()
    title = "The smallest error within each time"
    legend.legend([lines[label] for label in labels], labels, loc="center", title=title, handlelength=3.5)
    figure.savefig(path, dpi=90)
