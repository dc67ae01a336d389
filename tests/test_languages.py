import pytest

import fumehood
from fumehood import config
from fumehood.model import languages
from fumehood.sandbox.exec import program
from tests import ways
from tests.support import CHECKOUT, cli

# Each prints its argument and a line of its input, then fails with 3.
SOURCES = {
    "python": "import sys\nprint(sys.argv[1], input(), 'é')\nsys.exit(3)\n",
    "javascript": "const line = require('fs').readFileSync(0, 'utf8')\nconsole.log(process.argv[2], line, 'é')\n"
    "process.exit(3)\n",
    "shell": 'read -r line\necho "$1 $line é"\nexit 3\n',
    "ruby": 'puts "#{ARGV[0]} #{STDIN.gets} é"\nexit 3\n',
    "lua": "print(arg[1] .. ' ' .. io.read() .. ' é')\nos.exit(3)\n",
}


@pytest.mark.thorough_on("qemu")
@pytest.mark.slow
@pytest.mark.parametrize("language", ways.some_thorough([each.name for each in languages.BUILT_IN], "ruby", "lua"))
@ways.each_by_default
def test_each_runs_in_its_own_image_however_it_is_told(tmp_path, built, language):
    language = next(each for each in languages.BUILT_IN if each.name == language)
    built(language.image)
    source = SOURCES[language.name]
    from_windows = tmp_path / f"job{language.extension}"
    from_windows.write_bytes(source.replace("\n", "\r\n").encode("utf-16"))
    first_line = f"#!/usr/bin/env {languages.interpreters(language)[0][0]}\n"
    for code, name in ((source, language.name), (from_windows, None), (first_line + source, None)):
        result = fumehood.run(code, language=name, args=["arg"], stdin="in")
        assert (result.stdout, result.stderr, result.exit_code) == ("arg in é\n", "", 3)
    assert fumehood.exec("ls -A /workspace", image=language.image).check().stdout == ""


def test_a_missing_interpreter_names_what_was_tried():
    with pytest.raises(fumehood.InvalidInput, match="tried node, nodejs"):
        fumehood.run("1", language="js", image="@python")


@pytest.mark.parametrize(
    ("first_line", "image", "argv"),
    [
        ("#!/usr/local/bin/node", "@node", ["main.js"]),
        ("#! /usr/bin/env ruby", "@ruby", ["main.rb"]),
        ("#!/usr/bin/env -S ruby -w", "@ruby", ["./main"]),
        ("#!/usr/bin/python3.13", "@python", ["./main"]),
        ("#!/bin/sh", "@shell", ["./main"]),
        ("#!/usr/bin/perl", None, ["./main"]),
        ("#!", None, ["./main"]),
    ],
)
def test_a_first_line_chooses_the_image_and_is_honoured(first_line, image, argv):
    planned = program.from_source(f"{first_line}\n", None, [])
    assert (planned.image, planned.argv) == (image, argv)


def test_a_language_defined_in_code_tries_its_fallbacks():
    perl = fumehood.Language("perl", "no-such-perl", "pl", fallbacks=[["perl", "-l"]])
    assert fumehood.run("print $0", language=perl).stdout == "main.pl\n"


def test_a_language_defined_in_the_config(tmp_path):
    (tmp_path / "config.toml").write_text("[languages.awk]\ncommand = 'awk -v \"x=a b\" -f'\nextension = '.awk'\n")
    (tmp_path / "job.AWK").write_text("BEGIN { print x }")
    for what in (["job.AWK"], ["-l", "awk", "-c", "BEGIN { print x }"]):
        assert cli("run", "--config", "config.toml", *what, cwd=tmp_path).stdout == b"a b\n"


@pytest.mark.parametrize(
    ("table", "said"),
    [
        ("languages = ['perl']", r"such as \[languages.perl\]"),
        ("[languages.p]\ncommand = 'p'", "has no extension"),
        ("[languages.p]\ncommand = 'p'\nextention = 'p'", "Did you mean 'extension'"),
        ("[languages.p]\ncommand = '\"p'\nextension = 'p'", "the command of language 'p'"),
        ("[languages.p]\ncommand = []\nextension = 'p'", "the command of language 'p'"),
        ("[languages.p]\ncommand = 'p'\nextension = '/../p'", "the extension of language 'p'"),
        ("[languages.p]\ncommand = 'p'\nextension = 'p'\nfallbacks = 'q'", "a list such as"),
    ],
)
def test_a_bad_definition(tmp_path, table, said):
    (tmp_path / "config.toml").write_text(table)
    with pytest.raises(fumehood.InvalidInput, match=said):
        config.load({}, tmp_path / "config.toml")


def test_the_docs_table_is_true():
    rows = [line.split("|") for line in (CHECKOUT / "docs/languages.md").read_text().splitlines() if "| `@" in line]
    for language, row in zip(languages.BUILT_IN, rows, strict=True):
        name, extensions, image, tried = (cell.replace("`", "").strip().split(", ") for cell in row[1:5])
        assert (name, image) == ([language.name], [language.image])
        assert tried == [command[0] for command in languages.interpreters(language)]
        assert all(languages.LanguageCatalog().by_extension(f"a{extension}") is language for extension in extensions)
