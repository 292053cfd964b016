"""A fit as text and as HTML."""

import html
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from .fit import Fit

METHODS = {"saem": "SAEM", "fo": "FO", "foce": "FOCE", "focei": "FOCE with interaction", "laplace": "Laplace"}
_SECTIONS = {
    "typical": "Fixed effects",
    "coefficient": "Fixed effects",
    "omega": "Random effects (SD)",
    "iov": "Random effects (SD)",
    "correlation": "Correlations",
    "share": "Shares of the classes",
    "error": "Residual error",
    "other": "Other parameters",
}
_COLUMNS = ("", "Estimate", "SE", "RSE %", "95% interval", "Shrinkage %")
_MOST_ROWS = 20  # of a module's weights


def number(value: float, digits: int) -> str:
    if 10**digits <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}".rstrip(".") if np.isfinite(value) else "-"


def heading(fit: "Fit") -> list[str]:
    summary = fit._summary
    verb = "fitted to" if summary.moved else "evaluated on"
    error = f" ± {2 * fit.loglik_se:.2g}" if fit.loglik_se >= 5e-4 else ""
    lines = [f"{summary.title} {verb} {summary.source} by {METHODS[summary.method]}"]
    lines.append(f"{summary.n_subjects} subjects, {summary.n_observations} observations")
    if summary.failure:
        lines.append(f"{'NOT CONVERGED' if summary.moved else 'Not at a maximum'}: {summary.failure}")
    else:
        noise = f" (Monte Carlo error {summary.noise:.3f} SE)" if summary.noise else ""
        lines.append(
            f"{'Converged' if summary.moved else 'At a maximum'}: {summary.remaining:.3f} SE from the maximum{noise}"
        )
    lines.append(f"-2LL {-2 * fit.loglik:.2f}{error}   OFV {fit.ofv:.2f}   AIC {fit.aic:.2f}   BIC {fit.bic:.2f}")
    if summary.priors:
        estimates = "The estimates are the posterior's mode. " * summary.moved
        lines.append(f"Priors were used. {estimates}OFV and the standard errors include them; -2LL does not.")
    return lines


def _sections(fit: "Fit") -> dict[str, list[tuple[str, ...]]]:
    summary, shrinkage = fit._summary, fit.shrinkage
    sections: dict[str, list[tuple[str, ...]]] = {}
    kinds = (kind for kind in summary.kinds if kind != "weight")
    for kind, (name, row) in zip(kinds, fit.estimates[~summary.weights].iterrows()):
        known = np.isfinite(row["se"]) and not row["fixed"]
        interval = f"{number(row['lower'], 3)} to {number(row['upper'], 3)}" if known else ""
        spread = "fixed" if row["fixed"] else number(row["se"], 3)
        rse = f"{row['rse']:.1f}" if known and row["rse"] < 1e4 and kind != "correlation" else ""
        shrunk = shrinkage.get(name.removeprefix("omega_"), np.nan) if kind == "omega" else np.nan
        cells = (
            name,
            number(row["estimate"], 4),
            spread,
            rse,
            interval,
            f"{100 * shrunk:.1f}" * bool(np.isfinite(shrunk)),
        )
        sections.setdefault(_SECTIONS[kind], []).append(cells)
    weights = sections.get(_SECTIONS["other"], [])
    if len(weights) > _MOST_ROWS:
        weights[_MOST_ROWS:] = [(f"and {len(weights) - _MOST_ROWS} more", "", "", "", "", "")]
    networks = Counter(name.replace("$", ".").partition(".")[0] for name in fit.estimates.index[summary.weights])
    if networks:
        sections["Networks"] = [(name, f"{count:,} weights", "", "", "", "") for name, count in networks.items()]
    return sections


def footnotes(fit: "Fit") -> list[str]:
    summary = fit._summary
    priors = [f"The prior of {label} is {description}." for label, description in summary.priors.items()]
    return summary.problem_sentences() + summary.notes + priors


def as_text(fit: "Fit") -> str:
    sections = _sections(fit)
    widths = [max(map(len, column)) for column in zip(_COLUMNS, *(row for rows in sections.values() for row in rows))]

    def line(cells: tuple[str, ...]) -> str:
        return f"  {cells[0]:{widths[0]}}" + "".join(f"  {cell:>{width}}" for cell, width in zip(cells[1:], widths[1:]))

    lines = [*heading(fit), "", line(_COLUMNS)]
    for title, rows in sections.items():
        lines += [title, *map(line, rows)]
    notes = footnotes(fit)
    return "\n".join(each.rstrip() for each in lines + [""] * bool(notes) + notes)


def as_html(fit: "Fit") -> str:
    def row(cells: tuple[str, ...], tag: str) -> str:
        sides = ["left"] + ["right"] * (len(cells) - 1)
        return (
            "<tr>"
            + "".join(
                f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>' for cell, side in zip(cells, sides)
            )
            + "</tr>"
        )

    body = "".join(
        f'<tr><th colspan="{len(_COLUMNS)}" style="text-align:left">{title}</th></tr>'
        + "".join(row(cells, "td") for cells in rows)
        for title, rows in _sections(fit).items()
    )
    first, *rest = map(html.escape, heading(fit))
    notes = "".join(f"<p>{html.escape(note)}</p>" for note in footnotes(fit))
    table = f"<table><thead>{row(_COLUMNS, 'th')}</thead><tbody>{body}</tbody></table>"
    return f"<div><p><b>{first}</b><br>{'<br>'.join(rest)}</p>{table}{notes}</div>"
