"""Judge a dataset of submissions with Ray Data. Each of its actors keeps a pool on its own node.

    pip install 'ray[data]'
    ray job submit -- python examples/ray_data.py

Every node needs `fumehood setup`. Replace `from_items` with `read_parquet` to judge a dataset of your own.
"""

import ray

import fumehood

POOL_SIZE = 2


class Judge:
    def __init__(self):
        self.pool = fumehood.Pool(POOL_SIZE)

    def __call__(self, batch):
        submissions = (
            fumehood.Submission(source, [fumehood.Case(case["stdin"], case["expected"]) for case in cases])
            for source, cases in zip(batch["source"], batch["cases"], strict=True)
        )
        verdicts = []
        for report in self.pool.judge_many(submissions, language="python"):
            if isinstance(report, fumehood.FumehoodError):
                raise report  # A failure of fumehood is not a verdict.
            verdicts.append(report.verdict)
        return {"id": batch["id"], "verdict": verdicts}


def main():
    cases = [{"stdin": "1 2\n", "expected": "3\n"}, {"stdin": "5 -5\n", "expected": "0\n"}]
    sources = ["print(sum(map(int, input().split())))", "print(3)", "print(1 / 0)", "print("]
    dataset = ray.data.from_items([{"id": n, "source": each, "cases": cases} for n, each in enumerate(sources)])
    judged = dataset.map_batches(
        Judge,
        batch_size=256,
        compute=ray.data.ActorPoolStrategy(min_size=1, max_size=8),
        num_cpus=POOL_SIZE,  # Ray does not see a local pool's sandboxes, so the actor reserves their room.
        memory=2 * POOL_SIZE * 384 << 20,
    )
    for row in sorted(judged.take_all(), key=lambda row: row["id"]):
        print(row["id"], row["verdict"])


if __name__ == "__main__":
    main()
