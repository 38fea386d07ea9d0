"""Fuzz the parsers of formulas and hypotheses, without evaluating any expression.

Usage: python docs/studies/fuzz.py [formulas] [hypotheses] [--seconds 600] [--draws N] [--seed 0]

Inputs come from a grammar, and are then mutated. An input fails if it exceeds the timeout, or
raises anything but a ValueError or TypeError from a `raise` statement in the package. The exit
status is 1 if any input fails. --draws limits the number of inputs for each parser.
"""

import dis
import random
import sys
import time
import traceback
from collections import Counter
from functools import partial
from pathlib import Path

import pandas as pd
from common import Timeout, create_parser, print_row, raise_after_timeout, run_study, settings

import selective
from selective._data.formula.parser import parse_formula
from selective._data.hypotheses import read_hypotheses
from selective._data.tables import as_table

TIMEOUT_SECONDS = 5  # of CPU time, for one input
PACKAGE_DIRECTORY = Path(selective.__file__).parent

COLUMNS = ["y", "a", "b", "time", "status", "x.1", "body mass", "class", "é", "2", "T"]
FRAME = pd.DataFrame(dict.fromkeys(COLUMNS, (1.0, 2.0, 4.0))).assign(g=["u", "v", "w"])
TABLE = as_table(FRAME, "data")
SCOPE = {"k": 3, "pd": pd}
OPERANDS = [*COLUMNS, *SCOPE, "g", ".", "0", "1", "`body mass`", "Q('x.1')", "'u'", r"r'\d'"]
OPERANDS += ["1e999", "0.5", "TRUE", "NA", "None", "unknown", "_column_7_", "_in_", "...", "b'u'"]
FUNCTIONS = ["I", "C", "Q", "c", "log", "np.log", "offset", "strata", "Surv", "cbind", "poly"]
FUNCTIONS += ["bs", "ns", "cut", "factor", "as.factor", "is.na", "a.shift", "s", "cluster", ""]
TERM_OPERATORS = [*"++++-*/:", "^", "**"]
OPERATORS = [*"+-*/^&|<>@%", "**", "//", "==", "!=", "%in%", " and ", " in ", " if a else "]
TEMPLATES = ["!{}", "-{}", "~{}", "[{}]", "{{{}}}", "a[{}]", "{}.real", "lambda v: {}", "*{}"]
TEMPLATES += ["[v for v in {}]", "f'{{{}}}'", "(v := {})", "df={}", "{} %in% c(1, 2)"]

NAMES = ["Intercept", "a", "ab", "g[T.v]", "a:g[T.v]", "I(a ** 2)", "body mass", "2", "é", "a-b"]
NUMERALS = ["0", "1", "2", "0.5", ".5", "3.", "1e-3", "1e308", "1e999", "1e-999", "007"]

FRAGMENTS = [*"()[]{}'\"`\\#$!?;.,:=~|%+-*/^ \n\r\t\f\0", "'''", '"""', "\\\n", "lambda", "yield"]
FRAGMENTS += ["await ", "f'", "t'", "0x", "1_0", "1j", "9" * 30, r"\N{", r"\u12", "§", "§1§"]
FRAGMENTS += list("\ud800\ufeff\u00a0\u2028\u2212\u00b2\u0663\u201c\uff41\U0001f600")


def generate_expression(rng, depth):
    """Return an expression of the kind that a formula has inside a call."""
    variate = rng.random()
    if depth == 0 or variate < 0.35:
        return rng.choice(OPERANDS)
    operand = generate_expression(rng, depth - 1)
    if variate < 0.5:
        return rng.choice(TEMPLATES).format(operand)
    if variate < 0.75:
        return generate_call(rng, depth)
    return operand + rng.choice(OPERATORS) + generate_expression(rng, depth - 1)


def generate_call(rng, depth):
    arguments = [generate_expression(rng, depth - 1) for _ in range(rng.choice([0, 1, 1, 1, 2, 3]))]
    return f"{rng.choice(FUNCTIONS)}({', '.join(arguments)})"


def generate_terms(rng, depth):
    """Return the right-hand side of a formula."""
    variate = rng.random()
    if depth == 0 or variate < 0.3:
        return generate_call(rng, 3) if rng.random() < 0.4 else rng.choice(OPERANDS[:19])
    if variate < 0.45:
        return f"({generate_terms(rng, depth - 1)}){rng.choice(['', '', '^2', '**3'])}"
    left, right = generate_terms(rng, depth - 1), generate_terms(rng, depth - 1)
    return f"{left} {rng.choice(TERM_OPERATORS)} {right}"


def generate_formula(rng):
    response = rng.choice(["y", "y", "y", "Surv(time, status)", generate_call(rng, 2)])
    return apply_mutations(rng, f"{response} ~ {generate_terms(rng, 3)}")


