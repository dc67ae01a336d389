"""Bad input is refused before anything starts, with a cause and a hint."""

from pathlib import Path

import pytest

import fumehood
from fumehood import BackendUnavailable, InvalidInput, NotFound


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"memory": 512}, InvalidInput, "Did you mean 'memory_mib'"),
        ({"unsafe_no_jail": True}, InvalidInput, "no option named"),
        ({"memory_mib": 64}, InvalidInput, "from 128 MiB"),
        ({"memory_mib": 256.5}, InvalidInput, "whole number"),
        ({"cpus": 0}, InvalidInput, "from 1 to 32"),
        ({"cpus": True}, InvalidInput, "whole number"),
        ({"timeout": 0}, InvalidInput, "above 0"),
        ({"timeout": float("nan")}, InvalidInput, "above 0"),
        ({"backend": "qmeu"}, InvalidInput, "Did you mean 'qemu'"),
        ({"isolation": "strong"}, InvalidInput, "one or more of vm"),
        ({"isolation": []}, InvalidInput, "one or more of vm"),
        ({"backend": "firecracker", "isolation": "emulated"}, BackendUnavailable, "It offers firecracker"),
        ({"image": "python"}, fumehood.BuildFailed, "Did you mean '@python'"),
        ({"image": "../runtimes"}, InvalidInput, "cannot name an image"),
        ({"language": "pyhton"}, InvalidInput, "Did you mean 'python'"),
        ({"args": "a b"}, InvalidInput, "list of strings"),
        ({"args": [1]}, InvalidInput, "Each is a str"),
        ({"args": ["a\0"]}, InvalidInput, "no NUL"),
        ({"args": ["\ud800"]}, InvalidInput, "not valid text"),
        ({"args": ["x" * 200_000]}, InvalidInput, "128 KiB each"),
        ({"env": {"A=B": ""}}, InvalidInput, "cannot name a variable"),
        ({"env": {"N": 1}}, InvalidInput, "the variable N"),
        ({"user": "a:b:c"}, InvalidInput, "USER:GROUP"),
        ({"user": 2**32}, InvalidInput, "USER:GROUP"),
        ({"stdin": 5}, InvalidInput, "bytes, text or an open file"),
        ({"files": ["a.csv"]}, InvalidInput, "Map names"),
        ({"files": {"": b""}}, InvalidInput, "name of an input file"),
        ({"files": {"a": Path("/no/such")}}, NotFound, "no file /no/such"),
        ({"files": {"a": Path("/dev/zero")}}, InvalidInput, "not a file or a directory"),
        ({"files": {"./main.py": b""}}, InvalidInput, "would replace the program"),
        ({"files": {"a": bytes(17 << 20)}, "disk_mib": 16}, InvalidInput, "Raise disk_mib"),
        ({"collect": ["../*"]}, InvalidInput, "absolute path"),
        ({"on_output": "print"}, InvalidInput, "not callable"),
    ],
    ids=lambda value: ",".join(value) if isinstance(value, dict) else "",
)
def test_a_bad_option_is_rejected_with_a_cause_and_a_hint(options, kind, message):
    with pytest.raises(kind, match=message) as raised:
        fumehood.run("pass", **options)
    assert raised.value.cause and raised.value.hint
