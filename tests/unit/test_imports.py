"""The import graph of the whole package."""

import graphlib

import grimp


def test_no_module_is_part_of_an_import_cycle():
    """grimp also counts imports inside functions and under `TYPE_CHECKING`."""
    graph = grimp.build_graph("fumehood", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "fumehood.images.importing" in imports["fumehood.images.image"]  # This import is inside a function.
    graphlib.TopologicalSorter(imports).prepare()  # A `CycleError` lists the modules in the cycle.
