"""Compiled languages, on their real compilers. Only `@cpp` is built unless the thorough tests run."""

import shlex

import pytest

import fumehood
from fumehood.model.languages import LanguageCatalog
from fumehood.sandbox.exec import compiled
from tests.helpers import matrix
from tests.support import cli

pytestmark = pytest.mark.slow

# Each prints its argument and a word of its input, then fails with 3.
SOURCES = {
    "c": "#include <math.h>\n#include <stdio.h>\nint main(int n, char **a) {\n"
    'char s[9]; scanf("%8s", s); printf("%s %s é\\n", a[1], s); return round(cbrt(n + 25)); }',
    "cpp": "#include <bits/stdc++.h>\nint main(int, char **a) {\n"
    'std::string s; std::cin >> s; std::cout << a[1] << " " << s << " é\\n"; return 3; }',
    "go": 'package main\nimport ("fmt"; "os")\n'
    'func main() { var s string; fmt.Scan(&s); fmt.Println(os.Args[1], s, "é"); os.Exit(3) }',
    "rust": "fn main() { let mut s = String::new(); std::io::stdin().read_line(&mut s).unwrap();\n"
    'println!("{} {s} é", std::env::args().nth(1).unwrap()); std::process::exit(3) }',
    "java": "package a.b; /* public class No */ class Helper {} public class AnyName {\n"
    "public static void main(String[] a) {\n"
    'System.out.println(a[0] + " " + new java.util.Scanner(System.in).next() + " é"); System.exit(3); } }',
}
ARGUMENT = "{source} $HOME 'a"
OTHERS = ("go", "rust", "java")
LIST_FILES = "find /tmp /workspace /root /var/tmp /dev/shm -mindepth 1"


@pytest.fixture
def language_named(built):
    def find(name):
        built((language := LanguageCatalog().named(name)).image)
        return language

    return find


@pytest.fixture
def cpp(language_named, on_process):
    return language_named("cpp")


@pytest.mark.thorough_on("qemu")
@pytest.mark.parametrize("name", matrix.some_thorough(SOURCES, "c", *OTHERS))
@matrix.each_as_default
def test_each_language_runs_under_its_default_limits(tmp_path, language_named, name):
    path = tmp_path / f"-my job_test{language_named(name).extension}"
    path.write_bytes(SOURCES[name].replace("\n", "\r\n").encode("utf-16"))
    result = fumehood.run(path, args=[ARGUMENT], stdin="in", collect="*", timeout=300)
    assert (result.stdout, result.stderr, result.exit_code, result.files) == (f"{ARGUMENT} in é\n", "", 3, {})


@pytest.mark.parametrize("user", [None, "54321"])
@pytest.mark.parametrize("name", matrix.some_thorough(["c", *OTHERS], *OTHERS))
def test_a_long_lived_sandbox_keeps_nothing_of_a_build(language_named, on_process, name, user):
    with fumehood.Sandbox(image=language_named(name).image) as sb:
        before = sb.exec(LIST_FILES).stdout
        assert sb.run(SOURCES[name], language=name, args=["a"], stdin="b", user=user).stdout == "a b é\n"
        failed = sb.run("this is no program", language=name, user=user)
        assert (failed.ok, failed.stdout) == (False, "") and "main." in failed.stderr
        assert sb.exec(LIST_FILES).stdout == before


def test_a_compiler_that_is_killed_leaves_nothing(cpp):
    slow = fumehood.Language("slow", "true", ".x", compile=["sh", "-c", "mktemp; sleep 60"])
    with fumehood.Sandbox(image="@cpp") as sb:
        before, result = sb.exec(LIST_FILES).stdout, sb.run("", language=slow, timeout=2)
        assert result.timed_out and result.stderr.startswith("/tmp/")
        assert sb.exec(LIST_FILES).stdout == before


def test_a_source_too_large_to_travel_in_its_command(cpp):
    assert fumehood.run("int main() { return 4; }" + " " * (1 << 20), language="c", user="54321").exit_code == 4


def test_a_signal_is_the_programs_own(cpp):
    assert fumehood.run("#include <stdlib.h>\nint main() { abort(); }", language="c").signal == 6


def test_headers_come_from_the_input_files_or_the_working_directory(cpp):
    source = '#include "a.h"\n#include <lib/b.h>\n#include "c.h"\nint main() { return A + B + C; }'
    with fumehood.Sandbox(image="@cpp") as sb:
        sb.files.write("c.h", "#define C 4")
        assert sb.run(source, language="c", files={"a.h": "#define A 1", "lib/b.h": "#define B 2"}).exit_code == 7
        assert sb.exec("ls -A . lib").stdout.split() == [".:", "a.h", "c.h", "lib", "lib:", "b.h"]


