"""The commands and their options. Nothing heavy is imported here."""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path

from jaxcar import __version__

_FIT_EXAMPLES = """\
examples:
  jaxcar fit counties.gpkg --formula "cases ~ poverty + bym2(id)" \\
      --family poisson --exposure expected --threshold 1.2 --out result
  jaxcar fit cases.csv --graph counties.gal --formula "cases ~ leroux(id)" \\
      --family binomial --trials births --method nuts \\
      --prior "leroux(id).sigma=on_precision(Gamma(1, 0.01))" --out result

exit status: 0 done (read any warnings), 2 bad input or output that cannot be
written, 130 or 143 interrupted, 1 anything else"""


def parse_arguments(arguments: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="jaxcar",
        description="Bayesian models of areal data: disease maps by Laplace or NUTS.",
        epilog="Run 'jaxcar COMMAND --help' for a command's options.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jaxcar {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str, usage: str, epilog: str | None = None) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            usage=f"jaxcar {name} {usage}",
            epilog=epilog,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )

    areas = "[--graph FILE] [--map POLYGONS]"
    fit = command(
        "fit",
        "fit a model, print its summary, and write tables, maps and the fit",
        f"DATA --formula F --family NAME {areas} --out DIR [options]",
        _FIT_EXAMPLES,
    )
    _model(fit, required=True)
    _output(fit)
    _method(fit)
    _hosts(fit)
    check = command(
        "check",
        "show how the table and the graph are read, and try a model's input",
        f"[DATA] [--formula F] [--family NAME] {areas} [options]",
    )
    _model(check, required=False)
    for each in (fit, check):
        _areas(each)
    predict = command(
        "predict", "give a saved fit's risks and counts for other rows", "FIT DATA [--out FILE] [options]"
    )
    _prediction(predict)
    for each in (fit, predict):
        _groups(each)
    for each in (fit, check, predict):
        _rows(each)
        _table(each)
        each.add_argument("--no-cache", action="store_true", help="neither read nor write the compile cache")
    check.set_defaults(aggregate=[], weights=None)
    command("info", "show versions and devices", "[-h]")

    options = parser.parse_args(arguments)
    options.arguments = list(arguments)
    return options


def _model(parser: argparse.ArgumentParser, required: bool) -> None:
    parser.add_argument(
        "data",
        metavar="DATA",
        nargs=None if required else "?",
        help="CSV, TSV, Excel, Parquet, GeoPackage, GeoJSON or a shapefile, zipped or not",
    )
    add = parser.add_argument_group("model").add_argument
    add(
        "--formula",
        metavar="F",
        required=required,
        help="such as 'cases ~ x + bym2(id)'. Terms: icar, bym, bym2, car, leroux, sar, svc, iid, rw1, rw2, ar1, s; "
        "products, as in icar(id):rw1(year); and a field for each category, as in bym2(id, by=disease)",
    )
    add(
        "--family",
        metavar="NAME",
        required=required,
        help="poisson, binomial, negative_binomial, gaussian, beta_binomial, zero_inflated_poisson or "
        "zero_inflated_negative_binomial",
    )
    add("--exposure", metavar="COL", help="expected counts or populations, not their logarithm")
    add("--trials", metavar="COL", help="the number of binomial trials")
    add("--se", metavar="COL", help="the known standard error of each estimate, for the gaussian family")
    add(
        "--censored-below",
        metavar="N|COL",
        type=_number_or_name,
        help="counts that are blank or withheld ('Suppressed', '<10', '*') lie below this limit",
    )
    add(
        "--censored-between",
        metavar=("LOW", "HIGH"),
        nargs=2,
        type=_number_or_name,
        help="or they lie in this range, ends included; either end may be a column",
    )
    add("--withheld", metavar="WORD", action="append", default=[], help="another mark for a censored count; repeatable")
    add(
        "--prior",
        metavar="NAME=DIST",
        action="append",
        default=[],
        help="such as 'bym2(id).phi=Beta(0.5, 0.5)'; repeat it for each parameter",
    )


def _output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--out", metavar="DIR", type=_path, required=True, help="the folder for the result; made if absent")
    add("--threshold", metavar="RISK", type=_finite, help="add exceedance, the probability of a risk above this")
    add("--per", metavar="N", type=_finite, help="what rates in the maps and the report are stated per, such as 100000")
    add("--no-maps", action="store_true", help="draw no maps or curves")
    add("--no-draws", action="store_true", help="save a Laplace fit without joint draws: quicker and smaller")
    add("--quiet", "--no-progress", action="store_true", help="show no progress; warnings still appear")


