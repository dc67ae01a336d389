SUM = {"code": "print(sum(map(int, input().split())))", "cpu_time": 10}
CASES = [{"stdin": "1 2", "expected": "3"}, {"stdin": "2 2", "expected": "4.001", "name": "near"}]


def test_a_submission_is_judged_over_http(alice):
    report = alice.ok("POST", "/judge", SUM | {"cases": CASES})
    assert (report["ok"], report["verdict"], report["times_comparable"]) == (False, "wrong_answer", True)
    assert [(each["name"], each["stdout"]) for each in report["cases"]] == [("1", "3\n"), ("near", "4\n")]
    assert alice.ok("POST", "/judge", SUM | {"cases": CASES, "tolerance": 0.001})["ok"]
    checker = {"code": "import sys; sys.exit(open(sys.argv[2]).read() != '3\\n')"}
    report = alice.ok("POST", "/judge", SUM | {"cases": CASES, "checker": checker})
    assert [each["verdict"] for each in report["cases"]] == ["accepted", "wrong_answer"]


def test_what_cannot_be_judged_is_refused(alice):
    for status, body, cause in (
        (400, {"cases": []}, "there are no cases"),
        (400, {"cases": [{"stdin": "1"}]}, "case 1 has no expected output"),
        (400, {"cases": CASES, "compare": "exact", "tolerance": 0.1}, "more than one of compare"),
        (400, {"cases": CASES, "files": {"../x": ""}}, "leave its directory"),
        (413, {"cases": CASES, "max_output_bytes": 1 << 30}, "a report could keep more than"),
        (413, {"cases": CASES, "output_limit": 1 << 30}, "output_limit is at most"),
    ):
        assert cause in str(alice.refused(status, "POST", "/judge", SUM | body))
