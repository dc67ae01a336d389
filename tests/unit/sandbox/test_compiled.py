"""The commands of compiled languages, and how such a language is found."""

import pickle
import time

import pytest

import fumehood
from fumehood import Language, config
from fumehood.capabilities import statement
from fumehood.model.languages import LanguageCatalog
from fumehood.sandbox.exec import compiled, program
from fumehood.sandbox.exec.request import ExecRequest

named = LanguageCatalog().named
MAIN = "public static void main(String[] args) {}"


@pytest.mark.parametrize(
    ("source", "file_name", "main"),
    [
        (f"public final class Größe$1 {{ {MAIN} }}", "Größe$1.java", "Größe$1"),
        (f"package a . b; import c.D; public class S {{ {MAIN} }}", "S.java", "a.b.S"),
        (f"class Helper {{}} class Other {{ {MAIN} }}", "Other.java", "Other"),
        (f"public class Library {{}} class Runner {{ {MAIN} }}", "Library.java", "Runner"),
        (f"class A {{ {MAIN} }} public class B {{ {MAIN} }}", "B.java", "B"),
        (f"class A {{ {MAIN} }} class Main {{ {MAIN} }}", "Main.java", "Main"),
        (f"class A {{ public class Inner {{}} {MAIN} }}", "A.java", "A"),
        (f"public class A {{ static class B {{ {MAIN} }} }}", "A.java", "A$B"),
        (f"class A {{ void main(int n) {{}} }} class B {{ {MAIN} }}", "B.java", "B"),
        ("class A {} class B { static public void main(final String... a) {} }", "B.java", "B"),
        (f"// public class X {{\n/* public class Y {{ */ public class Z {{ {MAIN} }}", "Z.java", "Z"),
        (f"class A {{ char c = '\"', d = '}}'; String s = \"\\\"}} public class X {{\"; {MAIN} }}", "A.java", "A"),
        (f'class A {{ String s = """\n"}} public class X {{\\"""\n"""; {MAIN} }}', "A.java", "A"),
        (f'public @SuppressWarnings({{"a"}}) @Of(B.class) class A {{ {MAIN} }}', "A.java", "A"),
        (f"public record R(int x) {{ {MAIN} }}", "R.java", "R"),
        (f"public enum E {{ A {{}}, B; {MAIN} }}", "E.java", "E"),
        (f"class Base {{ {MAIN} }} public class A extends Base {{}}", "A.java", "Base"),
        ("", "main.java", "main"),
        ("}}) public class", "main.java", "main"),
    ],
)
def test_java_is_saved_as_its_public_class_and_runs_the_class_with_main(source, file_name, main):
    build = compiled.plan(named("java"), source.encode(), "main.java", "/b", 256)
    assert (build.file_name, build.compile[-1], build.run[-1]) == (file_name, f"/b/{file_name}", main)


@pytest.mark.parametrize("piece", ["/*", '"""', '"\\', "'", "{", "class ", "record a ", "package a.", "$", " "])
def test_no_java_source_takes_long_to_scan(piece):
    source, started = (piece * (300_000 // len(piece))).encode(), time.process_time()
    assert compiled.plan(named("java"), source, "a", "/b", 256).file_name.endswith(".java")
    assert time.process_time() - started < 3


@pytest.mark.parametrize(
    ("memory_mib", "heap", "stack"), [(64, 32, 32), (256, 196, 196), (1024, 952, 896), (4096, 3976, 1024)]
)
def test_the_jvm_is_sized_by_the_limit(memory_mib, heap, stack):
    assert {f"-Xmx{heap}m", f"-Xss{stack}m"} < set(compiled.plan(named("java"), b"", "a", "/b", memory_mib).run)


@pytest.mark.parametrize(
    ("name", "stem"),
    [("a.cc", "a"), ("-o x;$(id).c", "o_x___id_"), ("{build}.c", "build_"), ("_a_test.go", "a-test"), ("é", "main")],
)
def test_a_file_name_cannot_change_a_command(name, stem):
    own = Language("own", "{build}/{main} {memory_mib} {other}", ".x", compile=["sh", "-c", "cc {source} ${HOME}"])
    build = compiled.plan(own, b"", name, "/{main}", 64)
    assert build == (
        f"{stem}.x",
        ["sh", "-c", f"cc /{{main}}/{stem}.x ${{HOME}}"],
        [f"/{{main}}/{stem}", "64", "{other}"],
    )


def test_a_compiled_language_takes_nothing_that_meant_something_else(tmp_path):
    assert {named(each).name for each in ("cpp", "C++", "cc", "cxx")} == {"cpp"}
    own = Language("golang", "go run", ".go")
    assert LanguageCatalog([own]).named("go") is own
    assert LanguageCatalog([mine := Language("cpp", "cling", ".cpp")]).named("c++") is mine
    assert program.from_source("#!/usr/bin/java --source 21\n", None, []).argv == ["./main"]
    (script := tmp_path / "a.c").write_text("#!/usr/bin/tcc -run\n")
    assert program.from_source(script, None, []).language is None
    (source := tmp_path / "a.rs").write_text("#![allow(unused)]\n")
    assert program.from_source(source, None, []).language is named("rust")
    with pytest.raises(fumehood.InvalidInput, match="which is compiled"):
        statement.language_of("cpp", ())


def test_a_language_from_an_older_pickle_is_not_compiled():
    old = Language("perl", "perl", ".pl")
    del vars(old)["compile"], vars(old)["memory_mib"]
    loaded = pickle.loads(pickle.dumps(old))
    assert loaded == Language("perl", "perl", ".pl") and not program.from_source("", loaded, []).is_compiled


def test_the_config_defines_a_compile_step_and_a_default_for_memory(tmp_path):
    path = tmp_path / "config.toml"
    path.write_text(
        "[languages.d]\ncommand = '{build}/a'\nextension = 'd'\ncompile = 'gdc {source}'\nmemory_mib = '1G'"
    )

    def memory(**arguments):
        loaded = config.load(arguments, path)
        return ExecRequest(
            program.from_source("", "d", [], loaded.host.languages), loaded.options, {}
        ).options.memory_mib

    assert (memory(), memory(memory_mib=256)) == (1024, 256)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"compile": ""}, "the compile of language"),
        ({"compile": "cc", "fallbacks": ["b"]}, "none for a language that is compiled"),
        ({"memory_mib": 1}, "memory_mib.* of language 'a'"),
    ],
)
def test_a_bad_compiled_language_is_rejected(fields, message):
    with pytest.raises(fumehood.InvalidInput, match=message):
        Language("a", "a", ".a", **fields)
