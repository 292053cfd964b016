"""Names for a model's parameters, from the labels in a stream's comments."""

import keyword
import re
from collections import Counter

from .._model.model import Model
from .parameters import Entry

_MOST_WORDS, _LONGEST = 4, 32
_TAKEN = {*dir(Model()), "rates", "rates_typical", "shares", "group", "model", "priors"}
_OF_ROWS = ("omega_", "corr_", "beta_", "iov_", "eta_", "mean_", "sd_", "probability_")


def label(entry: Entry) -> str:
    """The first words of its comment, without a number before them or a unit after. [P] and the like are no labels."""
    if entry.name:
        return entry.name[:_LONGEST] if entry.name.isascii() else ""
    text = re.sub(r"^(\W|\d|(THETA|TH|ETA|EPS)\s*\(?\d+\)?(?!\w))*", "", entry.comment, flags=re.IGNORECASE | re.ASCII)
    words = re.findall(r"[A-Za-z0-9]+", re.split(r"[;(\[\],:=]", text)[0])
    if re.fullmatch(r"\[[A-Za-z]\]", entry.comment) or len(words) > _MOST_WORDS:
        return ""
    name = "_".join(words)
    return name if name[:1].isalpha() and len(name) <= _LONGEST else ""


class Names:
    def __init__(self, entries: list[Entry]) -> None:
        self._counts, self._given = Counter(map(label, entries)), set(_TAKEN)

    def own(self, entry: Entry) -> str:
        """A label that several have names none of them."""
        return label(entry) if self._counts[label(entry)] == 1 else ""

    def choose(self, *wishes: str) -> str:
        """The first that is free. The last must be a name."""
        usable = (wish for wish in wishes if wish and not (keyword.iskeyword(wish) or wish.startswith(_OF_ROWS)))
        name = next((wish for wish in usable if wish not in self._given), wishes[-1])
        while name in self._given:
            name += "_"
        self._given.add(name)
        return name
