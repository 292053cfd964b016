"""Expressions as Python.

Nothing of a stream is copied into code. A variable's name is made here from its letters and digits, a number is printed
from its value, and a comment loses every character that could end its line.
"""

import math
import re
from collections.abc import Iterable

from .expressions import CALLS, RELATIONS, Binding, Node, reachable

WIDTH = 120
_ATOM, _POWER, _SIGN, _PRODUCT, _SUM, _LOGIC, _RELATION = range(7)
_INFIX = {"add": ("+", _SUM), "sub": ("-", _SUM), "mul": ("*", _PRODUCT), "div": ("/", _PRODUCT), "pow": ("**", _POWER)}
_INFIX |= {"and": ("&", _LOGIC), "or": ("|", _LOGIC)}
_INFIX |= {op: (sign, _RELATION) for op, sign in zip(RELATIONS, ["==", "!=", "<", "<=", ">", ">="])}
_ON_NUMBERS = {"abs": "abs", "minimum": "min", "maximum": "max"}
_TAKEN = ("p", "x", "t", "a", "self", "torch", "nlme", "math", "step", "body", "going", "abs", "min", "max", "len")

Text = tuple[str, int]  # With how loosely it binds.


def comment(text: str) -> str:
    return "# " + "".join(each if each.isprintable() else " " for each in text).strip()[:200]


def remark(text: str) -> str:
    return f"  {comment(text)}" if text else ""


def identifier(name: str) -> str:
    name = re.sub(r"[^A-Za-z0-9_]+", "_", name.replace(")", ""))
    return name if name[:1].isalpha() else f"v{name}"


def literal(value: float) -> str:
    if not math.isfinite(value):
        return "math.nan" if math.isnan(value) else "math.inf" if value > 0 else "-math.inf"
    return str(int(value)) if value % 1 == 0 and abs(value) < 1e9 else repr(float(value))


def call(head: str, arguments: list[str], indent: int) -> list[str]:
    """On one line if it fits."""
    if indent + len(head) + len(", ".join(arguments)) + 2 <= WIDTH:
        return [f"{head}({', '.join(arguments)})"]
    return [f"{head}(", *(f"    {argument}," for argument in arguments), ")"]


