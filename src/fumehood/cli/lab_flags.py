"""The flags of `fumehood lab`."""

import argparse
from collections.abc import Callable


def describe(command: Callable[[str, str], argparse.ArgumentParser]) -> argparse.ArgumentParser:
    """Returns that of `exec`."""
    add = command("add", "check a recipe, get its images, and keep it")
    add.add_argument("directory", metavar="DIR", help="with compose.yaml and lab.toml")
    add.add_argument("--name", help="(default: the directory's)")
    add.add_argument("--shared", action="store_true", help="for an operator: let every tenant use it")
    recipes = command("recipes", "list the recipes")
    command("rm", "remove recipes; their labs live on").add_argument("recipes", nargs="+", metavar="RECIPE")

    up = command("up", "start a lab, wait until it is ready, and print its id")
    up.add_argument("recipe", metavar="RECIPE|DIR", help="a path with a slash, or a dot, is added first")
    up.add_argument("--name", help="to use in place of its id")
    up.add_argument("--intent", default="", metavar="TEXT", help="why it is wanted")
    up.add_argument("--lifetime", metavar="TIME", help="(default and most: the recipe's)")
    up.add_argument("-d", "--detach", action="store_true", help="do not wait")
    ls = command("ls", "list the labs")
    ls.add_argument("-a", "--all", action="store_true", help="also those that have ended or failed")
    ls.add_argument("-q", "--quiet", action="store_true", help="print only ids")
    status = command("status", "describe one")
    logs = command("logs", "print its events, and its containers' logs")
    opening = command("open", "print a link to a page, a desktop or a terminal, or forward a port")
    reset = command("reset", "roll one back to its ready snapshot")
    evidence = command("evidence", "write its evidence to a zip file")
    for sub in (status, logs, opening, reset, evidence):
        sub.add_argument("lab", metavar="LAB")
    logs.add_argument("service", nargs="?", metavar="SERVICE")
    logs.add_argument("-n", "--tail", default="1000", metavar="N", help="lines of each (default: %(default)s)")
    opening.add_argument("name", nargs="?", metavar="NAME", help="of what the recipe exposes (default: list them all)")
    opening.add_argument("--terminal", metavar="SERVICE", help="a terminal in that container instead")
    opening.add_argument("--expires", default="15m", metavar="TIME", help="(default: %(default)s)")
    opening.add_argument("--forward", metavar="[ADDRESS:]PORT", help="listen here instead, until interrupted")
    evidence.add_argument("-o", "--output", metavar="FILE", help="(default: lab-ID-TIME.zip)")
    verify = command("verify", "check evidence, and print its manifest")
    verify.add_argument("path", metavar="FILE")
    verify.add_argument("--key", action="append", default=[], metavar="FILE", help="(default: ask the server)")

    execute = command("exec", "run a command in one of its containers")
    execute.usage = "fumehood lab exec [OPTIONS] LAB SERVICE [--] COMMAND..."
    execute.add_argument("-i", "--interactive", action="store_true", help="send it standard input")
    execute.add_argument("-t", "--tty", action="store_true", help="give it a terminal; with no COMMAND, open a shell")
    execute.add_argument("-u", "--user", metavar="USER[:GROUP]", help="(default: the container's)")
    execute.add_argument("-w", "--cwd", metavar="DIR", help="(default: the container's)")
    execute.add_argument("--timeout", metavar="TIME", help="(default: none)")
    for sub in (up, execute):
        sub.add_argument("-e", "--env", action="append", default=[], metavar="NAME[=VALUE]", help="set a variable")
    down = command("down", "end labs, and keep their evidence")
    down.add_argument("labs", nargs="+", metavar="LAB")
    down.add_argument("--purge", action="store_true", help="forget them and their evidence too")
    for sub in (add, recipes, up, ls, status, opening, reset, evidence, execute):
        sub.add_argument("--json", action="store_true", help="print one JSON object instead")
    return execute
