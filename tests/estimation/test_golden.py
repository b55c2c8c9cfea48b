"""Each kind of fit still gives what it gave, or a higher maximum."""

import json

import golden
import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("ignore::nlqmm.NlqmmWarning")

FROZEN = json.loads(golden.FILE.read_text())


@pytest.mark.parametrize("name", golden.FITS)
def test_a_golden_master_holds(name):
    result, frozen = golden.FITS[name](), FROZEN[name]
    integrated = frozen["integration_error"] is not None
    slack = 0.05 + 3 * frozen["integration_error"] if integrated else 1e-4
    assert result.llf > frozen["llf"] - slack
    se = np.array(frozen["se"])
    assert np.abs((result.params - frozen["params"]) / se).max() < (0.1 if integrated else 1e-3)
    gaps = (golden.replicates(result).to_numpy() - frozen["replicates"]) / se
    assert np.sqrt(np.mean(gaps**2)) < (0.2 if integrated else 1e-3)
