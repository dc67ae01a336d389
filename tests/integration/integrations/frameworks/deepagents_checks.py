"""LangChain's tests of a sandbox, and what they leave out. `test_frameworks.py` runs this file."""

import pytest
from langchain_tests.integration_tests import SandboxIntegrationTests

import fumehood
from fumehood.integrations.deepagents import FumehoodSandbox

# These expect what deepagents did before 0.7: `write` refused an existing file, and `glob` gave relative paths and
# directories. Both methods are the framework's own.
OUTDATED = {
    "test_write_existing_file_fails",
    "test_glob",
    "test_glob_basic_pattern",
    "test_glob_hidden_files_explicitly",
    "test_glob_with_character_class",
    "test_glob_with_directories",
    "test_glob_with_question_mark",
}


@pytest.fixture(scope="module")
def anyio_backend():
    return "asyncio"


@pytest.fixture(scope="module")
def shared():
    with FumehoodSandbox(user="1000") as backend:  # One test expects a file's mode to stop the user.
        yield backend
    assert backend.sandbox.status == "closed"


@pytest.mark.anyio
@pytest.mark.filterwarnings("ignore:Class-scoped fixture")
class TestConformance(SandboxIntegrationTests):
    @pytest.fixture(scope="class")
    @classmethod
    def sandbox(cls, shared):
        return shared

    @pytest.fixture(autouse=True)
    def _expect_the_outdated_to_fail(self, request):
        if request.node.name in OUTDATED:
            request.applymarker(pytest.mark.xfail(raises=AssertionError, strict=True, reason="outdated"))


def test_write_replaces_and_glob_gives_the_absolute_paths_of_files(shared):
    for name, text in [("a1", "old"), ("a1", "new"), ("a22", ""), ("a3/b", ""), (".c", "")]:
        assert shared.write(f"/tmp/g/{name}", text).error is None
    assert shared.sandbox.files.read("/tmp/g/a1") == b"new"
    for pattern, names in {"*": ["a1", "a22", "a3/b"], "a?": ["a1"], "a[23]*": ["a22"], ".*": [".c"]}.items():
        found = sorted(each["path"] for each in shared.glob(pattern, "/tmp/g").matches)
        assert found == [f"/tmp/g/{name}" for name in names]


def test_the_streams_keep_their_order_and_the_shell_is_bash(shared):
    response = shared.execute("echo {1,2}; echo 3 >&2; cat; echo 4; exit 5", timeout=0)
    assert (response.output, response.exit_code) == ("1 2\n3\n4\n", 5)


def test_a_timeout_is_told_to_the_model(shared):
    response = FumehoodSandbox(shared.sandbox, timeout=0.1).execute("sleep 3600")
    assert (response.output.strip(), response.exit_code) == ("The command was killed after 0.1 s.", 124)


def test_an_edit_whose_command_is_too_long_for_an_argument(shared):
    shared.write("/tmp/long", "old")
    assert shared.edit("/tmp/long", "old", "é" * 24_000).error is None
    assert shared.sandbox.files.read_text("/tmp/long") == "é" * 24_000


def test_each_file_has_its_own_error(shared):
    paths = ["/etc/passwd", "/tmp", "/etc/passwd/x", "/tmp/a\0", "/dev/null", "/tmp/fine"]
    errors = [each.error for each in shared.upload_files([(path, b"x") for path in paths])]
    assert errors == ["permission_denied", "is_directory", "invalid_path", "invalid_path", "invalid_path", None]


def test_a_given_sandbox_stays_open_and_takes_no_options(shared):
    FumehoodSandbox(shared.sandbox).close()
    assert shared.sandbox.status == "running"
    with pytest.raises(fumehood.InvalidInput, match="or options"):
        FumehoodSandbox(shared.sandbox, cpus=2)
