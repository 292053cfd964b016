"""$SUBROUTINES and $MODEL: PREDPP's compartments, and what its parameters mean."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

from .execution import Variables
from .expressions import Graph, Node, unnamed
from .options import Option, abbreviated, options, spaced
from .stream import Record, Stream

MOST_COMPARTMENTS = 200
GENERAL_LINEAR, DIFFERENTIAL = (5, 7), (6, 8, 9, 13, 14, 15, 18)
# For each closed form: whether it has a depot, its peripheral compartments, and its TRANS.
CLOSED = {
    1: (0, 0, (1, 2)),
    2: (1, 0, (1, 2)),
    3: (0, 1, (1, 3, 4, 5, 6)),
    4: (1, 1, (1, 3, 4, 5, 6)),
    11: (0, 2, (1, 4, 6)),
    12: (1, 2, (1, 4, 6)),
}
_ATTRIBUTES = ("INITIALOFF", "NOOFF", "NODOSE", "DEFOBSERVATION", "DEFDOSE", "EQUILIBRIUM", "EXCLUDE")
_COUNTS = ("NCOMPARTMENTS", "NCM", "NCOMPS", "NPARAMETERS", "NPARAMS", "NEQUILIBRIUM", "I_SS")

Needed = Callable[[str], Node]  # A variable that $PK must have set.


@dataclass
class Compartments:
    """They are numbered from 1. Number `size + 1` is the output, which collects what is eliminated."""

    record: Record
    advan: int
    trans: int
    size: int = 0
    dosed: int = 1
    observed: int = 1
    off: list[int] = field(default_factory=list)
    names: dict[str, int] = field(default_factory=dict)


def _routines(stream: Stream) -> Compartments:
    record, found = stream.required("SUBROUTINES"), {"ADVAN": 1, "TRANS": 1}
    for option in spaced(options(record.lines, record.name), ["TOL", "ATOL", "SSTOL", "SSATOL"]):
        routine = re.fullmatch(r"(?:ADVAN|TRANS|SS)?(ADVAN|TRANS|SS)(\d{1,2})", option.name + option.bare.upper(), re.A)
        if routine:
            found[routine[1]] = int(routine[2])
        elif re.fullmatch(r"(SS)?A?TOLC?[\d.]+", option.name + option.value):
            stream.ignore(option.name)
        else:
            raise option.line.error(f"a user's subroutine ({option.name[:30]}) is not supported. Write it as code.")
    advan, trans = found["ADVAN"], found["TRANS"]
    if advan not in (*CLOSED, 10, *GENERAL_LINEAR, *DIFFERENTIAL):
        raise record.error(f"ADVAN{advan} is not supported. Use one of ADVAN1 to ADVAN13.")
    if trans not in (CLOSED[advan][2] if advan in CLOSED else (1,)):
        raise record.error(f"ADVAN{advan} has no TRANS{trans}. Correct it.")
    return Compartments(record, advan, trans)


def _attributes(option: Option) -> tuple[str, set[str]]:
    name, *words = re.findall(r"""'[^']*'|"[^"]*"|[^\s,]+""", option.bare.upper()) or [""]
    if len(name) > 3 and name != "DEFAULT" and abbreviated(name, ("DEFOBSERVATION", "DEFDOSE", "INITIALOFF")):
        name, words = "", [name, *words]
    attributes = {abbreviated(word, _ATTRIBUTES) for word in words}
    if attributes & {"", "EQUILIBRIUM", "EXCLUDE"}:
        raise option.line.error(f"a compartment may be {', '.join(_ATTRIBUTES[:5])}, and nothing else. Correct it.")
    return name.strip("\"'"), attributes


def read_compartments(stream: Stream) -> Compartments:
    found = _routines(stream)
    if found.advan in (*CLOSED, 10):
        depot, peripheral, _ = CLOSED.get(found.advan, CLOSED[1])
        found.size, found.observed = depot + 1 + peripheral, depot + 1
        return found
    record, declared = stream.required("MODEL"), []
    for option in spaced(options(record.lines, record.name), [*_COUNTS, "COMPARTMENT"]):
        name = option.among([*_COUNTS, "COMPARTMENT"]) or re.sub(r"^COMP\w*", "COMPARTMENT", option.name)
        if name == "COMPARTMENT":
            declared.append(_attributes(option))
        elif name in _COUNTS[:3]:
            found.size = int(option.number())
        elif name not in _COUNTS[3:5] and (name not in _COUNTS or option.number()):
            raise option.line.error(f"{option.name[:30] or 'this'} is not supported in $MODEL. Take it out.")
    found.size = max(found.size, len(declared))
    if not 0 < found.size <= MOST_COMPARTMENTS:
        raise record.error(f"a model needs 1 to {MOST_COMPARTMENTS} compartments. Correct it.")

    def having(attribute: str) -> list[int]:
        return [number for number, (_, attributes) in enumerate(declared, 1) if attribute in attributes]

    found.names = {name: number for number, (name, _) in enumerate(declared, 1)}
    dosable = next((number for number in range(1, found.size + 1) if number not in having("NODOSE")), 1)
    found.dosed = (having("DEFDOSE") or [found.names.get("DEPOT", dosable)])[0]
    found.observed = (having("DEFOBSERVATION") or [found.names.get("CENTRAL", 1)])[0]
    found.off = having("INITIALOFF")
    return found


