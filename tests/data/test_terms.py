"""Covariate terms: their values, their limits, and that no text gets further than an error."""

import math
import operator

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchnlme as nlme
from torchnlme._data import as_records
from torchnlme._model.terms import Term

pytestmark = pytest.mark.filterwarnings("error::torchnlme.DataWarning")

FRAME = pd.DataFrame(
    {
        "id": [1, 2, 3],
        "dv": 1.0,
        "WT": [35.0, 70.0, 140.0],
        "sex": ["male", "female", "male"],
        "ph.ecog": [0, 1, 2],
        "if": [1, 0, 1],
        "age": [30, None, 50],
        "crcl": ["80", "ND", "95"],
    }
)
RECORDS = as_records(FRAME)


def expand(text, records=RECORDS, known=None):
    expanded = Term(text).expand(records, {} if known is None else known)
    return {name: list(values) for name, values in expanded.items()}


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("wt", [35, 70, 140]),
        ("log2(Wt / 70)", [-1, 0, 1]),
        ("-(wt/70)^2 + 1", [0.75, 0, -3]),
        ("max(wt, 7e1) - min(wt, 70)", [35, 0, 70]),
        ("(wt >= 70) - (wt > 70)", [0, 1, 0]),
        ("`ph.ecog` * if", [0, 0, 2]),
        ("wt * (sex != 'male')", [0, 70, 0]),
        ("(" * 40 + "wt" + "+1)" * 40, [75, 110, 180]),
    ],
)
def test_expressions(text, values):
    assert expand(text) == {text: values}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sex", {"sex=male": [1, 0, 1]}),
        ("sex = 'female'", {"sex=female": [0, 1, 0]}),
        ("wt=70.0", {"wt=70": [0, 1, 0]}),
        ("factor( `ph.ecog` )", {"`ph.ecog`=1": [0, 1, 0], "`ph.ecog`=2": [0, 0, 1]}),
    ],
)
def test_categories(text, expected):
    assert expand(text) == expected
    for name, values in expected.items():  # A fitted model holds the expanded names as its terms.
        assert expand(name) == {name: values}


def test_new_data_keeps_the_fitted_levels():
    known = {}
    expand("sex", known=known)
    women = as_records(FRAME.assign(sex="female"))
    assert expand("sex", women, known) == expand("sex=male", women) == {"sex=male": [0, 0, 0]}
    with pytest.raises(nlme.DataError, match="always 'female'"):
        expand("sex", women)
    with pytest.raises(nlme.DataError, match="row 0 .*'other'.*only female, male"):
        expand("sex", as_records(FRAME.assign(sex="other")), known)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("height", "no column 'height'"),
        ("age / 40", "row 1 .*age is missing"),
        ("crcl", "row 1 .*'ND' in column crcl"),
        ("log(sex)", "'male' in column sex is not a number"),
        ("log(wt - 35)", "row 0 .*not finite"),
        ("sqrt(wt - 70) > 1", "row 0 .*not finite"),
        ("9^9^9^9", "not finite"),
        ("sex=Male", "never 'Male'"),
        ("wt == 'heavy'", "WT holds numbers"),
        ("log(dv)", "reads the outcome"),
    ],
)
def test_terms_that_do_not_suit_the_data(text, message):
    with pytest.raises((nlme.DataError, nlme.ModelError), match=message):
        expand(text)


def test_a_misspelt_level_warns():
    with pytest.warns(nlme.DataWarning, match="never 'Male'"):
        expand("sex == 'Male'")


@pytest.mark.parametrize(
    "text",
    ["", "ph.ecog", "wt[0]", "log(wt, 2)", "open('a')", "lambda: 1", "wt # 2", "1 < wt < 2", "1j", "sex == '\\x6d'"],
)
def test_anything_else_is_unreadable(text):
    with pytest.raises(nlme.ModelError, match="cannot be read"):
        Term(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("wt+" * 10**6, "at most 1000 characters"),
        ("-" * 990 + "wt", "deeper than 50"),
        ("abs(" * 51 + "wt" + ")" * 51, "deeper than 50"),
        ("(" * 400 + "wt" + ")" * 400, "deeper than 50"),
    ],
    ids=["long", "signs", "calls", "brackets"],
)
def test_limits(text, message):
    with pytest.raises(nlme.ModelError, match=message):
        Term(text)


def test_the_limit_on_levels():
    with pytest.raises(nlme.DataError, match="201 different values.*at most 200"):
        expand("factor(id)", as_records(pd.DataFrame({"id": range(201)})))


OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "<": operator.lt, "==": operator.eq}
EXPRESSIONS = st.recursive(
    st.sampled_from([("wt", 35.0), ("`if`", 1.0), ("2", 2.0), (".5", 0.5), ("1e1", 10.0), ("(sex=='male')", 1.0)]),
    lambda parts: (
        st.builds(
            lambda a, sign, b: (f"({a[0]}{sign}{b[0]})", float(OPERATORS[sign](a[1], b[1]))),
            parts,
            st.sampled_from(list(OPERATORS)),
            parts,
        )
        | parts.map(lambda a: (f"sqrt(abs(-{a[0]}))", math.sqrt(abs(a[1]))))
    ),
    max_leaves=12,
)


@settings(max_examples=150)
@given(EXPRESSIONS)
def test_any_expression_has_its_value(expression):
    text, value = expression
    assert expand(text)[text][0] == value


WORDS = [*"()`'\"+-*/^<>=,.#\\ \n\0_[]:", "wt", "sex", "log", "min", "factor", "male", "==", "1", "1e", "_0", "²", "ｅ"]


@settings(max_examples=500)
@given(st.lists(st.sampled_from(WORDS), max_size=8).map("".join) | st.text(max_size=20))
@pytest.mark.filterwarnings("ignore::torchnlme.DataWarning")
def test_any_text_gives_numbers_or_a_clear_error(text):
    try:
        expanded = expand(text)
    except (nlme.ModelError, nlme.DataError):
        return
    assert expanded and all(len(values) == 3 and np.isfinite(values).all() for values in expanded.values())


def test_the_user_may_choose_the_reference_level():
    assert expand("factor(sex, ref=male)") == expand("factor( sex , ref = 'male' )") == {"sex=female": [0, 1, 0]}
    assert expand("factor(`ph.ecog`, ref=1.0)") == {"`ph.ecog`=0": [1, 0, 0], "`ph.ecog`=2": [0, 0, 1]}
    with pytest.raises(nlme.DataError, match="sex is never 'Male'. Use one of female, male"):
        expand("factor(sex, ref=Male)")


@given(st.text("=<>!'\"`()#a 65.+-", min_size=1, max_size=5))
def test_the_term_that_is_made_for_any_level_gives_that_level_back(level):
    records, known = as_records(pd.DataFrame({"id": [1, 2, 3], "g": [f"{level}z", "!", f"{level}1"]})), {}
    for term, values in expand("factor(g)", records, known).items():
        assert expand(term, records, known) == {term: values}


def test_a_comparison_without_spaces_is_no_level():
    assert expand("wt==70") == {"wt==70": [0, 1, 0]} and expand("sex=='male'") == {"sex=='male'": [1, 0, 1]}
