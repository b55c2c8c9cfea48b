"""The manual prints what its pages show, and its links and list of public names are in order."""

import json
import re
import sys
from decimal import Decimal
from itertools import zip_longest
from pathlib import Path

import pytest

import nlqmm

sys.path.insert(0, str(Path(__file__).parents[1] / "vignettes"))
import build

TOKEN = re.compile(r"(-?\d+\.?\d*(?:e[-+]?\d+)?)|([^\W\d]+)")
TOLERANCE = (
    0.002  # the share by which another processor may change a number, or else its last digit
)
# A refit is accurate to a tenth of a standard error. So what rests on five of them can move by a
# few per cent, and a p-value or an interval's end near zero by much more.
SHORT_TOLERANCE, STRAY_SHARE = 0.05, 0.25
NEGLIGIBLE = 1e-3  # such as a p-value of 1e-20, or an integration error


def agree(shown, printed, tolerance):
    """Tell whether two words are equal, or two numbers close."""
    if not (shown[0] and printed[0]):
        return shown == printed
    last_digit = 10.0 ** Decimal(shown[0]).as_tuple().exponent
    slack = max(1.001 * last_digit, NEGLIGIBLE, tolerance * abs(float(shown[0])))
    return abs(float(shown[0]) - float(printed[0])) <= slack


def differences(shown, printed, short=None):
    """Return the words and numbers that have changed. ``short`` is the record of a short run."""
    own, changed, strays = set(TOKEN.findall(shown)), [], []
    expected = TOKEN.findall(shown if short is None else "\n".join(short))
    for old, new in zip_longest(expected, TOKEN.findall(printed), fillvalue=("", "")):
        # A number that the page shares rests on no refit, unless it matches by chance.
        steady = old in own and ("." not in old[0] or len(Decimal(old[0]).as_tuple().digits) > 3)
        if short is None or steady or not (old[0] and new[0]):
            changed += [] if agree(old, new, TOLERANCE) else [(old, new)]
        elif not agree(old, new, SHORT_TOLERANCE):
            strays.append((old, new))
    if len(strays) > STRAY_SHARE * sum(bool(old[0]) and old not in own for old in expected):
        changed += strays
    return [("".join(old), "".join(new)) for old, new in changed]


def without_output(page):
    return build.EXAMPLE.sub(lambda example: example["block"] + example["images"], page)


@pytest.mark.parametrize("name", build.PAGES)
def test_a_page_shows_what_its_examples_print(name):
    stored, fresh = build.PAGES[name].read_text("utf-8"), build.short_run(name)
    advice, path = f"run vignettes/build.py {name}", build.RECORDS / f"{name}.json"
    assert without_output(fresh) == without_output(stored), advice
    record = json.loads(path.read_text()) if path.exists() else {}
    for shown, printed in zip(build.outputs(stored), build.outputs(fresh), strict=True):
        assert not differences(shown, printed, record.get(build.digest(shown))), advice


@pytest.mark.parametrize(
    ("printed", "stale"),
    [
        ("xmid   52.8801 (0.62)  p = 3.1e-21, 80% inside", False),
        ("xmid 53.2796 (0.61) p = 1.4e-23, 80% inside", True),
        ("xmid -52.8796 (0.61) p = 1.4e-23, 80% inside", True),
        ("xmid 52.8796 (0.64) p = 1.4e-23, 80% inside", True),
        ("xmid 52.8796 (nan) p = 1.4e-23, 80% inside", True),
        ("xmid 52.8796 (0.61) p = 0.004, 80% inside", True),
        ("xmid 52.8796 (0.61) p = 1.4e-23, 83% inside", True),
        ("xmid 52.8796 (0.61) p = 1.4e-23, 80% inside. A new note", True),
    ],
)
def test_stale_output_is_told_from_rounding(printed, stale):
    assert bool(differences("xmid 52.8796 (0.61) p = 1.4e-23, 80% inside", printed)) == stale


@pytest.mark.parametrize(
    ("printed", "stale"),
    [
        ("coef 0.1384 se 0.0569 t 2.433 p 0.033 to 0.2636", False),
        ("coef 0.1394 se 0.0582 t 2.378 p 0.037 to 0.2665", True),
        ("coef 0.1384 se 0.0640 t 2.162 p 0.054 to 0.2793", True),
        ("coef 0.1384 se nan t 2.378 p 0.037 to 0.2665", True),
    ],
)
def test_a_short_run_keeps_its_estimates_and_about_its_errors(printed, stale):
    shown = "coef 0.1384 se 0.1921 t 0.721 p 0.486 to 0.5613"
    short = ["coef 0.1384 se 0.0582 t 2.378 p 0.037 to 0.2665"]
    assert bool(differences(shown, printed, short)) == stale


@pytest.mark.parametrize("name", build.PAGES)
def test_links_lead_somewhere(name):
    page = build.PAGES[name]
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text("utf-8"), flags=re.DOTALL)
    for file, anchor in re.findall(r"\]\(([^#)]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), flags=re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_every_figure_is_shown():
    text = "".join(page.read_text("utf-8") for page in build.PAGES.values())
    assert not [file for file in build.HERE.glob("figures/*") if f"/{file.name})" not in text]


def test_the_api_page_lists_every_public_name():
    listed = re.findall(r"^   ([\w.]+)$", build.PAGES["api"].read_text("utf-8"), flags=re.MULTILINE)
    modules = {"datasets": nlqmm.datasets, "simulation": nlqmm.simulation}
    inner = [f"{prefix}.{name}" for prefix, module in modules.items() for name in module.__all__]
    assert set(listed) == {*nlqmm.__all__, *inner} - set(modules)
