"""SandboxFusion's own client, and requests as verl sends them, against a real server."""

import asyncio
import base64
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
import sandbox_fusion
from sandbox_fusion import RunCodeRequest, SummaryMapping

import fumehood
from tests import support
from tests.helpers import matrix, servers
from tests.integration.integrations.test_mcp import by_http, call_tool

pytestmark = pytest.mark.slow

CONFIG = """
[languages.php]
command = "sh"
extension = ".php"

[languages.cuda]
command = "false"
extension = ".cpp"

[languages.scala]
command = "{build}/a"
compile = "no-such-compiler {source}"
extension = ".scala"
"""
PATIENT = {"compile_timeout": 120, "run_timeout": 120}
OUTCOMES = SummaryMapping(**{name: name for name in SummaryMapping.__fields__})
# A program that prints its input, and one whose own assertion fails.
SOURCES = {
    "perl": ("print <STDIN>", "die"),
    "bash": ("[[ 1 ]] && cat", "false"),
    "nodejs": ("process.stdin.pipe(process.stdout)", "require('assert')(false)"),
    "ruby": ("print gets", "raise"),
    "lua": ("io.write(io.read())", "assert(false)"),
    "go": (
        'package main\nimport ("io"; "os")\nfunc main() { io.Copy(os.Stdout, os.Stdin) }',
        "package main\nfunc main() { panic(1) }",
    ),
    "rust": (
        "use std::io::*; fn main() { copy(&mut stdin(), &mut stdout()).unwrap(); }",
        "fn main() { assert!(false) }",
    ),
    "java": (
        "public class Main { public static void main(String[] a) throws Exception {"
        "System.in.transferTo(System.out); System.out.flush(); } }",
        "public class Main { public static void main(String[] a) { assert false; } }",
    ),
}


@pytest.fixture(autouse=True)
def _direct(isolated_network, monkeypatch):
    monkeypatch.setattr(sandbox_fusion.client.logger, "disabled", True)  # It logs the errors that tests ask for.


@pytest.fixture(scope="module")
def _trainer(home, user_settings):
    with servers.temporary_store(home) as store:
        support.link_images(user_settings, store, "@cpp")
        (config := store.with_name("config.toml")).write_text(CONFIG)
        settings = {"backend": "process", "allow_weak_isolation": True, "run_code_tenant": "trainer", "config": config}
        with servers.running(servers.Server(store, **settings)) as server:
            yield server


@pytest.fixture
def server(_trainer):
    """A server that runs calls with no key as the tenant `trainer`."""
    _trainer.admin.ok("POST", "/tenants", {"name": "trainer", "quotas": servers.UNLIMITED})
    yield _trainer
    _trainer.clear()


def run(server, code, language="python", *, endpoint=None, **fields):
    request = RunCodeRequest(code=code, language=language, **PATIENT | fields)
    return sandbox_fusion.run_code(request, endpoint or server.url, max_attempts=1)


def post(server, headers=None, **fields):
    """Send what verl sends, which has a field that the client lacks."""
    body = {"code": "print(1)", "language": "python", "stdin": None, "files": {}, "fetch_files": []}
    body |= PATIENT | {"memory_limit_MB": 1024}
    return httpx.post(f"{server.url}/run_code", json=body | fields, headers=headers, timeout=None, trust_env=False)


def encoded(data):
    return base64.b64encode(data).decode()


def test_files_go_in_and_come_out(server):
    code = "import main, os, sys\nprint(input(), main.x)\nprint('é', file=sys.stderr)\nos.mkfifo('pipe')\n"
    code += "for name in 'a*[', '/tmp/b': open(name, 'wb').write(open('d/in', 'rb').read())"
    files = {"main.py": encoded(b"x = 7"), "d/in": encoded(b"\xff\0"), "none": None}
    names, started = ["./a*[", "/tmp/b", "../tmp/b"], time.monotonic()
    reply = run(server, code, stdin="in", files=files, fetch_files=[*names, "*", "d", "none", "pipe", "d/in/x"])
    assert (reply.status, reply.message, reply.compile_result) == ("Success", "", None)
    result = reply.run_result
    assert (result.status, result.return_code, result.stdout, result.stderr) == ("Finished", 0, "in 7\n", "é\n")
    assert 0 < result.execution_time < time.monotonic() - started
    assert reply.files == dict.fromkeys(names, encoded(b"\xff\0"))


