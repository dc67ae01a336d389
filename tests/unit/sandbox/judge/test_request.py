import pytest

import fumehood
from fumehood import Case, Checker, Tolerance
from fumehood.sandbox.judge import case_files

CASES = [Case("1", "1")]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "there are no cases"),
        ({"cases": iter(CASES)}, "cases cannot be a list_iterator"),
        ({"cases": [("1", "1")]}, "a case cannot be a tuple"),
        ({"cases": [Case("1", 1)]}, "the expected output of case 1 cannot be a int"),
        ({"cases": CASES * 100_001}, "more than 100000 cases"),
        ({"cases": CASES, "compare": "token"}, "Did you mean 'tokens'"),
        ({"cases": CASES, "compare": Tolerance(float("nan"))}, "a tolerance cannot be nan"),
        ({"cases": CASES, "compare": Checker("", protocol="other")}, "protocol cannot be 'other'"),
        ({"cases": CASES, "cpu_time": 0}, "cpu_time cannot be 0"),
        ({"cases": CASES, "memory_mib": 1}, "memory_mib cannot be 1"),
        ({"cases": CASES, "timeout": 1}, "no option named 'timeout'"),
        ({"cases": CASES, "files": {"main.py": ""}}, "would replace the program"),
    ],
)
def test_bad_input_is_refused_before_a_sandbox_starts(arguments, cause):
    with fumehood.testing.Fake() as fake, pytest.raises(fumehood.InvalidInput, match=cause):
        fumehood.judge("print(1)", **arguments)
    assert not fake.calls


@pytest.mark.parametrize(("name", "cause"), [("a.in", "no expected output"), ("a.ans", "no input"), ("a", "no cases")])
def test_half_a_case_is_never_skipped_in_silence(tmp_path, name, cause):
    (tmp_path / name).touch()
    with pytest.raises(fumehood.InvalidInput, match=cause):
        case_files.cases_in(tmp_path)
