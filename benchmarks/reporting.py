"""Timings as Markdown tables and as a plot."""

import os
import platform
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure


class Library(NamedTuple):
    label: str
    package: str
    colour: str


LIBRARIES = {
    "torchgm": Library("torchgm", "torchgm", "#d1495b"),
    "dynamax": Library("dynamax", "dynamax", "#00798c"),
    "cuthbert": Library("cuthbert", "cuthbert", "#8d96a3"),
    "pyro": Library("Pyro", "pyro-ppl", "#edae49"),
    "torch_loop": Library("torch loop", "torch", "#2e4057"),
    "statsmodels": Library("statsmodels", "statsmodels", "#66a182"),
}


class Row(NamedTuple):
    """One task on one workload."""

    workload: str
    seconds: dict[str, float]  # by library; one that cannot do the task is absent
    disagreement: float | None  # the worst of any peer with torchgm

    @property
    def speedup(self) -> float | None:
        """How many times as fast as the fastest peer torchgm is."""
        peers = [seconds for name, seconds in self.seconds.items() if name != "torchgm"]
        return min(peers) / self.seconds["torchgm"] if peers and "torchgm" in self.seconds else None


class Table(NamedTuple):
    title: str
    libraries: list[str]
    rows: list[Row]


def markdown(tables: list[Table], one_core: bool) -> str:
    used = [LIBRARIES[name] for name in LIBRARIES if any(name in t.libraries for t in tables)]
    versions = ", ".join(f"{library.package} {_version(library.package)}" for library in used)
    cores = "of CPU time on one thread" if one_core else f"on {os.cpu_count()} cores"
    lines = [f"Warm medians in ms {cores} of {_processor()}; {versions}."]
    for table in tables:
        labels = [LIBRARIES[name].label for name in table.libraries]
        header = ["Workload", *labels, "Speed-up", "Largest relative difference"]
        cells = [header, ["---"] + ["---:"] * (len(header) - 1)]
        for row in table.rows:
            times = [
                _figure(row.seconds[n] * 1e3) if n in row.seconds else "cannot"
                for n in table.libraries
            ]
            speedup = "" if row.speedup is None else f"**{_figure(row.speedup)}x**"
            difference = "" if row.disagreement is None else f"{row.disagreement:.0e}"
            cells.append([row.workload, *times, speedup, difference])
        lines += ["", f"### {table.title}", "", *(f"| {' | '.join(row)} |" for row in cells)]
    return "\n".join(lines) + "\n"


def plot(table: Table) -> Figure:
    """One line for each workload, with a dot for each library."""
    figure = Figure(figsize=(7.5, 1.5 + 0.38 * len(table.rows)), layout="constrained")
    axes = figure.subplots()
    for name in table.libraries:
        rows = {i: row for i, row in enumerate(table.rows) if name in row.seconds}
        label, _, colour = LIBRARIES[name]
        times = [row.seconds[name] * 1e3 for row in rows.values()]
        marker = "D" if name == "torchgm" else "o"
        axes.plot(times, list(rows), marker, color=colour, label=label, markersize=8, alpha=0.9)
    for i, row in enumerate(table.rows):
        if row.speedup is not None:
            at = axes.get_yaxis_transform()
            axes.text(1.02, i, f"{_figure(row.speedup)}x", transform=at, va="center", weight="bold")
    axes.set_yticks(range(len(table.rows)), [row.workload for row in table.rows])
    axes.set(xscale="log", xlabel="ms per call", ylim=(len(table.rows) - 0.5, -0.5))
    axes.set_title(f"{table.title}, with the speed-up over the fastest peer", fontsize=11)
    axes.xaxis.set_major_formatter("{x:,g}")
    axes.grid(color="0.9")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=len(table.libraries), frameon=False)
    return figure


def _figure(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def _version(package: str) -> str:
    try:
        return version(package)
    except ModuleNotFoundError:
        return "from source"


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.machine()
