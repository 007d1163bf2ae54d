"""Execute the notebooks, and fail on any error or FitWarning. The files here are left as they are."""

import argparse
import sys
import tempfile
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

# A notebook that expects a warning catches it itself, with warnings.catch_warnings.
STRICT = "import warnings, jaxcar; warnings.simplefilter('error', jaxcar.FitWarning)"


def execute(path, save):
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(STRICT))
    # With no folders to search, "python3" is this interpreter, whatever kernels the user has installed.
    kernel = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    try:
        with tempfile.TemporaryDirectory() as folder:
            client = NotebookClient(notebook, km=kernel, timeout=600, resources={"metadata": {"path": folder}})
            client.execute(cleanup_kc=True)
    finally:
        if save:
            del notebook.cells[0]
            save.mkdir(parents=True, exist_ok=True)
            nbformat.write(notebook, save / path.name)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all that are beside this script")
    parser.add_argument("--save", type=Path, metavar="FOLDER", help="keep copies there, with their outputs")
    arguments = parser.parse_args()
    paths = arguments.notebooks or sorted(Path(__file__).parent.glob("*.ipynb"))
    if not paths:
        parser.error("there are no notebooks to run")
    failed = False
    for path in paths:
        try:
            execute(path, arguments.save)
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            failed = True
            print(f"FAILED {path.name}\n{error}", file=sys.stderr, flush=True)
        else:
            print(f"passed {path.name}", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