@pytest.mark.parametrize(
    ("language", "code", "fields", "outcome", "return_code"),
    [
        ("python", "exit(3)", {}, "RunFailed", 3),
        ("python", "import time; time.sleep(60)", {"run_timeout": 0.5, "fetch_files": ["a"]}, "RunTimeout", None),
        ("cpp", "int main() { __builtin_abort(); }", {}, "RunFailed", -6),
        ("cpp", "int main() {", {}, "CompileFailed", 1),
        ("cpp", "#include <regex>\nint main() {}", {"compile_timeout": 0.05}, "CompileTimeout", None),
    ],
)
def test_the_client_tells_each_failure_from_the_others(server, language, code, fields, outcome, return_code):
    reply = run(server, code, language, **fields)
    assert (reply.status, sandbox_fusion.summary_run_code_result(reply, OUTCOMES)) == ("Failed", outcome)
    assert (reply.run_result or reply.compile_result).return_code == return_code


def test_the_compiler_and_the_program_are_reported_apart(server):
    code = '#include "a.h"\n#warning careful\nint main() { return putchar(getchar()) != 120; }'
    files = {"a.h": encoded(b"#include <stdio.h>")}
    request = RunCodeRequest(code=code, language="cpp", stdin="x", files=files, **PATIENT)
    reply = asyncio.run(sandbox_fusion.run_code_async(request, server.url, max_attempts=1))
    assert (reply.status, reply.compile_result.return_code) == ("Success", 0)
    assert "careful" in reply.compile_result.stderr
    assert (reply.run_result.stdout, reply.run_result.stderr) == ("x", "")


@pytest.mark.parametrize("language", matrix.some_thorough(SOURCES, *SOURCES.keys() - {"perl", "bash"}))
def test_each_language_runs_and_its_assertions_count(server, user_settings, language):
    image = {"perl": "@python", "bash": "@shell", "nodejs": "@node"}.get(language, f"@{language}")
    support.link_images(user_settings, server.home, image)
    passing, failing = (post(server, code=code, language=language, stdin="x").json() for code in SOURCES[language])
    assert (passing["status"], passing["run_result"]["stdout"]) == ("Success", "x")
    assert (failing["status"], failing["run_result"]["status"]) == ("Failed", "Finished")


@pytest.mark.thorough
def test_java_finds_a_jar_among_the_files(server, user_settings, built):
    support.link_images(user_settings, server.home, "@java")
    built("@java")
    files = {"Lib.java": "public class Lib { public static int n = 7; }"}
    options = {"image": "@java", "backend": "process", "files": files, "collect": "a.jar"}
    jar = fumehood.exec("javac Lib.java && jar cf a.jar Lib.class", **options).check().files["a.jar"]
    code = "public class Main { public static void main(String[] a) { System.out.print(Lib.n); } }"
    assert run(server, code, "java", files={"lib/a.jar": encoded(jar)}).run_result.stdout == "7"


def test_the_memory_limit_sizes_the_sandbox_and_the_stack(server):
    code = "int f(int n) { volatile char a[1000]; a[0] = 0; return n ? f(n - 1) + a[0] : 0; }"
    code += "int main() { return f(50000); }"
    assert post(server, code=code, language="cpp", memory_limit_MB=300).json()["status"] == "Success"
    server.admin.ok("PATCH", "/tenants/trainer/quotas", {"memory_mib": 200})
    refused = post(server, memory_limit_MB=300)
    assert refused.status_code == 429 and "300 more asked for" in refused.text
    assert "128 MiB" in post(server, memory_limit_MB=1).json()["message"]


