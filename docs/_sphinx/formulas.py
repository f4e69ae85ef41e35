"""Formulas as MathML, which a browser draws with no script and no download."""

import re
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx

RAISED = dict(zip("⁺⁻¹²ᵀ*", "+-12T*", strict=True))
LOWERED = dict(zip("₀₁₂", "012", strict=True))
COMMANDS = {
    **{"‖": "Vert", "·": "cdot", "⋯": "cdots", "⟨": "langle", "⟩": "rangle", "∇": "nabla", "∂": "partial"},
    **{"≤": "le", "≥": "ge", "≠": "ne", "≈": "approx", "⪰": "succeq", "∝": "propto", "∞": "infty", "√": "sqrt"},
}
PHRASE = r"(subject to|over the free entries|for each edge|\b(?:for|else|or|where)\b)"
NAME = r"[a-z]{3,}|\b(?:fn|ln|op|l1|l2)\b"  # other letters that touch are a product
GROUP = r"\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)"
REWRITES = [
    (r"(?<=[\w)⁺]) (?=[\w|‖(\[∂∇√])", "~"),  # between two factors
    (r"√(" + GROUP + r"|\w)", lambda m: "√{" + (m[1][1:-1] if m[1][0] == "(" else m[1]) + "}"),
    (r"_(\(i\)|∞|[A-Za-z]+\*?|\*)", r"_{\1}"),
    (NAME, r"\\operatorname{\g<0>}"),
    (rf"(?<!{{)[{''.join(RAISED)}]+", lambda m: "^{" + "".join(map(RAISED.__getitem__, m[0])) + "}"),
    (f"[{''.join(LOWERED)}]+", lambda m: "_{" + "".join(map(LOWERED.__getitem__, m[0])) + "}"),
    (r"Σ(?=[_~])", r"\\sum "),
    (f"[{''.join(COMMANDS)}]", lambda m: f"\\{COMMANDS[m[0]]} "),
    ("~", r"\\,"),
]


def as_latex(formula: str) -> str:
    """A formula as the docstrings write it, to be read in a terminal: `Σ_i lam_i |x_i|²`."""
    parts = re.split(PHRASE, formula)
    for pattern, replacement in REWRITES:
        parts[::2] = [re.sub(pattern, replacement, part) for part in parts[::2]]
    parts[1::2] = [rf"\text{{{phrase}}}\;" for phrase in parts[1::2]]
    return "".join(parts).strip()


def visit(writer: Any, node: nodes.Element) -> None:
    markup = tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block))
    # A browser would stretch these, and space them as relations.
    writer.body.append(re.sub(r"<mo[^>]*>([‖|⟨⟩/])</mo>", r'<mi mathvariant="normal">\1</mi>', markup))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (visit, None), (visit, None))
