"""The README's picture, from the field suite's results."""

from __future__ import annotations

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.ticker import NullLocator

from .harness import MissingError, Report

PANELS = {
    "Values, untouched": ("values", "untouched"),
    "Values, 20% in wrong units": ("values", "wrong units"),
    "Labels, untouched": ("labels", "untouched"),
    "Labels, 20% flipped": ("labels", "flips"),
}
NAMES = {"ours": "torch_robust", "Huber": "Huber", "Tukey": "Tukey", "cleanlab": "cleanlab"}


def overview(report: Report) -> None:
    """Each table

    A dot is one table, and a bar the median. Counts are left out, since the peers do not fit them.
    """
    if not report.results:
        raise MissingError("no table was measured")
    figure, axes = plt.subplots(2, 2, figsize=(9, 4.2), layout="constrained")
    for ax, (title, key) in zip(axes.flat, PANELS.items(), strict=True):
        sets = [found for name, found in report.results[key].items() if "count" not in name]
        shown = {k: name for k, name in (NAMES | {"plain": "plain fit"}).items() if k in sets[0]}
        for level, method in enumerate(shown):
            losses, colour = [found[method] for found in sets], "C7" if level else "C0"
            ax.scatter(losses, level + np.linspace(-0.15, 0.15, len(sets)), 14, colour, alpha=0.7)
            ax.vlines(np.median(losses), level - 0.35, level + 0.35, "black")
        ax.set(title=title, xscale="log", yticks=range(len(shown)), yticklabels=shown.values())
        most = ax.get_xlim()[1]
        ticks = [1, 3, 10, 30, 100, 300] if most > 10 else [1, 1.25, 1.5, 2, 3, 5, 8]
        ticks = [tick for tick in ticks if tick < most]
        ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        ax.xaxis.set_minor_locator(NullLocator())
        ax.invert_yaxis()
    figure.supxlabel("test loss over that of the clean rows' plain fit (1 is ideal)", size=11)
    report.figure(figure, "overview", "Test loss on each real table, clean and corrupted")
