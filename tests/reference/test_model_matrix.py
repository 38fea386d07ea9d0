"""R functions in formulas, against the design matrices stored by model_matrix.R."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, load_reference
from numpy.testing import assert_allclose

from selective import SelectiveFS
from selective._data.tables import as_table

R_MATRICES = load_reference("model_matrix")


@pytest.mark.parametrize("term", R_MATRICES)
def test_design_matrix_matches_r_on_training_and_new_rows(term):
    data = pd.read_csv(ROOT / "datasets" / "prostate" / "prostate.csv")
    data["g"], data["f"] = pd.Categorical(np.resize(["b", "c", "a"], 97)), data.svi == 1
    new_data = data[~data.train].iloc[np.r_[:6, 24:30]].copy()
    new_data.iloc[:2, list(new_data).index("lcavol")] = [-3, 6]
    model = SelectiveFS.from_formula(f"lpsa ~ {term}", data[data.train], eval_env={})
    expected = np.array(R_MATRICES[term]["columns"]).T
    assert_allclose(model.exog, expected[:67], rtol=1e-10, atol=1e-12)
    design_spec = pickle.loads(pickle.dumps(model))._original_problem.dataset.design_spec
    actual = design_spec.build_columns(as_table(new_data, "new"), range(expected.shape[1]))
    assert_allclose(actual, expected[67:], rtol=1e-10, atol=1e-12)
    for actual_name, expected_name in zip(model.exog_names, R_MATRICES[term]["names"], strict=True):
        if "[T." in actual_name:
            assert expected_name.replace(" ", "").endswith(actual_name.split("[T.")[1][:-1])
