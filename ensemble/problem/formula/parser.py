"""From text to a graph.

    formula    = [comparison "="] comparison
    comparison = sum {("<" | "<=" | ">" | ">=") sum}
    sum        = product {("+" | "-") product}
    product    = signed {("*" | "/") signed}
    signed     = {"+" | "-"} atom [("^" | "**") signed]
    atom       = number ["j"] | name ["[" label "]"] | quoted header | "(" comparison ")"
                 | name "(" comparison {"," comparison} ")"

Python's own parser is not used: it would refuse `lambda` as a name, and accept far more than mathematics.
"""

import math
import re
import unicodedata
from collections.abc import Collection, Mapping
from itertools import chain, count
from typing import NamedTuple, NoReturn

from ensemble.errors import InputError, suggestion
from ensemble.problem.formula import functions
from ensemble.problem.formula.graph import Graph

MOST_CHARACTERS = 10_000  # chosen: far more than anyone types
MOST_DEPTH = 100  # derived: a level takes up to six calls, and Python allows 1,000
_SHOWN_BEFORE = 50  # characters on each side of an error; chosen to fit a line of 80
_SHOWN_AFTER = 25
_LONGEST_FACTOR = 2  # An unknown function with a name this short, as in a(x + 1), is taken for a product.

_QUOTED = r"""`[^`]+`|"[^"]+"|'[^']+'"""
_TOKEN = re.compile(
    r"(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?(j\b)?)|(?P<name>[^\W\d]\w*(\[[^\[\]]+\])?)"
    rf"|(?P<quoted>{_QUOTED})|(?P<sign>\*\*|[<>=]=|\S)"
)
_END = ""  # the text of the token after the last
_TYPOGRAPHY = str.maketrans("−–×·÷", "--**/")
_OPERATORS = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide"}
_RELATIONS = {"<": "less", "<=": "less_equal", "≤": "less_equal", ">": "greater", ">=": "greater_equal"}
_RELATIONS["≥"] = "greater_equal"


def identifier(text: str) -> str:
    """A header's text as a name: 'Head change (m)' is Head_change_m."""
    name = re.sub(r"\W+", "_", unicodedata.normalize("NFC", text)).strip("_")
    return f"_{name}" if name[:1].isdigit() else name


def quoted_names(text: str) -> dict[str, str]:
    """Each quoted header, by its name. Where two differ only in their signs, as Z' and Z'' do, the second is Z_2."""
    quoted = [match[0] for match in _TOKEN.finditer(_as_typed(text)) if match.lastgroup == "quoted"]
    headers: dict[str, str] = {}
    for header in dict.fromkeys(word[1:-1] for word in quoted):
        stem = identifier(header)
        names = chain([stem], (f"{stem}_{number}" for number in count(2)))
        headers[next(name for name in names if name not in headers)] = header
    return headers


def _as_typed(text: str) -> str:
    return unicodedata.normalize("NFC", text).translate(_TYPOGRAPHY)


def left_text(text: str) -> str | None:
    """The left side as it was written, if there is one."""
    return next((text[: match.start()].strip() for match in _TOKEN.finditer(text) if match[0] == "="), None)


def renamed(text: str, names: Mapping[str, str]) -> str:
    """With other names in the place of some. A function keeps its own."""

    def replacement(match: re.Match[str]) -> str:
        is_call = text[match.end() :].lstrip().startswith("(")
        return names.get(match[0], match[0]) if match.lastgroup == "name" and not is_call else match[0]

    return _TOKEN.sub(replacement, text)


def split_at(text: str, signs: Collection[str]) -> list[str]:
    """The pieces between those of the `signs` that are in no bracket, with the signs between them."""
    pieces = []
    depth = 0
    begun = 0
    for match in _TOKEN.finditer(text):
        depth += (match[0] == "(") - (match[0] == ")")
        if match[0] in signs and depth <= 0:
            pieces += [text[begun : match.start()].strip(), match[0]]
            begun = match.end()
    return [*pieces, text[begun:].strip()]


