"""The results as Markdown tables, and as one plot."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from benchmarks.targets import TARGETS, Row, Target, figure_of, judge
from benchmarks.task import Record

Results = dict[str, dict[str, Record]]

_DETAILS = {
    "time": "seconds",
    "compile": "compile_seconds",
    "cold": "cold_seconds",
    "memory": "peak_gb",
    "ESS": "ess",
    "R-hat": "r_hat",
}


def judged(results: Results) -> list[Row]:
    """A row for each target of which a side was run. One without a bound needs both."""
    rows = []
    for target in TARGETS:
        found = [name in results.get(target.measure, {}) for name in (target.ours, target.peer) if name]
        if any(found) if _bound(target) else all(found):
            rows.append(judge(target, results[target.measure]))
    return rows


def markdown(results: Results) -> str:
    entries = [(measure, name, entry) for measure, named in results.items() for name, entry in named.items()]
    rows = (
        [
            row.target.label,
            _show(row.ours, row.target.figure),
            _show(row.peer, row.target.figure),
            _show(row.ratio, _kind(row.target)),
            _bound(row.target),
            {True: "yes", False: "**no**", None: ""}[row.met],
            "; ".join(row.notes),
        ]
        for row in judged(results)
    )
    details = (
        [measure, name, entry["settings"]["map"], str(len(entry["runs"])), _chains(entry)]
        + [_show(figure_of(entry, figure), figure) for figure in _DETAILS.values()]
        for measure, name, entry in entries
    )
    machines = dict.fromkeys(_machine(entry["machine"]) for *_, entry in entries)
    others = dict.fromkeys(f"{entry['version']}." for *_, entry in entries if "version" in entry)
    return "\n\n".join(
        [
            _table(["measure", "jaxcar", "peer", "ratio", "target", "met", "notes"], rows),
            "Against a peer, a ratio above 1 means that jaxcar is faster. A percentage is its time as a share of the "
            "baseline's. Figures are medians over seeds; R-hat and counts of compilations are the worst. Memory is the "
            "peak in the host.",
            _table(["measure", "contender", "map", "seeds", "chains x draws", *_DETAILS], details),
            " ".join([*machines, *others]),
        ]
    )


def plot(results: Results, path: Path) -> bool:
    """Draw each speed ratio beside its target. False if there is none to draw."""
    from matplotlib.figure import Figure

    rows = [row for row in judged(results) if not (row.target.growth or row.target.share)]
    bars = [(row.target, row.ratio) for row in rows if row.ratio][::-1]
    if not bars:
        return False
    figure = Figure(figsize=(9, 1.3 + 0.34 * len(bars)), layout="constrained")
    axes = figure.subplots()
    ratios = [ratio for _, ratio in bars]
    colours = ["#0072b2" if ratio >= 1 else "#d55e00" for ratio in ratios]
    axes.barh([target.label for target, _ in bars], [ratio - 1 for ratio in ratios], 0.6, left=1, color=colours)
    for position, (target, ratio) in enumerate(bars):
        axes.annotate(_show(ratio, "ratio"), (1.01, position), xycoords=("axes fraction", "data"), va="center")
        if target.least:
            axes.plot(target.least, position, "D", color="black", markeredgecolor="white")
    axes.axvline(1, color="grey", linewidth=0.8)
    shown = [1, *ratios, *(target.least for target, _ in bars if target.least)]
    axes.set(xscale="log", xlim=(min(shown) / 2, max(shown) * 2))
    axes.set_xlabel("jaxcar's speed over the peer's (diamonds are targets)")
    axes.xaxis.set_major_formatter("{x:g}x")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=120)
    return True


def _show(value: float | None, figure: str) -> str:
    if value is None:
        return ""
    if figure == "r_hat":
        return f"{value:.3f}"
    if figure == "share":
        return f"{value:.0%}"
    unit = {"ratio": "x", "ess_rate": " ESS/s", "peak_gb": " GB", "miss_sds": " sd"}.get(figure, "")
    if figure.endswith("seconds"):
        value, unit = (value * 1000, " ms") if abs(value) < 0.1 else (value, " s")
    return (f"{value:,.0f}" if value >= 100 else f"{value:.3g}") + unit


def _kind(target: Target) -> str:
    return "share" if target.share else "ratio" if target.peer else target.figure


def _bound(target: Target) -> str:
    figure = _kind(target)
    if target.least is not None:
        return f"at least {_show(target.least, figure)}"
    return "" if target.most is None else f"at most {_show(target.most, figure)}"


def _chains(entry: Record) -> str:
    draws = figure_of(entry, "draws")
    return "" if draws is None else f"{entry['runs'][0]['chains']} x {draws:,.0f}"


def _machine(machine: Record) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
    return f"{machine['hardware']}; jaxcar on the {machine['device'].upper()}. {versions}."


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines)