def generate_combination(rng, depth):
    """Return an arithmetic expression of coefficient names and numerals."""
    variate = rng.random()
    if depth == 0 or variate < 0.4:
        name = rng.choice(NAMES)
        return rng.choice([name, name, name, f"`{name}`", rng.choice(NUMERALS)])
    operand = generate_combination(rng, depth - 1)
    if variate < 0.7:
        numeral = rng.choice(NUMERALS)
        templates = ["({})", "-{}", "+{}", numeral + " * {}", "{} / " + numeral]
        return rng.choice(templates).format(operand)
    return f"{operand} {rng.choice('++--*/=')} {generate_combination(rng, depth - 1)}"


def generate_hypothesis(rng):
    """Return equations as one string, or as a list, a tuple or a mapping of strings."""
    equations = [
        generate_combination(rng, 3) + rng.choice(["", " = 0", f" = {rng.choice(NUMERALS)}"])
        for _ in range(rng.choice([1, 1, 2, 3]))
    ]
    if rng.random() < 0.8:
        return apply_mutations(rng, ", ".join(equations))
    equations = [apply_mutations(rng, equation) for equation in equations]
    values = [0, 1.5, 10**400, None, "a", [1, 2]]
    mapping = {rng.choice([equation, *NAMES]): rng.choice(values) for equation in equations}
    return rng.choice([equations, tuple(equations), mapping])


def apply_mutations(rng, text):
    """Apply up to three insertions, deletions, transpositions, repetitions or nestings."""
    for _ in range(rng.choice([0, 0, 1, 1, 2, 3])):
        start = rng.randint(0, len(text))
        stop = min(start + rng.choice([0, 1, 1, 2, 4, 12]), len(text))
        prefix, span, suffix = text[:start], text[start:stop], text[stop:]
        count = rng.choice([60, 300, 3000]) if rng.random() < 0.03 else 2
        fragment = rng.choice(FRAGMENTS)
        replacements = [fragment, fragment, fragment * count + span, "", span[::-1], span * count]
        replacements += [chr(rng.randrange(0x3000)), "(" * count + span + ")" * count]
        text = prefix + rng.choice(replacements) + suffix
    return text


def classify_input(parse, value):
    """Return "accepted", "rejected", or the description of a failure."""
    try:
        with raise_after_timeout(TIMEOUT_SECONDS, cpu_time=True):
            parse(value)
    except Timeout:
        return "timeout"
    except Exception as error:
        last_traceback = error.__traceback__
        while last_traceback.tb_next:
            last_traceback = last_traceback.tb_next
        code = last_traceback.tb_frame.f_code
        is_raise = dis.opname[code.co_code[last_traceback.tb_lasti]] == "RAISE_VARARGS"
        is_in_package = Path(code.co_filename).is_relative_to(PACKAGE_DIRECTORY)
        if is_raise and is_in_package and type(error) in (ValueError, TypeError):
            return "rejected"
        frame = traceback.extract_tb(last_traceback)[0]
        return f"{type(error).__name__} at {Path(frame.filename).name}:{frame.lineno}"
    return "accepted"


PARSERS = {
    "formulas": (generate_formula, lambda text: parse_formula(text, TABLE, SCOPE)),
    "hypotheses": (generate_hypothesis, lambda value: read_hypotheses(value, NAMES)),
}


def run_fuzzer(name, failed_names, draw_count):
    """Print each outcome's count and each failure's shortest input; add them to `failed_names`."""
    generate, parse = PARSERS[name]
    seconds = settings.seconds
    rng = random.Random(settings.seed)
    counts = Counter()
    failures = {}
    deadline = time.monotonic() + seconds
    start_cpu = time.process_time()
    while time.monotonic() < deadline and counts.total() != draw_count:
        value = generate(rng)
        outcome = classify_input(parse, value)
        counts[outcome] += 1
        if outcome not in ("accepted", "rejected"):
            if outcome not in failures:
                print(f"{outcome}: {value!a:.300}", file=sys.stderr)
            failures[outcome] = min(failures.get(outcome, ascii(value)), ascii(value), key=len)
    cpu_seconds = time.process_time() - start_cpu
    elapsed = time.monotonic() - (deadline - seconds)
    print(f"{name}: {counts.total():,} inputs in {elapsed:.0f} s ({cpu_seconds:.0f} s of CPU)")
    for outcome, count in counts.most_common():
        print_row(outcome, f"{count:,}", f"{failures.get(outcome, ''):.300}")
    if failures:
        failed_names.append(name)


def main():
    parser = create_parser(__doc__, "--seed")
    parser.add_argument("--seconds", type=float, default=600, help="duration for each parser")
    failed_names = []
    run_study(parser, {name: partial(run_fuzzer, name, failed_names) for name in PARSERS})
    if failed_names:
        sys.exit(1)


if __name__ == "__main__":
    main()