def parse(text: str, graph: Graph, bound: Mapping[str, int] | None = None) -> tuple[int | None, int]:
    """The nodes of the left side, if there is one, and of the right. `bound` puts nodes in place of names."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"The formula has {len(text):,} characters; the limit is {MOST_CHARACTERS:,}.")
    parser = _Parser(unicodedata.normalize("NFC", text), graph, bound or {})
    left = None
    right = parser.comparison()
    if parser.accept("="):
        left = right
        right = parser.comparison()
    parser.expect(_END)
    return left, right


class _Token(NamedTuple):
    kind: str | None  # a group of _TOKEN, or "end"
    text: str
    column: int


class _Parser:
    """By recursive descent: a method for each rule of the grammar reads it, and gives its node."""

    def __init__(self, text: str, graph: Graph, bound: Mapping[str, int]) -> None:
        self.text = text
        self.graph = graph
        self.bound = bound
        self.name_of_header = {header: name for name, header in quoted_names(text).items()}
        matches = _TOKEN.finditer(_as_typed(text))
        self.tokens = [_Token(match.lastgroup, match[0], match.start()) for match in matches]
        self.tokens.append(_Token("end", _END, len(text)))
        self.at = 0  # the next token
        self.depth = 0

    def fail(self, message: str, token: _Token | None = None) -> NoReturn:
        """With a caret under the token, which by default is the next."""
        column = (token or self.tokens[self.at]).column
        first = max(column - _SHOWN_BEFORE, 0)
        shown = "".join(c if c.isprintable() else " " for c in self.text[first : column + _SHOWN_AFTER])
        caret = "^".rjust(column - first + 1)
        raise InputError(f"In the formula, at character {column + 1}: {message}\n  {shown}\n  {caret}")

    def accept(self, *signs: str) -> str | None:
        """Takes the next token, if it is one of these."""
        word = self.tokens[self.at].text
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
        if word in ("&", "|"):
            self.fail(f"unexpected '{word}'. A comparison is 1 or 0, so multiply two of them, or write a < x < b.")
        self.fail(f"unexpected {word!r}." if word else f"a '{sign}' is missing.")

    def comparison(self) -> int:
        """It is 1 where it holds, and 0 elsewhere. As in Python, a < x < b is both of two."""
        operand = self.sum()
        node = None
        while sign := self.accept(*_RELATIONS):
            following = self.sum()
            holds = self.graph.call(_RELATIONS[sign], operand, following)
            node = holds if node is None else self.graph.call("multiply", node, holds)
            operand = following
        return operand if node is None else node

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
        if self.depth > MOST_DEPTH:
            self.fail(f"it is nested too deeply; the limit is {MOST_DEPTH} levels.")
        self.depth += 1
        if sign := self.accept("+", "-"):
            node = self.signed()
            if sign == "-":
                node = self.graph.call("negative", node)
        else:
            node = self.atom()
            if self.accept("^", "**"):
                node = self.graph.call("power", node, self.signed())
        self.depth -= 1
        return node

    def atom(self) -> int:
        token = self.tokens[self.at]
        kind, word, _ = token
        if self.accept("("):
            node = self.comparison()
            self.expect(")")
            return node
        if kind == "quoted" and identifier(word):
            self.at += 1
            return self.graph.name(self.name_of_header[word[1:-1]])
        if kind not in ("number", "name"):
            instead = f"found {word!r}" if word else "it ends"
            self.fail(f"expected a number, a name or '(', but {instead}.")
        if kind == "name" and set(word.partition("[")[0]) & set("⁰¹²³⁴⁵⁶⁷⁸⁹"):
            self.fail("write powers with ^, as in x^2.")
        self.at += 1
        if kind == "number":
            return self.graph.number(complex(word) if word.endswith("j") else float(word))
        if "[" in word:  # A label keeps the dashes that it was written with.
            word = self.text[token.column : token.column + len(word)]
        if self.accept("("):
            return self.call(functions.ALIASES.get(word, word), token)
        if word in self.bound:
            return self.bound[word]
        return self.graph.number(math.pi) if word in ("pi", "π") else self.graph.name(word)

    def call(self, name: str, token: _Token) -> int:
        found = functions.lookup(name)
        if found is None:
            hint = suggestion(name, functions.known())
            if not hint.startswith("Did") or len(name) <= _LONGEST_FACTOR:
                hint = f"For a product, write {name}*(...)."
            self.fail(f"unknown function '{name}'. {hint}", token)
        operands = [self.comparison()]
        while self.accept(","):
            operands.append(self.comparison())
        self.expect(")")
        if not found.least_arguments <= len(operands) <= found.most_arguments:
            noun = "arguments" if found.most_arguments > 1 else "argument"
            self.fail(f"{name} takes {found.most_arguments} {noun}, not {len(operands)}.", token)
        return self.graph.call(name, *operands)
