"""Imports point one way, and importing changes nothing."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import jaxcar

PACKAGE = Path(jaxcar.__file__).parent
LAYERS = [
    "__main__",
    "cli",
    "plot",
    "api",
    "handwritten",
    "explore",
    "results",
    "drawing",
    "inference",
    "model",
    "priors",
    "distributions",
    "datasets",
    "graph",
    "sparse",
    "runtime",
    "io",
    "arrays",
    "errors",
]
FILES = [path for path in sorted(PACKAGE.rglob("*.py")) if path != PACKAGE / "__init__.py"]
PRIVATE = {"_parts", *(name for name in vars(jaxcar.Fit) if name.startswith("_") and not name.endswith("_"))}


def layer(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_down():
    upward = [
        f"{path.relative_to(PACKAGE)} imports {'.'.join(name)}"
        for path in FILES
        for name in imports(path)
        if name[0] == "jaxcar"
        and name[1:] != ["__version__"]
        and (name[1] if name[1:] else None) not in LAYERS[LAYERS.index(layer(path)) :]
    ]
    assert not upward


@pytest.mark.parametrize(
    ("layers", "banned"),
    [
        (["graph", "io"], ["jax", "numpyro"]),
        (["inference"], ["pandas", "formulaic", "jaxcar.model.terms", "jaxcar.graph"]),
        (LAYERS, ["jax._src"]),
    ],
)
def test_what_a_layer_must_not_see(layers, banned):
    found = {".".join(name) + "." for path in FILES if layer(path) in layers for name in imports(path)}
    assert not [name for name in found if name.startswith(tuple(each + "." for each in banned))]


def test_pictures_and_the_command_line_read_nothing_private():
    drawing = ("cli", "drawing", "plot", "report", "plots", "subjects", "table_subjects")
    private = [
        f"{path.relative_to(PACKAGE)}:{node.lineno}"
        for path in FILES
        if set(path.relative_to(PACKAGE).with_suffix("").parts) & set(drawing)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute) and node.attr in PRIVATE and ast.unparse(node.value) != "self"
    ]
    assert not private


def test_importing_changes_no_setting():
    script = """
import gc, os, sys
import jaxcar
assert "jax" not in sys.modules and "pandas" not in sys.modules
import jax, numpyro
before = dict(jax.config.values), {k: v for k, v in os.environ.items() if k.startswith(("JAX", "XLA"))}
for name in jaxcar.__all__:
    getattr(jaxcar, name)
assert before == (dict(jax.config.values), {k: v for k, v in os.environ.items() if k.startswith(("JAX", "XLA"))})
assert gc.isenabled()
gc.disable()
jaxcar.fit
assert not gc.isenabled()
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)


@pytest.mark.parametrize(
    "entry",
    [
        "jaxcar.distributions.ICAR",
        "jaxcar.priors.pc_scale",
        "import jaxcar.handwritten.model",
        "import jaxcar.priors.given",
    ],
)
def test_numpyro_still_works_if_arviz_left_it_lazy(entry):
    script = f"""
import importlib.util, sys
spec = importlib.util.find_spec("numpyro")
spec.loader = importlib.util.LazyLoader(spec.loader)
sys.modules["numpyro"] = numpyro = importlib.util.module_from_spec(spec)
spec.loader.exec_module(numpyro)
import jaxcar
{entry}
assert numpyro.distributions.distribution.Unit
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
