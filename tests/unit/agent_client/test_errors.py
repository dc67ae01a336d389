"""The codes of the errors that an agent's refusals become."""

import errno

import pytest

import fumehood
from fumehood.agent_client import messages
from fumehood.model.errors import ErrorCode, code_of

NO_USER = "the image has no user 'bob'"


@pytest.mark.parametrize(
    ("refusal", "code"),
    [
        ({"refused": "in other words", "code": "no_such_user"}, ErrorCode.NO_SUCH_USER),
        ({"refused": "in other words", "code": "unknown_operation"}, ErrorCode.UNKNOWN_OPERATION),
        ({"refused": "[Errno 28] No space left on device", "errno": errno.ENOSPC, "code": None}, ErrorCode.NO_SPACE),
        ({"refused": NO_USER, "code": None}, None),
        ({"refused": "from a later release", "code": "unheard_of"}, None),
        ({"refused": "only the host decides that", "code": ErrorCode.EXPIRED.value}, None),
        ({"refused": "malformed", "code": {}}, None),
    ],
)
def test_the_agents_code_decides_and_not_its_wording(refusal, code):
    error = messages.error_of(refusal)
    assert (type(error), code_of(error)) == (fumehood.InvalidInput, code)


@pytest.mark.parametrize(
    ("refusal", "code"),
    [
        ({"refused": NO_USER, "errno": None}, ErrorCode.NO_SUCH_USER),
        ({"refused": "this agent does not know 'network'"}, ErrorCode.UNKNOWN_OPERATION),
        ({"refused": "[Errno 28] No space left on device", "errno": errno.ENOSPC}, ErrorCode.NO_SPACE),
        ({"refused": f"[Errno 13] Permission denied: {NO_USER!r}", "errno": errno.EACCES}, None),
    ],
)
def test_an_older_agent_without_codes_is_understood_by_its_wording(refusal, code):
    assert code_of(messages.error_of(refusal)) is code


def test_a_missing_file_is_not_found():
    error = messages.error_of({"refused": "[Errno 2] No such file: 'a'", "errno": errno.ENOENT})
    assert (type(error), error.cause) == (fumehood.NotFound, "the sandbox refused: No such file: 'a'")
