"""The parser of formulas as users type them. A formula is never run as Python.

It is a recursive-descent parser, with a method for each rule of this grammar:

    comparison = sum, {("<" | "<=" | ">" | ">=" | "==" | "!="), sum}
    sum        = product, {("+" | "-"), product}
    product    = factor, {("*" | "/" | "%"), factor}
    factor     = ("+" | "-"), factor | atom, [("^" | "**"), factor]
    atom       = number | name | name, "(", comparison, {",", comparison}, ")"
               | "(", comparison, ")"

The result is a tree of `Node`s, which `_trees` evaluates.
"""

import re
from collections.abc import Collection, Iterable, Iterator
from typing import Literal, NamedTuple, NoReturn

from .. import _limits
from .._errors import InputError, printable, unknown_name_error

# Functions of one argument that have the same name in jax.numpy.
SAME_IN_JAX = (
    *("exp", "log", "log10", "log2", "sqrt", "abs", "sign", "floor", "ceil", "round"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
)
# Every function, with the least and the most arguments that it takes.
FUNCTIONS = {
    **dict.fromkeys((*SAME_IN_JAX, "erf", "felt"), (1, 1)),
    **dict.fromkeys(("min", "max"), (2, _limits.FORMULA_LENGTH)),
    "where": (3, 3),
}
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
# The binary operators, from the loosest to the tightest.
_PRECEDENCE = (COMPARISONS, ("+", "-"), ("*", "/", "%"))
# An identifier. Superscript digits are left out, so that N² gets a hint and is not a new name.
NAME = r"[^\W\d⁰¹²³⁴-⁹][^\W⁰¹²³⁴-⁹]*"
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME})"
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/%^<>(),])|(?P<stray>\S)"
)
# Signs in a formula pasted from a paper. Each becomes one character, so offsets stay true.
_LOOKALIKES = str.maketrans("−–×·⋅∗÷", "--****/")
# Advice on a character that has no meaning in a formula.
_HINTS = {
    **dict.fromkeys("⁰¹²³⁴⁵⁶⁷⁸⁹", "Write a power as N^2."),
    **dict.fromkeys("[]{}", "Use round brackets only."),
    **dict.fromkeys("&|", "Multiply two comparisons for both, and use max for either."),
    "=": "Give the right-hand side alone. To compare, write ==.",
    "≤": "Write <=.",
    "≥": "Write >=.",
}
# What other languages call our functions.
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
# Advice on functions that are written in another way here, or not at all.
_OTHER_SPELLINGS = {
    **dict.fromkeys(("pow", "power"), "Write a power as a^b."),
    **dict.fromkeys(("mod", "fmod"), "Write a remainder as a % b."),
    **dict.fromkeys(("heaviside", "step"), "Write a step as a comparison, such as (N > 0)."),
    **dict.fromkeys(("delay", "lag", "lagvalue"), _NO_DELAYS),
}


class Node(NamedTuple):
    """A node in the syntax tree of a formula."""

    kind: Literal["number", "name", "call", "power", "minus", "chain"]
    """A chain is operands between signs of one precedence, such as `a - b + c`."""
    label: float | str | tuple[str, ...] | None = None
    """The number, the name, the function's name, or the signs of a chain."""
    operands: tuple["Node", ...] = ()

    def names(self) -> Iterator[str]:
        """Yield every name in the tree. That of a function ends in brackets, as in `exp()`."""
        if isinstance(self.label, str):
            yield f"{self.label}()" if self.kind == "call" else self.label
        for operand in self.operands:
            yield from operand.names()


class _Token(NamedTuple):
    kind: str
    """The name of a group in `_TOKEN`, or "end"."""
    text: str
    offset: int
    """The index of its first character in the formula."""


def checked_texts(formulas: Iterable[object]) -> list[str]:
    """Return each formula as text, unless they are too long together."""
    texts = [str(each) for each in formulas]
    _limits.check_limit(
        sum(map(len, texts)), _limits.EQUATIONS_LENGTH, "characters in all formulas"
    )
    return texts


def names_in(formulas: Iterable[object]) -> list[str]:
    """Return every name in some formulas. They are not parsed, so they may have mistakes."""
    matches = (match for text in checked_texts(formulas) for match in _TOKEN.finditer(text))
    return [match["name"] for match in matches if match["name"]]


def parse(text: str, title: str, species: Collection[str], known: Collection[str]) -> Node:
    """Return the tree of one formula, which may use the `known` names.

    Only the `species` may be given to `felt`. An error calls the formula by its `title`.
    """
    what = f"characters in the formula for {title}"
    _limits.check_limit(len(text), _limits.FORMULA_LENGTH, what)
    return _Parser(text, title, species, known).formula()


