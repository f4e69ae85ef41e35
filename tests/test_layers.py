import ast
import collections
import pathlib
import re

PACKAGE = pathlib.Path(__file__).parents[1] / "optjax"
SOURCES = set(PACKAGE.rglob("*.py"))
LAYERS = [
    "core",
    "backends",
    "linops",
    "linalg",
    "functions",
    "sets",
    "prox",
    "losses",
    "optimality",
    "problems",
    "solvers",
    "driver",
    "optim",
    "models",
    "tuning",
    "theory",
    "plot",
    "testing",
    "migrations",
    "__init__",
    "demo",
]


def imported_layers(source):
    for node in ast.walk(ast.parse(source.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{source} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from ((name + ".__init__").split(".")[1] for name in names if name.split(".")[0] == "optjax")


def test_each_layer_imports_only_from_those_before_it():
    # The public path linops.lanczos makes that one file export from the layer after it.
    for source in SOURCES - {PACKAGE / "__init__.py", PACKAGE / "linops" / "__init__.py"}:
        layer = source.relative_to(PACKAGE).with_suffix("").parts[0]
        assert set(imported_layers(source)) <= set(LAYERS[: LAYERS.index(layer) + 1]), source


def test_no_import_hides_in_a_call():
    assert [source.name for source in SOURCES if "import_module" in source.read_text("utf-8")] == ["extras.py"]


def test_a_folder_fits_on_a_screen():
    assert max(collections.Counter(source.parent for source in SOURCES).values()) <= 18


def private_names(source):
    """Those that the file defines, and those that it reads from objects."""
    nodes = list(ast.walk(ast.parse(source.read_text("utf-8"))))
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    defined |= {
        getattr(n, "id", None) or n.attr
        for n in nodes
        if isinstance(n, ast.Name | ast.Attribute) and isinstance(n.ctx, ast.Store)
    }
    read = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    read |= {node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)}
    return defined, {name for name in read if re.fullmatch(r"_[a-z]\w*", name)}


def test_few_private_names_cross_folders():
    defined, read = collections.defaultdict(set), collections.defaultdict(set)
    for source in SOURCES:
        for found, names in zip((defined, read), private_names(source), strict=True):
            found[source.parent] |= names
    crossing = set().union(*(read[folder] - defined[folder] for folder in read))
    assert len(crossing - {"_asdict", "_fields", "_make"}) <= 10, crossing  # those are the names of any named tuple