def indented(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" if line else "" for line in lines]


class Scope:
    """The statements of one function, which can read the `outer` names and gives meaning to the `bound` leaves."""

    def __init__(self, methods: list[str], indent: int, outer: dict[Node, str], bound: frozenset[Node]) -> None:
        self._methods, self._indent, self._bound = methods, indent, bound
        self.names, self._outer = dict(outer), outer
        self.lines: list[str] = []

    def _is_here(self, node: Node) -> bool:
        inner = any(leaf.op in ("bound", "carried") and leaf not in self._bound for leaf in node.leaves)
        return node.op == "let" and node not in self._outer and not inner

    def _needs(self, nodes: Iterable[Node]) -> list[Node]:
        """The named values, of this function or from outside it, that these read."""
        found = reachable(nodes, lambda node: not (node in self._outer or self._is_here(node)))
        return [node for node in found if node in self._outer or self._is_here(node)]

    def write(self, roots: list[Node]) -> None:
        """All that the roots need, in the stream's order as far as may be."""
        every = [node for node in reachable(roots, lambda node: node not in self._outer) if self._is_here(node)]
        needs = {node: [each for each in self._needs(node.args) if each not in self._outer] for node in every}
        order: dict[Node, int] = {}
        stack = sorted(every, key=lambda node: (node.payload.order, node.index), reverse=True)
        while stack:
            waiting = [each for each in needs[stack[-1]] if each not in order]
            if waiting:
                stack += waiting[::-1]
            else:
                order.setdefault(stack.pop(), len(order))
        last = {need: order[node] for node in order for need in needs[node]}  # use
        last |= dict.fromkeys(self._needs(roots), len(order))
        holders = dict.fromkeys((*_TAKEN, *self._outer.values()), math.inf)
        for node, position in order.items():
            name, count = identifier(node.payload.name), 1
            while holders.get(name, 0) > position:
                name, count = f"{identifier(node.payload.name)}_{count + 1}", count + 1
            self._statement(node, name)
            self.names[node], holders[name] = name, last[node]

    def _statement(self, node: Node, name: str) -> None:
        value, label = node.args[0], node.payload
        self.lines += map(comment, label.above)
        if value.op in CALLS:
            head, arguments = getattr(self, f"_{value.op}")(value)
        elif value.op == "where":
            head, arguments = "torch.where", self._branches([self._printed(arg) for arg in value.args], value)
        else:
            self.lines.append(f"{name} = {self.text(value)}{remark(label.comment)}")
            return
        *first, final = call(f"{name} = {head}", arguments, self._indent)
        self.lines += [*first, final + remark(label.comment)]

    def text(self, node: Node) -> str:
        return self._printed(node)[0]

    def _printed(self, root: Node) -> Text:
        texts: dict[Node, Text] = {}
        for node in reachable([root], lambda node: node not in self.names):
            if node in self.names:
                texts[node] = self.names[node], _ATOM
            else:
                texts[node] = self._operation(node, [texts[arg] for arg in node.args])
        return texts[root]

    def _branches(self, parts: list[Text], node: Node) -> list[str]:
        """Between two whole numbers, torch would give whole numbers."""
        whole = all(arg.value is not None for arg in node.args[1:])
        return [parts[0][0], *(text + ".0" * (whole and text.lstrip("-").isdigit()) for text, _ in parts[1:])]

    def _operation(self, node: Node, parts: list[Text]) -> Text:
        op, texts = node.op, [text for text, _ in parts]

        def within(position: int, loosest: int) -> str:
            return texts[position] if parts[position][1] <= loosest else f"({texts[position]})"

        if not parts:
            return self._leaf(node)
        if op in _INFIX:
            sign, level = _INFIX[op]
            left, right = (_ATOM, _SIGN) if op == "pow" else (_SIGN, _SIGN) if level == _LOGIC else (level, level - 1)
            return f"{within(0, left)} {sign} {within(1, right)}", level
        if op in ("neg", "not"):
            return ("-" if op == "neg" else "~") + within(0, _POWER), _SIGN
        if op in ("item", "state", "head"):
            return f"{texts[0]}[{':, ' * (op == 'state')}{node.payload or 0}]", _ATOM
        if op == "where":
            return f"torch.where({', '.join(self._branches(parts, node))})", _ATOM
        if node.value is not None:
            return f"{_ON_NUMBERS.get(op, f'math.{op}')}({', '.join(texts)})", _ATOM
        for tensor, limit in ((0, 1), (1, 0)) if op in ("minimum", "maximum") else ():
            if node.args[limit].value is not None:
                return f"torch.clamp({texts[tensor]}, {'max' if op == 'minimum' else 'min'}={texts[limit]})", _ATOM
        if node.args[0].value is not None:
            texts[0] = f"torch.tensor({texts[0]})"
        return f"torch.{op}({', '.join(texts)})", _ATOM

    def _leaf(self, node: Node) -> Text:
        if node.op == "number":
            return literal(node.payload), _SIGN if node.payload < 0 else _ATOM
        if node.op == "first":
            return "torch.arange(len(x.ID)) == 0", _RELATION
        if node.op == "column":
            return "nlme.observed(x)" if node.payload == "DV" else f"x.{identifier(node.payload)}", _ATOM
        assert node.op == "text", node.op
        return node.payload, _ATOM

    # Calls

    def _keywords(self, node: Node) -> list[str]:
        binding: Binding = node.payload
        given: dict[str, dict[int, str]] = {}
        for (keyword, key), arg in zip(binding.keywords, node.args):
            if keyword != "rates":
                given.setdefault(keyword, {})[key] = self.text(arg)
        texts = []
        for keyword, values in given.items():
            if keyword in ("initial", "stops"):
                texts.append(f"{keyword}=[{', '.join(values.values())}]")
            elif list(values) in ([0], [1]):
                texts.append(f"{keyword}={next(iter(values.values()))}")
            else:
                texts.append(f"{keyword}={{{', '.join(f'{key}: {value}' for key, value in values.items())}}}")
        return [*texts, *binding.settings]

    def _linear(self, node: Node) -> tuple[str, list[str]]:
        return "nlme.pk.linear", ["x", *self._keywords(node)]

    def _ode(self, node: Node) -> tuple[str, list[str]]:
        rates = [arg for (keyword, _), arg in zip(node.payload.keywords, node.args) if keyword == "rates"]
        declared = {leaf.payload for rate in rates for leaf in rate.leaves if leaf.op == "text"}
        keys = {need: self.names[need] + "_" * (f"p.{self.names[need]}" in declared) for need in self._needs(rates)}
        states = {leaf: leaf.payload[0] for leaf in node.payload.bound}
        outer = {need: f"p.{key}" for need, key in keys.items()}
        inner = Scope(self._methods, 8, outer | states, self._bound | {*states})
        inner.write(rates)
        name = "rates" + "_typical" * sum(line.startswith("def rates") for line in self._methods)
        self._methods += [f"def {name}(self, t, a, p, x):", *indented([*inner.lines, *inner.returned(rates)]), ""]
        using = ", ".join(f'"{key}": {self.names[need]}' for need, key in keys.items())
        return "nlme.ode", [f"self.{name}", "p", "x", *self._keywords(node), *[f"using={{{using}}}"] * bool(keys)]

    def returned(self, values: list[Node]) -> list[str]:
        texts = [self.text(value) for value in values]
        if self._indent + len(", ".join(texts)) + 9 <= WIDTH:
            return [f"return [{', '.join(texts)}]"]
        return ["return [", *(f"    {text}," for text in texts), "]"]

    def _function(self, name: str, bound: tuple[Node, ...], results: list[Node], listed: bool = True) -> str:
        """A lambda if it is short. Otherwise it is defined here, and this is its name."""
        outer = {need: self.names[need] for need in self._needs(results)}
        arguments: dict[Node, str] = {}
        for leaf in bound:
            arguments[leaf] = identifier(f"{leaf.payload}_before" if leaf.op == "carried" else leaf.payload[0])
            while [*outer.values(), *arguments.values()].count(arguments[leaf]) > 1:
                arguments[leaf] += "_"
        inner = Scope(self._methods, self._indent + 4, outer | arguments, self._bound | {*bound})
        inner.write(results)
        end, signature = inner.returned(results) if listed else [f"return {inner.text(results[0])}"], arguments.values()
        if not inner.lines and len(end) == 1 and len(end[0]) < WIDTH // 2:
            return f"lambda {', '.join(signature)}: {end[0].removeprefix('return ')}"
        self.lines += ["", f"def {name}({', '.join(signature)}):", *indented([*inner.lines, *end]), ""]
        return name

    def _carry(self, node: Node) -> tuple[str, list[str]]:
        bound = node.payload.bound
        return "nlme.carry", ["x", self._function("step", bound, list(node.args)), str(len(bound))]

    def _loop(self, node: Node) -> tuple[str, list[str]]:
        bound, (condition, *rest) = node.payload.bound, node.args
        going = self._function("going", bound, [condition], listed=False)
        body = self._function("body", bound, rest[: len(bound)])
        return "nlme.iterate", ["x", going, body, *map(self.text, rest[len(bound) :])]
