import pytest

import fumehood
from fumehood.model import languages
from tests.helpers import matrix
from tests.support import cli

# Each prints its argument and a line of its input, then fails with 3.
SOURCES = {
    "python": "import sys\nprint(sys.argv[1], input(), 'é')\nsys.exit(3)\n",
    "javascript": "const line = require('fs').readFileSync(0, 'utf8')\nconsole.log(process.argv[2], line, 'é')\n"
    "process.exit(3)\n",
    "shell": 'read -r line\necho "$1 $line é"\nexit 3\n',
    "ruby": 'puts "#{ARGV[0]} #{STDIN.gets} é"\nexit 3\n',
    "lua": "print(arg[1] .. ' ' .. io.read() .. ' é')\nos.exit(3)\n",
}


@pytest.mark.thorough_on("qemu", "gvisor")
@pytest.mark.slow
@pytest.mark.parametrize("language", matrix.some_thorough(list(SOURCES), "ruby", "lua"))
@matrix.each_as_default
def test_each_language_runs_in_its_image_by_name_extension_or_shebang(tmp_path, built, language):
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


def test_a_language_defined_in_code_tries_its_fallbacks():
    perl = fumehood.Language("perl", "no-such-perl", "pl", fallbacks=[["perl", "-l"]])
    assert fumehood.run("print $0", language=perl).stdout == "main.pl\n"


def test_a_language_defined_in_the_config(tmp_path):
    (tmp_path / "config.toml").write_text("[languages.awk]\ncommand = 'awk -v \"x=a b\" -f'\nextension = '.awk'\n")
    (tmp_path / "job.AWK").write_text("BEGIN { print x }")
    for what in (["job.AWK"], ["-l", "awk", "-c", "BEGIN { print x }"]):
        assert cli("run", "--config", "config.toml", *what, cwd=tmp_path).stdout == b"a b\n"