def _rate_constants(g: Graph, model: Compartments, needed: Needed) -> tuple[Node, list[tuple[Node, Node]]]:
    """That of elimination, and those to and from each peripheral compartment."""
    c, count = model.observed, CLOSED[model.advan][1]
    pairs = [(f"K{c}{c + k}", f"K{c + k}{c}") for k in range(1, count + 1)]
    if model.trans == 1:
        return needed("K"), [(needed(out), needed(back)) for out, back in pairs]
    alpha, beta = needed("ALPHA"), needed("BETA")
    if count == 1:
        if model.trans == 5:
            back = g("div", g("add", g("mul", needed("AOB"), beta), alpha), g("add", needed("AOB"), 1))
        else:
            back = needed(pairs[0][1])
        k = g("div", g("mul", alpha, beta), back)
        return k, [(g("sub", g("sub", g("add", alpha, beta), back), k), back)]
    # The exponents are the roots of the characteristic cubic, whose coefficients give three equations.
    gamma, first, second = needed("GAMMA"), needed(pairs[0][1]), needed(pairs[1][1])
    total = g.total([alpha, beta, gamma])
    products = g.total([g("mul", alpha, beta), g("mul", alpha, gamma), g("mul", beta, gamma)])
    k = g("div", g("mul", g("mul", alpha, beta), gamma), g("mul", first, second))
    rest = g("add", g("mul", second, g("sub", total, second)), g("mul", k, first))
    to_second = g("div", g("sub", products, rest), g("sub", first, second))
    return k, [(g("sub", total, g.total([k, to_second, first, second])), first), (to_second, second)]


def closed_form(g: Graph, model: Compartments, needed: Needed) -> dict[str, Node]:
    """The arguments of `pk.linear`. Where there are only rate constants, the central volume is taken to be 1."""
    (depot, count, _), c = CLOSED[model.advan], model.observed
    if model.trans in (2, 3, 4):
        clearance, volume = needed("CL"), needed(f"V{c}" if model.trans == 4 else "V")
        if model.trans == 3:
            peripheral = [(needed("Q"), g("sub", needed("VSS"), volume))]
        else:
            others = range(c + 1, c + count + 1)
            peripheral = [(needed("Q" if count == 1 else f"Q{k}"), needed(f"V{k}")) for k in others]
    else:
        (clearance, constants), volume = _rate_constants(g, model, needed), g.one
        peripheral = [(out, g("div", out, back)) for out, back in constants]
        if not count and unnamed(clearance).op == "div" and all(each.has("theta") for each in unnamed(clearance).args):
            clearance, volume = unnamed(clearance).args  # K = CL / V
    arguments = {"ka": needed("KA")} if depot else {}
    arguments |= {"CL": clearance, "V": volume}
    for names, values in zip([("Q", "Vp"), ("Q2", "Vp2")], peripheral):
        arguments |= dict(zip(names, values))
    return arguments


def _joined_by(name: str, model: Compartments) -> list[tuple[int, int]]:
    """The compartments, from and to, whose rate constant a variable such as K12 or K1T12 is. 0 is the outside."""
    if parts := re.fullmatch(r"K(\d+)T(\d+)", name):
        readings = [parts.groups()]
    else:
        readings = [(name[1:k], name[k:]) for k in range(2, len(name))] if re.fullmatch(r"K\d+", name) else []
    pairs = [(int(a), int(b)) for a, b in readings if a[0] != "0" and (b == "0" or b[0] != "0")]
    pairs = [(a, b % (model.size + 1)) for a, b in pairs if a != b and a <= model.size and b <= model.size + 1]
    if len(pairs) > 1:
        raise model.record.error(f"{name} could join two pairs of compartments. Write it as K1T12 or K11T2.")
    return pairs


def _transfers(g: Graph, model: Compartments, variables: Variables, needed: Needed) -> dict[tuple[int, int], Node]:
    """The rate constant from each compartment to another, or to 0, which is the outside."""
    if model.advan in GENERAL_LINEAR:
        return {pair: value for name, value in variables.items() for pair in _joined_by(name, model)}
    given, c = closed_form(g, model, needed), model.observed
    found = {(c, 0): g("div", given["CL"], given["V"])} | ({(1, 2): given["ka"]} if c == 2 else {})
    if model.trans in (1, 5, 6):
        constants = _rate_constants(g, model, needed)[1]
    else:
        names = [("Q", "Vp"), ("Q2", "Vp2")][: model.size - c]
        constants = [(g("div", given[flow], given["V"]), g("div", given[flow], given[own])) for flow, own in names]
    for other, (out, back) in enumerate(constants, c + 1):
        found |= {(c, other): out, (other, c): back}
    return found


def built_in_rates(g: Graph, model: Compartments, variables: Variables, needed: Needed, a: list[Node]) -> list[Node]:
    """Of a model that has no $DES, at the amounts `a`."""
    if model.advan == 10:
        return [g("div", g("mul", g("neg", needed("VM")), a[0]), g("add", needed("KM"), a[0]))]
    rates = [g.zero] * model.size
    for (source, target), constant in _transfers(g, model, variables, needed).items():
        flow = g("mul", constant, a[source - 1])
        rates[source - 1] = g("sub", rates[source - 1], flow)
        if target:
            rates[target - 1] = g("add", rates[target - 1], flow)
    return rates
