"""The rows of the report: which figure of which entries is compared, and what it must reach."""

import math
from dataclasses import dataclass
from statistics import median

from benchmarks.agreement import agreement
from benchmarks.maps import NOMINAL
from benchmarks.measures import CHANGES, METHODS
from benchmarks.task import Record

WORST_R_HAT = 1.02


@dataclass(frozen=True)
class Target:
    label: str
    measure: str
    ours: str = "jaxcar"
    peer: str | None = None
    figure: str = "seconds"
    least: float | None = None
    most: float | None = None
    """The bounds are on the ratio where there is a peer, and otherwise on the figure."""
    growth: bool = False
    """The peer is jaxcar on a smaller map, and the ratio is ours over that. Otherwise above 1 means that we win."""
    share: bool = False
    """The ratio is our time as a share of the peer's."""
    least_ess: float = 0


@dataclass(frozen=True)
class Row:
    target: Target
    ours: float | None
    peer: float | None
    ratio: float | None
    met: bool | None
    """None where there is no target, or no fair comparison."""
    notes: list[str]


_LARGE = {"france": "france_communes", "england": "england_wales_oa"}

HEADLINE = [
    *(
        Target(f"{label}, {name}", f"nuts_{name}", ours, "nutpie", figure, least)
        for label, ours, figure, bounds in (
            ("NUTS against nutpie", "jaxcar", "ess_rate", (5, 15, 50)),
            ("Whole process to ESS 1,000 against nutpie", "cold", "enough_ess_seconds", (2, 3, 10)),
        )
        for name, least in zip(("scotland", "nyc", "spain"), bounds, strict=True)
    ),
    *(Target(f"Warm Laplace against TMB, {name}", f"laplace_{name}", peer="tmb", least=4) for name in ("nyc", "spain")),
    *(
        Target(label.format(method), f"{measure}_{name}", peer="baseline", figure=figure, most=most, share=True)
        for label, measure, figure, most in (
            ("100 areas by {}, beyond imports, empty cache", "small", "beyond_imports_seconds", 2 / 3),
            ("100 areas by {}, beyond imports, cache of 97 areas", "similar", "beyond_imports_seconds", 1 / 4),
            ("Cold {}, houston with svc", "houston", "seconds", 1 / 2),
        )
        for name, method in METHODS.items()
    ),
    Target("Cold Laplace, 1,000 x 1,000 lattice", "lattice", most=600),
    Target("The same: memory", "lattice", figure="peak_gb", most=8),
    Target("The same: furthest from a nominal value", "lattice", figure="miss_sds", most=3),
]

TARGETS = [
    *HEADLINE,
    Target("NUTS against plain NumPyro, houston with svc", "nuts_houston", peer="numpyro", figure="ess_rate", least=5),
    Target("Cold Laplace, empty cache, scotland", "cold_scotland", "uncached", most=8),
    Target("Cold Laplace, empty cache, spain", "cold_spain", "uncached", most=15),
    Target("Cold Laplace, cache filled, scotland", "cold_scotland", "cached", most=4),
    Target("Cold Laplace, cache filled, spain", "cold_spain", "cached", most=7),
    Target("Default NUTS, houston with svc: worst R-hat", "houston_nuts", figure="r_hat", most=1.01),
    Target("The same: smallest ESS", "houston_nuts", figure="ess", least=400),
    Target("Compilations in a refit, Laplace", "refit", "laplace", figure="compilations", most=0),
    Target("Compilations in a refit, NUTS", "refit", "nuts", figure="compilations", most=0),
    *(
        Target(f"Cholesky factor against CHOLMOD, {name}", f"cholesky_{key}", peer="cholmod", least=1 / 3)
        for key, name in ({"spain": "spain"} | _LARGE).items()
    ),
    Target("Cholesky factor against CHOLMOD, us_counties x 20", "cholesky_us_panel", peer="cholmod", least=1 / 2),
    Target("Cold Laplace, france_communes", "laplace_france", most=45),
    Target("The same: memory", "laplace_france", figure="peak_gb", most=2),
    Target("Cold Laplace, england_wales_oa", "laplace_england", most=300),
    Target("The same: memory", "laplace_england", figure="peak_gb", most=6),
    *(
        Target(f"Ten times the areas: {label}", "laplace_england", peer="part", figure=figure, most=most, growth=True)
        for label, figure, most in (
            ("cold time", "seconds", 32),
            ("time without imports or compilation", "work_seconds", 32),
            ("memory", "peak_gb", 14),
        )
    ),
    Target("Cold NUTS to ESS 400, france_communes", "nuts_france", most=600, least_ess=400),
    Target("CAR gradient against NumPyro's sparse mode, compiled", "car", peer="sparse", least=100),
    Target("CAR gradient against NumPyro's dense mode, compiled", "car", peer="dense", least=100),
    Target("CAR gradient against NumPyro's sparse mode, first call", "car", peer="sparse", figure="compile_seconds"),
    Target("Cold Laplace, type IV, spain_lung_panel", "panel_spain", "type_iv", most=600),
    Target("The same: memory", "panel_spain", "type_iv", figure="peak_gb", most=8),
    Target("Cold Laplace, type II, spain_lung_panel", "panel_spain", "type_ii", most=300),
    Target("Cold Laplace, type IV, us_counties x 20", "panel_us", "type_iv", most=180),
    Target("Cold Laplace, leroux(time=), us_counties x 20", "panel_us", "leroux", most=180),
    Target("Four times the periods: cold time", "panel_us", "type_iv", "five_years", most=6, growth=True),
    *(
        Target(f"NUTS against nutpie, type IV, {name}", measure, peer="nutpie", figure="ess_rate", least=least)
        for name, measure, least in (
            ("uttar_pradesh", "nuts_uttar_pradesh", 3),
            ("us_counties x 20", "nuts_us_panel", 10),
        )
    ),
    *(
        Target(f"BYM2 by hand against the formula, {name}, {method}", measure, name, "formula", least=1 / 1.5)
        for method, measure in (("Laplace", "handwritten_laplace"), ("NUTS", "handwritten_nuts"))
        for name in ("centred", "noncentred")
    ),
    Target("BYM2 by hand against NumPyro's NUTS, spain", "handwritten_nuts", "noncentred", "numpyro", "ess_rate", 10),
    Target("Cold Laplace, spain_three_cancers", "three_cancers", most=45),
    *(Target(f"Against the baseline: {measure}", measure, ours, "baseline") for measure, ours in CHANGES.items()),
]


