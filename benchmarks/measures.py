"""What is run: each measure's contenders, in order of importance. `targets` says how they are judged."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from benchmarks.task import ENOUGH_ESS, Task


@dataclass(frozen=True)
class Job:
    task: Task
    limit: float
    """Seconds allowed for each seed. The start of a process and its compilation get as much again."""
    filled_by: dict[str, Any] | None = None
    """How the untimed task differs that fills a cold job's compile cache. Without one, the cache is empty."""
    least_ess: float = 0
    """Chains that fall short of this are run again, longer, in a new process. Only the run that reaches it counts."""
    paced_by: str = ""
    """The contender whose ESS per draw sets the number of draws, so that they just reach `least_ess`."""
    baseline: bool = False
    """Whether it runs the earlier jaxcar that `--baseline` names."""


def _job(module: str, map_name: str, limit: float, **settings: Any) -> Job:
    return Job(Task(module, map_name, **settings), limit)


def _against_nutpie(map_name: str, limit: float, draws: int) -> dict[str, Job]:
    cold = Task("cold", map_name, variant="nuts", peer_priors=True)
    return {
        "jaxcar": _job("warm", map_name, limit, variant="nuts", draws=draws),
        "cold": Job(cold, limit, least_ess=ENOUGH_ESS, paced_by="jaxcar"),
        "nutpie": _job("pymc_nutpie", map_name, limit, draws=draws),
    }


def _against_tmb(map_name: str) -> dict[str, Job]:
    return {"jaxcar": _job("warm", map_name, 60, variant="laplace"), "tmb": _job("tmb", map_name, 100)}


def _against_cholmod(map_name: str, **settings: Any) -> dict[str, Job]:
    return {name: _job("cholesky", map_name, 30, variant=name, **settings) for name in ("jaxcar", "cholmod")}


def _cold(map_name: str) -> dict[str, Job]:
    job = _job("cold", map_name, 45, variant="laplace")
    return {"uncached": job, "cached": dataclasses.replace(job, filled_by={})}


def _against_baseline(map_name: str, method: str, limit: float, **settings: Any) -> dict[str, Job]:
    job = Job(Task("cold", map_name, variant=method), limit, **settings)
    return {"jaxcar": job, "baseline": dataclasses.replace(job, baseline=True)}


def _large(map_name: str, limit: float, **settings: Any) -> Job:
    return _job("cold", map_name, limit, **{"variant": "laplace", "simulated": True} | settings)


def _panel(map_name: str, interaction: str, periods: int = 0) -> Job:
    return _large(map_name, 600, interaction=interaction, periods=periods, simulated=bool(periods), seeds=1)


def _by_hand(variant: str, limit: float, **settings: Any) -> Job:
    return _job("handwritten", "spain", limit, variant=variant, seeds=1, **settings)


CHANGES = {
    "nuts_scotland": "jaxcar",
    "nuts_nyc": "jaxcar",
    "nuts_spain": "jaxcar",
    "laplace_nyc": "jaxcar",
    "laplace_spain": "jaxcar",
    "laplace_france": "jaxcar",
    "cold_scotland": "uncached",
    "cold_spain": "uncached",
}
"""The contenders that are also run with an earlier jaxcar."""

METHODS = {"laplace": "Laplace", "nuts": "NUTS"}
_SPELLINGS = "formula", "centred", "noncentred"
_TYPE_IV = "icar(id):rw1(year)"
_US_PANEL = {"interaction": _TYPE_IV, "periods": 20, "simulated": True, "mainland": True, "chains": 2, "seeds": 1}

