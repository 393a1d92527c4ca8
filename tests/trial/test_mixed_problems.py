"""The quick share of fuzz/problems.py."""

import pytest

from mixed_problems import check


@pytest.mark.parametrize("seed", [*range(7), 14, 18])
def test_a_mixed_problem_builds_and_verifies_and_is_safe_after_a_clean_trial(seed, tmp_path):
    check(seed, tmp_path)
