"""A fit as a folder: its tables as CSV, and one HTML page that needs no other file."""

import base64
import html
import io
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from ._results import display
from ._results.fit import Fit
from ._version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ._refitting.shown import Shown

_MOST_SUBJECTS, _MOST_ROWS = 1000, 20_000  # in the plots
_MOST_SUBJECTS_WITH_EVENTS = 300  # Events are simulated one subject and replicate at a time.
_REPLICATES = 200
_SHOWN_ROWS, _SHOWN_COLUMNS = 50, 40
_OF_REFITS = ("covariates", "chosen", "profile", "profile_curves", "bootstrap", "resample")
_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@＝＋－＠]")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 68rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin-top: 2.2rem; border-bottom: 1px solid #ddd }
nav a { margin-right: 1em; white-space: nowrap } a { color: #0072b2 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px }
th, td { padding: .15em .7em; text-align: right; white-space: nowrap } tr > :first-child { text-align: left }
thead th { border-bottom: 1px solid #888 } tbody tr:nth-child(even) { background: #f5f6f7 }
.wide { overflow-x: auto } .note, footer { color: #555 } footer { margin-top: 2rem } img { max-width: 100% }
#estimates p { white-space: pre-wrap }
.failure { background: #fdebe0; border-left: 4px solid #d55e00; padding: .5em 1em }
@media print { nav { display: none } section { break-inside: avoid } }
"""


def _inert(text: object) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it. A number stays a number."""
    text = str(text).encode(errors="replace").decode()
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def _write_csv(table: pd.DataFrame, path: Path, index: bool = True) -> None:
    """Through Arrow, which is many times as fast as pandas on a million rows, and quotes all text."""
    columns = [table.index.to_series()] * index + [column for _, column in table.items()]
    arrays = []
    for column in columns:
        if pd.api.types.is_numeric_dtype(column):
            arrays.append(pa.array(column.to_numpy(), from_pandas=True))
        else:
            codes, texts = pd.factorize(column)
            arrays.append(pa.array(map(_inert, texts), pa.string()).take(pa.array(codes, mask=codes < 0)))
    names = [_inert("" if column.name is None else column.name) for column in columns]
    with path.open("wb") as file:
        pyarrow.csv.write_csv(pa.Table.from_arrays(arrays, names), file)


def _note(text: str) -> str:
    return f'<p class="note">{html.escape(text)}</p>'


def _left_out(error: Exception) -> str:
    return _note(f"Left out: {error if isinstance(error, ValueError) else repr(error)}")


def _table(table: pd.DataFrame, number: str, file: str) -> str:
    shown = table.iloc[:_SHOWN_ROWS, :_SHOWN_COLUMNS]
    head = "".join(f"<th>{html.escape(str(name))}</th>" for name in (shown.index.name or "", *shown.columns))
    body = "".join(
        f"<tr><td>{html.escape(str(label))}</td>" + "".join(f"<td>{value:{number}}</td>" for value in row) + "</tr>"
        for label, row in zip(shown.index, shown.to_numpy())
    )
    cut = _note(f"This is the corner of a table of {len(table):,} rows and {table.shape[1]:,} columns; see {file}.")
    page = f'<div class="wide"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'
    return page + cut * (shown.shape != table.shape)


def _image(figure: "Figure", name: str) -> str:
    """An SVG inside an `img` can run and load nothing. The browser sets its text, so any script's letters show."""
    import matplotlib

    image = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "torchnlme"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        if engine := figure.get_layout_engine():  # Done here, it spares savefig a rehearsal of the whole drawing.
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(image, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return f'<img alt="{name}" src="data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}">'


def _sample(fit: Fit) -> Fit:
    """The fit itself, or that of a random sample of subjects that is small enough to plot quickly."""
    from ._plots.study import only, outcomes

    records = fit._origin.records
    count = min(_MOST_SUBJECTS, max(len(records.ids) * _MOST_ROWS // len(records), 10))
    order = np.random.default_rng(0).permutation(len(records.ids))
    part = only(fit, order[:count]) if count < len(order) else fit
    if min(count, len(order)) > _MOST_SUBJECTS_WITH_EVENTS and any(each.kind == "events" for each in outcomes(part)):
        return only(fit, order[:_MOST_SUBJECTS_WITH_EVENTS])
    return part


def _plots(fit: Fit) -> Iterator[tuple[str, str]]:
    from . import plot

    sample = cache(lambda: _sample(fit))
    everyone: dict[str, Callable[[Fit], Figure]] = {
        "Convergence": plot.convergence,
        "Individual fits": plot.individuals,
    }
    if "coefficient" in fit._summary.kinds:
        everyone["Covariate effects"] = plot.forest
    sampled: dict[str, Callable[[Fit], Figure]] = {
        "Observed against predicted": plot.predictions,
        "Residuals": plot.residuals,
        "Random effects": plot.random_effects,
        "Visual predictive check": lambda part: plot.vpc(part, replicates=_REPLICATES),
    }
    for name, draw in (everyone | sampled).items():
        try:
            part = sample() if name in sampled else fit
            content = _image(draw(part), name)
        except Exception as error:  # The user's model runs here, and may raise anything. The rest must survive it.
            yield name, _left_out(error)
            continue
        if part is not fit:
            counts = part._summary.n_subjects, fit._summary.n_subjects
            content += _note("Drawn from a random sample of {:,} of the {:,} subjects.".format(*counts))
        yield name, content


def _refit_section(result: "Shown") -> str:
    from . import plot

    parts, plots = [f'<div class="wide">{result._repr_html_()}</div>'], {result._title: result.plot}
    if chosen := getattr(result, "fit", None):
        parts.append(f'<div class="wide">{display.as_html(chosen)}</div>')
        parts.append(_note("Any profiles, bootstrap or resampling below are of this model. The rest is of the first."))
        plots["Covariate effects"] = lambda: plot.forest(chosen)
    for name, draw in plots.items():
        try:
            parts.append(_image(draw(), name))
        except ValueError as error:
            parts.append(_left_out(error))
    return "".join(parts)


def _correlations(fit: Fit) -> str:
    correlation = fit.correlation()
    if correlation.empty:
        return _note("Left out: no estimate has a standard error.")
    return _table(correlation, ".2f", "covariance.csv") + _note(f"Condition number {fit.condition_number():.3g}.")


def _page(fit: Fit, sections: dict[str, str]) -> str:
    title, failure = html.escape(display.heading(fit)[0]), fit._summary.failure
    warning = f'<p class="failure">The fit has not converged: {html.escape(failure)}. Do not rely on its numbers.</p>'
    anchors = {name: name.lower().replace(" ", "-") for name in sections}
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
            '<meta http-equiv="Content-Security-Policy"'
            " content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
            warning * bool(failure and fit._summary.moved),
            "<nav>" + " ".join(f'<a href="#{anchors[name]}">{name}</a>' for name in sections) + "</nav>",
            *(f'<section id="{anchors[name]}"><h2>{name}</h2>{body}</section>' for name, body in sections.items()),
            f"<footer>torchnlme {__version__}, seed {fit._summary.seed}</footer></body></html>\n",
        ]
    )


def _write_refits(refits: Sequence["Shown"], folder: Path) -> list[str]:
    """Gives their items in the list of files."""
    for name in _OF_REFITS:
        (folder / f"{name}.csv").unlink(missing_ok=True)
    items = []
    for each in refits:
        folder.mkdir(exist_ok=True)
        for name, table in each._files().items():
            _write_csv(table, folder / name, index=table.index.name is not None)
            items.append(f"<li><code>{folder.name}/{name}</code>: from the section {each._title}</li>")
    return items


def write_report(fit: Fit, folder: Path, refits: Sequence["Shown"] = ()) -> None:
    """Write `estimates.csv`, the other tables, and `report.html`. What does not apply is left out, with the reason."""
    folder.mkdir(parents=True, exist_ok=True)
    _write_csv(fit.estimates, folder / "estimates.csv")
    tables: dict[str, tuple[Callable[[], pd.DataFrame], str]] = {
        "individual.csv": (lambda: fit.individual, "each subject's parameters"),
        "history.csv": (lambda: fit.history, "the estimates at each iteration"),
        "covariance.csv": (fit.covariance, "the covariance of the estimates"),
        "residuals.csv": (fit.table, "predictions and residuals, a row for each observation"),
    }
    for name in (*tables, "report.html"):  # Nothing of an earlier fit may stay beside these estimates.
        (folder / name).unlink(missing_ok=True)
    files = ["<li><code>estimates.csv</code>: the estimates, in full precision</li>"]
    for name, (compute, meaning) in tables.items():
        try:
            table = compute()
        except Exception as error:  # As for the plots.
            files.append(f"<li><code>{name}</code>{_left_out(error)}</li>")
            continue
        _write_csv(table, folder / name, index=name != "residuals.csv")
        files.append(f"<li><code>{name}</code>: {meaning}</li>")
    files += _write_refits(refits, folder / "refits")
    sections = {
        "Estimates": f'<div class="wide">{display.as_html(fit)}</div>',
        "Correlation of the estimates": _correlations(fit),
        **{each._title: _refit_section(each) for each in refits},
        **dict(_plots(fit)),
        "Individual parameters": _table(fit.individual, ".4g", "individual.csv"),
        "Files": f"<ul>{''.join(files)}</ul>",
    }
    (folder / "report.html").write_text(_page(fit, sections), encoding="utf-8", errors="replace")
