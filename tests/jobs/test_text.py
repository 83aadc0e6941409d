import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from corestream import Estimate
from corestream.jobs import text
from corestream.jobs.answer import Measure


@pytest.mark.parametrize(
    ("given_text", "shown"),
    [
        ("\x1b[31mred", "\\x1b[31mred"),
        ("two\nlines\r", "two\\nlines\\r"),
        ("\x9b2J\x07", "\\x9b2J\\x07"),
        ("abc\u202edef", "abc\\u202edef"),
        ("bad\udc80byte", "bad\\udc80byte"),
        ("Größe 価格 می\u200cشود", "Größe 価格 می\u200cشود"),
    ],
)
def test_only_what_a_terminal_acts_on_is_spelled_out(given_text, shown):
    assert text.printable(given_text) == shown


@given(st.text())
def test_printable_text_is_one_line_without_controls(anything):
    shown = text.printable(anything)
    assert len(shown.splitlines()) <= 1
    assert all(unicodedata.category(letter) != "Cc" for letter in shown)
    assert text.printable(shown) == shown


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        (0.0, "0"),
        (-0.0, "0"),
        (1234567.8, "1,234,568"),
        (100.0, "100"),
        (-0.0123456, "-0.01235"),
        (3e-9, "3e-09"),
    ],
)
def test_number(value, shown):
    assert text.number(value) == shown


@given(st.floats(allow_nan=False, allow_infinity=False, min_value=-1e300, max_value=1e300))
def test_a_number_reads_back_to_four_digits(value):
    assert float(text.number(value).replace(",", "")) == pytest.approx(value, rel=6e-4, abs=0)


def test_aligned_numbers_share_their_decimals():
    assert text.aligned([123.456, -0.00001, 5.0]) == ["123.5", "0.0", "5.0"]
    assert text.aligned([1.0, 2000.0]) == ["1", "2,000"]
    assert text.aligned([float("inf"), 1.5]) == ["inf", "1.500"]


def test_a_tiny_spread_far_from_zero_still_shows():
    assert text.aligned([1e5 + 1e-5, 1e5 + 4e-5]) == ["100,000.000010", "100,000.000040"]


def test_long_names_keep_the_end_that_tells_them_apart():
    first, second = (text.shortened("sensor_" * 10 + end, 20) for end in ("01", "02"))
    assert first != second
    assert len(first) == 20


@pytest.mark.parametrize(
    ("parts", "spelled"),
    [
        ((241_056, 234_326, 247_786), ("~241,000", "234,000", "248,000", "7,000")),
        ((3_987.2, 3_968.4, 4_009.1), ("~3,987", "3,968", "4,010", "22")),
        ((-0.01234, -0.0169, -0.0081), ("~-0.012", "-0.017", "-0.008", "0.005")),
        ((1491, 1488.9, 1493.1), ("~1,491", "1,488", "1,494", "3")),
        ((52.56, 9.4, 95.7), ("~50", "9", "100", "50")),
        ((-52.56, -95.7, -0.36), ("~-50", "-100", "-0.3", "60")),
        ((4.2, 0, 950), ("~4", "0", "1,000", "1,000")),
        ((1.23456e20, 1.2301e20, 1.2391e20), ("~1.235e+20", "1.230e+20", "1.240e+20", "5e+17")),
        ((1234.5678, 1234.5678, 1234.5678), ("1,235", "1,235", "1,235", "0")),
    ],
)
def test_an_estimate_is_marked_and_rounded_to_what_is_known(parts, spelled):
    assert (text.about(*parts), *text.ends(*parts), text.margin(*parts)) == spelled


def test_an_estimated_share_has_one_decimal_at_most():
    shares = [(0.4994, 0.4992, 0.4996), (0.4994, 0.45, 0.55), (0.004, 0, 0.09), (0.0002, 0, 0.001)]
    assert [text.about_percent(*share) for share in shares] == ["~49.9%", "~50%", "~0.4%", "<0.1%"]


def test_a_measure_of_drift_has_three_digits():
    novel = Measure("novel rows", Estimate(0.001, 0.000999, 0.001018), 0.00102, False)
    assert str(novel.fact()) == "novel rows: ~0.100% (95% interval 0.099% to 0.102%; 0.102% then)"
    excess = Measure("excess cost", Estimate(163.1, 161.8, 164.4), 0.0, True)
    assert str(excess.fact()) == "excess cost: ~16,300% (95% interval 16,100% to 16,500%)"
