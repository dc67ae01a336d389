"""What a newcomer does after reading the README."""

from tests import support


def install(host):
    """Run `make demo` in the user's checkout."""
    assert host.run("cd fumehood; make demo").endswith("\n42\n")


def run_examples(python, backend):
    """Run each Python example with `python(source)`, which returns what it printed."""
    first, workspace, pool = map(python, support.snippets(support.CHECKOUT / "README.md"))
    assert first.startswith(f"42\n\n{backend} "), first
    assert workspace == "Fix the parser\n\n", workspace
    assert pool == "accepted\nwrong_answer\n", pool
