"""`fumehood judge`."""

import argparse
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any, TypeVar

from fumehood._util.portal import Call
from fumehood.cli import render, run
from fumehood.cli.flags import export_config
from fumehood.model import text
from fumehood.model.errors import InvalidInput
from fumehood.model.grading import Checker, Report, Tolerance
from fumehood.sandbox.judge import case_files, fields
from fumehood.sandbox.local_provider import LocalProvider
from fumehood.sandbox.provider import Provider

T = TypeVar("T")

_SANDBOX_FLAGS = ("backend", "isolation", "image", "cpus", "max_processes")
_SHOWN_STDERR = 2000


def judge(arguments: argparse.Namespace) -> int:
    export_config(arguments)
    grading, operands = _grading(arguments), arguments.operands
    sandbox = {name: getattr(arguments, name) for name in _SANDBOX_FLAGS}
    sandbox["env"] = run.variables(arguments.env, "--env")
    if arguments.batch:
        from fumehood.cli import judge_batch

        if len(operands) > 1:
            raise InvalidInput("--batch takes no SOLUTION", 'Name it in the batch, as "file".')
        batch = judge_batch.Batch(arguments, grading, Path(operands[0]) if operands else None)
        return _with_provider(arguments, lambda provider: batch.judge(provider, sandbox))
    if len(operands) != 2 or arguments.output or arguments.jobs:
        cause = "--output and --jobs need --batch" if len(operands) == 2 else "judge needs a SOLUTION and its TESTS"
        raise InvalidInput(cause, "For example: fumehood judge solution.cpp tests/")
    grading["cases"] = case_files.cases_in(Path(operands[1]), needs_expected=not arguments.checker)
    report = _with_provider(arguments, lambda provider: provider.judge(Path(operands[0]), grading | sandbox))
    if arguments.json:
        render.print_json(fields.report_fields(report))
    else:
        _print_report(report, len(grading["cases"]))
    return 0 if report.ok else 1


def _with_provider(arguments: argparse.Namespace, work: Callable[[Provider], Awaitable[T]]) -> T:
    async def locally() -> T:
        return await work(LocalProvider())

    if arguments.remote:
        from fumehood.cli import connection

        return connection.with_server(arguments, lambda server: work(server._provider))
    return Call().wait(locally())


def _grading(arguments: argparse.Namespace) -> dict[str, Any]:
    compare = arguments.compare if arguments.tolerance is None else Tolerance(arguments.tolerance)
    if arguments.checker:
        protocol: Any = arguments.checker_protocol or "testlib"
        compare = Checker(Path(arguments.checker), files=run.input_files(arguments.checker_file), protocol=protocol)
    elif arguments.checker_protocol or arguments.checker_file:
        raise InvalidInput("--checker-protocol and --checker-file need a checker", "Add --checker FILE.")
    names = ("language", "cpu_time", "wall_time", "compile_cpu_time", "output_limit")
    given = {"memory_mib": arguments.memory, "files": run.input_files(arguments.file), "compare": compare}
    return {name: getattr(arguments, name) for name in names} | given | {"stop_on_failure": not arguments.all}


def _print_report(report: Report, case_count: int) -> None:
    if report.compile_output:
        print(text.printable(report.compile_output).rstrip())
    if report.cases:
        rows = (
            (each.name, each.verdict, f"{each.cpu_time:.3f} s", f"{each.peak_memory / text.MIB:.0f} MiB", each.message)
            for each in report.cases
        )
        render.print_table(("CASE", "VERDICT", "CPU TIME", "MEMORY", ""), rows)
    if stderr := next((each.stderr for each in report.cases if each.verdict == "runtime_error"), ""):
        print(text.printable(stderr[:_SHOWN_STDERR]).rstrip())
    passed = sum(each.verdict == "accepted" for each in report.cases)
    print(f"{report.verdict}: {passed} of {text.format_count(case_count, 'case')} passed")
    if not report.times_comparable:
        render.warn(f"{report.backend} is emulated here, so these times are far longer than a real processor's")
