"""ensemble fit"""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ensemble.cli.options import RunOptions, with_options
from ensemble.cli.parameters import declared, number
from ensemble.cli.ranks import rank_count
from ensemble.cli.running import carry_out
from ensemble.errors import InputError
from ensemble.problem.registered import LOSSES

if TYPE_CHECKING:
    from ensemble.batch.fitter import Fitter
    from ensemble.batch.sources import Source
    from ensemble.formats.campaign.reading import Campaign
    from ensemble.formats.tables.data import Data
    from ensemble.problem.formula import Formula
    from ensemble.problem.parameter import Parameter

_NUMERAL = r"[-+−]?[0-9.,]+([eE][-+]?[0-9]+)?"


@with_options
def fit(
    data: Annotated[list[Path], Argument(metavar="DATA...")],
    formula: Annotated[str, Argument(metavar="FORMULA")],
    options: RunOptions,
    sigma: Annotated[
        str | None, Option(metavar="COLUMN|NUMBER", help="The standard deviations; or estimate, or a formula.")
    ] = None,
    sigma_x: Annotated[list[str] | None, Option(metavar="[NAME=]COLUMN|NUMBER", help="The errors in x.")] = None,
    by: Annotated[str | None, Option(metavar="COLUMN", help="The labels of several data sets.")] = None,
    separately: Annotated[bool, Option("--separately", help="Fit each of those by itself.")] = False,
    each: Annotated[list[str] | None, Option(metavar="NAME", help="A parameter that each set has for itself.")] = None,
    tie: Annotated[list[str] | None, Option(metavar="NAME=FORMULA", help="Such as 'a2 = a1/2'.")] = None,
    derive: Annotated[list[str] | None, Option(metavar="NAME=FORMULA", help="Such as 'fwhm = 2.355*s'.")] = None,
    loss: Annotated[
        str | None, Option(metavar="NAME|P", help=f"{', '.join(LOSSES)}, l1, huber, cauchy, or a power.")
    ] = None,
    constraint: Annotated[list[str] | None, Option(metavar="FORMULA", help="Such as 'a <= 2*b'.")] = None,
    columns: Annotated[str | None, Option(metavar="x,y", help="Rename the leading columns.")] = None,
    lines: Annotated[str | None, Option(metavar="FIRST:LAST", help="The lines that hold the data.")] = None,
    sheet: Annotated[str | None, Option(metavar="NAME", help="Of a workbook with several tables.")] = None,
    decimal: Annotated[str | None, Option(metavar=".|,", help="The decimal mark, if 1,234 is in doubt.")] = None,
    date_order: Annotated[str | None, Option(metavar="dmy|mdy|ymd", help="If 01/02/2024 is in doubt.")] = None,
    time_unit: Annotated[
        str | None, Option(metavar="UNIT", help="Of dates: seconds, minutes, hours, days, years.")
    ] = None,
    origin: Annotated[str | None, Option(metavar="DATE", help="When dates count from; by default the first.")] = None,
    encoding: Annotated[str | None, Option(metavar="NAME", help="Such as cp1251.")] = None,
    missing: Annotated[
        list[str] | None, Option(metavar="NUMBER|none", help="A code for a missing value, such as -9999.")
    ] = None,
    time_zone: Annotated[
        str | None, Option(metavar="ZONE", help="Of the clock, such as Europe/Berlin; UTC takes times as written.")
    ] = None,
    **per_row: str | None,
) -> None:
    """Fit a formula to a table.

    DATA is a text file, a workbook, or - for standard input. In FORMULA, names of columns are data, and other names are
    parameters. Columns without a header are x, y, c3, c4 and so on. Several files are fitted together.

    \b
    ensemble fit decay.csv "y = a*exp(-x/tau) + c"
    ensemble fit curve.txt "I = s/(1 + (q*L)^2)" --columns q,I,dI --sigma dI -p L=1:1000:log
    ensemble fit logger.xlsx "'Water level (m)' = h0 + a*exp(-date/tau)" --time-unit hours
    ensemble fit run1.csv run2.csv "y = a*exp(-x/tau)" --each a --sigma estimate
    ensemble fit plate.csv "signal = a*exp(-t/tau) + c" --by well --separately
    """

    def read_rows() -> tuple["Data", "Formula", list["Parameter"]]:
        from ensemble.formats.tables.columns import Columns
        from ensemble.formats.tables.hints import Hints
        from ensemble.formats.tables.reader import read_table
        from ensemble.problem.formula import Formula
        from ensemble.problem.parameter import Parameter

        if Path("-") in data and rank_count() > 1:
            raise InputError("Only the first MPI rank gets standard input. Save the table, and name its file.")
        parsed = Formula(formula)
        given = [Parameter(name, **keys) for name, keys in declared(options.parameter, options.fix).items()]
        column_or_number = _sigma(sigma)
        errors_in_x = _sigma_x(sigma_x or [])
        of_rows = {key: _sigma(text, f"--{key}") for key, text in per_row.items() if text is not None}
        names = parsed.left_names + parsed.names
        hints = Hints(decimal, date_order, time_unit, origin, sheet, lines, encoding, missing or [], time_zone, names)
        renamed = [name.strip() for name in columns.split(",")] if columns else []

        def select(table: Columns, section: Any = None) -> "Data":
            return table.for_formula(parsed, given, column_or_number, {}, errors_in_x, by)

        if len(data) == 1:
            selected = select(Columns(read_table(data[0], hints), renamed, of_rows))
        else:
            from ensemble.formats.campaign.groups import read_groups
            from ensemble.formats.campaign.schema import DataSection

            keys = {key: value for key, value in vars(hints).items() if value is not None and key != "names"}
            sections = [DataSection(file=str(path), columns=renamed, **keys, **of_rows) for path in data]
            selected = read_groups(Path(), sections, select, names, as_sets=True)
        return selected, parsed, given

    def read_sets() -> tuple["Source", "Fitter", str]:
        from ensemble.batch.table import read_table

        selected, parsed, given = read_rows()
        settings = _assigned(tie, "--tie"), _loss(loss), _assigned(derive, "--derive")
        return *read_table(selected, by or "file", parsed, given, *settings), selected.notes

    def read() -> "Campaign":
        from ensemble.formats.campaign.reading import Campaign

        selected, parsed, given = read_rows()
        own = [name.strip() for text in each or [] for name in text.split(",")]
        settings = {"loss": _loss(loss), "constraints": constraint, "derived": _assigned(derive, "--derive")}
        return Campaign(*selected.fit(parsed, given, own, _assigned(tie, "--tie"), **settings))

    for path in data[1:]:
        if options.output is not None and options.output.resolve() == path.resolve():
            raise InputError(f"--output {options.output} is an input file.")
    if separately:
        from ensemble.cli.separately import fit_separately

        fit_separately(
            read_sets, data[0], options, {"each": each, "constraint": constraint, "sigma_x": sigma_x} | per_row
        )
    else:
        carry_out(read, data[0], options)


def _assigned(texts: list[str] | None, option: str) -> dict[str, str]:
    formulas = {}
    for text in texts or []:
        name, _, formula = (part.strip() for part in text.partition("="))
        if not (name and formula):
            raise InputError(f"{option} {text} must have the form NAME=FORMULA.")
        if name in formulas:
            raise InputError(f"{option} is given twice for '{name}'.")
        formulas[name] = formula
    return formulas


def _sigma_x(texts: list[str]) -> Any:
    """One for the only variable, or one for each by name."""
    if len(texts) == 1 and "=" not in texts[0]:
        return _sigma(texts[0], "--sigma-x")
    return {name: _sigma(text, "--sigma-x") for name, text in _assigned(texts, "--sigma-x").items()} or None


def _sigma(text: str | None, option: str = "--sigma") -> str | float | None:
    """A number, or the name of a column."""
    if text is not None and re.fullmatch(_NUMERAL, text.strip()):
        return number(text, f"{option} {text}")
    return text


def _loss(text: str | None) -> str | float | None:
    """The power of an Lp loss, or the name of another."""
    if text is not None and text[:1].isdigit():
        return number(text, f"--loss {text}")
    return text
