"""From text to a graph.

    formula = [sum "="] sum
    sum     = product {("+" | "-") product}
    product = signed {("*" | "/") signed}
    signed  = {"+" | "-"} atom [("^" | "**") signed]
    atom    = number | name | quoted header | name "(" sum {"," sum} ")" | "(" sum ")"

Python's own parser is not used: it would refuse `lambda` as a name, and accept far more than mathematics.
"""

import math
import re
import unicodedata
from collections.abc import Mapping
from typing import NoReturn

from ensemble.errors import InputError, suggestion
from ensemble.problem.formula import functions
from ensemble.problem.formula.graph import Graph

MOST_CHARACTERS = 10_000
MOST_DEPTH = 100

_QUOTED = r"""`[^`]+`|"[^"]+"|'[^']+'"""
_TOKEN = re.compile(
    r"(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)"
    rf"|(?P<quoted>{_QUOTED})|(?P<sign>\*\*|\S)"
)
_TYPOGRAPHY = str.maketrans("−–×·÷", "--**/")
_OPERATORS = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide"}


def identifier(text: str) -> str:
    """A header's text as a name: 'Head change (m)' is Head_change_m."""
    name = re.sub(r"\W+", "_", unicodedata.normalize("NFC", text)).strip("_")
    return f"_{name}" if name[:1].isdigit() else name


def quoted_names(text: str) -> list[str]:
    return [identifier(quoted) for quoted in re.findall(_QUOTED, text)]


def parse(text: str, graph: Graph, bound: Mapping[str, int] | None = None) -> tuple[int | None, int]:
    """The nodes of the left side, if there is one, and of the right. `bound` puts nodes in place of names."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"The formula has {len(text):,} characters; the limit is {MOST_CHARACTERS:,}.")
    parser = _Parser(unicodedata.normalize("NFC", text), graph, bound or {})
    left, right = None, parser.sum()
    if parser.accept("="):
        left, right = right, parser.sum()
    parser.expect("")
    return left, right


class _Parser:
    def __init__(self, text: str, graph: Graph, bound: Mapping[str, int]) -> None:
        self.text, self.graph, self.bound = text, graph, bound
        self.tokens = [(m.lastgroup, m[0], m.start()) for m in _TOKEN.finditer(text.translate(_TYPOGRAPHY))]
        self.tokens.append(("end", "", len(text)))
        self.at = self.depth = 0

    def fail(self, message: str, token: int | None = None) -> NoReturn:
        column = self.tokens[self.at if token is None else token][2]
        first = max(column - 50, 0)
        shown = "".join(c if c.isprintable() else " " for c in self.text[first : column + 25])
        raise InputError(
            f"In the formula, at character {column + 1}: {message}\n  {shown}\n  {' ' * (column - first)}^"
        )

    def accept(self, *signs: str) -> str | None:
        word = self.tokens[self.at][1]
        if word not in signs:
            return None
        self.at += 1
        return word

    def expect(self, sign: str) -> None:
        kind, word, _ = self.tokens[self.at]
        if self.accept(sign) is not None:
            return
        if kind in ("number", "name", "quoted") or word == "(":
            self.fail(f"an operator is missing before '{word}'. Write products with *.")
        if word == ".":
            self.fail("unexpected '.'. Write functions without a prefix: exp(x), not np.exp(x).")
        self.fail(f"unexpected {word!r}." if word else f"a '{sign}' is missing.")

    def sum(self) -> int:
        node = self.product()
        while sign := self.accept("+", "-"):
            node = self.graph.call(_OPERATORS[sign], node, self.product())
        return node

    def product(self) -> int:
        node = self.signed()
        while sign := self.accept("*", "/"):
            node = self.graph.call(_OPERATORS[sign], node, self.signed())
        return node

    def signed(self) -> int:
        self.depth += 1
        if self.depth > MOST_DEPTH:
            self.fail(f"it is nested too deeply; the limit is {MOST_DEPTH} levels.")
        if sign := self.accept("+", "-"):
            node = self.graph.call("negative", self.signed()) if sign == "-" else self.signed()
        else:
            node = self.atom()
            if self.accept("^", "**"):
                node = self.graph.call("power", node, self.signed())
        self.depth -= 1
        return node

    def atom(self) -> int:
        kind, word, _ = self.tokens[self.at]
        if self.accept("("):
            node = self.sum()
            self.expect(")")
            return node
        if kind == "quoted" and identifier(word):
            self.at += 1
            return self.graph.name(identifier(word))
        if kind not in ("number", "name"):
            self.fail(f"expected a number, a name or '(', but {f'found {word!r}' if word else 'it ends'}.")
        if kind == "name" and set(word) & set("⁰¹²³⁴⁵⁶⁷⁸⁹"):
            self.fail("write powers with ^, as in x^2.")
        self.at += 1
        if kind == "number":
            return self.graph.number(float(word))
        if self.accept("("):
            return self.call(functions.ALIASES.get(word, word), self.at - 2)
        if word in self.bound:
            return self.bound[word]
        return self.graph.number(math.pi) if word in ("pi", "π") else self.graph.name(word)

    def call(self, name: str, token: int) -> int:
        found = functions.lookup(name)
        if found is None:
            hint = suggestion(name, functions.known())
            hint = hint if hint.startswith("Did") and len(name) > 2 else f"For a product, write {name}*(...)."
            self.fail(f"unknown function '{name}'. {hint}", token)
        operands = [self.sum()]
        while self.accept(","):
            operands.append(self.sum())
        self.expect(")")
        least, most = found[1]
        if not least <= len(operands) <= most:
            self.fail(f"{name} takes {most} argument{'s' * (most > 1)}, not {len(operands)}.", token)
        return self.graph.call(name, *operands)
