"""The flags of `fumehood capability`."""

from fumehood.cli.flags import Parser, add_json, add_repeated

_REFERENCE = "ID, ID@VERSION or ID@sha256:DIGEST"


def add_commands(parser: Parser) -> None:
    command = parser.add_command
    init = command("init", "write a starter capability")
    init.add_argument("directory", metavar="DIR", help="the directory to write; its name becomes the id")
    init.add_argument("--runtime", choices=("python", "javascript", "shell"), default="python")

    add = command("add", "add a version, building its image if needed")
    add.add_argument("manifest", metavar="FILE", help="a manifest, or a directory with capability.toml")
    ls = command("ls", "list every version of every capability")
    ls.add_argument("--shared", action="store_true", help="list those that other tenants have shared with you")
    show = command("show", "describe a capability, as JSON")
    show.set_defaults(json=True)
    command("rm", "remove capabilities; ID means every version").add_argument("names", nargs="+", metavar="ID")

    call = command("call", "call a capability, and print its output")
    call.add_argument("--input", metavar="JSON|FILE", help="the input (default: standard input, or else {})")
    add_repeated(call, "--secret", metavar="NAME", help="pass the host's variable NAME")
    call.add_argument("--caller", metavar="NAME", help="whose usage and quota it counts for (default: local)")
    call.add_argument("--receipt", metavar="FILE", help="write a signed receipt to FILE")
    call.add_argument("--backend", metavar="NAME", help="the backend to run on (default: auto)")
    call.add_argument("--isolation", metavar="KIND[,KIND]", help="accept only these kinds of isolation")
    for sub in (show, call):
        sub.add_argument("capability", metavar="ID", help=_REFERENCE)
    usage = command("usage", "show calls, failures, CPU time and peak memory, for each caller")
    usage.add_argument("capability", nargs="?", metavar="ID")
    for name, summary in (("share", "let another tenant call a capability"), ("unshare", "stop sharing a capability")):
        sub = command(name, summary)
        sub.add_argument("capability", metavar="ID")
        sub.add_argument("tenant", metavar="TENANT")

    command("keygen", "make an Ed25519 key, with its public key in FILE.pub").add_argument("path", metavar="FILE")
    command("host-key", "print the public key that verifies receipts")
    sign = command("sign", "sign a stored capability, or a manifest (writing FILE.sig)")
    sign.add_argument("capability", metavar="FILE|ID")
    sign.add_argument("--key", required=True, metavar="FILE", help="a private key (password: FUMEHOOD_KEY_PASSWORD)")
    verify = command("verify", "verify a signed manifest, a stored capability or a receipt")
    verify.add_argument("capability", nargs="?", metavar="FILE|ID")
    add_repeated(verify, "--key", metavar="FILE", help="the signer's public key")
    verify.add_argument("--receipt", metavar="FILE", help="verify this receipt, with the host's --key")
    for name in ("input", "output"):
        verify.add_argument(f"--{name}", metavar="JSON|FILE", help=f"the {name} that the receipt must match")
    for sub in (add, verify):
        sub.add_argument("--signature", metavar="FILE", help="the signature (default: the manifest's .sig file)")
    for sub in (add, sign, verify):
        sub.add_argument("--directory", metavar="DIR", help="the base of its paths (default: the manifest's)")
    add_json(add, ls, call, usage, sign, verify)
