"""Imports run one way, and starting the program loads nothing heavy."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import stdist

PACKAGE = Path(stdist.__file__).parent
OPEN_TO_ALL = {"_errors", "_runner", "__version__", "IncompleteError", "InputError", "StdistWarning"}
ENGINE = {"_kernels", "_latent", "_io"}
MAY_IMPORT = {
    "_kernels": set(),
    "_latent": {"_kernels"},
    "_io": set(),
    "_schedule": {"_kernels"},
    "_grid": ENGINE,
    "_points": ENGINE,
    "_areas": ENGINE,
    "_report": ENGINE | {"_grid", "_points", "_areas"},
    "_api": ENGINE | {"_grid", "_points", "_areas", "_schedule", "_report"},
}


def imported_names(layer):
    """Yield (file, dotted name as a list) for every import in a layer, those inside functions too."""
    files = sorted((PACKAGE / layer).rglob("*.py"))
    assert files
    for file in files:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((file.name, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{file} has a relative import"
                yield from ((file.name, [*node.module.split("."), alias.name]) for alias in node.names)


def test_every_layer_has_a_rule():
    assert {file.parent.name for file in PACKAGE.glob("*/__init__.py")} == {*MAY_IMPORT, "_cli"}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_those_below_it(layer):
    allowed = MAY_IMPORT[layer] | OPEN_TO_ALL | {layer}
    ours = [(file, name) for file, name in imported_names(layer) if name[0] == "stdist" and len(name) > 1]
    assert [(file, name) for file, name in ours if name[1] not in allowed] == []


@pytest.mark.parametrize("layer", sorted({*MAY_IMPORT, "_cli"} - {"_schedule"}))
def test_only_schedule_knows_the_cluster(layer):
    cluster = {"distributed", "dask_jobqueue"}
    assert [file for file, name in imported_names(layer) if cluster & set(name[:2])] == []


def test_help_loads_no_numerical_library():
    program = (
        "import sys; from stdist._cli.main import cli; cli(['--help'], standalone_mode=False);"
        "sys.exit(' '.join({'numpy', 'numba', 'pandas', 'xarray', 'dask'} & set(sys.modules)) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "Usage" in done.stdout
