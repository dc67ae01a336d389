"""`Network(ask=)` and `--ask`. The mocks are on loopback, so a rule names their address, and none names their host."""

import asyncio
import re
import shlex
import threading

import pytest

import fumehood
from fumehood.network import approvals
from tests import support
from tests.helpers.guest_network import curl
from tests.helpers.terminals import terminal


def test_a_connection_is_allowed_once_always_or_not_at_all(sandbox, web, resolver):
    answers, asked = ["once", "always", "no", True], []

    def ask(request):
        asked.append(request)
        return answers.pop(0)

    sb = sandbox(allow=["127.0.0.1"], ask=ask)
    codes = [curl(sb, "-f", f"http://{name}.test:{web.port}/hello").exit_code for name in ["yes"] * 3 + ["also"] * 2]
    assert codes == [0, 0, 0, 22, 22]
    assert asked == [fumehood.ConnectionRequest(host=f"{name}.test", port=web.port) for name in ("yes", "yes", "also")]
    assert "was not approved" in sb.connections()[-1].reason
    assert not any("also.test" in str(each) for each in resolver.seen), "a name is looked up only once it is allowed"


def test_a_program_that_uses_no_proxy_is_asked_about_too(sandbox):
    asked = []
    sb = sandbox(ask=asked.append)
    assert not curl(sb, "--noproxy", "*", "https://yes.test").ok
    assert asked == [fumehood.ConnectionRequest(host="yes.test", port=443)]


def test_no_answer_opens_what_is_denied_or_must_be_named(sandbox, web):
    asked = []
    sb = sandbox(deny=["no.test"], ask=lambda request: asked.append(request.host) or "always")
    for host in ("no.test", "127.0.0.2", "yes.test"):
        assert curl(sb, "-f", f"http://{host}:{web.port}/hello").exit_code == 22
    assert asked == ["yes.test"]
    assert "to allow" in sb.connections()[-1].reason and not web.seen


def test_silence_refuses_and_waiting_connections_share_one_question(sandbox, web, monkeypatch):
    asked, never = [], threading.Event()

    async def slowly(request):
        asked.append(request)
        await asyncio.sleep(1)
        return "always"

    fetch = f"curl -sf http://yes.test:{web.port}/hello >/dev/null"
    assert sandbox(allow=["127.0.0.1"], ask=slowly).exec(f"{fetch} & {fetch} && wait $!").ok and len(asked) == 1
    monkeypatch.setattr(approvals, "TIMEOUT", 0.5)
    assert sandbox(allow=["127.0.0.1"], ask=lambda _: never.wait()).exec(fetch).exit_code == 22
    never.set()


def test_what_cannot_ask_says_so(shared_tenant):
    with pytest.raises(fumehood.InvalidInput, match="routed connection cannot wait"):
        fumehood.Network(mode="routed", ask=print)
    with shared_tenant.connect() as remote, pytest.raises(fumehood.Unsupported, match="cannot ask"):
        remote.exec("true", network=fumehood.Network(ask=print))
    assert b"needs a terminal" in support.cli("run", "--ask", "-c", "", start_new_session=True).stderr


def test_only_the_person_can_answer_the_prompt(tmp_path, resolver, web):
    (shared := tmp_path / "shared").mkdir()
    flags = "--backend=process", "--ask", "--allow=127.0.0.1", f"--workspace={shared}", "--sync"
    command = shlex.join([*support.COMMAND, "shell", *flags])
    fetch = f"curl -sfo /dev/null http://yes.test:{web.port}/hello; echo code $?"
    with terminal(tmp_path) as tmux:
        tmux.type(command, "Enter", then=":/workspace#")
        mark = re.search(r"start with (\[\w+\])", tmux.screen)[1]
        # The program hides the text, prints during the question, and has the terminal type a report.
        late = r"until test -e asked; do sleep 0.1; done; printf '\e[cLATE%s\n' $?"
        tmux.type(rf"printf '\e[8m'; ({late}) & {fetch}", "Enter", then="Enter to refuse")
        (shared / "asked").touch()
        question = re.search(rf"{re.escape(mark)} .* yes.test:{web.port}\.\nType (o\d+)", tmux.screen)
        tmux.type("", then="refuse:", after=2)
        assert "LATE0" not in tmux.screen
        tmux.type(question[1], "Enter", then="code 0")
        tmux.type("", then="LATE0")
        tmux.type("C-u", "clear; echo $((6*7))", "Enter", then="42\n", after=0.5)
        tmux.type(fetch, "Enter", then="Enter to refuse")
        tmux.type(question[1][:1], "Enter", then="code 22")
        tmux.type("exit", "Enter", then="was not approved")
