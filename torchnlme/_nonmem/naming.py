"""Names for a model's parameters, from the labels in a stream's comments."""

import keyword
import re
from collections import Counter

from .._model.model import Model
from .parameters import Entry

_MOST_WORDS, _LONGEST = 4, 40
_TAKEN = {*dir(Model()), "rates", "rates_typical", "shares", "group", "model", "priors"}
_OF_ROWS = ("omega_", "corr_", "beta_", "iov_", "eta_", "mean_", "sd_", "probability_")


def label(entry: Entry) -> str:
    """The first words of its comment, without a number before them or a unit after. [P] and the like are no labels."""
    if entry.name:
        return entry.name[:_LONGEST] if entry.name.isascii() else ""
    text = re.sub(r"^(\W|\d|(THETA|TH|ETA|EPS)\s*\(?\d+\)?(?!\w))*", "", entry.comment, flags=re.IGNORECASE | re.ASCII)
    words = re.findall(r"[A-Za-z0-9][A-Za-z0-9_]*", re.split(r"[;(\[\],:=]", text)[0])
    if re.fullmatch(r"\[[A-Za-z]\]|\[?MU_\d+\]?", entry.comment) or len(words) > _MOST_WORDS:
        return ""
    name = "_".join(words)
    return name if name[:1].isalpha() and len(name) <= _LONGEST else ""


class Names:
    def __init__(self, kinds: list[list[Entry]]) -> None:
        self._given, self._shared = set(_TAKEN), set[str]()
        for entries in kinds:
            self._shared |= {name for name, count in Counter(map(label, entries)).items() if count > 1}

    def own(self, entry: Entry) -> str:
        """A label that several of one kind have names none of them."""
        return "" if label(entry) in self._shared else label(entry)

    def choose(self, *wishes: str) -> str:
        """The first that is free. The last must be a name."""
        usable = (wish for wish in wishes if wish and not (keyword.iskeyword(wish) or wish.startswith(_OF_ROWS)))
        name = next((wish for wish in usable if wish not in self._given), wishes[-1])
        while name in self._given:
            name += "_"
        self._given.add(name)
        return name
