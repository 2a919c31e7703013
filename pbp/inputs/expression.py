"""The formula language. Python's parser finds the structure; nothing is ever run as Python.

Only the operators and functions in the tables below exist, and all arithmetic is in floating
point, so a formula's cost is bounded by its length. They are applied as NumPy functions, which
serves numbers, arrays and SIMD lanes alike.
"""

import ast
import keyword
import re
import sys
import warnings
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from itertools import pairwise
from operator import call, itemgetter
from typing import Any

import numpy as np

from pbp.equations.contract import Value
from pbp.errors import InputError
from pbp.mesh.cells import AXIS_NAMES
from pbp.names import fold, match, nearest, quote

MAX_LENGTH = 10_000
MAX_NESTING = 100
MAX_TERMS = 1000

Evaluate = Callable[[Mapping[str, Value]], Value]

_ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
}
_COMPARISONS: dict[type, np.ufunc] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_NUMPY_FUNCTIONS = (
    "abs sign floor ceil mod sqrt cbrt hypot pow exp log log2 log10 sin cos tan sinh cosh tanh "
    "asin acos atan atan2 asinh acosh atanh arcsin arccos arctan arctan2 arcsinh arccosh arctanh"
)
FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in _NUMPY_FUNCTIONS.split()},
    "min": np.minimum,
    "max": np.maximum,
    "where": np.where,
}
LOGIC_WORDS = ("and", "or", "not")
DERIVATIVES = tuple(f"dd{axis}" for axis in AXIS_NAMES)
#: Among an expression's names, it stands for a function of the seed.
NOISE = "random()"

