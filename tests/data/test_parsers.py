"""Formula and hypothesis parsers accept their input, or raise an error that quotes the invalid part."""

import re
import warnings

import numpy as np
import pytest
from helpers import make_likelihood_data
from numpy.testing import assert_allclose

from selective import SelectiveFS

FRAME = make_likelihood_data(n=40)
OPERANDS = ["a", "b", "g", "event", ".", "0", "1", "2", "`a`", "'u'", "r'\\d'", "nope", "é", "1e999"]
FUNCTION_NAMES = ["I", "C", "log", "Q", "offset", "strata", "poly", "Surv", "cbind", "cut", "bs", "c", ""]
OPERATORS = [*"+-*/:^~,=&|<@", "**", "==", "%in%", " ", " if ", " not "]
INVALID_TOKENS = [*"()[]{}'\"`\\#$!?;.~\n\t\0%§", "lambda", "f'", "'''", ":=", "\ud800"]


def generate_expression(rng, depth):
    draw = rng.random()
    if depth == 0 or draw < 0.3:
        return OPERANDS[rng.integers(len(OPERANDS))]
    if draw < 0.6:
        return f"{rng.choice(FUNCTION_NAMES)}({generate_expression(rng, depth - 1)})"
    return generate_expression(rng, depth - 1) + rng.choice(OPERATORS) + generate_expression(rng, depth - 1)


def corrupt_text(rng, text):
    for _ in range(rng.integers(3)):
        index = rng.integers(len(text) + 1)
        text = text[:index] + INVALID_TOKENS[rng.integers(len(INVALID_TOKENS))] + text[index + rng.integers(2) :]
    return text


def check_parse(parse, text):
    """Return whether `parse` accepts `text`.

    If it raises, assert that the message quotes a token of `text` or describes the whole input.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parse(text)
    except (ValueError, TypeError) as error:
        message = str(error)
        escaped = repr(text)[1:-1]
        tokens = {*re.findall(r"\w+|\S", text), *re.findall(r"\\?\w+|\S", escaped)}
        quoted = " ".join(re.findall(r"""['"`].*['"`]|\w+\(.*\)|\w+\*\*\d""", message))
        describes_whole_input = re.search(
            "no predictors|No column is left|is constant|linearly dependent|is empty", message
        )
        assert describes_whole_input or any(token in quoted for token in tokens), (text, message)
        return False
    return True


@pytest.mark.parametrize("seed", range(4))
def test_fuzzed_formulas_parse_or_raise_informative_error(seed):
    rng = np.random.default_rng(seed)
    accepted_count = 0
    for _ in range(500):
        response = "d" if rng.random() < 0.7 else generate_expression(rng, 2)
        text = corrupt_text(rng, f"{response} ~ {generate_expression(rng, 3)}")
        accepted_count += check_parse(lambda formula: SelectiveFS.from_formula(formula, FRAME), text)
    assert 0 < accepted_count < 500


def test_fuzzed_hypotheses_parse_or_raise_informative_error():
    rng = np.random.default_rng(0)
    results = SelectiveFS.from_formula("d ~ a + b + g", FRAME).fit().at_step(4)
    operands = ["a", "b", "g[T.v]", "Intercept", "g", "0", "2", "1e999", "`a`", "(a - b)", "c"]
    accepted_count = 0
    for _ in range(1500):
        text = str(rng.choice(operands))
        for _ in range(rng.integers(4)):
            text += rng.choice(list("+-*/=,")) + rng.choice(operands)
        accepted_count += check_parse(rng.choice([results.t_test, results.wald_test]), corrupt_text(rng, text))
    assert 10 < accepted_count < 1490


def test_tilde_inside_call_is_negation():
    frame = FRAME.assign(censored=~FRAME.event)
    for formula, equivalent_formula, options in (
        ("Surv(time, ~censored) ~ a + I(~(b > 1))", "Surv(time, event) ~ a + I(b <= 1)", {}),
        ("I(~censored) ~ a", "event ~ a", {"family": "binomial"}),
    ):
        actual = SelectiveFS.from_formula(formula, frame, **options).fit()
        expected = SelectiveFS.from_formula(equivalent_formula, frame, **options).fit()
        assert_allclose(actual.params, expected.params)


@pytest.mark.parametrize("literal", [r"r'^\d'", r'R"^\d"', r'r"""^\d\B|"q"x"""', r"u'^\\d'"])
def test_prefixed_string_literals_are_parsed(literal):
    frame = FRAME.assign(r=1, code=FRAME.g.replace({"u": "1a"}))
    model = SelectiveFS.from_formula(f"d ~ code.str.contains({literal})", frame)
    assert_allclose(model.exog[:, 0], frame.g == "u")


@pytest.mark.parametrize(
    "range_labels",
    [
        ["<=20", "20-50", ">50"],
        ["<65", ">=65"],
        ["0", "1", "2", ">2"],
        ["1", "2", "3+"],
        ["under 1", "1", "2", "3 or more"],
        ["<$10,000", "$10,000-$20,000", ">$20,000", "?"],
        ["0", "1 to 5", "≥6"],
    ],
)
def test_range_labels_are_factor_levels(range_labels):
    model = SelectiveFS.from_formula("d ~ size", FRAME.assign(size=np.resize(range_labels, 40)))
    assert len(model.exog_names) == len(range_labels) - 1


@pytest.mark.parametrize("values", [["<0.5", "0.7", "1.2"], ["<5", *map(str, range(5, 14))]])
def test_numeric_strings_with_detection_limit_raise(values):
    with pytest.raises(ValueError, match="mostly numbers"):
        SelectiveFS.from_formula("d ~ size", FRAME.assign(size=np.resize(values, 40)))
