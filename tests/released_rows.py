"""Comparing a sweep's rows with those that a release stored."""

import json

import pytest
from scipy.stats import beta


def assert_same_rows(rows, path):
    for row, old in zip(rows, json.loads(path.read_bytes()), strict=True):
        old = with_exact_intervals(old)
        assert {key: row[key] for key in old} == {key: pytest.approx(old[key]) for key in old}


def with_exact_intervals(row):
    """Releases up to bbf54e1 gave a yes-or-no measure a bootstrap interval, which is too narrow."""
    measures = ["error_rate", "overflow_rate"] + ["token_error_rate"] * (row.get("tokens") == 1)
    for name in measures:
        if 0 < (row.get(name) or 0) < 1:
            yes = round(row[name] * row["games"])
            no = row["games"] - yes
            row = row | {f"{name}_ci": [beta.ppf(0.025, yes, no + 1), beta.ppf(0.975, yes + 1, no)]}
    return row
