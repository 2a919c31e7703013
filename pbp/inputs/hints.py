"""What to write in a formula in place of the habits of other languages."""

import re
from collections.abc import Collection

from pbp.names import fold, nearest, quote, suggest

MODULES = ("np", "numpy", "math", "Math", "scipy", "std")
_TYPING_SLIP = 0.75  # below this likeness a name is another function, not a misspelt one

_FOR_CHARACTERS = {
    "& && ∧": "write 'and', as in x > 0 and y > 0",
    "| || ∨": "write 'or', as in x < 0 or x > 1, and abs(x) for |x|",
    "! ~ ¬": "write 'not', as in not x > 0, and != for unequal",
    "≠": "write !=",
    "? :": "write where(test, a, b) for a choice",
    "[ ] { }": "use round brackets",
    "√": "write sqrt(x)",
    "÷": "write /",
}
_FOR_FUNCTIONS = {
    "ln": "write log(x)",
    "lg": "write log10(x)",
    "log1p": "write log(1 + x)",
    "expm1": "write exp(x) - 1",
    "exp2": "write 2^x",
    "power": "write x^y",
    "square": "write x^2",
    "fabs absolute": "write abs(x)",
    "sgn signum": "write sign(x)",
    "fmod rem remainder": "write mod(x, y)",
    "round rint nint": "write floor(x + 0.5)",
    "int trunc": "write sign(x) * floor(abs(x))",
    "minimum fmin": "write min(a, b)",
    "maximum fmax": "write max(a, b)",
    "clip clamp": "write min(max(x, least), greatest)",
    "heaviside step h": "write (x > 0), which is 1 or 0",
    "if ifelse iif select piecewise": "write where(test, a, b)",
    "logical_and logical_or logical_not": "write 'and', 'or' and 'not' as words",
    "sec": "write 1/cos(x)",
    "csc cosec": "write 1/sin(x)",
    "cot": "write 1/tan(x)",
    "sech": "write 1/cosh(x)",
    "csch": "write 1/sinh(x)",
    "coth": "write 1/tanh(x)",
    "sinc": "write where(x == 0, 1, sin(x)/x)",
    "sind cosd tand radians deg2rad": "angles are in radians, so multiply degrees by pi/180",
    "erf erfc": "tanh gives a like step, and a case in Python can call any function",
    "rand uniform noise": "write random(seed), which is uniform in [0, 1)",
    "randn normal": "write sqrt(-2*log(1 - random(1))) * cos(2*pi*random(2))",
    "grad diff deriv curl div": "in [output], write ddx(density), vorticity or divergence",
    "x y z t pi dx dy dz": "a * may be missing before the bracket",
}
_FOR_SYNTAX = {
    r"\bif\b": "write where(test, a, b) in place of if and else",
    r"\d,0\d": "write a decimal point, not a comma",
    r"=[<>]|<>": "the comparisons are < <= > >= == and !=",
    r"(?<![<>=!])=(?!=)": "write == to compare, and name a value in [constants]",
}


def _look_up(typed: str, advice: dict[str, str]) -> str | None:
    return next((text for words, text in advice.items() if typed in words.split()), None)


def explain_stray(symbol: str) -> str:
    what = f"the character {symbol!r}" if len(symbol) == 1 else repr(symbol)
    advice = _look_up(symbol, _FOR_CHARACTERS)
    return f"{what} has no meaning" + (f" ({advice})" if advice else "")


def explain_syntax(text: str, complaint: str) -> str:
    """The habit behind the complaint of Python's parser, or else its first sentence."""
    for pattern, advice in _FOR_SYNTAX.items():
        if re.search(pattern, text):
            return advice
    if complaint == "invalid decimal literal":
        return "a number is malformed, or a * is missing after it"
    if re.search(r"[\w)] +\w|\)\w", re.sub(r"(?i)\b(and|or|not)\b", "+", text)):
        return "an operator such as * is missing, or a function's brackets"
    return re.split(r"\. |;", complaint)[0]


def explain_function(typed: str, functions: Collection[str]) -> str:
    advice = _look_up(fold(typed), _FOR_FUNCTIONS)
    if advice is None and (meant := nearest(typed, functions, _TYPING_SLIP)):
        advice = f"did you mean {meant!r}?"
    listing = " ".join(name for name in functions if not name.startswith("arc"))
    notes = filter(None, [advice, f"the functions are {listing}"])
    return f"unknown function {quote(typed)} ({'; '.join(notes)})"


def advice_on_name(typed: str, known: Collection[str]) -> str:
    if fold(typed) in ("none", "null"):
        return "to remove a key, leave it out, or give --set KEY= with no value"
    if typed == "random()":
        return "it has a value for each cell, so it needs a formula of position"
    if typed.endswith(")"):
        if any(name.endswith(")") for name in known):
            return "a derivative is of a primitive or conserved variable, along an axis of the mesh"
        return "derivatives serve output.fields and output.integrals only"
    return suggest(typed, known)
