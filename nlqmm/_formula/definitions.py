"""Functions and self-starting models that are defined by formula text."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace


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
    series : str
        Its sum over n doses that are ii apart, at the time t since the last.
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
    series: str = ""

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
    "pnorm": _function("q", "_pnorm((q - mean)/_scale(sd))", mean=0, sd=1),
    "dnorm": _function("x", "exp(-0.5*((x - mean)/sd)^2 - log(sd))/sqrt(2*pi)", mean=0, sd=1),
    "qnorm": _function("p", "mean + _scale(sd)*_qnorm(p)", mean=0, sd=1),
    "plogis": _function("q", "_logistic((location - q)/_scale(scale))", location=0, scale=1),
    "qlogis": _function("p", "location + _scale(scale)*log(p/(1 - p))", location=0, scale=1),
}
LOG_WITH_BASE = _function("x base", "log(x)/log(base)")

# Names and argument order are R's.
R_MODELS = {
    "SSasymp": Definition(
        ("input",), ("Asym", "R0", "lrc"), "Asym + (R0 - Asym)*exp(-exp(lrc)*input)"
    ),
    "SSasympOff": Definition(
        ("input",),
        ("Asym", "lrc", "c0"),
        "Asym*(1 - exp(-exp(lrc)*(input - c0)))",
        "-Asym*expm1(-exp(lrc)*(input - c0))",
    ),
    "SSasympOrig": Definition(
        ("input",),
        ("Asym", "lrc"),
        "Asym*(1 - exp(-exp(lrc)*input))",
        "-Asym*expm1(-exp(lrc)*input)",
    ),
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

# Dose and response. The sigmoid Emax model is Holford and Sheiner's (1981, Clinical
# Pharmacokinetics 6, 429–453), and the log-logistic ones have the parameters of R's drc (Finney
# 1979, International Statistical Review 47, 1–12).
_DOSE_RESPONSE = {
    "SSemax": Definition(
        ("x",), ("E0", "Emax", "ED50", "h"), "E0 + Emax*x^h/(ED50^h + x^h)", positive=("h",)
    ),
    "SSll4": Definition(
        ("x",),
        ("b", "c", "d", "e"),
        "c + (d - c)/(1 + exp(b*(log(x) - log(e))))",
        positive=("d - c",),
    ),
    "SSll5": Definition(
        ("x",),
        ("b", "c", "d", "e", "f"),
        "c + (d - c)/(1 + exp(b*(log(x) - log(e))))^f",
        stable="c + (d - c)*_logistic(b*(log(x) - log(e)))^f",
        positive=("d - c",),
    ),
}

_GROWTH = {
    # Richards (1959, Journal of Experimental Botany 10, 290–300), with xmid at the inflection.
    "SSrichards": Definition(
        ("x",),
        ("Asym", "xmid", "k", "nu"),
        "Asym/(1 + nu*exp(-k*(x - xmid)))^(1/nu)",
        stable="Asym*exp(-log1p(nu*exp(-k*(x - xmid)))/nu)",
    ),
    # Pienaar and Turnbull (1973, Forest Science 19, 2–22).
    "SSchapman": Definition(("x",), ("Asym", "k", "m"), "Asym*(1 - exp(-k*x))^m"),
    # Yin and others (2003, Annals of Botany 91, 361–371). Growth ends at te.
    "SSbeta": Definition(
        ("x",),
        ("wmax", "te", "tm"),
        "wmax*(1 + (te - t)/(te - tm))*(t/te)^(te/(te - tm))",
        where=(("t", "pmin(x, te)"),),
    ),
    # Cerrato and Blackmer (1990, Agronomy Journal 82, 138–143). Both plateaus begin at xs.
    "SSlinplateau": Definition(("x",), ("a", "b", "xs"), "a + b*pmin(x, xs)"),
    "SSquadplateau": Definition(
        ("x",), ("a", "b", "xs"), "a + b*pmin(x, xs)*(1 - pmin(x, xs)/(2*xs))"
    ),
    # Model 1 of Preece and Baines (1978, Annals of Human Biology 5, 1–24).
    "SSpreece": Definition(
        ("x",),
        ("h1", "htheta", "s0", "s1", "theta"),
        "h1 - 2*(h1 - htheta)/(exp(s0*(x - theta)) + exp(s1*(x - theta)))",
        exchangeable=(("s1",), ("s0",)),
    ),
}


def _compartments(count: int, route: str, text: str, stable: str, series: str = "") -> Definition:
    """Return the concentration after one dose at time 0, in log clearances and volumes.

    The models are in Bertrand and Mentré (2008), "Mathematical expressions of the pharmacokinetic
    and pharmacodynamic models implemented in the Monolix software". Each is a weighted sum, over
    the rates r of disposition, of the response of one compartment to the route.
    """
    parameters: tuple[str, ...]
    if count == 1:
        parameters, steps = ("lCl", "lV"), {"k": "exp(lCl - lV)"}
        total, faster = "Dose/exp(lV)*{k}", "exp(lKa) - k"
    else:
        parameters, steps = ("lCl", "lV1", "lQ", "lV2"), _TWO_COMPARTMENTS
        total = "Dose/exp(lV1)*((alpha - k21)*{alpha} + (k21 - beta)*{beta})/gap"
        # Absorption can change places with whichever rate lies on its side of k21.
        faster = "(exp(lKa) - alpha)*(exp(lKa) - k21)*(exp(lKa) - beta)"

    def written(term: str) -> str:
        return total.format(**{rate: term.format(r=rate) for rate in ("k", "alpha", "beta")})

    return Definition(
        ("Dose", "Tinf", "t") if route == "infusion" else ("Dose", "t"),
        ("lKa", *parameters) if route == "oral" else parameters,
        written(text),
        stable=stable and written(stable),
        positive=(faster,) if route == "oral" else (),
        where=tuple(steps.items()),
        series=series and written(series),
    )


_ROUTES = {
    "bolus": ("(t >= 0)*exp(-{r}*pmax(t, 0))", ""),
    "oral": (
        "exp(lKa)*(exp(-{r}*pmax(t, 0)) - exp(-exp(lKa)*pmax(t, 0)))/(exp(lKa) - {r})",
        "exp(lKa)*pmax(t, 0)*exp(-pmin({r}, exp(lKa))*pmax(t, 0))"
        "*_exprel(-abs({r} - exp(lKa))*pmax(t, 0))",
    ),
    # An infusion that takes no time is an injection.
    "infusion": (
        "ifelse(Tinf == 0, t >= 0, -expm1(-{r}*pmin(pmax(t, 0), Tinf))/({r}*Tinf))"
        "*exp(-{r}*pmax(t - Tinf, 0))",
        "ifelse(t >= Tinf, 1, ifelse(t > 0, t/Tinf, 0))*_exprel(-{r}*pmin(pmax(t, 0), Tinf))"
        "*exp(-{r}*pmax(t - Tinf, 0))",
    ),
}


def _series() -> dict[str, str]:
    """Return each route's sum over a regular series. With a lag, the last doses may yet be due."""

    def due(t: str) -> str:
        return f"pmin(pmax(ceiling(-({t})/ii), 0), n)"

    def ratio(count: str) -> str:
        return f"(expm1(-{{r}}*(({count})*ii))/expm1(-{{r}}*ii))"

    def oral(t: str) -> str:
        return _ROUTES["oral"][1].replace("pmax(t, 0)", f"({t})")

    waiting, unfinished = due("t"), due("t - Tinf")
    t, given, running = f"pmax(t + {waiting}*ii, 0)", f"n - {waiting}", f"{unfinished} - {waiting}"
    return {
        "bolus": f"exp(-{{r}}*{t})*{ratio(given)}",
        # A divided difference of the injection's sum, written so that the two rates may meet.
        "oral": f"({oral(t)}*{ratio(given)} + exp(-exp(lKa)*{t})/expm1(-exp(lKa)*ii)"
        f"*({oral(f'({given})*ii')} - {ratio(given)}*{oral('ii')}))",
        "infusion": f"(_exprel(-{{r}}*Tinf)*exp(-{{r}}*pmax(t - Tinf + {unfinished}*ii, 0))"
        f"*{ratio(f'n - {unfinished}')} + ({running} - exp(-{{r}}*{t})*{ratio(running)})"
        "/({r}*(Tinf + (Tinf == 0))))",
    }


