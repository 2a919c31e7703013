"""Seeded inputs for the formula parser and the case reader: well-formed, damaged and absurd."""

import copy
import datetime
import tomllib

import tomli_w

from pbp import shipped
from pbp.inputs.expression import FUNCTIONS

NUMBERS = ["0", "1", "2", ".5", "3.", "1e308", "1e-320", "1e999", "0x1f", "1_0", "07", "9" * 5000]
NAMES = ["x", "y", "t", "T", "X", "e", "E", "PI", "dx", "gamma", "density", "a", "lambda", "None"]
OPERATORS = [*"+-*/%^<>", "**", "<=", "==", "!=", " and ", " or ", "×", "−"]
DEBRIS = [
    *"()[]{},.=!&|~?:;#'\"\\$@_ \t\n\r\0\x1a\x7f\x85\xa0\u2028\ufeff\u0301²½٣ｘπℌİßﬁ波😀",
    *["//", "<<", "...", " if ", " else ", " not ", " in ", "ｎｏｔ ", "_keyword_", "np.", "1j"],
    *['"""', "'''", "[[", "]]", "\\u0000", "\\ud800", "none"],
]
KEYS = [
    *["title", "constants", "exact", "source", "output", "probes", "kind", "where", "default"],
    *["x_lower", "z_upper", "density", "velocity", "energy", "u", "gamma", "Gamma", "bounds"],
    *["ranks", "step", "cfl", "max_steps", "flux", "preset", "a", "e", "T", "", " ", "0", "a.b"],
]
ATOMS = [
    *[0, 1, -1, 2, 0.5, -0.0, 5e-324, 1e308, -1e308, 2**53, 10**400, float("inf"), float("nan")],
    *[True, False, "", " ", "none", "wall", "periodic", "inflow", "exact", "euler", "auto", "hll"],
    *["<Python function>", "no such file.py:A", "n" * 300 + ".py:A", ":", "- -:A"],
    *[datetime.date(2000, 1, 1), datetime.time(12), [], {}],
]
OPTIONAL = {
    "scheme": {"flux": 0, "shock_limiter": 0, "degree": 0, "bound_limiter": 0},
    "time": {"step": 0, "cfl": 0, "max_steps": 0},
    "output": {"snapshots": 0, "probes": {"a": 0}},
    "source": {"density": 0, "energy": 0, "u": 0},
}
TEXTS = [path.read_text("utf-8") for _, path in sorted(shipped.cases().items())]
TABLES = [tomllib.loads(text) for text in TEXTS]


def formula(random, depth=3):
    if depth == 0 or random.random() < 0.2:
        return random.choice(random.choice([NUMBERS[:6], NUMBERS, NAMES[:3], NAMES]))
    parts = [formula(random, depth - 1) for _ in range(random.choice([1, 1, 2, 2, 3]))]
    match random.randrange(4):
        case 0:
            return f"{random.choice(list(FUNCTIONS))}({', '.join(parts)})"
        case 1:
            return f"({random.choice(['-', '+', 'not '])}{parts[0]})"
    return random.choice(OPERATORS).join(parts)


def damaged(random, text):
    """With a piece dropped, replaced or repeated, up to three times."""
    for _ in range(random.randint(1, 3)):
        start = random.randint(0, len(text))
        end = start + random.choice([0, 0, 1, 2, 10])
        repeated = text[start:end] * random.choice([2, 30, 300])
        piece = random.choice(["", random.choice(DEBRIS), random.choice(NAMES), repeated])
        text = text[:start] + piece + text[end:]
    return text


def any_formula(random):
    return damaged(random, formula(random)) if random.random() < 0.6 else formula(random)


def value(random, depth=2):
    match random.randrange(6 if depth else 4):
        case 0 | 1:
            return copy.deepcopy(random.choice(ATOMS))
        case 2:
            return formula(random, 1)
        case 3:
            return any_formula(random)
        case 4:
            return [value(random, depth - 1) for _ in range(random.randint(1, 4))]
    return {random.choice(KEYS): value(random, depth - 1) for _ in range(random.randint(1, 3))}


def places(node, path=()):
    """Each entry of nested tables and lists, as its holder and its path."""
    for name in node if isinstance(node, dict) else range(len(node)):
        yield node, (*path, name)
        if isinstance(node[name], dict | list):
            yield from places(node[name], (*path, name))


def edited_case(random):
    """Valid TOML, with entries of a shipped case replaced, added or dropped."""
    tables = copy.deepcopy(random.choice(TABLES))
    for _ in range(random.randint(1, 2)):
        holder, path = random.choice(list(places(tables)))
        match random.randrange(5):
            case 0:
                del holder[path[-1]]
            case 1 if isinstance(holder, dict):
                holder[random.choice(KEYS)] = value(random)
            case 2 if isinstance(constants := tables.setdefault("constants", {}), dict):
                constants[random.choice(NAMES)] = formula(random, 1)
            case _:
                holder[path[-1]] = value(random)
    return tomli_w.dumps(tables).encode()


def damaged_case(random):
    encoding = random.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp932"])
    data = bytearray(damaged(random, random.choice(TEXTS)).encode(encoding, "replace"))
    if random.random() < 0.2:
        start = random.randrange(len(data))
        data[start : start + random.randint(0, 4)] = random.randbytes(random.randint(0, 6))
    return bytes(data)


def overridden_case(random):
    """A shipped case's text, and arguments of --set for it."""
    index = random.randrange(len(TEXTS))
    overrides = []
    for _ in range(random.choice([1, 1, 2])):
        holder, path = random.choice([*places(TABLES[index]), *places(OPTIONAL)])
        own = str(holder[path[-1]])  # or too few would be valid
        path = random.choice([path, path, (*path[:-1], random.choice(KEYS)), (*path, 0)])
        as_toml = tomli_w.dumps({"v": [value(random)]})[5:].strip()[:-1].strip().rstrip(",")
        plain = ["", "none", "2", "[1, 1]", own, own]
        given = random.choice([*plain, any_formula(random), as_toml, as_toml])
        override = f"{'.'.join(map(str, path))}={given}"
        if random.random() < 0.2:  # a shell passes bytes of no encoding as lone surrogates
            override = damaged(random, override) + random.choice(["", "\udce9"])
        overrides.append(override)
    return TEXTS[index].encode(), overrides
