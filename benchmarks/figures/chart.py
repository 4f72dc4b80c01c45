"""Draw the chart that compares the tools' bytes and seconds per round."""

from matplotlib.figure import Figure

from .parts import TOOLS


def draw_rounds(rows, picture):
    rows = [row for row in rows if "tool" in row]
    tools = list(dict.fromkeys(row["tool"] for row in rows))
    losses = sorted({row["loss"] for row in rows})
    figure, height = Figure(figsize=(10, 3), layout="constrained"), 0.8 / len(losses)
    panels = figure.subplots(1, 2, sharey=True)
    for axes, key, title in zip(panels, ("mb", "seconds"), ("MB", "Seconds"), strict=True):
        for place, loss in enumerate(losses):
            found = [row for row in rows if row["loss"] == loss]
            spots = [tools.index(row["tool"]) + (place + 0.5) * height - 0.4 for row in found]
            bars = axes.barh(spots, [row[key] for row in found], height, label=f"{loss:.0%} loss")
            axes.bar_label(bars, fmt="%.1f", padding=2, fontsize="small")
        axes.set(title=f"{title} per round (less is better)", xmargin=0.1)
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_yticks(range(len(tools)), [TOOLS[tool] for tool in tools])
    panels[0].invert_yaxis()
    panels[1].legend(loc="upper right", frameon=False)
    figure.savefig(picture, dpi=110)
