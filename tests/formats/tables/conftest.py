import pytest

from ensemble.formats.tables import reader
from ensemble.formats.tables.columns import Columns
from ensemble.formats.tables.hints import Hints
from ensemble.problem.formula import Formula


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """The data that a formula takes from a file with this content. Its first two columns are also `y` and `x`."""
    path = tmp_path_factory.mktemp("tables") / "t.txt"

    def data(content, formula="y = a*x", renamed=(), sigma=None, by=None, **hints):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        parsed = Formula(formula)
        table = reader.read_table(path, Hints(**hints, names=parsed.left_names + parsed.names))
        found = Columns(table, renamed).for_formula(parsed, [], sigma, {}, by=by)
        names = [name for name in parsed.left_names + parsed.names if name in found.columns]
        found.values = [found.columns[name].tolist() for name in names]
        found.y, found.x = found.values[:2]
        return found

    return data
