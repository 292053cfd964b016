"""$ESTIMATION, $COVARIANCE and $SIMULATION: what a stream asks to be done."""

import itertools
from dataclasses import dataclass, replace

from .options import Option, abbreviated, options, spaced
from .stream import Record, Stream

MOST_SUBPROBLEMS = 10_000

_METHODS = {"0": "fo", "ZERO": "fo", "1": "conditional", "CONDITIONAL": "conditional"}
_METHODS |= dict.fromkeys(["SAEM", "IMP", "IMPMAP", "ITS", "DIRECT"], "saem")
_METHODS |= {"BAYES": "sampling", "NUTS": "sampling", "CHAIN": "starts"}
_SWITCHES = {
    "INTERACTION": ("interaction", True),
    "NOINTERACTION": ("interaction", False),
    "LAPLACIAN": ("laplacian", True),
    "LAPLACE": ("laplacian", True),
    "NOLAPLACIAN": ("laplacian", False),
    "NOLAPLACE": ("laplacian", False),
    "POSTHOC": ("posthoc", True),
    "NOPOSTHOC": ("posthoc", False),
    "PREDICTION": ("flag", 0),
    "LIKELIHOOD": ("flag", 1),
    "-2LOGLIKELIHOOD": ("flag", 2),
    "-2LLIKELIHOOD": ("flag", 2),
}
_VALUED = ("METHOD", "MAXEVALS", "EONLY", "NOPRIOR")
# These would change the objective. Those with a number do so unless it is 0.
_REFUSED = ("CENTERING", "STIELTJES", "ZERO", "TDIST", "LEVCENTER", "LNTWOPI", "OLNTWOPI", "PRIORC")
_TUNING = """PRINT NOABORT NOHABORT ABORT SIGDIGITS NSIGDIGITS SIGL SIGLO MSFO MSF FILE FORMAT DELIM NOTITLE
    NOLABEL ORDER SLOW NOSLOW FAST NUMERICAL NONUMERICAL NUMDER REPEAT NOREPEAT REPEAT1 NOREPEAT1 REPEAT2
    NOREPEAT2 SORT NOSORT NOCENTERING
    ETABARCHECK NOETABARCHECK THETABOUNDTEST OMEGABOUNDTEST SIGMABOUNDTEST NOTHETABOUNDTEST NOOMEGABOUNDTEST
    NOSIGMABOUNDTEST TBT OBT SBT NOTBT NOOBT NOSBT ATOL MCETA NONINFETA FNLETA ETASTYPE ETADER OPTMAP SADDLE_RESET
    SADDLE_HESS NITER NSAMPLE NBURN ISAMPLE ISAMPEND ISAMPLE_M1 ISAMPLE_M1A ISAMPLE_M1B ISAMPLE_M2 ISAMPLE_M3 IACCEPT
    IACCEPTL ISCALE_MIN ISCALE_MAX SEED CLOCKSEED RANMETHOD AUTO CTYPE CITER CNSAMP CINTERVAL CALPHA DF STDOBJ MAPITER
    MAPITERS MAPINTER MAPCOV GRD MUM GRDQ CONSTRAIN NOCOV DERCONT PARAFILE PARAFPRINT FPARAFILE PHITYPE NOSUB LEVWT
    LEVOBJTYPE MASSRESET KAPPA MADAPT IKAPPA THIN BIONLY BOOTDATA ETASAMPLES BAYES_PHI_STORE EVALSHRINK OACCEPT PACCEPT
    PSAMPLE_M1 PSAMPLE_M2 PSAMPLE_M3 OSAMPLE_M1 OSAMPLE_M2 OSAMPLE_M3 PSCALE_MIN PSCALE_MAX OLKJDF SLKJDF OVARF SVARF
    TTDF TPU DFS SELECT NOOMITTED SUBPROBLEMS"""


@dataclass(frozen=True)
class Step:
    """One $ESTIMATION. As in NONMEM, its options hold for later ones too."""

    record: Record | None = None
    kind: str = "fo"
    interaction: bool = False
    laplacian: bool = False
    posthoc: bool = False
    flag: int = 0  # As F_FLAG: Y is a prediction, a likelihood, or -2 times a log likelihood.
    evaluations: float = 1  # MAXEVAL
    expectation_only: bool = False
    priors: bool = True

    @property
    def method(self) -> str:
        if self.kind == "conditional":
            return "laplace" if self.laplacian else "focei" if self.interaction else "foce"
        return "fo" if self.kind == "fo" else "saem"

    @property
    def moves(self) -> bool:
        return not self.expectation_only if self.method == "saem" else self.evaluations != 0

    def repeats(self, earlier: list["Step"]) -> bool:
        """Whether it is exact, and follows exact steps of which one has already found the maximum."""
        alike = itertools.takewhile(lambda step: step.method == "saem" and step.priors == self.priors, earlier[::-1])
        return self.method == "saem" and any(step.moves for step in alike)


