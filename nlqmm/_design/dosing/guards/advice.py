"""What to type, where a sum over doses cannot give what an event table means."""

from nlqmm._data.labels import levels_of, show
from nlqmm._design.dosing.equations.compartments import DRAIN, off_column
from nlqmm._design.dosing.events import Events, dosing_of
from nlqmm._design.specification import Specification
from nlqmm._design.terms.variables import Variable
from nlqmm._formula.parser import quoted, source_column
from nlqmm._formula.tree import Use
from nlqmm._typing import Array


def as_equations(spec: Specification, events: Events, changing: str) -> str:
    """Say how to write a curve with equations, so that the column ``changing`` may change."""
    slots, slopes = _slots(spec), list[str]()
    for parameter, terms in spec.fixed.items():
        for variable in terms.all_variables:
            if changing not in map(source_column, variable.argument.columns):
                continue
            for term in _written(variable, events):
                if variable.function != "offset":
                    slopes.append(f"b{len(slopes) + 1}")
                    term = f"{slopes[-1]} * {term}"
                slots[parameter] = f"{slots.get(parameter, parameter)} + {term}"
    moved = {name: text for name, text in slots.items() if text != quoted(name)}
    steps = [f"take {changing!r} out of fixed="] if moved else []
    steps += [f"add '{' + '.join(slopes)} ~ 1' to fixed="] if slopes else []
    if (use := _compartment_model(spec)) is not None:
        steps.append(f"fit {_call(spec, use, slots, '')}")
    else:
        steps.append("write the curve with equations=")
        steps += [f"write {text} there in place of {name}" for name, text in moved.items()]
    return ", then ".join(steps)


def with_outflow(spec: Specification, events: Events, off: Array) -> str:
    """Say how to empty the compartment that a negative CMT turns ``off`` in some rows."""
    column, use = off_column(events.table, off), _compartment_model(spec)
    if (
        use is not None
        and "lKa" in use.slots
        and (events.table.loose_numbers("CMT")[off] == -1).all()
    ):
        call = _call(spec, use, _slots(spec), f" - {DRAIN} * OFF * depot")
        return f"To empty the depot, {column} Then fit {call}."
    return (
        f"To empty that one, {column} Then write the curve with equations=, and add - {DRAIN} * "
        "OFF * x to the line d/dt(x) of its state x."
    )


def with_every_dose(spec: Specification, events: Events) -> str:
    """Write the line that gives each occasion all of its subject's doses and resets."""
    (outer, inner), table = events.labels, events.table
    label = table.find("EVID") or table.find(dosing_of(spec).amount)
    is_event = f"(pandas.to_numeric(rows[{label!r}], errors='coerce') > 0)"
    return (
        f"data = pandas.concat([rows[(rows[{inner!r}] == k) | {is_event}].assign(**{{{inner!r}: "
        f"k}}) for _, rows in data.groupby({outer!r}) for k in rows[{inner!r}].unique()], "
        "ignore_index=True)"
    )


def _compartment_model(spec: Specification) -> Use | None:
    """Return the built-in compartment model that is the whole curve, if its arguments are names."""
    curve = spec.curve
    if spec.several or curve.dosing is None or len(curve.uses) != 1:
        return None
    (use,) = curve.uses
    whole = use.built_in and use.model.series and use.node is curve.tree
    plain = all(slot.op == "name" for slot in use.slots.values())
    return use if whole and plain and use.slots["Dose"].name.upper().startswith("AMT ") else None


def _slots(spec: Specification) -> dict[str, str]:
    return {name: quoted(name) for name in spec.curve.parameters}


def _call(spec: Specification, use: Use, slots: dict[str, str], drain: str) -> str:
    """Write a compartment model as equations, with each parameter's text from ``slots``."""
    names = {slot: use.slots[slot].name for slot in use.model.parameters}
    of = {slot: f"exp({slots[name]})" for slot, name in names.items()}
    lines, flow = [], f"-{of['lCl']} * C"
    if "lKa" in of:
        lines.append(f"d/dt(depot) = -{of['lKa']} * depot{drain}")
        flow += f" + {of['lKa']} * depot"
    exchange = f"{of['lQ']} * (C - peripheral / {of['lV2']})" if "lQ" in of else ""
    lines.append(f"d/dt(central) = {flow}{exchange and ' - '}{exchange}")
    lines += [f"d/dt(peripheral) = {exchange}"] if exchange else []
    lines.append(f"C = central / {of.get('lV') or of['lV1']}")
    time = dosing_of(spec).time
    along = "" if time.upper() == "TIME" else f", time={time!r}"
    return (
        f"'{spec.formula.partition('~')[0].strip()} ~ C' with equations={'; '.join(lines)!r}"
        f"{along}, naming {', '.join(names.values())} in fixed= or random="
    )


def _written(variable: Variable, events: Events) -> list[str]:
    """Write a variable of a term as a curve would have it: a number, or tests of its labels."""
    if variable.argument.curve is not None:
        return [f"({variable.argument.text})"]
    name = variable.argument.text
    values = events.table.cells(name).dropna()
    if variable.function != "factor" and values.dtype.kind in "biuf":
        return [quoted(name)]
    return [f"({quoted(name)} == {_literal(each)})" for each in levels_of(values)[1][1:].tolist()]


def _literal(label: object) -> str:
    return f'"{label}"' if isinstance(label, str) else show(label)
