import ast
import pathlib

PACKAGE = pathlib.Path(__file__).parents[1] / "optjax"
SOURCES = set(PACKAGE.rglob("*.py"))
LAYERS = [
    "core",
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
    "legacy",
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
