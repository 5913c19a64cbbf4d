"""Twenty measured [11C]PBR28 scans, and simulated reference scans, against kinfitr's answers."""

import numpy as np
import pytest

from benchmarks import pet_data
from invjax import kinetics as kin


@pytest.mark.filterwarnings("ignore:The residuals are far")  # one tissue does not suit PBR28
@pytest.mark.parametrize(
    ("file", "model", "most_error", "vt", "k1"),
    [
        ("pbr28_kinfitr_fits_finegrid.tsv", "1tcm", np.inf, 0.0075, 0.0125),
        ("pbr28_kinfitr_fits_finegrid.tsv", "2tcm", np.inf, 0.0075, 0.0125),
        ("pbr28_kinfitr_fits.tsv", "1tcm", np.inf, 0.0075, 0.01),
        ("pbr28_kinfitr_fits.tsv", "2tcm", 0.05, 0.01, 0.03),
    ],
)
def test_compartment_models(reference_data, file, model, most_error, vt, k1):
    found = pet_data.differences(pet_data.refit(reference_data, file, model), most_error)
    assert len(found) >= 15
    assert found[:, 0].max() < vt
    assert found[:, 1].max() < k1
    assert np.median(found[:, 2]) < 0.15


def test_the_default_beats_kinfitr_where_it_stalls(reference_data):
    file = "pbr28_kinfitr_stalled_default_start.tsv"
    for row, fit in pet_data.refit(reference_data, file, "2tcm", bounded=False):
        assert fit.success.all()
        assert fit.rss.item() < 0.8 * float(row["wrss"])


@pytest.mark.parametrize(("method", "column"), [(kin.Logan, "logan_Vt"), (kin.MA1, "ma1_Vt")])
def test_graphical_methods(reference_data, method, column):
    ours, theirs = pet_data.graphical_differences(reference_data, method, "VT", column)
    np.testing.assert_allclose(ours, theirs, rtol=0.01)


def test_reference_tissue_model(reference_data):
    """kinfitr's rectangle rule, on a grid of 5 s, accounts for about 1 % of BPND."""
    assert pet_data.srtm_differences(reference_data)[:, 0].max() < 0.015
