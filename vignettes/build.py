"""Run the manual's examples, and write their output and figures into its pages.

``python vignettes/build.py`` rebuilds every page; name some to rebuild only those.

A ``python`` block is run, and what it prints goes into a ``text`` block after it. Its figures are
saved to the image links that follow. A page with a script of its name is first made from the
script's ``# %%`` cells, and the API page from the docstrings.
"""

import contextlib
import inspect
import io
import re
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

import nlqmm

HERE = Path(__file__).resolve().parent
SCRIPTS = ("indomethacin", "soybean", "simulation")
PAGES = {path.stem: path for path in [*sorted(HERE.glob("*.md")), HERE.parent / "README.md"]}
PAGES |= {name: HERE / f"{name}.md" for name in (*SCRIPTS, "api")}
EXAMPLE = re.compile(
    r"(?P<block>^```python\n(?P<code>(?:(?!```).*\n)*)```\n)"
    r"(?:\n```text\n(?:(?!```).*\n)*```\n)?"
    r"(?P<images>(?:\n!\[.*\]\(.*\)\n)*)",
    re.MULTILINE,
)


def from_script(name):
    parts = []
    for cell in re.split(r"^# %%", (HERE / f"{name}.py").read_text("utf-8"), flags=re.M)[1:]:
        kind, body = cell.split("\n", 1)
        if kind == " [markdown]":
            parts.append(re.sub(r"^# ?", "", body.strip(), flags=re.M))
        elif kind != " [script only]":
            parts.append(f"```python\n{body.strip()}\n```")
    return "\n\n".join(parts) + "\n"


def entry(name, member, depth):
    title, text = f"{'#' * depth} `{name}`", inspect.getdoc(member)
    if inspect.isfunction(member) or member is nlqmm.Control:
        signature = inspect.signature(member)
        bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
        bare = [p for p in bare if p.name != "self"]
        title += f"\n\n`{name}{inspect.Signature(bare)}`"
    first, _, rest = text.partition("\n\n")
    return f"{title}\n\n{first}\n" + (f"\n```\n{rest}\n```\n" if rest else "")


def from_docstrings():
    parts = ["# API\n\nThese names are public, and later releases keep them. No others are.\n"]
    members = {name: getattr(nlqmm, name) for name in nlqmm.__all__}
    problems = {
        k: v for k, v in members.items() if isinstance(v, type) and issubclass(v, Exception)
    }
    functions = {name: member for name, member in members.items() if inspect.isfunction(member)}
    for module in (nlqmm.datasets, nlqmm.simulation):
        prefix = module.__name__.removeprefix("nlqmm.")
        functions |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    parts += ["## Functions\n", *(entry(name, member, 3) for name, member in functions.items())]

    model = nlqmm.nls("y ~ a * x", {"x": [1, 2, 3], "y": [2, 4, 7]}, fixed="a ~ 1").model
    classes = {k: v for k, v in members.items() if isinstance(v, type) and k not in problems}
    for name, kind in {**classes, "Result.model": type(model)}.items():
        parts.append(entry(name, kind, 2))
        for attribute, member in inspect.getmembers(kind):
            shown = inspect.isfunction(member) or isinstance(member, property)
            repeated = kind is nlqmm.QuantileResults and member is getattr(
                nlqmm.Result, attribute, 0
            )
            if shown and repeated and not attribute.startswith("_"):
                parts.append(f"### `{name}.{attribute}`\n\nAs `Result.{attribute}`.\n")
            elif shown and not attribute.startswith("_"):
                parts.append(entry(f"{name}.{attribute}", member, 3))

    rows = [f"| `{k}` | `{v.__base__.__name__}` | {v.__doc__} |" for k, v in problems.items()]
    parts += ["## Errors and warnings\n", "| Class | Is a | Meaning |\n|---|---|---|", *rows]
    return "\n".join(parts) + "\n"


def source(name):
    """Return a page before its examples are run."""
    if name == "api":
        return from_docstrings()
    return from_script(name) if name in SCRIPTS else PAGES[name].read_text("utf-8")


def run(name, figures):
    """Return a page with fresh output. Its figures go below the folder ``figures``."""
    namespace = {"__file__": str(HERE / f"{name}.py")}

    def replace(example):
        output = io.StringIO()
        with contextlib.redirect_stdout(output):
            exec(compile(example["code"], name, "exec"), namespace)
        paths = re.findall(r"\]\((.*)\)\n", example["images"])
        for number, path in zip(plt.get_fignums(), paths, strict=True):
            (figures / path).parent.mkdir(parents=True, exist_ok=True)
            plt.figure(number).savefig(figures / path, dpi=110)
        plt.close("all")
        text = output.getvalue().rstrip()
        return example["block"] + (f"\n```text\n{text}\n```\n" if text else "") + example["images"]

    plt.switch_backend("agg")
    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("always", nlqmm.NlqmmWarning)
        warnings.showwarning = lambda text, kind, *_: print(f"{kind.__name__}: {text}")
        return EXAMPLE.sub(replace, source(name))


if __name__ == "__main__":
    for page in sys.argv[1:] or PAGES:
        print(page, flush=True)
        PAGES[page].write_text(run(page, PAGES[page].parent), "utf-8")