def _prediction(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", metavar="FIT", help="the folder that 'jaxcar fit' wrote, or a saved fit")
    add("data", metavar="DATA", help="the rows, with the formula's columns and any exposure or trials")
    add("--out", metavar="FILE", type=_path, help="the CSV file to write; by default, standard output")
    add("--threshold", metavar="RISK", type=_finite, help="add exceedance, the probability of a risk above this")
    add("--id", metavar="COL", help="the column of area ids, if no spatial term names it and it is not 'id'")
    from_the_fit = "family", "exposure", "trials", "se", "censored_below", "censored_between"
    parser.set_defaults(**dict.fromkeys(from_the_fit))


def _groups(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("totals and standardised rates").add_argument
    add(
        "--aggregate",
        metavar="COL,COL",
        action="append",
        default=[],
        help="give the risk and count of each group of rows, or of 'all'",
    )
    add(
        "--weights",
        metavar="COL|FILE",
        help="a standard population: a column, or a table of strata with their weights last; "
        "by default, the exposure or trials",
    )


def _rows(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("choosing rows").add_argument
    add(
        "--where",
        metavar="CONDITION",
        action="append",
        default=[],
        help="keep the rows with year=2019, sex=F,M, 'age!=All' or 'year>=2010'; repeatable",
    )
    add("--drop-unmatched", action="store_true", help="leave out the rows whose id is blank, or is not an area")


def _method(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("method")
    add = group.add_argument
    add("--method", choices=["laplace", "nuts"], default="laplace", help="fast (the default), or exact")
    add("--solver", choices=["auto", "direct", "separable"], help="for a product of terms; by default, the quicker")
    add("--chains", metavar="N", type=int, help="default 4")
    add("--draws", metavar="N", type=int, help="kept from each chain; default 1000")
    add("--warmup", metavar="N", type=int, help="default 200, or 1000 with --no-precondition")
    add("--no-precondition", action="store_true", help="plain NumPyro NUTS")
    add("--seed", metavar="N", type=int, help="the same seed gives the same numbers; default 0")
    add("--device", help="cpu, gpu, or one such as gpu:1; by default, JAX's choice")
    add("--restart", action="store_true", help="discard the checkpoint of an unfinished NUTS run")
    add = group.add_mutually_exclusive_group().add_argument
    add("--checkpoint", metavar="FILE", type=_path, help="where NUTS saves its progress; by default, inside DIR")
    add("--no-checkpoint", action="store_true", help="save no progress")


def _hosts(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("several hosts (run the same command on each)").add_argument
    add("--coordinator", metavar="HOST:PORT", help="the address of process 0")
    add("--processes", metavar="N", type=int, help="how many processes share the fit")
    add("--process-id", metavar="K", type=int, help="this process, from 0; only process 0 prints and writes")


def _areas(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("areas (by default, polygons in DATA that touch are neighbours)").add_argument
    either = argparse.BooleanOptionalAction
    add("--graph", metavar="FILE", help="neighbours: GAL, GWT, INLA, WinBUGS or an edge list")
    add("--map", metavar="POLYGONS", help="polygons, for the maps and, without --graph, for the neighbours")
    add("--id", metavar="COL", help="the column of area ids, if no spatial term names it and it is not 'id'")
    add("--map-id", metavar="COL", help="the map's column of ids, if it is named neither as in DATA nor 'id'")
    add("--map-layer", metavar="NAME", help="a layer of the map, or a file in its archive")
    add("--map-encoding", metavar="NAME", help="the map's code page")
    add("--contiguity", choices=["queen", "rook"], default="queen", help="touching at a point (default), or a side")
    add("--tolerance", metavar="DISTANCE", type=_finite, help="gaps up to this, in the map's units, count as touching")
    add("--islands", metavar="ID,ID", help="areas without neighbours that the graph file leaves out")
    add("--symmetrize", choices=["mean", "binary", "mutual"], help="make asymmetric weights symmetric")
    add("--graph-format", choices=["gal", "gwt", "inla", "winbugs", "edges"], help="by default, detected")
    add("--graph-match", choices=["id", "position"], help="are node numbers ids, or positions in the map or table?")
    add("--graph-weights", action=either, help="whether the file's values are weights; by default yes, but for GWT")
    add("--graph-encoding", metavar="NAME", help="the graph file's code page")
    add("--directed", action=either, help="whether each listed link goes one way only")


def _table(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading DATA (a message asks for these when the file leaves doubt)").add_argument
    add("--encoding", metavar="NAME", help="the code page of a file that is not Unicode, such as cp1252")
    add("--delimiter", metavar="CHAR", help="the character between fields, or 'tab'")
    add("--decimal", metavar="MARK", choices=[".", ","], help="the decimal mark: '.' or ','")
    add("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")
    add("--header", metavar="LINE", type=int, help="the line with the column names, from 1")
    add("--skip", metavar="LINE", type=int, action="append", default=[], help="a line to leave out; repeatable")
    add("--missing", metavar="WORD", action="append", default=[], help="a cell to read as blank; repeatable")
    add("--zero", metavar="WORD", action="append", default=[], help="a cell to read as 0, such as -; repeatable")
    add("--text", metavar="COL", action="append", default=[], help="a column to keep as text; repeatable")
    add("--sheet", metavar="NAME", help="a worksheet")
    add("--layer", metavar="NAME", help="a layer of a GeoPackage, or a file in a zip archive")


def _finite(text: str) -> float:
    number = _number_or_name(text)
    if isinstance(number, str):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 1.5")
    return number


def _number_or_name(text: str) -> float | str:
    try:
        return float(text) if math.isfinite(float(text)) else text
    except ValueError:
        return text


def _path(text: str) -> Path:
    if not text.strip():  # an unset shell variable must not mean the current folder
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(text).expanduser()
