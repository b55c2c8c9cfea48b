"""Functions and self-starting models that are defined by formula text."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Definition:
    """A function of ``inputs`` and then ``parameters``. One with parameters is a model.

    One with no arguments at all is a named step of a formula, written in the formula's own names.

    Attributes
    ----------
    text : str
        Its expression.
    stable : str
        An equal expression that is computed instead, for accuracy or speed.
    defaults : tuple of (name, number)
    exchangeable : pair of tuples of names, or ()
        Parameters whose swap changes nothing; by convention the first of the first is larger.
    positive : tuple of str
        Expressions in the parameters that are positive in the model's conventional orientation.
    starter : callable, optional
        A user's function that gives starting values.
    where : tuple of (name, text)
        Named steps, each of which the later ones and ``text`` may use.
    """

    inputs: tuple[str, ...]
    parameters: tuple[str, ...]
    text: str
    stable: str = ""
    defaults: tuple[tuple[str, float], ...] = ()
    exchangeable: tuple[tuple[str, ...], ...] = ()
    positive: tuple[str, ...] = ()
    starter: Callable[..., Mapping[str, float]] | None = field(default=None, compare=False)
    where: tuple[tuple[str, str], ...] = ()

    @property
    def arguments(self) -> tuple[str, ...]:
        """All the arguments, in order."""
        return self.inputs + self.parameters


def _function(inputs: str, text: str, **defaults: float) -> Definition:
    return Definition((*inputs.split(), *defaults), (), text, defaults=tuple(defaults.items()))


FUNCTIONS = {
    "I": _function("x", "x"),
    "log": _function("x", "_log(x)"),
    "ifelse": _function("test yes no", "_ifelse(test, yes, no)"),
    "pmin": _function("a b", "_min(a, b)"),
    "pmax": _function("a b", "_max(a, b)"),
    "pnorm": _function("q", "_pnorm((q - mean)/sd)", mean=0, sd=1),
    "dnorm": _function("x", "exp(-0.5*((x - mean)/sd)^2 - log(sd))/sqrt(2*pi)", mean=0, sd=1),
    "qnorm": _function("p", "mean + sd*_qnorm(p)", mean=0, sd=1),
    "plogis": _function("q", "_logistic((location - q)/scale)", location=0, scale=1),
    "qlogis": _function("p", "location + scale*log(p/(1 - p))", location=0, scale=1),
}
LOG_WITH_BASE = _function("x base", "log(x)/log(base)")

# Names and argument order are R's.
MODELS = {
    "SSasymp": Definition(
        ("input",), ("Asym", "R0", "lrc"), "Asym + (R0 - Asym)*exp(-exp(lrc)*input)"
    ),
    "SSasympOff": Definition(
        ("input",), ("Asym", "lrc", "c0"), "Asym*(1 - exp(-exp(lrc)*(input - c0)))"
    ),
    "SSasympOrig": Definition(("input",), ("Asym", "lrc"), "Asym*(1 - exp(-exp(lrc)*input))"),
    "SSbiexp": Definition(
        ("input",),
        ("A1", "lrc1", "A2", "lrc2"),
        "A1*exp(-exp(lrc1)*input) + A2*exp(-exp(lrc2)*input)",
        exchangeable=(("lrc1", "A1"), ("lrc2", "A2")),
    ),
    "SSfol": Definition(
        ("Dose", "input"),
        ("lKe", "lKa", "lCl"),
        "Dose*exp(lKe + lKa - lCl)*(exp(-exp(lKe)*input) - exp(-exp(lKa)*input))"
        "/(exp(lKa) - exp(lKe))",
        # The plain form is 0/0 where the rates meet, and loses its digits nearby.
        stable="exp(lKe + lKa - lCl)*(Dose*input*exp(-pmin(exp(lKe), exp(lKa))*input)"
        "*_exprel(-abs(exp(lKe) - exp(lKa))*input))",
        exchangeable=(("lKa",), ("lKe",)),
    ),
    "SSfpl": Definition(
        ("input",),
        ("A", "B", "xmid", "scal"),
        "A + (B - A)/(1 + exp((xmid - input)/scal))",
        positive=("scal",),
    ),
    "SSgompertz": Definition(("x",), ("Asym", "b2", "b3"), "Asym*exp(-b2*b3^x)"),
    "SSlogis": Definition(
        ("input",), ("Asym", "xmid", "scal"), "Asym/(1 + exp((xmid - input)/scal))"
    ),
    "SSmicmen": Definition(("input",), ("Vm", "K"), "Vm*input/(K + input)"),
    "SSweibull": Definition(
        ("x",), ("Asym", "Drop", "lrc", "pwr"), "Asym - Drop*exp(-exp(lrc)*x^pwr)"
    ),
}
