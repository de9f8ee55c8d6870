"""One self-contained page that answers: can I trust this run?"""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from typing import NamedTuple

from matplotlib.figure import Figure

from ... import __version__
from ...errors import InputError
from ..diagnostics import FEW_CVS, CVSummary, Diagnosis, worst_first
from ..free_energies import describe_estimator, shortened
from ..ladder import LadderUse
from ..results import Results
from ..weights import WeightedRun
from . import figures, settings
from .blocks import block_shares, busiest, time_of_blocks

_MOST_MAPS = 16
_MOST_STATES = 10
_UNSEEN = (
    '<p class="note">This run cannot see slow motions that no CV describes. A ladder of '
    "temperatures, <code>[multithermal]</code> in the config, is the remedy.</p>"
)
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
       max-width: 1100px; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.6em; overflow-wrap: anywhere } h2 { font-size: 1.2em }
img { width: 100% } p.note { color: #555; margin-top: 0 } div.table { overflow-x: auto }
table { border-collapse: collapse } th { text-align: left; font-weight: 600 }
td, th { padding: 0.2em 1.4em 0.2em 0; border-bottom: 1px solid #ddd }
.verdict { padding: 0.4em 1em; border-left: 5px solid #2e7d32; background: #edf7ee }
.verdict.bad { border-color: #c25400; background: #fff4e8 }
summary { cursor: pointer; margin: 1.2em 0 0.2em } summary h2 { display: inline }
nav { margin: 1em 0 } nav a { margin-right: 1em; white-space: nowrap }
td[title] { white-space: nowrap } div.table + p.note { margin-top: 0.5em }
.verdict + p.note, details + p.note { margin-top: 0.7em } details > div { scroll-margin-top: 3em }
"""


class _Section(NamedTuple):
    title: str
    note: str
    body: str
    leads: bool = False  # it is open even where many CVs fold the others


def _image(figure: Figure, title: str) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=110, metadata={"Software": None})
    data = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{title}" src="data:image/png;base64,{data}">'


def _table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    lines = ["".join(f"<th>{title}</th>" for title in header)] if header else []
    lines += ["".join(f"<td>{escape(str(cell))}</td>" for cell in row) for row in rows]
    return (
        f'<div class="table"><table>{"".join(f"<tr>{line}</tr>" for line in lines)}</table></div>'
    )


def _verdict(warnings: list[str]) -> str:
    if not warnings:
        return (
            '<div class="verdict"><p><b>No check failed.</b> None of them can see a state that '
            "the run never reached.</p></div>"
        )
    items = "".join(
        f"<li>{escape(text[0].upper() + text[1:].rstrip('.'))}.</li>" for text in warnings
    )
    heading = "1 warning" if len(warnings) == 1 else f"{len(warnings)} warnings"
    return (
        f'<div class="verdict bad"><p><b>{heading}.</b> Do not rely on this run as it stands.</p>'
        f"<ul>{items}</ul></div>"
    )


def _ladder(run: WeightedRun, use: LadderUse | None) -> _Section | None:
    if use is None:
        return None
    note = (
        f"The walkers made {use.round_trips:,} round trips between the cold and the hot end. "
        "Each rung should get about the share of the time that its mark shows."
    )
    return _Section("Ladder", note, _image(figures.rungs(run, use), "Ladder"))


def _facts(run: WeightedRun, diagnosis: Diagnosis) -> list[tuple[str, str]]:
    stored, metad = run.folder.settings, run.folder.empty_metad
    unit = "" if stored.time_unit == "time" else stored.time_unit
    kinds = [term.description() for term in metad.bias.learning_terms()]
    records = diagnosis.compressions
    worst = max((record.rms_error for record in records), default=0.0) / metad.kT
    compressions = f"{len(records):,}; the worst changed the bias by {worst:.2g} kT rms"
    has_train = bool(records) or any(term.trains() for term in metad.bias.learning_terms())
    return [
        ("Temperature", settings.temperature(run.folder)),
        (
            "Walkers",
            f"{stored.walkers * stored.batch}, to time {run.frames.time.max():,.6g} {unit}",
        ),
        ("Bias", "frozen" if stored.frozen and kinds else " and ".join(kinds) or "none"),
        ("Free energies", describe_estimator(run)),
        ("Hills", f"{len(run.hills):,}"),
        *[("Compressions", compressions if records else "none")] * has_train,
        ("Frames", f"{len(run.frames):,}, after discarding the first {run.discard:.0%}"),
    ]


def _sampling(run: WeightedRun, cvs: Sequence[CVSummary]) -> str:
    header = ["CV", "Basins at", "Barrier crossings", "Median error (kT)", "Halves differ (kT)"]
    if run.frames.walker.any():
        header.append("Walkers differ (kT)")
    rows = []
    for cv in cvs:
        name = cv.axis.name if cv.is_biased else f"{cv.axis.name} (logged)"
        if cv.pmf is None:
            rows.append([name, "outside its bounds"])
            continue
        basins = ", ".join(f"{cv.pmf.centres[0][basin.bin]:.2f}" for basin in cv.basins)
        unit = run.folder.empty_metad.units.name(cv.axis.quantity) or ""
        crossings = str(cv.crossings) if len(cv.basins) > 1 else "one basin"
        errors = [f"{value:.2f}" for value in (cv.median_error, cv.halves, cv.walkers)]
        rows.append([name, f"{basins} {unit}".strip(), crossings, *errors][: len(header)])
    return _table(rows, header)


def _states(run: WeightedRun) -> _Section:
    note = "A state is one basin of each CV. A round trip leads to it from the lowest, and back."
    try:
        states = Results([run]).states()
    except InputError as error:
        return _Section("States", f"None: {error}.", "", leads=True)
    doubts = "".join(
        f'<p class="verdict bad">{escape(text[0].upper() + text[1:])}.</p>'
        for text in states.warnings
    )
    return _Section("States", note, doubts + states._repr_html_(_MOST_STATES), leads=True)


def _maps(run: WeightedRun, diagnosis: Diagnosis) -> _Section | None:
    pairs = figures.map_pairs(run, [cv.axis.name for cv in diagnosis.cvs if cv.pmf is not None])
    if not pairs:
        return None
    note = "Grey ground was not visited, or lies above the highest contour."
    if len(pairs) > _MOST_MAPS:
        ranks = {cv.axis.name: k for k, cv in enumerate(worst_first(diagnosis.cvs))}
        rest = sorted(pairs, key=lambda pair: min(ranks[name] for name in pair))[_MOST_MAPS:]
        note += (
            f" These are the maps of the worst CVs. {len(rest)} of {len(pairs)} are left out: "
            f"{shortened(['/'.join(pair) for pair in rest])}. ttmetad pmf --plot draws any of them."
        )
        pairs = [pair for pair in pairs if pair not in rest]
    return _Section("Maps", note, _image(figures.maps(run, pairs), "Maps"))


def _blocks(run: WeightedRun) -> _Section | None:
    found = block_shares(run)
    if found is None:
        return None
    leaders = "; ".join(f"{found.labels[k]} ({found.shares[k]:.1%})" for k in busiest(found, 3))
    note = (
        "At any moment the block with the lowest bias exerts most of the force. One that gets much "
        f"of the time has much to fill: a wide region, or a barrier. Whiskers are two "
        f"standard errors. The busiest: {leaders}."
    )
    figure = time_of_blocks(found, run.folder.empty_metad.cvs.names)
    return _Section("Blocks", note, _image(figure, "Blocks"))


def _hills(run: WeightedRun, diagnosis: Diagnosis) -> _Section | None:
    if not run.folder.empty_metad.bias.dimension:
        return None
    title, note = "Hills", "Well-tempered hills shrink as the bias fills."
    if diagnosis.compressions:
        title += " and compression"
        note += " A compression's error is the change of the bias at visited points."
    return _Section(title, note, _image(figures.growth(run, diagnosis), title))


def _sections(run: WeightedRun, diagnosis: Diagnosis) -> list[_Section]:
    curves = (
        "The band is two standard errors wide on each side. In a converged run the curves from the "
        "earlier frames close in on it."
    )
    sections: list[_Section | None] = [_states(run)]
    if len(diagnosis.cvs) > FEW_CVS:
        worst = worst_first(diagnosis.cvs)[:FEW_CVS]
        note = f"These have the most warnings, or else the largest errors. {curves}"
        body = _image(figures.free_energies(run, worst), "Worst CVs") + _sampling(run, worst)
        sections.append(_Section("Worst CVs", note, body, leads=True))
    sections += [
        _Section("The run", "", _table(_facts(run, diagnosis))),
        _Section(
            "Free energies",
            curves,
            _image(figures.free_energies(run, diagnosis.cvs), "Free energies"),
        ),
        _Section(
            "Sampling",
            "A basin lies behind a barrier of 3 kT or more.",
            _sampling(run, diagnosis.cvs),
        ),
        _ladder(run, diagnosis.ladder),
        _blocks(run),
        _maps(run, diagnosis),
        _Section(
            "Traces",
            "Walkers differ in colour. The grey stretch is discarded.",
            _image(figures.traces(run), "Traces"),
        ),
        _hills(run, diagnosis),
        _Section(
            "Settings",
            "As the run had them, with every default filled in.",
            f"{_table(settings.general_rows(run.folder))}<br>"
            f"{_table(settings.cv_rows(run.folder), settings.CV_HEADER)}",
        ),
    ]
    return [section for section in sections if section]


def render_report(run: WeightedRun, diagnosis: Diagnosis) -> str:
    """With few CVs the page is short, so nothing is folded and it needs no contents."""
    title = escape(f"{run.folder.path.resolve().name}: can I trust this run?")
    is_long, links, folds = len(diagnosis.cvs) > FEW_CVS, [], []
    for section in _sections(run, diagnosis):
        anchor = section.title.lower().replace(" ", "-")
        links.append(f'<a href="#{anchor}">{section.title}</a>')
        # A browser opens a fold when a link leads into it.
        folds.append(
            f"<details{' open' if section.leads or not is_long else ''}>"
            f'<summary><h2>{section.title}</h2></summary>\n<div id="{anchor}">'
            f'<p class="note">{escape(section.note)}</p>\n{section.body}</div></details>\n'
        )
    unseen = "" if diagnosis.ladder else _UNSEEN
    contents = f"<nav><b>Contents:</b> {' '.join(links)}</nav>\n" if is_long else ""
    return (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{title}</title>\n<style>{_STYLE}</style>\n<h1>{title}</h1>\n"
        f"{_verdict(diagnosis.warnings)}\n{unseen}\n{contents}{''.join(folds)}"
        f'<p class="note">torch-ttmetad {__version__}</p>\n</html>\n'
    )