def figure_of(entry: Record, figure: str) -> float | None:
    """The median over seeds, or the worst for R-hat and compilations."""
    runs = entry.get("runs", [])
    if figure == "ess_rate":
        values = [run["ess"] / run["seconds"] for run in runs if "ess" in run]
    else:
        values = [run[figure] for run in runs if figure in run]
    if not values:
        return entry.get(figure)
    return max(values) if figure in ("r_hat", "compilations") else median(values)


def judge(target: Target, entries: dict[str, Record]) -> Row:
    sides = {name: entries.get(name, {}) for name in (target.ours, target.peer) if name}
    ours, peer = (figure_of(entries.get(name or "", {}), target.figure) for name in (target.ours, target.peer))
    notes = []
    for name, entry in sides.items():
        if entry.get("status") != "done":
            notes.append(f"{name}: {entry.get('reason', entry.get('status', 'not run'))}")
        if target.figure != "r_hat" and (r_hat := figure_of(entry, "r_hat") or 0) >= WORST_R_HAT:
            notes.append(f"{name}: R-hat reached only {r_hat:.3f}")
    our_entry = sides[target.ours]
    failed = our_entry.get("status") in ("failed", "stopped")
    bounded = target.least is not None or target.most is not None
    if not all(entry.get("runs") for entry in sides.values()) or ours is None:
        return Row(target, ours, peer, None, False if failed and bounded else None, notes)

    if target.figure == "miss_sds":
        run = our_entry["runs"][0]
        notes += [f"{name} {run['mean'][name]:.4f} (sd {run['sd'][name]:.4f}) for {x}" for name, x in NOMINAL.items()]
    if target.figure == "enough_ess_seconds":
        notes += [f"{name}: from a run to ESS {figure_of(entry, 'ess'):,.0f}" for name, entry in sides.items()]
    ratio = None
    if target.peer:
        if not target.growth:
            agrees, text = agreement(our_entry["runs"], sides[target.peer]["runs"])
            notes.append(text if agrees else f"the results disagree: {text}")
            if not agrees:
                return Row(target, ours, peer, None, None, notes)
        if not (ours and peer):
            return Row(target, ours, peer, None, None, notes)
        ratio = ours / peer if target.growth or target.share or target.figure == "ess_rate" else peer / ours
    if (ess := figure_of(our_entry, "ess") or 0) < target.least_ess:
        notes.append(f"ESS reached only {ess:.0f}")
    sound = not failed and ess >= target.least_ess and (figure_of(our_entry, "r_hat") or 0) < WORST_R_HAT
    highest = math.inf if target.most is None else target.most
    within = (target.least or 0) <= (ours if ratio is None else ratio) <= highest
    return Row(target, ours, peer, ratio, sound and within if bounded else None, notes)
