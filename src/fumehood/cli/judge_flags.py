"""The flags of `fumehood judge`."""

import argparse

from fumehood.cli.flags import Parser, add_json, add_repeated, add_settings

_USAGE = "fumehood judge [OPTIONS] (SOLUTION TESTS | --batch FILE.jsonl [TESTS])"
_DESCRIPTION = """\
Run a solution on each NAME.in in the directory TESTS, and compare its output with NAME.ans or NAME.out.
Exits with 0 if it is accepted, 1 after any other verdict, and 125 when fumehood itself fails.

With --batch, each line of the file is a submission, such as {"id": "a", "code": "print(3)", "tests": "sum"}.
Running the command again resumes the batch. It exits with 0 once every submission has a report."""


def add_flags(judge: Parser) -> None:
    judge.usage, judge.description = _USAGE, _DESCRIPTION
    judge.formatter_class = argparse.RawDescriptionHelpFormatter
    add = judge.add_argument
    add("operands", nargs="*", help=argparse.SUPPRESS)
    add("-l", "--language", help="c, cpp, go, java, python, rust and others (default: by extension or #!)")
    add_repeated(judge, "-f", "--file", metavar="PATH[:TARGET]", help="put a file beside the solution")
    add_repeated(judge, "-e", "--env", metavar="NAME[=VALUE]", help="set a variable, or pass the host's")
    add("--all", action="store_true", help="run the remaining cases after one fails")
    add_json(judge)

    add = judge.add_argument_group("limits").add_argument
    add("--cpu-time", metavar="TIME", help="for each case, children and threads included (default: 2)")
    add("--wall-time", metavar="TIME", help="for a case that sleeps (default: twice the CPU time, plus 1 s)")
    add("-m", "--memory", metavar="SIZE", help="for each case (default: 256)")
    add("--output-limit", metavar="SIZE", help="(default: 16M, or twice the expected output)")
    add("--compile-cpu-time", metavar="TIME", help="(default: 20)")

    comparing = judge.add_argument_group("comparing")
    add = comparing.add_mutually_exclusive_group().add_argument
    add("--compare", choices=("tokens", "lines", "exact"), help="(default: tokens)")
    add("--tolerance", type=float, metavar="ERROR", help="accept numbers within this absolute or relative error")
    add("--checker", metavar="FILE", help="a program that decides, in a sandbox of its own")
    comparing.add_argument("--checker-protocol", choices=("testlib", "kattis"), help="(default: testlib)")
    add_repeated(comparing, "--checker-file", metavar="PATH[:TARGET]", help="put a file, such as a header, beside it")

    add = judge.add_argument_group("a batch").add_argument
    add("--batch", metavar="FILE", help="judge each line of JSON in FILE")
    add("-o", "--output", metavar="FILE", help="where the reports go (default: FILE's name, with .reports.jsonl)")
    add("-j", "--jobs", metavar="N", help="how many to judge at once (default: one for each processor)")
    add_settings(judge.add_argument_group("the sandbox"), "backend", "isolation", "image", "cpus", "max_processes")
