"""The shape of the package's import graph, beyond the layers that import-linter holds."""

from graphlib import CycleError, TopologicalSorter

import grimp
import pytest


def import_circle(package: str) -> list[str]:
    """Return modules of which each imports the next and the last is the first, or an empty list.

    Imports inside functions and under TYPE_CHECKING count like any other.
    """
    graph = grimp.build_graph(package, cache_dir=None)
    importers = {
        module: graph.find_modules_that_directly_import(module) for module in graph.modules
    }
    try:
        TopologicalSorter(importers).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def test_no_modules_import_each_other_in_a_circle():
    circle = import_circle("skymetrology")
    assert not circle, " imports ".join(circle)


@pytest.mark.parametrize(
    "opening",
    ["def later():", "from typing import TYPE_CHECKING\nif TYPE_CHECKING:"],
    ids=["in a function", "for type checking"],
)
def test_a_circle_is_found_where_python_would_not_stumble_over_it(opening, tmp_path, monkeypatch):
    package = tmp_path / "circular"
    package.mkdir()
    (package / "__init__.py").touch()
    (package / "first.py").write_text("from circular import second\n")
    (package / "second.py").write_text(f"{opening}\n    from circular import first\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert set(import_circle("circular")) == {"circular.first", "circular.second"}
