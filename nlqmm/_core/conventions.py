"""The rules that have changed between releases, so that a saved result keeps its numbers."""

from dataclasses import dataclass
from typing import Self

PRESENT = 4


@dataclass(frozen=True)
class Conventions:
    """The rules under which a model was first fitted. Every switch is on for a new model.

    Attributes
    ----------
    number : int
        What a file holds: 1 for release 0.1, 2 for release 0.2, and so on.
    terms_coded_as_r : bool
        Baselines and the knots of splines are R's. See `encoders.learn`.
    limits_in_own_precision : bool
        A float32 value is compared with its censoring limit as a float32.
    sorted_by_limits : bool
        Rows that are otherwise equal are sorted by their censoring limits.
    measured_column_varies : bool
        The measured column is the left side's first that varies within clusters.
    unitless_log_scatter : bool
        The scatter of a logarithm does not follow the curve.
    rounding_seen : bool
        A coarsely rounded response counts as an interval.
    present_functions : bool
        Built-in functions have today's definitions, and not the `FORMER` ones.
    corrected_centiles : bool
        The population's centiles are corrected to the data.
    weighted_inflation : bool
        A forecast's variance inflation counts weights, and finds the coefficients that an effect
        could stand in for from the curve's Jacobian.
    non_estimable_directions : bool
        What the bootstrap cannot show the error of has no standard error.
    serial_notes : bool
        Serial correlation is looked for, and noted.
    undefined_curves_redrawn : bool
        A simulation draws again the effects at which the curve is undefined.
    rescaled_strata : bool
        A stratified resample takes one unit fewer than each stratum has, with weights that restore
        its size, and each stratum costs a degree of freedom.
    rounding_in_any_unit : bool
        A grid is found in converted or transformed values, and among finer ones.
    event_columns_by_other_names : bool
        An event table's columns may carry a unit, as in 'II (h)', and TINF is read as DUR.
    steady_state_restarts_clock : bool
        A time that falls at a steady-state dose starts the subject's clock again.
    covariates_carried_to_samples : bool
        A covariate that a subject has only on its dose rows is carried to its samples.
    troughs_timed_from_earlier_dose : bool
        A sample at the instant of a dose that has not yet acted is timed from the dose before, and
        the scatter follows the time since the dose.
    periods_apart_in_any_time : bool
        Errors are independent across restarts of the clock, whichever column correlation= names.
    zero_before_dose : bool
        Inside superpose, SSfol and SSbiexp are 0 until a lag has ended.
    ar1_in_steps : bool
        corAR1's parameter is the correlation at the step of the data's times, and not at one unit
        of time.
    light_rows_ignored : bool
        Rows of negligible weight have no part in the choice of the main covariate or in the design
        of the scatter.
    guarded_log_scatter : bool
        A curve that is a logarithm wherever it is not a constant, as in ifelse(C > 0, log(C), -10),
        counts as one.
    constant_infusions_unbroken : bool
        Inside superpose, a built-in model's constant infusion at steady state takes no lag, and a
        scaled length leaves no gaps in it.
    """

    number: int
    terms_coded_as_r: bool
    limits_in_own_precision: bool
    sorted_by_limits: bool
    measured_column_varies: bool
    unitless_log_scatter: bool
    rounding_seen: bool
    present_functions: bool
    corrected_centiles: bool
    weighted_inflation: bool
    non_estimable_directions: bool
    serial_notes: bool
    undefined_curves_redrawn: bool
    rescaled_strata: bool
    rounding_in_any_unit: bool
    event_columns_by_other_names: bool
    steady_state_restarts_clock: bool
    covariates_carried_to_samples: bool
    troughs_timed_from_earlier_dose: bool
    periods_apart_in_any_time: bool
    zero_before_dose: bool
    ar1_in_steps: bool
    light_rows_ignored: bool
    guarded_log_scatter: bool
    constant_infusions_unbroken: bool

    @classmethod
    def numbered(cls, number: int = PRESENT) -> Self:
        """Return one release's rules."""
        return cls(
            number,
            terms_coded_as_r=number >= 2,
            limits_in_own_precision=number >= 3,
            sorted_by_limits=number >= 3,
            measured_column_varies=number >= 3,
            unitless_log_scatter=number >= 3,
            rounding_seen=number >= 3,
            present_functions=number >= 3,
            corrected_centiles=number >= 3,
            weighted_inflation=number >= 3,
            non_estimable_directions=number >= 3,
            serial_notes=number >= 3,
            undefined_curves_redrawn=number >= 3,
            rescaled_strata=number >= 4,
            rounding_in_any_unit=number >= 4,
            event_columns_by_other_names=number >= 4,
            steady_state_restarts_clock=number >= 4,
            covariates_carried_to_samples=number >= 4,
            troughs_timed_from_earlier_dose=number >= 4,
            periods_apart_in_any_time=number >= 4,
            zero_before_dose=number >= 4,
            ar1_in_steps=number >= 4,
            light_rows_ignored=number >= 4,
            guarded_log_scatter=number >= 4,
            constant_infusions_unbroken=number >= 4,
        )


CURRENT = Conventions.numbered()
