"""What users of R type, where it means something else here."""

import pytest

import nlqmm

TREES = nlqmm.datasets.load("orange")
FORMULA = "circumference ~ SSlogis(age, Asym, xmid, scal)"

pytestmark = pytest.mark.filterwarnings("error")


def test_a_start_vector_warns_only_if_fixed_lists_another_order():
    nlqmm.nls(FORMULA, TREES, fixed="Asym + xmid + scal ~ 1", start=[190, 700, 350])
    with pytest.warns(nlqmm.DataWarning, match="curve's order"):
        nlqmm.nls(FORMULA, TREES, fixed="Asym + scal + xmid ~ 1", start=[190, 350, 700])


def test_a_confidence_level_is_not_taken_for_alpha():
    with pytest.raises(nlqmm.SpecificationError, match=r"0\.05 gives 95%"):
        nlqmm.nls(FORMULA, TREES).conf_int(0.95)


def test_precision_weights_are_warned_of_or_refused():
    with pytest.warns(nlqmm.EstimateWarning, match="precisions"):
        nlqmm.nls(FORMULA, TREES.assign(w=500 / TREES.age), weights="w")
    with pytest.raises(nlqmm.SpecificationError, match="Divide them by their mean"):
        nlqmm.nls(FORMULA, TREES.assign(w=1 / TREES.age), weights="w")


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"group": "~Tree"}, "name alone: 'Tree'"),
        ({"weights": "varPower()"}, "variance='power'"),
        ({"fixed": "list(Asym ~ 1, xmid ~ 1)"}, "Python list"),
    ],
)
def test_r_spellings_get_advice(options, advice):
    with pytest.raises(nlqmm.NlqmmError, match=advice):
        nlqmm.nlme(FORMULA, TREES, **options)
