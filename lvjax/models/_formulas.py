"""Formulas as users type them: parsed by recursive descent, and never run as Python."""

import re
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple, NoReturn

from .. import _limits
from .._errors import InputError, printable, unknown_name_error

# Functions of one argument.
SAME_IN_JAX = (
    *("exp", "log", "log10", "log2", "sqrt", "abs", "sign", "floor", "ceil", "round"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
)
# The least and the most arguments of each.
FUNCTIONS = {
    **dict.fromkeys((*SAME_IN_JAX, "erf", "felt"), (1, 1)),
    **dict.fromkeys(("min", "max"), (2, _limits.FORMULA_LENGTH)),
    "where": (3, 3),
}
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
NAME = r"[^\W\d⁰¹²³⁴-⁹][^\W⁰¹²³⁴-⁹]*"
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME})"
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/%^<>(),])|(?P<stray>\S)"
)
# As a formula pasted from a paper has them. Each is one character, so places stay true.
_LOOKALIKES = str.maketrans("−–×·⋅∗÷", "--****/")
_HINTS = {
    **dict.fromkeys("⁰¹²³⁴⁵⁶⁷⁸⁹", "Write a power as N^2."),
    **dict.fromkeys("[]{}", "Use round brackets only."),
    **dict.fromkeys("&|", "Multiply two comparisons for both, and use max for either."),
    "=": "Give the right-hand side alone. To compare, write ==.",
    "≤": "Write <=.",
    "≥": "Write >=.",
}
_OTHER_NAMES = {
    "ln": "log",
    "ifelse": "where",
    "if": "where",
    "maximum": "max",
    "minimum": "min",
    "pmax": "max",
    "pmin": "min",
    "ceiling": "ceil",
    "sgn": "sign",
    "int": "floor",
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
}
_NO_DELAYS = (
    "There are no delays: a formula reads the present alone. For a lag, add a stage that follows "
    'N, such as M = "(N - M) / lag", or a chain of them.'
)
_OTHER_SPELLINGS = {
    **dict.fromkeys(("pow", "power"), "Write a power as a^b."),
    **dict.fromkeys(("mod", "fmod"), "Write a remainder as a % b."),
    **dict.fromkeys(("heaviside", "step"), "Write a step as a comparison, such as (N > 0)."),
    **dict.fromkeys(("delay", "lag", "lagvalue"), _NO_DELAYS),
}


class Node(NamedTuple):
    """A `number`, a `name`, a `call`, a `power`, a `minus`; or a `chain` of operands and signs."""

    kind: str
    label: float | str | tuple[str, ...] | None = None
    """The number, the name, the function, or the signs between the operands."""
    operands: tuple["Node", ...] = ()

    def names(self) -> Iterator[str]:
        """Those of all that it uses, functions too."""
        if isinstance(self.label, str):
            yield self.label + "()" * (self.kind == "call")
        for operand in self.operands:
            yield from operand.names()


class _Token(NamedTuple):
    kind: str
    text: str
    place: int


def texts_of(formulas: Iterable[object]) -> list[str]:
    """Each as text, unless they are too long together."""
    texts = [str(each) for each in formulas]
    _limits.check_limit(
        sum(map(len, texts)), _limits.EQUATIONS_LENGTH, "characters in all formulas"
    )
    return texts


def names_in(formulas: Iterable[object]) -> list[str]:
    """What they might use as values, even if they have mistakes."""
    tokens = (found for text in texts_of(formulas) for found in _TOKEN.finditer(text))
    return [found["name"] for found in tokens if found["name"]]


def parse(text: str, title: str, species: Collection[str], known: Collection[str]) -> Node:
    """The tree of one formula, which may use the `known` names. Errors call it by its `title`."""
    what = f"characters in the formula for {title}"
    _limits.check_limit(len(text), _limits.FORMULA_LENGTH, what)
    return _Parser(text, title, species, known).formula()