def test_what_the_server_cannot_do_is_never_the_codes_failure(server):
    for language in ("julia", "pytest"):
        with pytest.raises(Exception, match=f"Sandbox responded with error: .* not have the language '{language}'"):
            run(server, "", language)
    with pytest.raises(Exception, match=r"code 400: .*has no no-such-compiler"):
        run(server, "", "scala")
    assert run(server, "echo own", "php").run_result.stdout == "own\n"
    for fields in ({"files": {"a": "?"}}, {"run_timeout": -1}, {"code": None}, {"fetch_files": ["\0"]}):
        assert post(server, **fields).status_code == 400
    large = post(server, code="open('a', 'w').truncate(101 << 20)", fetch_files=["a"])
    assert large.status_code == 413 and "max_collect_bytes" in large.text


def test_a_burst_waits_for_the_tenants_quota_and_is_audited(server):
    server.admin.ok("PATCH", "/tenants/trainer/quotas", {"sandboxes": 2})
    with ThreadPoolExecutor(8) as threads:
        printed = list(threads.map(lambda n: run(server, f"print({n})").run_result.stdout, range(8)))
    assert printed == [f"{n}\n" for n in range(8)]
    newest = server.admin.ok("GET", "/audit", limit=1)[0]
    assert (newest["tenant"], newest["key"]) == ("trainer", None)


def test_no_key_opens_only_this_route_and_not_to_a_web_page(server):
    assert post(server, {"Host": f"localhost:{server.port}"}).json()["status"] == "Success"
    for headers in ({"Origin": "null"}, {"Content-Type": "text/plain"}, {"Host": f"rebound.test:{server.port}"}):
        assert post(server, headers).status_code == 403
    for wrong in ("Bearer wrong", "Basic ?", "Other"):
        assert post(server, {"Authorization": wrong}).status_code == 401
    servers.Api(server, None).refused(401, "POST", "/run", {"code": "1"})


def test_removing_the_tenant_ends_its_calls(server):
    with ThreadPoolExecutor(1) as threads:
        running = threads.submit(post, server, code="import time; time.sleep(60)")
        support.wait_until(server.run_dirs)
        server.admin.ok("DELETE", "/tenants/trainer")
        assert running.result().status_code == 401
    assert "does not exist" in post(server).text


def test_a_key_is_needed_by_default_and_may_be_in_the_url(_server):
    with pytest.raises(Exception, match=r"code 401: .*run_code_tenant"):
        run(_server, "print(1)")
    assert run(_server, "print(1)", endpoint=_server.url.replace("//", f"//:{_server.alice.key}@")).status == "Success"
    assert post(_server, {"Authorization": f"Bearer {_server.tenant(scopes=['read']).key}"}).status_code == 403
    _server.clear(keep=[_server.alice.name])


def test_the_native_routes_and_mcp_take_a_compiled_language(server):
    api, source = server.tenant(memory_mib=511), "int main() { return 5; }"
    assert "512 more" in api.refused(429, "POST", "/run", {"code": source, "language": "c"})["cause"]
    assert api.ok("POST", "/run", {"code": source, "language": "c", "memory_mib": 256})["exit_code"] == 5
    own = fumehood.Language("own", "echo {memory_mib}", ".x", compile="true", memory_mib=300)
    with api.connect() as remote:
        assert remote.run("", language=own).stdout == "300\n"
        with pytest.raises(fumehood.QuotaExceeded, match="512 more"):
            remote.run(source, language="c")
        api.create(name="c", image="@cpp", memory_mib=200)
        assert remote.sandbox("c").run("", language=own).stdout == "200\n"

    async def through_mcp():
        async with by_http(api, "?sandbox=c") as client:
            return await call_tool(client, "run_code", code=source, language="c", fails=True)

    assert asyncio.run(through_mcp()) == "[exit code]\n5"
