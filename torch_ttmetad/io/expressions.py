"""A formula's text as a list of arithmetic steps. The text is never run as code."""

import math
import re
from typing import NamedTuple, NoReturn

from ..errors import InputError, abridged, suggest
from ..limits import MAX_FORMULA_DEPTH, MAX_FORMULA_LENGTH

# Each function with its number of arguments; min and max also take more.
FUNCTIONS = {
    "sqrt": 1, "exp": 1, "log": 1, "abs": 1, "erf": 1, "sin": 1, "cos": 1, "tan": 1, "asin": 1,
    "acos": 1, "atan": 1, "sinh": 1, "cosh": 1, "tanh": 1, "atan2": 2, "min": 2, "max": 2,
}  # fmt: skip
OPERATIONS = ("input", "number", "negate", "+", "-", "*", "/", "^", *FUNCTIONS)
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<word>[^\W\d][\w.]*)|(?P<quoted>`[^`]+`)|(?P<symbol>\*\*|\S)"
)
# What word processors make of each sign.
_TYPESET = {
    "-": "\u2010\u2011\u2012\u2013\u2014\u2015\u2212\ufe63\uff0d",
    "+": "\uff0b",
    "*": "\u00d7\u00b7\u22c5\u2219\u2217",
    "/": "\u00f7\u2044\u2215",
}
_AS_PLAIN = {ord(typeset): sign for sign, forms in _TYPESET.items() for typeset in forms}


class Step(NamedTuple):
    """`left` and `right` are earlier steps; an "input" has its place among the inputs in `left`."""

    operation: str
    left: int = 0
    right: int = 0
    number: float = 0.0


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


def parse(text: str) -> tuple[list[str], list[Step]]:
    """The names of the CVs that a formula uses, and its steps. The last step is its value."""
    if len(text) > MAX_FORMULA_LENGTH:
        raise InputError(f"expected at most {MAX_FORMULA_LENGTH:,} characters, found {len(text):,}")
    parser = _Parser(text)
    parser.sum()
    parser.expect("", "an operator (+ - * / ^)")
    if not parser.names:
        raise InputError(f"expected the name of a CV in it, found '{abridged(text)}'")
    return parser.names, parser.steps


class _Parser:
    """Recursive descent. Each rule appends its steps and returns the place of its result."""

    def __init__(self, text: str) -> None:
        self.names: list[str] = []
        self.steps: list[Step] = []
        self._text, self._depth = text, 0
        found = []
        for match in _TOKEN.finditer(text.translate(_AS_PLAIN)):
            kind, start = str(match.lastgroup), match.start()
            word = text[start : match.end()] if kind == "quoted" else match[0].replace("**", "^")
            found.append(_Token(kind, word, start))
        self._ahead = [_Token("end", "", len(text)), *reversed(found)]

    def _emit(self, operation: str, left: int = 0, right: int = 0, number: float = 0.0) -> int:
        self.steps.append(Step(operation, left, right, number))
        return len(self.steps) - 1

    def _take(self, *symbols: str) -> str | None:
        return self._ahead.pop().text if self._ahead[-1].text in symbols else None

    def _refuse(self, wanted: str) -> NoReturn:
        rest = self._text[self._ahead[-1].start :]
        found = f"'{abridged(rest, 30)}'" if rest else "the end"
        raise InputError(
            f"expected {wanted} at character {self._ahead[-1].start + 1}, found {found}"
        )

    def expect(self, symbol: str, wanted: str) -> None:
        if self._take(symbol) is None:
            self._refuse(wanted)

    def sum(self) -> int:
        result = self._product()
        while symbol := self._take("+", "-"):
            result = self._emit(symbol, result, self._product())
        return result

    def _product(self) -> int:
        result = self._signed_power()
        while symbol := self._take("*", "/"):
            result = self._emit(symbol, result, self._signed_power())
        return result

    def _signed_power(self) -> int:
        """As in mathematics, -x^2 is -(x^2), and a^b^c is a^(b^c)."""
        if self._depth > MAX_FORMULA_DEPTH:
            raise InputError(f"expected nesting at most {MAX_FORMULA_DEPTH} deep, found more")
        self._depth += 1
        if sign := self._take("+", "-"):
            result = self._signed_power()
            result = self._emit("negate", result) if sign == "-" else result
        else:
            result = self._operand()
            if self._take("^"):
                result = self._emit("^", result, self._signed_power())
        self._depth -= 1
        return result

    def _operand(self) -> int:
        if self._take("("):
            result = self.sum()
            self.expect(")", "an operator or ')'")
            return result
        kind, text, _ = self._ahead[-1]
        if kind in ("symbol", "end"):
            self._refuse("a number, a CV, a function or '('")
        if kind == "number" and math.isinf(float(text)):
            self._refuse("a finite number")
        self._ahead.pop()
        if kind == "word" and self._take("("):
            return self._call(text)
        if kind == "number" or text == "pi":
            return self._emit("number", number=math.pi if text == "pi" else float(text))
        name = text.strip("`")
        if name not in self.names:
            self.names.append(name)
        return self._emit("input", self.names.index(name))

    def _call(self, function: str) -> int:
        if function not in FUNCTIONS:
            advice = "did you mean 'log'?" if function == "ln" else suggest(function, FUNCTIONS)
            raise InputError(f"unknown function '{abridged(function)}'; {advice}")
        result, *others = self._arguments()
        count, found = FUNCTIONS[function], 1 + len(others)
        if found < count or (found > count and function not in ("min", "max")):
            raise InputError(
                f"{function}: expected {count} argument{'s' * (count > 1)}, found {found}"
            )
        for other in others:
            result = self._emit(function, result, other)
        return result if others else self._emit(function, result)

    def _arguments(self) -> list[int]:
        arguments = [self.sum()]
        while self._take(","):
            arguments.append(self.sum())
        self.expect(")", "an operator, ',' or ')'")
        return arguments
