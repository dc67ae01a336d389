"""The flags of `fumehood lab`."""

from fumehood.cli.flags import Parser, add_json, add_repeated


def add_commands(parser: Parser) -> Parser:
    """Add the subcommands, and return the parser of `exec`."""
    command = parser.add_command
    add = command("add", "check a recipe, fetch its images, and store it")
    add.add_argument("directory", metavar="DIR", help="a directory with compose.yaml and lab.toml")
    add.add_argument("--name", help="the recipe's name (default: the directory's)")
    add.add_argument("--shared", action="store_true", help="let every tenant use it (operators only)")
    recipes = command("recipes", "list the recipes")
    command("rm", "remove recipes; their labs keep running").add_argument("recipes", nargs="+", metavar="RECIPE")

    up = command("up", "start a lab, wait until it is ready, and print its id")
    up.add_argument("recipe", metavar="RECIPE|DIR", help="a recipe, or a directory to add first, such as ./lab")
    up.add_argument("--name", help="a name to use instead of the id")
    up.add_argument("--intent", default="", metavar="TEXT", help="what the lab is for")
    up.add_argument("--lifetime", metavar="TIME", help="how long it runs (default and maximum: the recipe's)")
    up.add_argument("-d", "--detach", action="store_true", help="do not wait until it is ready")
    ls = command("ls", "list the labs")
    ls.add_argument("-a", "--all", action="store_true", help="include labs that have ended or failed")
    ls.add_argument("-q", "--quiet", action="store_true", help="print only ids")
    status = command("status", "show a lab's status")
    logs = command("logs", "print a lab's events and container logs")
    opening = command("open", "print a link to a page, a desktop or a terminal, or forward a port")
    reset = command("reset", "roll a lab back to its ready snapshot")
    evidence = command("evidence", "write a lab's evidence to a zip file")
    for sub in (status, logs, opening, reset, evidence):
        sub.add_argument("lab", metavar="LAB")
    logs.add_argument("service", nargs="?", metavar="SERVICE")
    logs.add_argument("-n", "--tail", default="1000", metavar="N", help="lines per container (default: %(default)s)")
    opening.add_argument("name", nargs="?", metavar="NAME", help="an exposed port's name (default: list all links)")
    opening.add_argument("--terminal", metavar="SERVICE", help="link to a terminal in this service")
    opening.add_argument("--expires", default="15m", metavar="TIME", help="the link's lifetime (default: 15m)")
    opening.add_argument("--forward", metavar="[ADDRESS:]PORT", help="forward this local port until interrupted")
    evidence.add_argument("-o", "--output", metavar="FILE", help="where to write it (default: lab-ID-TIME.zip)")
    verify = command("verify", "check evidence, and print its manifest")
    verify.add_argument("path", metavar="FILE")
    add_repeated(verify, "--key", metavar="FILE", help="public key (default: server's)")

    execute = command("exec", "run a command in one of a lab's containers")
    execute.usage = "fumehood lab exec [OPTIONS] LAB SERVICE [--] COMMAND..."
    execute.add_argument("-i", "--interactive", action="store_true", help="send standard input to the command")
    execute.add_argument("-t", "--tty", action="store_true", help="use a terminal; with no COMMAND, open a shell")
    execute.add_argument("-u", "--user", metavar="USER[:GROUP]", help="the user to run as (default: the container's)")
    execute.add_argument("-w", "--cwd", metavar="DIR", help="the working directory (default: the container's)")
    execute.add_argument("--timeout", metavar="TIME", help="the time limit (default: none)")
    for sub in (up, execute):
        add_repeated(sub, "-e", "--env", metavar="NAME[=VALUE]", help="set a variable")
    down = command("down", "end labs, and keep their evidence")
    down.add_argument("labs", nargs="+", metavar="LAB")
    down.add_argument("--purge", action="store_true", help="also delete their records and evidence")
    add_json(add, recipes, up, ls, status, opening, reset, evidence, execute)
    return execute
