"""What the data says about an expression that has no parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._data import Records
from .expressions import OPERATIONS, Node, reachable


class Facts:
    """`derived` holds the columns that the model reads and the file lacks."""

    def __init__(self, records: Records) -> None:
        self.records, self.derived = records, dict[str, np.ndarray]()
        self.first = records.previous == np.arange(len(records))
        self._known: dict[Node, Any] = {}

    def has(self, name: str) -> bool:
        return name.lower() in self.records.columns

    def column(self, name: str) -> np.ndarray:
        """Zeros, if the data lacks it."""
        if name == "NEWIND" and not self.has(name):
            return np.where(self.first, np.arange(len(self.first)) > 0, 2.0)
        if name in self.derived:
            return self.derived[name]
        return self.records.columns[name.lower()].values if self.has(name) else np.zeros(len(self.records))

    def derive(self, name: str, values: np.ndarray) -> str:
        """Gives the name that the new column gets."""
        while self.has(name) or name in self.derived:
            name += "_"
        self.derived[name] = values
        return name

    def values(self, root: Node, carried: Mapping[Node, np.ndarray] | None = None) -> np.ndarray | None:
        """On each row; None unless the data and these `carried` values decide them."""
        known = dict(carried) if carried else self._known
        if not all(leaf.op in ("column", "first") or leaf in known for leaf in root.leaves):
            return None
        with np.errstate(all="ignore"):
            for node in reachable([root.plain], lambda node: node not in known):
                if node in known:
                    continue
                args = [known[arg] for arg in node.args]
                if node.op in OPERATIONS:
                    known[node] = OPERATIONS[node.op](*args)
                elif node.op == "head":
                    known[node] = args[0][self.records.first_rows][self.records.subject]
                elif node.args or node.op == "bound":
                    return None
                else:
                    leaves = {"number": np.float64, "column": self.column, "first": lambda _: self.first}
                    known[node] = leaves[node.op](node.payload)
        return np.broadcast_to(known[root.plain], len(self.records))

    def changes(self, values: np.ndarray) -> bool:
        """Within any subject."""
        return bool((values != values[self.records.previous]).any())

    def may_change(self, root: Node) -> bool:
        """Within a subject. What is read from its first row alone cannot."""
        leaves = [node for node in reachable([root], lambda node: node.op != "head") if not node.args]
        moving = [leaf for leaf in leaves if leaf.op not in ("number", "theta", "eta", "text")]
        return any(leaf.op != "column" or self.changes(self.column(leaf.payload)) for leaf in moving)
