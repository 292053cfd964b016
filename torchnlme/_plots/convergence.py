"""The estimates, iteration by iteration."""

from collections.abc import Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._errors import listed
from .._results.fit import Fit
from .canvas import BLUE, GREY, legend, panels, plain, title
from .study import require_fit

_MOST_PANELS = 24


def convergence(fit: Fit, parameters: str | Sequence[str] | None = None) -> Figure:
    """Each estimate against the iteration.

    `parameters` are rows of `fit.estimates`; by default, the first 24 that are not fixed.
    """
    require_fit(fit)
    history, note = fit.history, ""
    if not fit._summary.moved:
        raise ValueError("nlme.evaluate does not iterate, so there is no convergence to plot. Use nlme.fit.")
    if parameters is None:
        free = list(history.columns[~(fit._summary.fixed | fit._summary.weights)])
        names = free[:_MOST_PANELS]
        note = f"The first {len(names)} of {len(free)} parameters" * (len(free) > len(names))
    else:
        names = [parameters] if isinstance(parameters, str) else list(parameters)
    for name in names:
        if name not in history:
            raise ValueError(f"There is no parameter {name!r}. Choose from {listed(history.columns, 40)}.")
    if not names:
        raise ValueError(f"There is no free parameter to plot. Name some of {listed(history.columns)}.")
    columns = 3 if len(names) in (5, 6, 9) else 4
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