_TWO_COMPARTMENTS = {
    "k10": "exp(lCl - lV1)",
    "k12": "exp(lQ - lV1)",
    "k21": "exp(lQ - lV2)",
    "gap": "sqrt((k10 + k12 - k21)^2 + 4*k12*k21)",
    "alpha": "(k10 + k12 + k21 + gap)/2",
    "beta": "k10*k21/alpha",
}
KINETIC_MODELS = {
    f"SS{route}{n}": _compartments(n, route, *_ROUTES[route], series)
    for n in (1, 2)
    for route, series in _series().items()
}

# A user's model may take the name of any but R's, and is then used in its place.
MODELS = R_MODELS | _DOSE_RESPONSE | _GROWTH | KINETIC_MODELS

# What these names meant up to release 0.2.0, and still mean in the results that it saved: the
# functions took a negative scale, and the compartment models were not 0 before the dose.
_FORMER_ROUTES = {
    "bolus": ("exp(-{r}*t)", ""),
    "oral": tuple(text.replace("pmax(t, 0)", "t") for text in _ROUTES["oral"]),
    "infusion": ("(-expm1(-{r}*pmin(t, Tinf)))*exp(-{r}*pmax(t - Tinf, 0))/({r}*Tinf)", ""),
}
FORMER = {
    f"SS{route}{n}": _compartments(n, route, *texts)
    for n in (1, 2)
    for route, texts in _FORMER_ROUTES.items()
} | {
    name: replace(function, text=function.text.replace("_scale", ""))
    for name, function in FUNCTIONS.items()
    if "_scale" in function.text
}
