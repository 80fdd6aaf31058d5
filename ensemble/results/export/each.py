"""The report and the table of separate fits."""

from ensemble.results.export.report import picture, write_page
from ensemble.results.export.tables import write_columns
from ensemble.results.fit_table import FitTable
from ensemble.results.plots import each
from ensemble.results.saving import Destination
from ensemble.results.text.blocks import Block, Code, Heading, as_html
from ensemble.results.text.each import each_summary
from ensemble.text.plain import cell

_PLOTS = [
    (each.maps, "The parameters and the cost. Doubtful sets are grey."),
    (each.histograms, "The parameters and the cost, over the sets that are not doubtful."),
    (each.worst, "The fits whose residuals are least like noise. The data are dots."),
]


def write_report(table: FitTable, destination: Destination) -> None:
    formula = table.contents.groups["model"].get("formula")
    text: list[Block] = [*[Code(str(formula))] * bool(formula), *each_summary(table), Heading("Plots")]
    pictures = [block for plot, caption in _PLOTS for block in picture(table, plot, caption)]
    body = f'{as_html(text)}\n<div class="plots">{as_html(pictures)}</div>'
    write_page(destination, "Ensemble fits", table.path, body)


def write_csv(table: FitTable, destination: Destination) -> None:
    """Where each set lies, each parameter with its error, and then the cost and the doubt."""
    places = table.places(slice(None))
    headings = [cell(name) for name in places]
    columns = list(places.values())
    for j, name in enumerate(table.names):
        headings += [cell(name), cell(f"{name} (error)")]
        columns += [table.x[:, j], table.errors[:, j]]
    headings += ["cost", "observations", "doubt"]
    columns += [table.cost, table.observations, table.reasons[table.doubt]]
    write_columns(destination, headings, columns, signature=",".join(headings[: len(places) + 2]))
