"""Submissions and reports as JSON, for `POST /judge` and for `fumehood judge --batch`."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

from fumehood.model import text
from fumehood.model.encoding import Fields
from fumehood.model.errors import InvalidInput
from fumehood.model.grading import Case, Checker, GradingArguments, Report, Submission, Tolerance

SUBMISSION = frozenset({"code", "tolerance", "checker", *GradingArguments.__optional_keys__})

_CASE = ("stdin", "expected", "name")
_CHECKER = {"code", *(each.name for each in dataclasses.fields(Checker))} - {"source"}


def submission_from(given: Mapping[str, Any]) -> Submission:
    """Check the shape. `JudgeRequest` checks the values, and none that JSON can hold names a file on the host."""
    fields = _known(given, SUBMISSION, "a submission")
    if len(fields.keys() & {"compare", "tolerance", "checker"}) > 1:
        raise InvalidInput("there is more than one of compare, tolerance and checker", "Give one.")
    if "tolerance" in fields:
        fields["compare"] = Tolerance(fields.pop("tolerance"))
    if "checker" in fields:
        checker = _known(fields.pop("checker"), _CHECKER, "a checker")
        fields["compare"] = Checker(_code(checker, "a checker"), **checker)
    if isinstance(cases := fields.get("cases"), list):
        fields["cases"] = [Case(**_known(each, _CASE, "a case")) for each in cases]
    return Submission(_code(fields, "a submission"), **fields)


def _code(fields: Fields, what: str) -> Any:
    if "code" not in fields:
        raise InvalidInput(f"{what} has no code", 'Give its source as "code".')
    return fields.pop("code")


def _known(given: object, names: Iterable[str], what: str) -> Fields:
    if not isinstance(given, Mapping):
        raise InvalidInput(f"{what} cannot be {given!r:.80}", "Give a JSON object.")
    for name in given.keys() - set(names):
        raise InvalidInput(f"{what} has no field named {name!r:.80}", text.suggest(name[:80], names))
    return {name: value for name, value in given.items() if value is not None}


def report_fields(report: Report) -> Fields:
    return {"ok": report.ok, **vars(report)}
