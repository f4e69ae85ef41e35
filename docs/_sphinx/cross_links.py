"""A public name in backticks links to its page, so that the sources stay plain Markdown and plain docstrings."""

import functools
import inspect
import re
from typing import Any

from docstrings import RETURNED
from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

import optjax


@functools.cache
def public() -> dict[str, Any]:
    """Everything that has a page, by its full name."""
    found = {f"{cls.__module__}.{cls.__name__}": cls for cls in RETURNED}
    modules = [optjax]
    for module in modules:
        members = {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
        modules += filter(inspect.ismodule, members.values())
        found |= members
    return found


def first_parameter(item: Any) -> str | None:
    has_signature = callable(item) and not (inspect.isclass(item) and issubclass(item, Warning))
    return next(iter(inspect.signature(item).parameters), None) if has_signature else None


def target_of(code: str) -> str | None:
    """A short name that is also a word or a variable counts only if it is called with its first parameter."""
    if not (found := re.match(r"([\w.]+)(?:\((\w*)|$)", code)):
        return None
    name, argument = found.groups()
    candidates = [full for full in public() if f".{full}".endswith(f".{name}")]
    if len(candidates) == 1 and (re.search(r"[A-Z_.]", name) or name in ("solve", "minimize")):
        return candidates[0]
    return next((full for full in candidates if argument and argument == first_parameter(public()[full])), None)


def link(app: Sphinx, doctree: nodes.document) -> None:
    for literal in list(doctree.findall(nodes.literal)):
        is_free = not isinstance(literal.parent, nodes.reference | nodes.title | addnodes.pending_xref)
        target = is_free and target_of(literal.astext())
        if target and app.env.docname != f"reference/{target}":
            options = {"refdomain": "py", "reftype": "obj", "reftarget": target, "refwarn": True}
            literal.replace_self(addnodes.pending_xref("", literal.deepcopy(), **options))


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", link)
