"""The flags of `fumehood capability`."""

import argparse
from collections.abc import Callable

_REFERENCE = "ID, ID@VERSION or ID@sha256:DIGEST"


def describe(command: Callable[[str, str], argparse.ArgumentParser]) -> None:
    init = command("init", "write a capability to start from")
    init.add_argument("directory", metavar="DIR", help="its name is the id")
    init.add_argument("--runtime", choices=("python", "javascript", "shell"), default="python")

    add = command("add", "add a version, building its image if need be")
    add.add_argument("manifest", metavar="FILE", help="a manifest, or a directory with capability.toml")
    ls = command("ls", "list every version of each")
    ls.add_argument("--shared", action="store_true", help="those that other tenants have shared, instead")
    show = command("show", "describe one, as JSON")
    show.set_defaults(json=True)
    command("rm", "remove some; an id alone stands for every version").add_argument("names", nargs="+", metavar="ID")

    call = command("call", "call one, and print its output")
    call.add_argument("--input", metavar="JSON|FILE", help="(default: standard input, or else {})")
    call.add_argument("--secret", action="append", default=[], metavar="NAME", help="give it the host's variable NAME")
    call.add_argument("--caller", metavar="NAME", help="whom to count it for (default: local)")
    call.add_argument("--receipt", metavar="FILE", help="write a signed receipt there")
    call.add_argument("--backend", metavar="NAME", help="(default: auto)")
    call.add_argument("--isolation", metavar="KIND[,KIND]", help="accept only these")
    for sub in (show, call):
        sub.add_argument("capability", metavar="ID", help=_REFERENCE)
    usage = command("usage", "show calls, failures, CPU time and peak memory, for each caller")
    usage.add_argument("capability", nargs="?", metavar="ID")
    for name, summary in (("share", "let a server's other tenant call one"), ("unshare", "take a share back")):
        sub = command(name, summary)
        sub.add_argument("capability", metavar="ID")
        sub.add_argument("tenant", metavar="TENANT")

    command("keygen", "make an Ed25519 key, with its public half in FILE.pub").add_argument("path", metavar="FILE")
    command("host-key", "print the public key that receipts verify with")
    sign = command("sign", "sign a manifest, into FILE.sig, or one that has been added")
    sign.add_argument("capability", metavar="FILE|ID")
    sign.add_argument("--key", required=True, metavar="FILE", help="any password is in FUMEHOOD_KEY_PASSWORD")
    verify = command("verify", "check a manifest's signature, one that has been added, or a receipt")
    verify.add_argument("capability", nargs="?", metavar="FILE|ID")
    verify.add_argument("--key", action="append", default=[], metavar="FILE", help="who must have signed it")
    verify.add_argument("--receipt", metavar="FILE", help="check that instead, with the host's --key")
    for name in ("input", "output"):
        verify.add_argument(f"--{name}", metavar="JSON|FILE", help="what the receipt must be for")
    for sub in (add, verify):
        sub.add_argument("--signature", metavar="FILE", help="(default: FILE.sig, beside the manifest)")
    for sub in (add, sign, verify):
        sub.add_argument("--directory", metavar="DIR", help="where its paths lead from (default: the manifest's)")
    for sub in (add, ls, call, usage, sign, verify):
        sub.add_argument("--json", action="store_true", help="print one JSON object instead")
