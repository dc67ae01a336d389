"""The flags of the server, and of the commands that only talk to one."""

import argparse
import functools

from fumehood.cli.flags import Parser, add_json, add_repeated, add_settings


def add_serve_flags(parser: Parser) -> None:
    add = parser.add_argument
    add_settings(parser, "serve", "backend", "isolation")
    add("--print-env", action="store_true", help="print the variables that point E2B's SDKs at it, and exit")
    add("--private", action="store_true", help=argparse.SUPPRESS)


def add_create_flags(parser: Parser) -> None:
    add = parser.add_argument
    add("--name", help="to use in place of its id")
    add("--ensure", action="store_true", help="if one of that name is there, use it")
    add_repeated(parser, "-l", "--label", metavar="NAME[=VALUE]")
    add("--snapshot", metavar="NAME", help="start from it")
    add_settings(parser, "live")
    add("--wake", action="store_true", help="resume it whenever it is used while paused")
    add_repeated(parser, "-p", "--publish", metavar="[[ADDRESS:]HOST_PORT:]PORT", help="forward a port while it lives")
    parser.set_defaults(mount=[], network_log=None)


def add_exec_flags(parser: Parser) -> None:
    parser.usage = "fumehood exec [OPTIONS] SANDBOX [--] COMMAND..."
    add = parser.add_argument
    add("-w", "--cwd", metavar="DIR", help="the working directory inside")
    add("--timeout", metavar="TIME", help="such as 90 or 2m (default: none)")
    add("-i", "--interactive", action="store_true", help="as for docker; standard input passes through anyway")
    add("-d", "--detach", action="store_true", help="leave it running, and print its pid")
    add("-t", "--tty", action="store_true", help="give it a terminal; with no COMMAND, open a shell")


def add_sandbox_commands(parser: Parser) -> None:
    command = functools.partial(parser.add_command, module="sandboxes")
    cp = command("cp", "copy files into or out of a sandbox, as docker cp does")
    for side in ("source", "target"):
        cp.add_argument(side, metavar="[SANDBOX:]PATH")
    ls = command("ls", "list the sandboxes")
    add_repeated(ls, "-l", "--label", metavar="NAME[=VALUE]", help="only those that have it")
    ls.add_argument("-a", "--all", action="store_true", help="also those that lately died or expired")
    ls.add_argument("-q", "--quiet", action="store_true", help="print only ids")
    rm = command("rm", "destroy sandboxes, and save their volumes")
    rm.add_argument("-f", "--force", action="store_true", help="save no volume")
    pause, resume = command("pause", "store sandboxes and free their memory"), command("resume", "resume sandboxes")
    resume.add_argument("--cold", action="store_true", help="start from the files, and lose the processes")
    for sub in (rm, pause, resume):
        sub.add_argument("sandboxes", nargs="+", metavar="SANDBOX")
    snapshot = command("snapshot", "store a sandbox as it is now, or list or remove snapshots", module="stored")
    snapshot.usage = "fumehood snapshot [OPTIONS] (SANDBOX [NAME] | ls | rm NAME...)"
    fork = command("fork", "copy a sandbox as it is now, and print each copy's id")
    for sub in (snapshot, fork):
        sub.add_argument("sandbox", metavar="SANDBOX")
    snapshot.add_argument("name", nargs="?", metavar="NAME")
    snapshot.add_argument("more", nargs="*", help=argparse.SUPPRESS)
    fork.add_argument("-n", "--count", type=int, default=1, metavar="N", help="(default: 1)")
    port = command("port", "forward ports of this host to a sandbox, until that closes", module="ports")
    port.add_argument("sandbox", metavar="SANDBOX")
    port.add_argument("ports", nargs="+", metavar="[[ADDRESS:]HOST_PORT:]PORT")
    port.add_argument("-d", "--detach", action="store_true", help="do that in the background")
    volume = command("volume", "list or remove volumes", module="stored")
    volumes = volume.add_command("ls", "list them", function="list_volumes")
    volume.add_command("rm", "remove some", function="remove_volumes").add_argument("names", nargs="+", metavar="NAME")
    add_json(ls, snapshot, fork, port, volumes, command("df", "show how much disk is in use", module="stored"))