def _with(step: Step, option: Option, stream: Stream) -> Step:
    name = option.among([*_VALUED, *_SWITCHES, *_TUNING.split(), *_REFUSED, "OMITTED"])
    if name in _SWITCHES:
        return replace(step, **dict([_SWITCHES[name]]))  # type: ignore[arg-type]
    if name == "METHOD":
        if not (method := abbreviated(option.bare.upper(), _METHODS)):
            raise option.line.error(f"METHOD={option.bare[:20]} is not supported. Use 0, 1, SAEM, IMP or ITS.")
        return replace(step, kind=_METHODS[method])
    if name == "MAXEVALS":
        return replace(step, evaluations=option.number())
    if name == "EONLY":
        return replace(step, expectation_only=option.number() != 0)
    if name == "NOPRIOR":
        return replace(step, priors=option.number() == 0)
    if name == "OMITTED":
        return replace(step, evaluations=0, expectation_only=True)
    if name in _REFUSED and option.bare != "0":
        raise option.line.error(f"{name} changes the objective, and is not supported. Take it out.")
    if not name and not option.name.startswith("NUTS_"):
        raise option.line.error(f"$ESTIMATION has no option {(option.name or option.value)[:30]}. Correct it.")
    stream.ignore(option.name)
    return step


def read_steps(stream: Stream, has_effects: bool) -> list[Step]:
    """Those that are run. A stream with none stands for the exact fit."""
    steps, step = [], Step()
    for record in stream.all("ESTIMATION"):
        step = replace(step, record=record)
        valued = [*_VALUED, "PRINT", "SIGDIGITS", "NSIGDIGITS", "SIGL", "MSFO"]
        for option in spaced(options(record.lines, record.name), valued):
            step = _with(step, option, stream)
        if step.kind in ("sampling", "starts"):
            stream.ignore(f"the $ESTIMATION at line {record.lines[0].number}")
            continue
        if step.kind == "fo" and step.laplacian:
            step = replace(step, kind="conditional")
        if step.kind == "fo" and (step.interaction or step.flag) and has_effects:
            raise record.error("METHOD=0 with INTERACTION or a likelihood is not supported. Use METHOD=1.")
        steps.append(step)
    if step.kind == "sampling" and step.record:
        raise step.record.error("sampling a posterior is not supported here. Use METHOD=IMP, and then nlme.to_pyro.")
    return steps or [replace(step, record=None, kind="saem", evaluations=1)]


def read_covariance(stream: Stream, method: str) -> str | None:
    """The kind of covariance that is asked for, if any is."""
    kind: str | None = "hessian" if method == "saem" else "sandwich"
    for option in spaced(options(stream.lines("COVARIANCE"), "COVARIANCE"), ["MATRIX", "PRINT"]):
        name = option.among(["MATRIX", "OMITTED"])
        if name == "OMITTED":
            return None
        if name == "MATRIX":
            kind = {"R": "hessian", "S": "score", "RSR": "sandwich"}.get(option.bare.upper())
            if kind is None:
                raise option.line.error("MATRIX must be R or S. Correct it.")
        else:
            stream.ignore(option.name)
    return kind if stream.all("COVARIANCE") else None


@dataclass(frozen=True)
class Simulation:
    seed: int
    uniform: frozenset[int]  # The sources of random numbers, from 1, that are not normal. And 0, which is ours.
    subproblems: int
    only: bool


def read_simulation(stream: Stream) -> Simulation | None:
    if not stream.all("SIMULATION"):
        return None
    record = stream.required("SIMULATION")
    counted = ["SUBPROBLEMS", "NSUBPROBLEMS", "NSUBPROBS", "SUBPROBS", "NSIMULATIONS"]
    given, subproblems, only = spaced(options(record.lines, record.name), counted), 1, False
    sources = [option.bare.upper().replace(",", " ").split() for option in given if option.value.startswith("(")]
    for option in given:
        name = option.among([*counted, "ONLYSIMULATION", "OMITTED", "TRUE", "BOOTSTRAP", "TTDF"])
        if name == "OMITTED":
            return None
        if name in counted:
            subproblems = max(int(option.number()), 1)
        elif name == "ONLYSIMULATION":
            only = True
        elif name and option.bare.upper()[:3] not in ("0", "INI"):
            raise option.line.error(f"{name} is not supported. Take it out, to simulate from the initial estimates.")
        elif option.name:
            stream.ignore(option.name)
    if not sources or not all(source and source[0].lstrip("-").isdecimal() for source in sources):
        raise record.error("$SIMULATION needs a seed in parentheses, such as (1234). Add one.")
    if subproblems > MOST_SUBPROBLEMS or any(word.startswith("NON") for source in sources for word in source):
        raise record.error(f"at most {MOST_SUBPROBLEMS:,} subproblems are supported, and no NONPARAMETRIC source.")
    uniform = frozenset(k for k, source in enumerate(sources, 1) if any(word.startswith("UNI") for word in source))
    return Simulation(int(sources[0][0].lstrip("-")[:18]), uniform | {0}, subproblems, only)
