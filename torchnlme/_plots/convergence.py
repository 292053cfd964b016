"""The estimates, iteration by iteration."""

from collections.abc import Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._errors import listed
from .._results.fit import Fit
from .canvas import BLUE, GREY, legend, panels, plain, title
from .study import require_fit

_MOST_PANELS = 24


def chosen_parameters(fit: Fit, parameters: str | Sequence[str] | None) -> tuple[list[str], str]:
    """Rows of the estimates, one for each panel; and a note if there are more."""
    known, note = fit.estimates.index, ""
    if parameters is None:
        free = list(known[~(fit._summary.fixed | fit._summary.weights)])
        names = free[:_MOST_PANELS]
        note = f"The first {len(names)} of {len(free)} parameters" * (len(free) > len(names))
    else:
        names = [parameters] if isinstance(parameters, str) else list(parameters)
    for name in names:
        if name not in known:
            raise ValueError(f"There is no parameter {name!r}. Choose from {listed(known, 40)}.")
    if not names:
        raise ValueError(f"There is no free parameter to plot. Name some of {listed(known)}.")
    return names, note


def columns_for(count: int) -> int:
    return 3 if count in (5, 6, 9) else 4


def convergence(fit: Fit, parameters: str | Sequence[str] | None = None) -> Figure:
    """Each estimate against the iteration.

    `parameters` are rows of `fit.estimates`; by default, the first 24 that are not fixed.
    """
    require_fit(fit)
    if not fit._summary.moved:
        raise ValueError("nlme.evaluate does not iterate, so there is no convergence to plot. Use nlme.fit.")
    history, (names, note) = fit.history, chosen_parameters(fit, parameters)
    columns = columns_for(len(names))
    figure, axes = panels(len(names), columns, 2.4, 1.9)
    for position, (each, name) in enumerate(zip(axes, names)):
        each.axhline(history[name].iloc[-1], color=GREY, linewidth=0.8, linestyle="--")
        each.plot(history.index.to_numpy(), history[name].to_numpy(), color=BLUE, linewidth=1.3, gid="history")
        each.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 5, 10]))
        title(each, plain(name))
        if position >= len(names) - columns:
            each.set_xlabel("Iteration")
    legend(figure, note)
    return figure