def add_ssh_commands(parser: Parser) -> Parser:
    ssh = parser.add_command("ssh", "log in to a sandbox with OpenSSH", "ssh")
    ssh.usage = "fumehood ssh [OPTIONS] SANDBOX [[--] COMMAND...]"
    ssh.add_argument("-t", "--tty", action="store_true", help="give COMMAND a terminal")
    add_repeated(ssh, "-L", dest="forward", metavar="HOST_PORT:localhost:PORT", help="forward a port, as ssh does")
    ssh.add_argument("--stdio", action="store_true", help="serve SSH on standard input and output, as a ProxyCommand")
    settings = parser.add_command("ssh-config", "print a sandbox's entry for ~/.ssh/config", "ssh")
    settings.add_argument("sandbox", metavar="SANDBOX")
    for sub in (ssh, settings):
        sub.add_argument("-A", dest="forward_agent", action="store_true", help="let the sandbox use your SSH agent")
        add_settings(sub, "user")
    return ssh


def add_tenant_commands(parser: Parser) -> None:
    command = parser.add_command
    add, ls = command("add", "add one, and print its first key"), command("ls", "list them, with what each has in use")
    change, rm = command("set", "change its quotas"), command("rm", "remove one, and all that it has")
    key, keys = command("key", "print a new key for it"), command("keys", "list its keys")
    revoke, usage = command("revoke", "revoke one of its keys"), command("usage", "show its totals for each day")
    for sub in (add, change, rm, key, keys, revoke):
        sub.add_argument("tenant", metavar="NAME")
    usage.add_argument("tenant", nargs="?", metavar="NAME", help="(default: the key's own)")
    revoke.add_argument("key", metavar="KEY_ID")
    rm.add_argument("-y", "--yes", action="store_true", help="mean it")
    for sub in (add, key):
        scopes = "read, run, store, keys, metrics or admin (default: read,run,store)"
        add_repeated(sub, "--scope", metavar="SCOPE[,SCOPE]", help=scopes)
        sub.add_argument("--expires", metavar="TIME", help="such as 30d (default: never)")
        sub.add_argument("--key-name", default="key", metavar="NAME", help="to know the key by")
    for sub in (add, change):
        quota = sub.add_argument_group("quotas, each of which may be none").add_argument
        quota("--sandboxes", dest="quota_sandboxes", metavar="N", help="(at first: 20)")
        quota("--cpus", dest="quota_cpus", metavar="N", help="(at first: 20)")
        quota("--memory", dest="quota_memory_mib", metavar="SIZE", help="(at first: 8G)")
        quota("--disk", dest="quota_disk_mib", metavar="SIZE", help="running disks and caches (at first: 60G)")
        quota("--stored", dest="quota_stored_bytes", metavar="SIZE", help="(at first: 10G)")
        quota("--cpu-time", dest="quota_cpu_seconds_per_day", metavar="TIME", help="for each day (at first: none)")
        quota("--rate", dest="quota_requests_per_minute", metavar="N", help="requests a minute (at first: 3000)")
    add_json(add, ls, key, keys, usage)


def add_audit_flags(parser: Parser) -> None:
    add = parser.add_argument
    add("--tenant", metavar="NAME")
    add("--search", metavar="TEXT", help="find this in any part of an entry, in either case")
    add("--sandbox", metavar="ID", help="a sandbox's id or name")
    add("--key", metavar="ID", help="a key's id, or through a server its name")
    add("--event", metavar="NAME", help="such as program.started, egress or refused")
    add("--since", metavar="TIME", help="such as 2h")
    add("-n", "--limit", default="100", metavar="N", help="show the last N (default: %(default)s)")
    add("--verify", action="store_true", help="check the chain of hashes instead, and exit with 1 if it is broken")
    add("--expect", metavar="HASH", help="also check that an entry with this hash, noted earlier, is still there")
    add("--json", action="store_true", help="print a line of JSON for each entry")