MEASURES: dict[str, dict[str, Job]] = {
    "nuts_scotland": _against_nutpie("scotland", 60, draws=20000),
    "nuts_nyc": _against_nutpie("nyc", 120, draws=2500),
    # Two long chains spare a slow peer half its warm-up.
    "nuts_spain": _against_nutpie("spain", 300, 2500)
    | {"nutpie": _job("pymc_nutpie", "spain", 300, chains=2, draws=8000, budget=240)},
    "laplace_nyc": _against_tmb("nyc"),
    "laplace_spain": _against_tmb("spain"),
    "cold_scotland": _cold("scotland"),
    "cold_spain": _cold("spain"),
    "refit": {name: _job("refit", "scotland", 30, variant=name) for name in ("laplace", "nuts")},
    "cholesky_spain": _against_cholmod("spain"),
    "cholesky_france": _against_cholmod("france_communes"),
    "cholesky_england": _against_cholmod("england_wales_oa"),
    "cholesky_us_panel": _against_cholmod(
        "us_counties", interaction="leroux(id, time=year)", periods=20, simulated=True
    ),
    **{f"small_{name}": _against_baseline("nc_sids", name, 45) for name in METHODS},
    **{f"similar_{name}": _against_baseline("nc_sids", name, 45, filled_by={"fewer_areas": 3}) for name in METHODS},
    **{f"houston_{name}": _against_baseline("houston", name, 150) for name in METHODS},
    "laplace_france": {"jaxcar": _large("france_communes", 90)},
    "laplace_england": {"part": _large("england_wales_part", 60), "jaxcar": _large("england_wales_oa", 300)},
    "nuts_france": {
        "jaxcar": dataclasses.replace(
            _large("france_communes", 330, variant="nuts", chains=2, draws=700), least_ess=400
        )
    },
    "nuts_houston": {
        "jaxcar": _job("warm", "houston", 120, variant="nuts", repeat=False),
        "numpyro": _job(
            "warm", "houston", 220, variant="plain", repeat=False, chains=2, draws=8000, warmup=500, budget=170
        ),
    },
    "panel_spain": {
        "type_iv": _panel("spain_lung_panel", _TYPE_IV),
        "type_ii": _panel("spain_lung_panel", "iid(id):rw1(year)"),
    },
    "panel_us": {
        "type_iv": _panel("us_counties", _TYPE_IV, 20),
        "five_years": _panel("us_counties", _TYPE_IV, 5),
        "leroux": _panel("us_counties", "leroux(id, time=year)", 20),
    },
    "nuts_uttar_pradesh": {
        "jaxcar": _job("warm", "uttar_pradesh", 120, variant="nuts", repeat=False, draws=2500, interaction=_TYPE_IV),
        "nutpie": _job("pymc_nutpie", "uttar_pradesh", 200, draws=20000, interaction=_TYPE_IV),
    },
    "nuts_us_panel": {
        "jaxcar": _job("warm", "us_counties", 1500, variant="nuts", repeat=False, draws=300, warmup=30, **_US_PANEL),
        "nutpie": _job("pymc_nutpie", "us_counties", 1500, draws=2000, budget=1200, **_US_PANEL),
    },
    "handwritten_laplace": {name: _by_hand(f"{name} laplace", 60) for name in _SPELLINGS},
    "handwritten_nuts": {name: _by_hand(f"{name} nuts", 120, chains=2, draws=600) for name in _SPELLINGS}
    | {"numpyro": _by_hand("noncentred numpyro", 150, chains=2, draws=500, warmup=300)},
    "three_cancers": {"jaxcar": _job("cold", "spain_three_cancers", 90, variant="laplace", seeds=1)},
    "car": {
        "jaxcar": _job("car", "spain", 30, variant="jaxcar"),
        "sparse": _job("car", "spain", 60, variant="sparse"),
        "dense": _job("car", "spain", 60, variant="dense"),
    },
    "lattice": {"jaxcar": _large("lattice_1000", 900, seeds=1)},
}
for _measure, _contender in CHANGES.items():
    MEASURES[_measure]["baseline"] = dataclasses.replace(MEASURES[_measure][_contender], baseline=True)


def shrink(job: Job) -> Job:
    """The same job on the smallest map, to check that it runs."""
    name = "lattice_8" if job.task.map.startswith("lattice") else "scotland"
    task = dataclasses.replace(job.task, map=name, seeds=1, draws=300)
    if task.interaction:
        task = dataclasses.replace(task, map="uttar_pradesh", simulated=False, periods=0)
    return dataclasses.replace(job, task=task, limit=150)
