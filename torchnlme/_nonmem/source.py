"""A model's file, as text; and the model that it defines."""

import ast
import re
from typing import Any

from .expressions import Graph, Node, leaves_of
from .printing import Scope, indented
from .tidying import tidy


def refuse_unsupported(roots: list[Node]) -> None:
    for leaf in leaves_of(roots, "refused"):
        line, problem = leaf.payload
        raise line.error(problem)


class Body:
    """The statements of a method that computes these roots, and the text of each."""

    def __init__(self, g: Graph, roots: list[Node], methods: list[str]) -> None:
        self.roots, self.scope = tidy(g, roots), Scope(methods, 8, {}, frozenset())
        self.scope.write(self.roots)
        self.texts = [self.scope.text(root) for root in self.roots]

    def method(self, name: str, end: list[str]) -> list[str]:
        return [f"def {name}(self, p, x):", *indented([*self.scope.lines, *end]), ""]


def file_text(name: str, heading: list[str], declarations: list[str], methods: list[str], priors: list[str]) -> str:
    """`heading` is comments. They follow the imports, since a comment on the first lines could name an encoding."""
    body = ["def __init__(self):", *indented(["super().__init__()", *declarations]), "", *methods]
    lines = [*heading, f"class {name}(nlme.Model):", *indented(body), "", f"model = {name}()"]
    lines += ["priors = {", *(f"    {prior}," for prior in priors), "}"] * bool(priors)
    text = re.sub(r"\n\n+(?=    )", "\n\n", "\n".join(lines))
    imports = "import math\n\n" * ("math." in text) + "import torch\n\n" * ("torch." in text)
    return f'"""Translated from a NONMEM control stream."""\n\n{imports}import torchnlme as nlme\n\n\n{text}\n'


def defined_by(text: str) -> dict[str, Any]:
    """Only for text that `file_text` has made."""
    names: dict[str, Any] = {"__name__": "torchnlme_model"}
    exec(compile(ast.parse(text), "<translation>", "exec"), names)
    return names
