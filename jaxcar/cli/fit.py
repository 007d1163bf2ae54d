"""`jaxcar fit`."""

import fnmatch
from argparse import Namespace
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from jaxcar import __version__
from jaxcar.cli import messages
from jaxcar.cli.folder import Folder
from jaxcar.errors import InputError

if TYPE_CHECKING:
    from jaxcar.cli.inputs import Inputs
    from jaxcar.results import Fit

_RESULTS = ("summary.csv", "fitted.csv", "ratios.csv", "aggregate.csv", "effects-*.csv", "areas.gpkg")


def run(options: Namespace) -> None:
    main = _join_hosts(options)
    if not main:
        messages.mute("progress", "warnings", "results")
    if options.quiet:
        messages.mute("progress")
    _protect_inputs(options)
    folder = Folder(options.out)
    with folder.opened() if main else nullcontext():
        checkpoint = _checkpoint(options, folder, main)
        try:
            _fit_and_write(options, folder, checkpoint, main)
        except KeyboardInterrupt as stop:
            if checkpoint is not None and checkpoint.exists():
                again = "the same command, without --restart," if options.restart else "the same command"
                stop.add_note(f"The progress is saved in {checkpoint}. Run {again} to resume.")
            raise
        if main and checkpoint is not None:
            checkpoint.unlink(missing_ok=True)


def _join_hosts(options: Namespace) -> bool:
    """Whether this is the process that prints and writes. Nothing may use JAX before this."""
    given = options.coordinator, options.processes, options.process_id
    if all(each is None for each in given):
        return True
    if None in given:
        raise InputError("A fit on several hosts needs all of --coordinator, --processes and --process-id.")
    from jaxcar.runtime import hosts

    hosts.join(*given)
    return hosts.is_main()


def _protect_inputs(options: Namespace) -> None:
    for file in (
        Path(name).expanduser() for name in (options.data, options.graph, options.map, options.weights) if name
    ):
        if file.parent.resolve() == options.out.resolve() and any(fnmatch.fnmatch(file.name, n) for n in _RESULTS):
            raise InputError(f"The result would take the place of the input {file}. Choose another --out.")


def _checkpoint(options: Namespace, folder: Folder, main: bool) -> Path | None:
    path: Path = options.checkpoint or folder.checkpoint
    if options.checkpoint and options.method != "nuts":
        raise InputError("Only NUTS writes checkpoints. Add --method nuts, or leave out --checkpoint.")
    if main and options.checkpoint:
        _require_writable(path, options.restart)
    if main and options.restart:
        path.unlink(missing_ok=True)
    if options.method == "nuts" and not options.no_checkpoint:
        return path
    if path.exists():
        messages.warn(f"{path} holds an unfinished NUTS run, and is left as it is. --restart discards it.")
    return None


def _require_writable(path: Path, restart: bool) -> None:
    import tempfile
    import zipfile

    if path.is_dir() or (restart and path.exists() and not zipfile.is_zipfile(path)):
        raise InputError(f"{path} is not a checkpoint. Give --checkpoint the name of a new file.")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another --checkpoint.") from None


def _fit_and_write(options: Namespace, folder: Folder, checkpoint: Path | None, main: bool) -> None:
    from jaxcar.cli.inputs import read_inputs
    from jaxcar.cli.outputs import write_result
    from jaxcar.model.observations import family_class
    from jaxcar.results.tables import on_link_scale

    if options.threshold is not None:
        on_link_scale(family_class(options.family), options.threshold)
    if options.per is not None and (options.per <= 0 or options.family == "gaussian"):
        raise InputError("--per takes a number above 0, such as 100000, and a family that has rates.")
    inputs = read_inputs(options)
    areas = "" if inputs.graph is None else f" and {messages.count(inputs.graph.n, 'area')}"
    messages.progress(f"Read {messages.count(len(inputs.table), 'row')}{areas}.")
    resuming = checkpoint is not None and checkpoint.exists()
    messages.progress(f"Resuming from {checkpoint}." if resuming else f"Fitting by {options.method}.")
    fit = _fit(options, inputs, checkpoint, main)
    if fit.details.get("interrupted"):
        raise KeyboardInterrupt
    if not main:
        return
    messages.show(str(fit))
    record = {"jaxcar": __version__, "arguments": options.arguments, "details": fit.details}
    with folder.new_result(record | {"notes": messages.noted, "warnings": messages.warned}) as draft:
        write_result(fit, inputs, options, draft)
    messages.progress(f"Wrote the result to {folder.path}.")


def _fit(options: Namespace, inputs: "Inputs", checkpoint: Path | None, main: bool) -> "Fit":
    from jaxcar import api
    from jaxcar.cli.model import check_rows, model_options

    names = "method", "solver", "chains", "draws", "warmup", "seed", "device"
    given = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    given |= model_options(options, inputs)
    check_rows(options, inputs)
    return api.fit(
        options.formula,
        inputs.table,
        inputs.graph,
        precondition=not options.no_precondition,
        progress=main and not options.quiet,
        checkpoint=checkpoint,
        **given,
    )
