"""The sections of the report, and the file."""

import base64
import hashlib
import os
from collections.abc import Iterator
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

from jaxcar import __version__
from jaxcar.drawing.basemap import Basemap
from jaxcar.errors import InputError, first_few
from jaxcar.io import atomic_path
from jaxcar.results import display, subjects, tables
from jaxcar.results.fit import Fit
from jaxcar.results.geography import area_labels, area_names, map_shapes, named_column
from jaxcar.results.groups import Weights, weight_columns
from jaxcar.results.parts import Parts
from jaxcar.results.report import pictures, wording
from jaxcar.results.report.figures import Figures
from jaxcar.results.report.markup import Markup, joined, pairs, table, tag
from jaxcar.results.subjects import Subject

_OPTIONS = dict.fromkeys(("per", "unit", "geometry", "id", "crs", "extent", "outlines", "scheme", "weights")) | {
    "insets": True,
    "k": 5,
}
_MOST_LISTED = 20_000


def write_report(
    fit: Fit,
    parts: Parts,
    path: str | os.PathLike[str],
    title: str | None,
    threshold: float | None,
    names: str | pd.Series | None,
    maps: bool,
    **options: Any,
) -> None:
    if unknown := set(options) - set(_OPTIONS):
        raise InputError(f"report has no option {first_few(sorted(unknown))}. Its maps take {first_few(_OPTIONS, 20)}.")
    options = _OPTIONS | options
    if threshold is not None:
        tables.on_link_scale(parts.family, threshold)
    subjects.as_risk(
        fit, parts, pd.DataFrame(), None, options["per"], options["unit"]
    )  # bad options are errors, not notes
    if options["weights"] is not None:
        fit.aggregate(None, options["weights"])
    title = f"Estimates of {parts.description.response}" if title is None else title
    with atomic_path(path) as temporary:
        body = joined(_sections(fit, parts, threshold, names, maps, options))
        temporary.write_text(_document(title, body), encoding="utf-8", errors="replace", newline="\n")


def _sections(
    fit: Fit, parts: Parts, threshold: float | None, names: Any, maps: bool, options: dict[str, Any]
) -> Iterator[Markup]:
    geometry = options["geometry"]
    yield _section("Warnings", *_warnings(fit.warnings))
    priors = tag("details", tag("summary", "Priors"), pairs(fit.priors)) if fit.priors else ""
    yield _section("Model", pairs(display.facts(parts)), priors)

    shapes, basemap = None, None
    if geometry is not None or parts.geometry is not None:
        shapes = map_shapes(parts, geometry, options["id"])
    names = area_names(parts, names, geometry, shapes)
    if shapes is not None and maps:
        outlines = named_column(parts, options["outlines"], geometry, shapes)
        basemap = Basemap.of(shapes, options["crs"], options["extent"], options["insets"], outlines)
    figures = Figures(basemap, [] if shapes is None or not maps else area_labels(shapes.index, names))

    if parts.description.areas is not None:
        try:
            risk = pictures.risks(fit, parts, None, None, options)
            exceeding = risk if threshold is None else pictures.risks(fit, parts, threshold, None, options)
        except InputError as error:  # such as a file that was saved without its draws
            yield _section("Areas", pictures.left_out("the areas' estimates", error))
        else:
            if maps and shapes is not None:
                hint = tag("p", "Point at an area, or tap it, to see its figures.", class_="screen")
                yield _section("Maps", hint, *pictures.risk_maps(fit, parts, figures, shapes, risk, exceeding, options))
            pooled = tag("p", _how_pooled(options["weights"])) if parts.description.areas.has_duplicates else ""
            yield _section("Areas", pooled, *_areas(exceeding, names))
    if parts.family.ratio_name is not None and len(parts.description.coefficients) > 1:
        heading = f"{parts.family.ratio_name.capitalize()}s of the covariates"
        yield _section(heading, tag("p", wording.RATIOS), table(display.rounded(fit.ratios())))
    yield _section("Parameters", tag("p", wording.PARAMETERS), table(display.rounded(fit.summary())))
    if maps and (drawn := list(pictures.term_pictures(fit, parts, figures, shapes))):
        yield _section("Terms", *drawn)
    yield figures.data()


def _how_pooled(weights: Weights) -> str:
    if weights is None:
        return wording.POOLED
    source = "a standard population for" if isinstance(weights, pd.Series) else "the column"
    return wording.STANDARDISED.format(f"{source} {first_few(weight_columns(weights))}")


def _section(heading: str, *children: object) -> Markup:
    return tag("section", tag("h2", heading), *children)


def _warnings(warnings: tuple[str, ...]) -> Iterator[Markup]:
    yield tag("p", wording.WARNED if warnings else wording.UNWARNED)
    for warning in warnings:
        yield tag("div", tag("strong", wording.plainly(warning)), tag("p", warning), class_="warning")


def _areas(subject: Subject, names: pd.Series) -> Iterator[Markup]:
    cells = pictures.in_words(subject).assign(**{f"probability above {subject.level}": pictures.probabilities(subject)})
    cells = cells.set_axis(area_labels(cells.index, names)).iloc[
        np.argsort(-subject.table["mean"].to_numpy(), kind="stable")
    ]
    yield tag("p", f"{subject.title}, highest first. The figures are: {subject.name}. {wording.INTERVALS}")
    if len(cells) > _MOST_LISTED:
        yield tag(
            "p", f"Of {len(cells):,} areas, these are the {_MOST_LISTED // 2:,} highest and as many of the lowest."
        )
        cells = cells.iloc[np.r_[: _MOST_LISTED // 2, -_MOST_LISTED // 2 : 0]]
    yield tag("input", type="search", id="find", placeholder="Find an area", aria_label="Find an area", class_="screen")
    yield table(cells, "area", id="estimates")


def _document(title: str, body: Markup) -> str:
    style, script = (
        Markup(resources.files(__package__).joinpath(name).read_text("utf-8")) for name in ("page.css", "page.js")
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    # The browser itself then refuses any request, and any script but this one.
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    head = (
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", style),
    )
    main = tag("main", tag("h1", title), body, tag("footer", f"Made by jaxcar {__version__}"))
    tip = tag("div", id="tip", role="tooltip", hidden="")
    return "<!DOCTYPE html>\n" + tag(
        "html", tag("head", *head), tag("body", main, tip, tag("script", script)), lang="en"
    )
