"""Checks that hold for a Python interpreter whether or not its image has IPython."""


def check_notebook_syntax(py):
    def stdout(source):
        cell = py.run(source)
        assert (cell.error, cell.stderr) == (None, "")
        return cell.stdout

    assert stdout("n, Out = 'zed', 7\n!echo {n} $n") == "zed zed\n"
    assert stdout("def f(local):\n    !echo {local}\nf(3)") == "3\n"
    assert stdout("!echo a b | awk '{print $2}'; echo ${NOTHING:-none}") == "b\nnone\n"
    assert py.run("a = !echo hi\nlist(a), Out").text == "(['hi'], 7)"
    assert py.run("\n    b = 1\n    b + 1").text == "2"
    assert py.run("'''\n!echo\n%time'''").text == "'\\n!echo\\n%time'"
    assert "Wall time" in stdout("%time x = 1")
    assert ((timed := py.run("%%time\ny = x + 1\ny")).text, "Wall time" in timed.stdout) == ("2", True)
    assert py.run("%time 1 / 0").error.name == "ZeroDivisionError"
    assert (stdout("%cd /tmp"), py.run("%pwd").text) == ("/tmp\n", "'/tmp'")
    assert stdout("%env A=b c") == "env: A=b c\n"
    assert stdout("%%writefile note.txt\nit's {n}") == "Writing note.txt\n"
    assert stdout("%%bash\necho $A\ncat note.txt") == "b c\nit's {n}\n"
    assert py.run("%%bash\nexit 3").error.name == "CalledProcessError"
    assert stdout("%matplotlib inline\n%pip --version").splitlines()[-1].startswith("pip ")
    assert py.run("%nonsense").error.name == "UsageError"
    assert py.run("!true\n(").error.name == "SyntaxError"
    assert py.run("!sleep 99\nn = 'went on'", timeout=1).timed_out
    assert py.run("n").text == "'zed'"
