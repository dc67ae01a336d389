"""The README's install and examples on a bare Ubuntu, as a user who is not root."""

import pytest

from tests.hosts import machine, readme, roots

pytestmark = [pytest.mark.thorough, pytest.mark.timeout(3 * 3600)]


@pytest.mark.parametrize("name", roots.UBUNTU)
def test_make_demo_and_the_examples(name, directory, user_settings):
    with machine.booted(roots.build(name, directory, user_settings), online=True) as host:
        assert host.run("cat /proc/sys/kernel/apparmor_restrict_unprivileged_userns") == "1\n"
        readme.install(host)
        assert host.attempt("command -v gpg")[0] != 0
        python = "mkdir -p project; cd project; ~/fumehood/.venv/bin/python -"
        readme.run_examples(lambda source: host.run(python, source.encode()), "gvisor")