class _Parser:
    def __init__(
        self, text: str, title: str, species: Collection[str], known: Collection[str]
    ) -> None:
        self._text, self._title, self._species, self._known = text, title, species, known
        matches = _TOKEN.finditer(text.translate(_LOOKALIKES))
        tokens = [_Token(str(each.lastgroup), each[0], each.start()) for each in matches]
        self._ahead = [_Token("end", "", len(text.rstrip())), *tokens[::-1]]
        self._depth = 0

    def formula(self) -> Node:
        tree = self._comparison()
        if self._next.text == ")":
            self._fail(self._next, "This bracket closes none.")
        if self._next.kind != "end":
            self._unexpected()
        return tree

    @property
    def _next(self) -> _Token:
        return self._ahead[-1]

    def _take(self, *signs: str) -> _Token | None:
        return self._ahead.pop() if self._next.text in signs else None

    def _comparison(self) -> Node:
        return self._chain(0)

    def _chain(self, level: int) -> Node:
        """Operands between signs of one precedence. A long sum is flat, so it has no depth."""
        levels = (COMPARISONS, ("+", "-"), ("*", "/", "%"))
        if level == len(levels):
            return self._factor()
        operands, signs = [self._chain(level + 1)], []
        while token := self._take(*levels[level]):
            signs.append(token.text)
            operands.append(self._chain(level + 1))
        return Node("chain", tuple(signs), tuple(operands)) if signs else operands[0]

    def _factor(self) -> Node:
        self._depth += 1
        if self._depth > _limits.FORMULA_DEPTH:
            self._fail(
                self._next, f"It is nested past the limit of {_limits.FORMULA_DEPTH} levels."
            )
        if sign := self._take("-", "+"):
            tree = Node("minus", None, (self._factor(),)) if sign.text == "-" else self._factor()
        else:
            tree = self._atom()
            if self._take("^", "**"):
                tree = Node("power", None, (tree, self._factor()))
        self._depth -= 1
        return tree

    def _atom(self) -> Node:
        token = self._next
        if self._take("("):
            tree = self._comparison()
            self._close(token)
            return tree
        if token.kind == "stray":
            self._unexpected()
        if token.kind not in ("number", "name"):
            where = "at the end" if token.kind == "end" else f"before {token.text}"
            self._fail(token, f"A number, a name or a bracket is missing {where}.")
        self._ahead.pop()
        if token.kind == "number":
            if float(token.text) == float("inf"):
                self._fail(token, "This number is too large for a float.")
            return Node("number", float(token.text))
        if self._next.text == "(" and (token.text in FUNCTIONS or token.text not in self._known):
            return self._call(token)
        if token.text in self._known and self._next.text in ("(", "["):
            self._refuse_a_time(token)
        if token.text not in self._known:
            if token.text in FUNCTIONS:
                self._fail(token, f"{token.text} is a function: write {token.text}(...).")
            error = unknown_name_error("name", token.text, self._known)
            self._fail(token, f"{error} If it is a parameter, give its value.")
        return Node("name", token.text)

    def _refuse_a_time(self, name: _Token) -> None:
        """As in N(t) or N(t - 1). Any other bracket after a name lacks its sign."""
        third, second = ["", *(token.text for token in self._ahead[-3:])][-3:-1]
        if second != "t" or third not in (")", "]", "-", "+") or name.text in ("t", "pi"):
            return
        if third in "+-":
            self._fail(name, f"{_NO_DELAYS} To multiply, write *.")
        varies = (
            "" if name.text in self._species else " To make it vary, define it as a formula in t."
        )
        self._fail(name, f"Write {name.text} alone, without (t).{varies}")

    def _call(self, name: _Token) -> Node:
        if (other := name.text.lower()) in _OTHER_NAMES:
            self._fail(name, f"Unknown function. Did you mean {_OTHER_NAMES[other]!r}?")
        if other in _OTHER_SPELLINGS:
            self._fail(name, _OTHER_SPELLINGS[other])
        if name.text not in FUNCTIONS:
            self._fail(name, str(unknown_name_error("function", name.text, FUNCTIONS)))
        opening, arguments = self._ahead.pop(), [self._comparison()]
        while self._take(","):
            arguments.append(self._comparison())
        self._close(opening)
        least, most = FUNCTIONS[name.text]
        if not least <= len(arguments) <= most:
            wanted = f"{least}{' or more' * (most > least)} argument{'s' * (least > 1)}"
            self._fail(name, f"{name.text} takes {wanted}, but has {len(arguments)}.")
        if name.text == "felt" and not (
            arguments[0].kind == "name" and arguments[0].label in self._species
        ):
            self._fail(name, "felt takes the name of one species.")
        return Node("call", name.text, tuple(arguments))

    def _close(self, opening: _Token) -> None:
        if self._next.kind == "end":
            self._fail(opening, "This bracket is never closed.")
        if not self._take(")"):
            self._unexpected()

    def _unexpected(self) -> NoReturn:
        """What stands where a sign should."""
        token = self._next
        if token.kind == "stray":
            hint = _HINTS.get(token.text, "")
            self._fail(token, f"{token.text!r} has no meaning in a formula. {hint}".strip())
        if token.text == ",":
            self._fail(token, "A comma only parts a function's arguments. Write 0.5 for 0,5.")
        self._fail(token, "A sign is missing here. To multiply, write *.")

    def _fail(self, token: _Token, cause: str) -> NoReturn:
        line, start = re.sub(r"\s", " ", self._text), max(token.place - 40, 0)
        before = "..." * bool(start) + printable(line[start : token.place])
        after = printable(line[token.place :][:30]) + "..." * (len(line) > token.place + 30)
        raise InputError(
            f"In the formula for {self._title}, at character {token.place + 1}: {cause}\n"
            f"  {before}{after}\n  {' ' * len(before)}^"
        )
