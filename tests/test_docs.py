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
# Another processor may change a number by this share, besides its last digit. One replicate moves a
# short run's numbers more.
TOLERANCE, SHORT_TOLERANCE = 0.002, 0.02
NEGLIGIBLE = 1e-3  # such as a p-value of 1e-20, or an integration error


def agree(shown, printed, tolerance):
    """Tell whether two words are equal, or two numbers close."""
    if not (shown[0] and printed[0]):
        return shown == printed
    last_digit = 10.0 ** Decimal(shown[0]).as_tuple().exponent
    slack = max(1.001 * last_digit, NEGLIGIBLE, tolerance * abs(float(shown[0])))
    return abs(float(shown[0]) - float(printed[0])) <= slack


def differences(name, stored, fresh):
    """Return the words and numbers of a page's outputs that a short run no longer gives."""
    path, found = build.RECORDS / f"{name}.json", []
    record = json.loads(path.read_text()) if path.exists() else {}
    for shown, printed in zip(build.outputs(stored), build.outputs(fresh), strict=True):
        short = record.get(build.digest(shown))
        shown, tolerance = (
            (shown, TOLERANCE) if short is None else ("\n".join(short), SHORT_TOLERANCE)
        )
        pairs = zip_longest(TOKEN.findall(shown), TOKEN.findall(printed), fillvalue=("", ""))
        found += [("".join(a), "".join(b)) for a, b in pairs if not agree(a, b, tolerance)]
    return found


def without_output(page):
    return build.EXAMPLE.sub(lambda example: example["block"] + example["images"], page)


@pytest.mark.parametrize("name", build.PAGES)
def test_a_page_shows_what_its_examples_print(name):
    stored, fresh = build.PAGES[name].read_text("utf-8"), build.short_run(name)
    assert without_output(fresh) == without_output(stored), f"run vignettes/build.py {name}"
    assert not differences(name, stored, fresh), (
        f"run vignettes/build.py {name}, and read the prose"
    )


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
    page = "```python\npass\n```\n\n```text\n{}\n```\n".format
    shown = "xmid 52.8796 (0.61) p = 1.4e-23, 80% inside"
    assert bool(differences("none", page(shown), page(printed))) == stale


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
