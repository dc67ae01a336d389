"""A lab recipe that uses only busybox, so that it starts as quickly as possible."""

from tests import support
from tests.helpers import oci

COMPOSE = """
services:
  web:
    image: base
    command: [httpd, -f, -v, -h, /www]
    init: true
    volumes: ["./www:/www"]
  shell:
    image: base
    command: [sh, -c, "echo started as ${ROLE}; exec sleep 86400"]
    init: true
"""
TOML = """
memory_mib = "768M"
[variables]
ROLE = "guest"
LEARNER = "nobody"
[expose]
web = { port = 80 }
raw = { service = "web", port = 80, kind = "tcp" }
[[ready]]
service = "shell"
command = "wget -q -O- http://web/"
[[personalize]]
service = "web"
command = '''
test "$LEARNER" != broken || { echo no such learner >&2; exit 3; }
echo $LAB_SEED >/www/flag
echo FLAG=$LAB_SEED
'''
[evidence]
shell = ["/tmp"]
"""


def recipe(root, compose=COMPOSE, toml=TOML, encoding="utf-8", newline="\n"):
    (root / "www").mkdir(parents=True, exist_ok=True)
    (root / "www/index.html").write_text("hello\n")
    (root / "compose.yaml").write_text(compose, encoding, newline=newline)
    (root / "lab.toml").write_text(toml, encoding, newline=newline)
    return root


def import_busybox(api):
    assert api.put("/images/base", content=oci.busybox()).status_code == 201


def wait_for_state(api, lab, *states):
    """Wait until the lab is in one of `states`, and return the API's description of it."""
    support.wait_until(lambda: api.ok("GET", f"/labs/{lab.id}")["state"] in states, 600)
    return api.ok("GET", f"/labs/{lab.id}")


def check_nothing_is_held(api):
    used, home = api.ok("GET", "/usage")["in_use"], api.server.home
    assert (used["sandboxes"], used["memory_mib"]) == (0, 0)
    assert [*home.glob("labs/*"), *home.glob("tenants/*/labs/*"), *home.glob("staging/*"), *api.server.run_dirs()] == []