class _Parser:
    """The state of the parsing of one formula."""

    def __init__(
        self, text: str, title: str, species: Collection[str], known: Collection[str]
    ) -> None:
        self._text = text
        self._title = title
        self._species = species
        self._known = known
        matches = _TOKEN.finditer(text.translate(_LOOKALIKES))
        tokens = [_Token(str(each.lastgroup), each[0], each.start()) for each in matches]
        # A stack, with the next token last.
        self._remaining = [_Token("end", "", len(text.rstrip())), *tokens[::-1]]
        self._depth = 0

    def formula(self) -> Node:
        tree = self._comparison()
        if self._next.text == ")":
            self._fail(self._next, "This bracket closes none.")
        if self._next.kind != "end":
            self._fail_unexpected()
        return tree

    @property
    def _next(self) -> _Token:
        return self._remaining[-1]

    def _accept(self, *signs: str) -> _Token | None:
        """Consume and return the next token, if it is one of these signs."""
        return self._remaining.pop() if self._next.text in signs else None

    def _comparison(self) -> Node:
        return self._chain(0)

    def _chain(self, level: int) -> Node:
        """Parse operands between signs of one precedence. A long sum adds no depth."""
        if level == len(_PRECEDENCE):
            return self._factor()
        operands = [self._chain(level + 1)]
        signs = []
        while token := self._accept(*_PRECEDENCE[level]):
            signs.append(token.text)
            operands.append(self._chain(level + 1))
        return Node("chain", tuple(signs), tuple(operands)) if signs else operands[0]

    def _factor(self) -> Node:
        self._depth += 1
        if self._depth > _limits.FORMULA_DEPTH:
            self._fail(
                self._next, f"It is nested past the limit of {_limits.FORMULA_DEPTH} levels."
            )
        if self._accept("-"):
            tree = Node("minus", None, (self._factor(),))
        elif self._accept("+"):
            tree = self._factor()
        else:
            tree = self._atom()
            if self._accept("^", "**"):
                tree = Node("power", None, (tree, self._factor()))
        self._depth -= 1
        return tree

    def _atom(self) -> Node:
        token = self._next
        if self._accept("("):
            tree = self._comparison()
            self._expect_closing(token)
            return tree
        if token.kind == "stray":
            self._fail_unexpected()
        if token.kind not in ("number", "name"):
            where = "at the end" if token.kind == "end" else f"before {token.text}"
            self._fail(token, f"A number, a name or a bracket is missing {where}.")
        self._remaining.pop()
        if token.kind == "number":
            if float(token.text) == float("inf"):
                self._fail(token, "This number is too large for a float.")
            return Node("number", float(token.text))
        if self._next.text == "(" and (token.text in FUNCTIONS or token.text not in self._known):
            return self._call(token)
        if token.text in self._known and self._next.text in ("(", "["):
            self._refuse_time_argument(token)
        if token.text not in self._known:
            if token.text in FUNCTIONS:
                self._fail(token, f"{token.text} is a function: write {token.text}(...).")
            error = unknown_name_error("name", token.text, self._known)
            self._fail(token, f"{error} If it is a parameter, give its value.")
        return Node("name", token.text)

    def _refuse_time_argument(self, name: _Token) -> None:
        """Fail with advice if a name is followed by a time in brackets, as in N(t) or N(t - 1)."""
        # The next token is the opening bracket. These are the two after it, or "" past the end.
        after_t, argument = ["", *(token.text for token in self._remaining[-3:])][-3:-1]
        if argument != "t" or after_t not in (")", "]", "-", "+") or name.text in ("t", "pi"):
            return
        if after_t in "+-":
            self._fail(name, f"{_NO_DELAYS} To multiply, write *.")
        varies = (
            "" if name.text in self._species else " To make it vary, define it as a formula in t."
        )
        self._fail(name, f"Write {name.text} alone, without (t).{varies}")

    def _call(self, name: _Token) -> Node:
        """Parse the arguments of a function, whose `name` has been consumed."""
        other = name.text.lower()
        if other in _OTHER_NAMES:
            self._fail(name, f"Unknown function. Did you mean {_OTHER_NAMES[other]!r}?")
        if other in _OTHER_SPELLINGS:
            self._fail(name, _OTHER_SPELLINGS[other])
        if name.text not in FUNCTIONS:
            self._fail(name, str(unknown_name_error("function", name.text, FUNCTIONS)))
        opening = self._remaining.pop()
        arguments = [self._comparison()]
        while self._accept(","):
            arguments.append(self._comparison())
        self._expect_closing(opening)
        least, most = FUNCTIONS[name.text]
        if not least <= len(arguments) <= most:
            or_more = " or more" if most > least else ""
            plural = "s" if least > 1 else ""
            wanted = f"{least}{or_more} argument{plural}"
            self._fail(name, f"{name.text} takes {wanted}, but has {len(arguments)}.")
        if name.text == "felt" and not (
            arguments[0].kind == "name" and arguments[0].label in self._species
        ):
            self._fail(name, "felt takes the name of one species.")
        return Node("call", name.text, tuple(arguments))

    def _expect_closing(self, opening: _Token) -> None:
        if self._next.kind == "end":
            self._fail(opening, "This bracket is never closed.")
        if not self._accept(")"):
            self._fail_unexpected()

    def _fail_unexpected(self) -> NoReturn:
        """Fail at the next token, which stands where a sign should."""
        token = self._next
        if token.kind == "stray":
            hint = _HINTS.get(token.text, "")
            self._fail(token, f"{token.text!r} has no meaning in a formula. {hint}".strip())
        if token.text == ",":
            self._fail(token, "A comma only parts a function's arguments. Write 0.5 for 0,5.")
        self._fail(token, "A sign is missing here. To multiply, write *.")

    def _fail(self, token: _Token, cause: str) -> NoReturn:
        """Raise an `InputError` that shows the formula around `token`, with a caret under it."""
        line = re.sub(r"\s", " ", self._text)
        start = max(token.offset - 40, 0)
        end = token.offset + 30
        before = ("..." if start else "") + printable(line[start : token.offset])
        after = printable(line[token.offset : end]) + ("..." if len(line) > end else "")
        raise InputError(
            f"In the formula for {self._title}, at character {token.offset + 1}: {cause}\n"
            f"  {before}{after}\n  {' ' * len(before)}^"
        )
