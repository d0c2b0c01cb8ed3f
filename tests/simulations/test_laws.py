"""The laws of tests/test_laws.py, with other seeds and ten times the cases."""

import pytest

from tests.test_laws import cases, check_case


@pytest.mark.parametrize(
    ("model", "case", "variants", "seed"), [*cases(30, 100), *cases(30, 200)]
)
def test_laws(model, case, variants, seed):
    check_case(model, case, variants, seed)
