import re

import pytest

import fumehood
from fumehood import Case
from tests.helpers import matrix

# Each adds two numbers by a recursion that needs more than the usual 8 MiB of stack.
SOURCES = {
    "cpp": """\
#include <bits/stdc++.h>
long add(long a, long b) { volatile char frame[100]; frame[0] = 0; return b ? 1 + add(a, b - 1) + frame[0] : a; }
int main() { long a, b; std::cin >> a >> b; std::cout << add(a, b) << std::endl; }
""",
    "go": """\
package main
import "fmt"
func add(a, b int) int { if b == 0 { return a }; return 1 + add(a, b-1) }
func main() { var a, b int; fmt.Scan(&a, &b); fmt.Println(add(a, b)) }
""",
    "rust": """\
fn add(a: i64, b: i64) -> i64 { if b == 0 { a } else { std::hint::black_box(add(a, b - 1)) + 1 } }
fn main() {
    let text = std::io::read_to_string(std::io::stdin()).unwrap();
    let numbers: Vec<i64> = text.split_whitespace().map(|word| word.parse().unwrap()).collect();
    println!("{}", add(numbers[0], numbers[1]));
}
""",
    "java": """\
public class Adder {
    static long add(long a, long b) { return b == 0 ? a : 1 + add(a, b - 1); }
    public static void main(String[] args) {
        var input = new java.util.Scanner(System.in);
        System.out.println(add(input.nextLong(), input.nextLong()));
    }
}
""",
}
IMAGES = {"cpp": "@cpp", "go": "@go", "rust": "@rust", "java": "@java"}


@pytest.mark.thorough_on("qemu", "gvisor-connect")
@pytest.mark.parametrize("name", matrix.some_thorough(list(SOURCES), "go", "rust", "java"))
@matrix.on("live", firecracker=False)
def test_each_language_compiles_once_and_recurses_deeply(judge, built, name):
    built(IMAGES[name])
    cases = [Case("1 2", "3"), Case("1 1500000", "1500001"), Case("1 2", "4")]
    report = judge(SOURCES[name], language=name, cases=cases)
    assert [each.verdict for each in report.cases] == ["accepted", "accepted", "wrong_answer"], report.compile_output
    if name == "cpp":
        assert report.cases[1].peak_memory > 150 << 20  # This is more than the stack that gVisor itself gives.
        assert judge("int main( {", language=name, cases=cases).compile_output.startswith("main.cpp:1:")


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("source", "message"),
    [
        ('#include "/dev/zero"', "it needed more than 512 MiB of memory"),
        (
            "template<int N, class T> struct A { enum { v = A<N-1, T*>::v + A<N-1, T(*)()>::v }; };\n"
            "template<class T> struct A<0, T> { enum { v = 1 }; };\n"
            "int main() { return A<40, int>::v; }",
            "it (needed more than 512 MiB of memory|used more than 20 s of CPU time)",
        ),
    ],
    ids=["endless include", "template bomb"],
)
def test_a_compiler_has_limits_of_its_own(built, source, message):
    built("@cpp")
    report = fumehood.judge(source, language="cpp", cases=[Case("", "")], backend="qemu", compile_cpu_time=20)
    assert report.verdict == "compile_error" and re.search(f"The compiler failed: {message}", report.compile_output)


@pytest.mark.usefixtures("on_process")
def test_a_users_compile_step_is_limited_and_leaves_no_process():
    def language(step):
        return fumehood.Language("x", "sh {build}/out", ".x", image="@python", compile=["sh", "-c", step])

    cases = [Case("", "hello")]
    lingering = language("setsid sleep 999 & cp {source} out")
    assert fumehood.judge("pgrep -x sleep; echo hello", language=lingering, cases=cases).ok
    report = fumehood.judge("", language=language("while :; do :; done"), cases=cases, compile_cpu_time=0.2)
    assert (report.verdict, report.compile_output) == (
        "compile_error",
        "The compiler failed: it used more than 0.2 s of CPU time.\n",
    )


@pytest.mark.usefixtures("on_process")
def test_a_missing_compiler_or_interpreter_is_an_error_and_no_verdict():
    for name in ("rust", "ruby"):
        with pytest.raises(fumehood.InvalidInput, match=f"tried {name}"):
            fumehood.judge("", language=name, image="@python", cases=[Case("", "")])