def test_a_language_of_ones_own_compiles_beside_its_input_files_and_leaves_stdin_alone(on_process):
    step = "cat; echo compiling; cat {build}/head {source} >{build}/{main}.out"
    own = fumehood.Language(
        "own", "sh {build}/{main}.out {memory_mib}", ".x", compile=["sh", "-c", step], memory_mib=300
    )
    result = fumehood.run('echo "$@"; cat', language=own, files={"head": "echo first\n"}, stdin="in", args=["a"])
    assert (result.stdout, result.stderr) == ("first\n300 a\nin", "compiling\n")
    with fumehood.Sandbox(memory_mib=200) as sb:
        assert sb.run('echo "$@"', language=own, files={"head": ""}).stdout == "200\n"


def test_an_image_without_the_compiler_is_an_error(on_process):
    with pytest.raises(fumehood.InvalidInput, match=r"@python has no g\+\+(?s:.*)Use the image @cpp"):
        fumehood.run("int main() {}", language="c++", image="@python")


def test_the_command_and_a_pool_take_a_compiled_language(cpp, tmp_path):
    (tmp_path / "a.cc").write_text("#include <cstdio>\nint main(int, char **a) { std::puts(a[1]); }")
    assert cli("run", "a.cc", "hello", cwd=tmp_path).stdout == b"hello\n"
    with fumehood.Pool(size=1, image="@cpp") as pool:
        assert pool.run("int main() { return 5; }", language="cpp").exit_code == 5


def warming_report(language, flag, script="{}"):
    """Compile the language's source as an unknown user, with one more flag, and return what the compiler says."""
    build = compiled.plan(language, b"", "main", "/tmp", 256)
    command = script.format(shlex.join([*build.compile[:2], flag, *build.compile[2:]]))
    files = {f"/tmp/{build.file_name}": SOURCES[language.name]}
    options = {"image": language.image, "memory_mib": language.memory_mib, "user": "54321", "env": {"HOME": "/tmp"}}
    return fumehood.exec(command, files=files, **options).check().stderr


def test_the_precompiled_header_is_used(cpp):
    first = warming_report(cpp, "-H").splitlines()[0]
    assert first.startswith("! ") and first.endswith("bits/stdc++.h.gch")


@pytest.mark.thorough
def test_go_compiles_only_the_program(language_named, on_process):
    compiles = [line for line in warming_report(language_named("go"), "-x").splitlines() if "/compile " in line]
    assert len(compiles) == 1 and " -p main " in compiles[0]


@pytest.mark.thorough
def test_both_jvms_load_their_classes_from_an_archive(language_named, on_process):
    language_named("java")
    env = {"_JAVA_OPTIONS": "-Xlog:class+load:stderr"}
    log = fumehood.run(SOURCES["java"], language="java", args=["a"], stdin="b", env=env).stderr
    for name in ("com.sun.tools.javac.comp.Attr", "java.util.Scanner"):
        assert f"{name} source: shared objects file" in log


@pytest.mark.thorough
def test_java_has_a_deep_stack_and_most_of_the_memory_for_one_array(language_named, on_process):
    language_named("java")
    source = "class A { static int f(int n) { return n == 0 ? 0 : 1 + f(n - 1); }\n"
    source += "public static void main(String[] a) { System.out.print(a.length == 0 ? f(1000000) : "
    source += "new byte[Integer.parseInt(a[0]) << 20].length >> 20); } }"
    results = [fumehood.run(source, language="java", memory_mib=256, args=args) for args in ([], ["160"], ["300"])]
    assert [(each.stdout, each.ok) for each in results] == [("1000000", True), ("160", True), ("", False)]
    assert "OutOfMemoryError" in results[2].stderr


@pytest.mark.thorough
def test_rust_and_java_find_modules_among_the_input_files(language_named, on_process):
    files = {"lib.rs": "pub const N: i32 = 4;", "Lib.java": "class Lib { static int n = 4; }"}
    rust = "mod lib; fn main() { std::process::exit(lib::N) }"
    java = "class A { public static void main(String[] a) { System.exit(Lib.n); } }"
    for name, source in (("rust", rust), ("java", java)):
        assert fumehood.run(source, language=language_named(name), files=files).exit_code == 4
