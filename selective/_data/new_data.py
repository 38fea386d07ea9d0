"""Reading new rows as a model read its training rows: the design's columns, the offset, the strata and the response.

A `NewDataSpec` is *detached* once its expressions hold only their fitted knots, levels and statistics. It then has no
training row and no index, and can be shared.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from selective._checks import format_name_list
from selective._data.coding import DesignSpec
from selective._data.dataset import Dataset
from selective._data.families import check_outcome, read_outcome
from selective._data.formula.expression import detach_expression
from selective._data.response import (
    OffsetSpec,
    Outcome,
    RawResponse,
    ResponseSpec,
    Stratification,
    read_numeric_response,
)
from selective._data.tables import PredictionData, align_vector, check_finite, is_table, read_prediction_data
from selective._families.family import Family
from selective._linalg.arrays import FloatArray, IndexArray

# Event labels that mean the same.
_EVENT_LABEL_ALIASES = {"True": "1", "": "1"}


class ValidationRows(NamedTuple):
    """The complete rows of new data."""

    family: Family  # with their outcomes and weights
    X: FloatArray  # (row_count, column_count)
    units: IndexArray | None  # each row's cluster
    dropped_count: int  # of rows with a missing value


class NewDataSpec(NamedTuple):
    """What builds the columns called `names` for new rows."""

    names: list[str]
    input_names: Sequence[str] | None  # the columns of a matrix without names; None if new data must be a table
    input_columns: list[int]  # the indices of `names` in the whole design
    design_spec: DesignSpec | None  # None if the model was fitted to an array
    design_columns: list[int]  # the indices of `names` in `design_spec`
    offset_spec: OffsetSpec
    stratification: Stratification | None
    stratum_codes: FloatArray  # those with training rows
    response_spec: ResponseSpec | None
    is_in_days: bool  # whether the times came as timedeltas

    @classmethod
    def from_dataset(cls, dataset: Dataset, columns: list[int]) -> NewDataSpec:
        """Return the specification of the `columns` of `dataset`."""
        design_spec, outcome = dataset.design_spec, dataset.outcome
        takes_matrix = design_spec is None or design_spec.encoder.terms == [(name,) for name in dataset.names]
        return cls(
            names=[dataset.names[column] for column in columns],
            input_names=dataset.names if takes_matrix else None,
            input_columns=columns,
            design_spec=design_spec,
            design_columns=columns,
            offset_spec=dataset.offset_spec,
            stratification=None if outcome.strata is None else outcome.stratification,
            stratum_codes=np.zeros(0) if outcome.strata is None else np.unique(outcome.strata),
            response_spec=dataset.response_spec,
            is_in_days=outcome.is_in_days,
        )

    def detach_rows(self) -> NewDataSpec:
        """Return the detached specification. Raise ValueError if a column or the offset needs the training rows."""
        offset_expressions = [detach_expression(each) for each in self.offset_spec.expressions]
        spec = self._replace(offset_spec=self.offset_spec._replace(expressions=offset_expressions))
        if self.design_spec is not None:
            design_spec, columns = self.design_spec.detach_columns(self.design_columns)
            spec = spec._replace(design_spec=design_spec, design_columns=columns)
        if self.stratification is not None:
            sources = [detach_expression(each) for each in self.stratification.sources]
            spec = spec._replace(stratification=self.stratification._replace(sources=sources))
        if (response := self.response_spec) is not None:
            try:
                response = response._replace(sources={k: detach_expression(v) for k, v in response.sources.items()})
            except ValueError as error:
                # Only validation needs the response.
                response = response._replace(sources={}, error_message=str(error))
        return spec._replace(response_spec=response)

    def read_rows(self, exog: Any) -> PredictionData:
        """Parse the new rows `exog`. A vector is one row if the model reads several columns, and otherwise a column."""
        reads_strata = self.stratification is not None and bool(self.stratification.sources)
        is_named_row = (reads_strata or self.offset_spec.uses_columns) and isinstance(exog, pd.Series)
        has_one_column = self.input_names is not None and len(self.input_names) == 1
        return read_prediction_data(exog, has_multiple_columns=is_named_row or not has_one_column)

    def build_columns(self, new_data: PredictionData) -> FloatArray:
        """Return the columns for `new_data`, of shape (new_row_count, len(names)), with NaN where missing."""
        table, names = new_data.table, self.input_names
        if table is not None and self.design_spec is not None:
            return self.design_spec.build_columns(table, self.design_columns)
        if names is None:
            raise TypeError("This model has factors or transforms, so new data must be a DataFrame.")
        if table is None:
            matrix = np.asarray(new_data.values)
        else:
            # The model was fitted to an array. Columns are matched by position, unless `table` has all of its names.
            labels = list(names) if set(names) <= set(table.columns) else table.columns.tolist()
            matrix = table.to_frame(labels)[labels].to_numpy(dtype=float, na_value=np.nan)
        if matrix.shape[1] != len(names) or matrix.dtype != float:
            raise ValueError(
                f"New data must be numbers in the model's {len(names)} columns ({format_name_list(names)}); "
                f"got {matrix.shape[1]} columns of {matrix.dtype}."
            )
        return matrix[:, self.input_columns]

    def encode_strata(self, new_data: PredictionData, strata: Any) -> FloatArray:
        """Return the stratum code of each row of `new_data`, given the user's `strata`; 0 if the model has none."""
        if self.stratification is not None:
            return self.stratification.encode_new_data(new_data, strata, self.stratum_codes)
        if strata is not None:
            raise ValueError("The model was fitted without strata, so its curves take none.")
        return np.zeros(len(new_data.values))

    def read_validation_rows(self, data: Any, groups: Any, family_class: type[Family]) -> ValidationRows:
        """Read `data`, a table or a pair (endog, exog), with the clusters `groups`, for a model of `family_class`."""
        spec = self.response_spec
        if spec is None:
            raise ValueError("validate needs a model that was fitted to rows in memory.")
        if spec.error_message:
            raise ValueError(f"The model cannot be validated on new data. {spec.error_message}")
        is_pair = isinstance(data, tuple) and len(data) == 2
        if not is_pair and not is_table(data):
            raise TypeError("data must be a DataFrame with the response and the predictors, or a pair (endog, exog).")
        new_data = self.read_rows(data[1] if is_pair else data)
        table = new_data.table
        values = {"values": align_vector("endog", data[0], new_data.rows)} if is_pair else {}
        if isinstance(groups, str):
            spec = spec._replace(sources={**spec.sources, "groups": groups})
        elif groups is not None:
            values["groups"] = align_vector("groups", groups, new_data.rows)
        for role, source in spec.sources.items():
            if role in values:
                continue
            if table is None:
                raise TypeError(f"{role} is a column of the data, so data must be a DataFrame.")
            value = table.get_column(source) if isinstance(source, str) else source.evaluate(table)
            values[role] = value.ravel() if isinstance(value, np.ndarray) else value

        outcome = self._read_outcome(values, new_data, family_class)
        X = self.build_columns(new_data)
        weights = np.ones(len(X)) if outcome.trials is None else outcome.trials
        for role in ("weights", "sampling_weights"):
            if role in values:
                factors = read_numeric_response(role, values[role])
                if (factors < 0).any() or np.isinf(factors).any():
                    raise ValueError(f"The {role} of the new data must be finite and not negative.")
                weights = weights * factors
                outcome.sampling_weights = factors if role == "sampling_weights" else None
        masks = [*outcome.get_missing_masks().values(), np.isnan(X).any(axis=1), np.isnan(weights)]
        is_missing = np.logical_or.reduce(masks)
        is_used = ~is_missing & (weights > 0)
        if np.count_nonzero(is_used) < 2:
            raise ValueError("The new data must have at least two rows without a missing value.")
        outcome = outcome.take_rows(is_used)
        check_outcome(family_class, outcome)
        check_finite(X[is_used], self.names)
        units = None
        if "groups" in values:
            units, labels = pd.factorize(values["groups"][is_used])
            if (units < 0).any() or len(labels) < 2:
                raise ValueError("groups must label every row, and name at least two groups.")
        return ValidationRows(family_class(outcome, weights[is_used]), X[is_used], units, int(is_missing.sum()))

    def _read_outcome(self, values: dict[str, Any], new_data: PredictionData, family_class: type[Family]) -> Outcome:
        """Return the outcome of `new_data`, whose columns by role are `values`, coded as in the fit."""
        spec = self.response_spec
        assert spec is not None
        roles: dict[str, Any] = {role: values.get(role) for role in ("values", "status", "failures", "entry")}
        outcome = read_outcome(family_class, RawResponse(name=spec.name, **roles))
        offset = self.offset_spec.evaluate_new_data(new_data, None)
        strata = None if self.stratification is None else self.encode_strata(new_data, None)
        outcome = replace(outcome, offset=np.zeros(len(outcome.y)) + offset, strata=strata)
        expected, actual = (_EVENT_LABEL_ALIASES.get(each, each) for each in (spec.event_label, outcome.event_label))
        if actual != expected:
            raise ValueError(
                f"The event of {spec.name!r} was {spec.event_label} in the fit, but would be {outcome.event_label} in "
                "the new data. Code both alike, with events and non-events."
            )
        if outcome.is_in_days != self.is_in_days:
            raise TypeError(f"The times of {spec.name!r} must be timedeltas in both the fit and the new data, or none.")
        return outcome
