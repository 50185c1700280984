"""The picture of error against time, from the results that `peers.py` saves."""

import matplotlib.pyplot as plt

from .methods import DEFAULT

#: The colour, the dashes and the marker of each method. Ours are warm, and Dedalus's grey.
STYLES = {
    DEFAULT: ("#c1121f", "-", "o"),
    "ETDMS6, Adaptive": ("#780000", "-", "s"),
    "ETDRK4, Adaptive": ("#d6409f", "-", "D"),
    "ETDMS3": ("#f77f00", "--", "^"),
    "ETDMS4": ("#b5651d", "--", "v"),
    "ETDMS5": ("#e0b100", "--", "<"),
    "ETDRK4": ("#f08fb0", "--", ">"),
    "rkstiff ETD35": ("#1f77b4", "-", "P"),
    "CVODE, BDF with GMRES": ("#6f42c1", "-", "h"),
    "exponax ETDRK4": ("#2a9d3f", "--", "*"),
    "Dedalus SBDF2": ("0.7", "--", "x"),
    "Dedalus SBDF4": ("0.15", "--", "+"),
    "Dedalus RK443": ("0.45", "--", "1"),
}


def draw(panels, path):
    """Each panel has a title, its smallest error, and for each method the seconds and the errors of its runs."""
    cells = len(panels) + 1  # The legend takes the last one.
    columns, rows = min(cells, 3), -(-cells // 3)
    figure, lines = plt.figure(figsize=(4.6 * columns, 4.2 * rows), layout="constrained"), {}
    for number, panel in enumerate(panels, start=1):
        axis = figure.add_subplot(rows, columns, number)
        for name, (seconds, errors) in panel["lines"].items():
            colour, dashes, marker = STYLES[name]
            emphasis = {"lw": 2.4, "zorder": 3} if name == DEFAULT else {"lw": 1.1}
            (lines[name],) = axis.loglog(seconds, errors, color=colour, ls=dashes, marker=marker, ms=4.5, **emphasis)
        limits = panel["smallest error"] / 10, 2
        axis.set(title=panel["title"], xlabel="seconds", ylabel="relative error", ylim=limits)
        left, right = axis.get_xlim()
        if right < 30 * left:  # Make room for two powers of ten, which alone are labelled.
            axis.set_xlim(left / 4, 4 * right)
        axis.tick_params(which="minor", labelbottom=False)
        axis.grid(color="0.92")
    legend, names = figure.add_subplot(rows, columns, cells), [name for name in STYLES if name in lines]
    legend.set_axis_off()
    title = "Solid: error control. Dashed: given steps."
    legend.legend([lines[name] for name in names], names, loc="center", title=title, handlelength=3.5)
    figure.savefig(path, dpi=90)