_TYPOGRAPHY = str.maketrans(
    {"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "π": "pi"}
)
_KEYWORD_MARK = "_keyword_"  # lets Python's keywords, such as lambda, name constants

# What to write in place of the habits of other languages.
_MODULES = ("np", "numpy", "math", "Math", "scipy", "std")
_FOR_CHARACTERS = {
    "& &&": "write 'and', as in x > 0 and y > 0",
    "| ||": "write 'or', as in x < 0 or x > 1, and abs(x) for |x|",
    "! ~ ≠": "write 'not', as in not x > 0, and != for unequal",
    "? :": "write where(test, a, b) for a choice",
    "[ ] { }": "use round brackets",
}
_FOR_FUNCTIONS = {
    "ln": "write log(x)",
    "round": "write floor(x + 0.5)",
    "heaviside step": "write (x > 0), which is 1 or 0",
    "if ifelse piecewise": "write where(test, a, b)",
    "sinc": "write where(x == 0, 1, sin(x)/x)",
    "sech": "write 1/cosh(x)",
    "sind cosd tand radians": "angles are in radians, so multiply degrees by pi/180",
    "erf erfc": "tanh gives a like step, and a case in Python can call any function",
    "rand randn": "write random(seed), which is uniform in [0, 1)",
    "x y z t pi dx dy dz": "a * may be missing before the bracket",
}
_FOR_SYNTAX = {
    r"\bif\b": "write where(test, a, b) in place of if and else",
    r"\d,0\d": "write a decimal point, not a comma",
    r"=[<>]|<>": "the comparisons are < <= > >= == and !=",
    r"(?<![<>=!])=(?!=)": "write == to compare, and name a value in [constants]",
}
_TYPING_SLIP = 0.75  # below this likeness a name is another function, not a misspelt one


def derivative_name(axis: int, name: str) -> str:
    """Among an expression's names, it stands for the derivative's value."""
    return f"{DERIVATIVES[axis]}({name})"


class Expression:
    """A parsed formula: `evaluate` takes a value for each of its `names` and `calls`."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.names: list[str] = []
        self.names_in_seeds: list[str] = []
        #: Those of functions that are not built in, each with its number of arguments.
        self.calls: list[tuple[str, int]] = []
        tree = self._parse()
        self.evaluate = self._number(tree, depth=0)

    def _error(self, cause: str) -> InputError:
        return InputError(f"{cause}, in the formula {quote(self.text)}")

    def match_calls(self, argument_counts: Mapping[str, int]) -> dict[str, str]:
        """By its key among the values, which of these functions each of the `calls` means."""
        meanings = {}
        for typed, count in self.calls:
            if (name := match(typed, argument_counts)) is None:
                raise self._error(_explain_function(typed, argument_counts))
            if count != (expected := argument_counts[name]):
                raise self._error(f"the table {name} takes {expected} argument(s), not {count}")
            meanings[f"{typed}()"] = name
        return meanings

    def _parse(self) -> ast.expr:
        if len(self.text) > MAX_LENGTH:
            raise self._error(f"there are more than {MAX_LENGTH} characters")
        source = " ".join(self.text.translate(_TYPOGRAPHY).split())
        if stray := re.search(r"&&|\|\||!(?!=)|[^\w .,()<>=!*/%+-]", source):
            raise self._error(_explain_stray(stray[0]))
        source = re.sub(r"(?<![\w.])[^\W\d]\w*", lambda word: _python_word(word[0]), source)
        try:
            with warnings.catch_warnings(action="ignore"):
                return ast.parse(source, mode="eval").body
        except (RecursionError, MemoryError):
            raise self._error("there are too many terms or levels of nesting") from None
        except SyntaxError as error:
            raise self._error(_explain_syntax(self.text, error.msg)) from None

    def _number(self, node: ast.expr, depth: int) -> Evaluate:
        if depth > MAX_NESTING:
            raise self._error(f"the nesting is more than {MAX_NESTING} levels deep")
        match node:
            case ast.Constant(value=int() | float() as literal):
                number = np.float64(literal if literal <= sys.float_info.max else np.inf)
                return lambda values: number
            case ast.Name(id=word):
                return self._name(word.removesuffix(_KEYWORD_MARK))
            case ast.UnaryOp(op=ast.UAdd()):
                return self._number(node.operand, depth + 1)
            case ast.UnaryOp(op=ast.USub()):
                return _applied(np.negative, self._number(node.operand, depth + 1))
            case ast.BinOp():
                return self._arithmetic(node, depth + 1)
            case ast.Call(func=ast.Name(id=word), keywords=[]):
                return self._call(word.removesuffix(_KEYWORD_MARK), node.args, depth + 1)
            case ast.Call(func=ast.Attribute() as member) | (ast.Attribute() as member) if (
                isinstance(member.value, ast.Name) and member.value.id in _MODULES
            ):
                raise self._error(f"write {quote(member.attr)} alone, with no '{member.value.id}.'")
            case ast.Call(func=ast.Constant() | ast.BinOp() | ast.Call() | ast.Compare()):
                raise self._error("a * is missing before a bracket")
            case ast.Compare() | ast.BoolOp() | ast.UnaryOp(op=ast.Not()):
                return _applied(lambda holds: np.where(holds, 1.0, 0.0), self._test(node, depth))
            case ast.Tuple(elts=[_, *_]):
                raise self._error("a comma is out of place (write a decimal point, not a comma)")
        raise self._error("only numbers, names, operators and plain function calls are allowed")

    def _name(self, name: str) -> Evaluate:
        self.names.append(name)
        return itemgetter(name)

    def _arithmetic(self, node: ast.expr, depth: int) -> Evaluate:
        """a + b − c + ... as a loop, so that a long sum does not count as deep nesting."""
        steps: list[tuple[np.ufunc, Evaluate]] = []
        while isinstance(node, ast.BinOp):
            if type(node.op) not in _ARITHMETIC:
                raise self._error("the arithmetic operators are + - * / % and ** or ^")
            if len(steps) == MAX_TERMS:
                raise self._error(f"there are more than {MAX_TERMS} terms in a row")
            steps.append((_ARITHMETIC[type(node.op)], self._number(node.right, depth)))
            node = node.left
        first = self._number(node, depth)

        def evaluate(values: Mapping[str, Value]) -> Value:
            result = first(values)
            for operation, operand in reversed(steps):
                result = operation(result, operand(values))
            return result

        return evaluate

    def _call(self, typed: str, arguments: list[ast.expr], depth: int) -> Evaluate:
        name = match(typed, [*FUNCTIONS, "random", *DERIVATIVES])
        if name is None:
            self.calls.append((typed, len(arguments)))
            given = [self._number(argument, depth) for argument in arguments]
            return _applied(call, itemgetter(f"{typed}()"), *given)
        if name == "random":
            return self._random(arguments, depth)
        if name in DERIVATIVES:
            return self._derivative(name, arguments)
        function = FUNCTIONS[name]
        count = 3 if name == "where" else function.nin
        any_count = name in ("min", "max", "hypot")
        if len(arguments) < count or (len(arguments) > count and not any_count):
            expected = f"{count} or more" if any_count else count
            raise self._error(f"{name} takes {expected} argument(s), not {len(arguments)}")
        first = (self._test if name == "where" else self._number)(arguments[0], depth)
        operands = [first, *(self._number(argument, depth) for argument in arguments[1:])]
        return _reduced(function, operands) if any_count else _applied(function, *operands)

    def _random(self, arguments: list[ast.expr], depth: int) -> Evaluate:
        if len(arguments) != 1:
            raise self._error("random takes one argument, a seed, as in random(1)")
        first = len(self.names)
        seed = self._number(arguments[0], depth)
        self.names_in_seeds += self.names[first:]
        return _applied(call, self._name(NOISE), seed)

    def _derivative(self, function: str, arguments: list[ast.expr]) -> Evaluate:
        if len(arguments) != 1 or not isinstance(arguments[0], ast.Name):
            raise self._error(f"{function} takes the name of a variable, as in {function}(density)")
        variable = arguments[0].id.removesuffix(_KEYWORD_MARK)
        return self._name(derivative_name(DERIVATIVES.index(function), variable))

    def _test(self, node: ast.expr, depth: int) -> Evaluate:
        if depth > MAX_NESTING:
            raise self._error(f"the nesting is more than {MAX_NESTING} levels deep")
        match node:
            case ast.UnaryOp(op=ast.Not()):
                return _applied(np.logical_not, self._test(node.operand, depth + 1))
            case ast.BoolOp():
                join = np.logical_and if isinstance(node.op, ast.And) else np.logical_or
                return _reduced(join, [self._test(value, depth + 1) for value in node.values])
            case ast.Compare():
                return self._comparison(node, depth + 1)
        return _applied(lambda number: np.not_equal(number, 0.0), self._number(node, depth))

    def _comparison(self, node: ast.Compare, depth: int) -> Evaluate:
        relations = [_COMPARISONS[type(relation)] for relation in node.ops]
        operands = [self._number(operand, depth) for operand in (node.left, *node.comparators)]

        def evaluate(values: Mapping[str, Value]) -> Value:
            links = zip(relations, pairwise(operand(values) for operand in operands), strict=True)
            return reduce(np.logical_and, (relation(*pair) for relation, pair in links))

        return evaluate


def _applied(function: Callable[..., Value], *operands: Evaluate) -> Evaluate:
    return lambda values: function(*[operand(values) for operand in operands])


def _reduced(function: np.ufunc, operands: list[Evaluate]) -> Evaluate:
    return lambda values: reduce(function, (operand(values) for operand in operands))


def _python_word(word: str) -> str:
    if word.lower() in LOGIC_WORDS:
        return word.lower()
    return word + _KEYWORD_MARK if keyword.iskeyword(word) else word


def _advice(typed: str, advice: dict[str, str]) -> str | None:
    return next((text for words, text in advice.items() if typed in words.split()), None)


def _explain_stray(symbol: str) -> str:
    what = f"the character {symbol!r}" if len(symbol) == 1 else repr(symbol)
    advice = _advice(symbol, _FOR_CHARACTERS)
    return f"{what} has no meaning" + (f" ({advice})" if advice else "")


def _explain_syntax(text: str, complaint: str) -> str:
    """The habit behind the complaint of Python's parser, or else its first sentence."""
    for pattern, advice in _FOR_SYNTAX.items():
        if re.search(pattern, text):
            return advice
    if complaint == "invalid decimal literal":
        return "a number is malformed, or a * is missing after it"
    if re.search(r"[\w)] +\w|\)\w", re.sub(r"(?i)\b(and|or|not)\b", "+", text)):
        return "an operator such as * is missing, or a function's brackets"
    return re.split(r"\. |;", complaint)[0]


def _explain_function(typed: str, tables: Collection[str]) -> str:
    functions = [*FUNCTIONS, "random", *tables]
    advice = _advice(fold(typed), _FOR_FUNCTIONS)
    if advice is None and (meant := nearest(typed, functions, _TYPING_SLIP)):
        advice = f"did you mean {meant!r}?"
    listing = " ".join(name for name in functions if not name.startswith("arc"))
    notes = filter(None, [advice, f"the functions are {listing}"])
    return f"unknown function {quote(typed)} ({'; '.join(notes)})"
