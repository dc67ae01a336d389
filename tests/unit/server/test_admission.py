"""The queue for a full host is fair, and gives a request all of its room or none."""

import asyncio
import contextlib
import random
import selectors
from collections import Counter

import pytest

import fumehood
from fumehood.server.tenancy.admission import Account, Admission, Claim, Quotas


def test_tenants_take_turns_and_a_large_sandbox_is_not_overtaken():
    async def main():
        admission, order = Admission(machines=9, memory_mib=2, timeout=30), []
        greedy, modest, large = (Account(Quotas()) for _ in range(3))

        async def use(name, account, memory=1):
            reservation = await admission.reserve(account, Claim(1, 1, memory, 1))
            order.append(name)
            await asyncio.sleep(0.01)
            reservation.release()

        users = [*(use("g", greedy) for _ in range(8)), use("m", modest), use("L", large, 2), use("m", modest)]
        working = asyncio.gather(*users)
        leaving = asyncio.create_task(use("never", modest))
        await asyncio.sleep(0)
        leaving.cancel()
        await working
        assert not +admission.in_use and not +greedy.held and not +modest.held
        return "".join(order)

    assert run_on_a_simulated_clock(main()) == "gggmLgmgggg"


def test_requests_that_never_fit_do_not_starve_those_that_do():
    async def main():
        admission, hog, modest = (
            Admission(machines=9, memory_mib=1000, timeout=1),
            Account(Quotas()),
            Account(Quotas()),
        )
        await admission.reserve(hog, Claim(1, 1, 500, 1))
        waiting = [asyncio.create_task(admission.reserve(hog, Claim(1, 1, 600, 1))) for _ in range(3)]
        await asyncio.sleep(0)
        await admission.reserve(modest, Claim(1, 1, 128, 1))
        assert not any(each.done() for each in waiting)
        return await asyncio.gather(*waiting, return_exceptions=True)

    assert {type(each) for each in run_on_a_simulated_clock(main())} == {fumehood.ServerBusy}


class SimulatedClockLoop(asyncio.SelectorEventLoop):
    """Its clock jumps to the next timer, so a test of minutes takes no time and does not depend on the host's load."""

    def __init__(self):
        self.now, loop = 0.0, self

        class Selector(selectors.SelectSelector):
            def select(self, timeout=None):
                assert timeout is not None, "every task is waiting for another"
                loop.now += timeout
                return []

        super().__init__(Selector())

    def time(self):
        return self.now


def run_on_a_simulated_clock(coroutine):
    with contextlib.closing(SimulatedClockLoop()) as loop:
        return loop.run_until_complete(coroutine)


class Model:
    """Tenants that ask for groups of sandboxes, with a count of what each holds that is independent of `Admission`."""

    def __init__(self, seed, timeout):
        self.random, self.admission = random.Random(seed), Admission(machines=6, memory_mib=12, timeout=timeout)
        quotas = Quotas(), Quotas(), Quotas(sandboxes=8), Quotas(cpus=9, memory_mib=20, disk_mib=30)
        self.asked = {Account(each): Counter() for each in quotas}
        self.running, self.outcomes = Counter(), Counter()

    def check(self):
        """Call this only when no task is ready to run."""
        assert +self.admission.in_use == +self.running  # A request that waits holds none of the host.
        assert self.running["machines"] <= 6 and self.running["memory_mib"] <= 12
        assert self.running["machines"] or not self.admission.waiting  # An empty host keeps nobody waiting.
        for account, asked in self.asked.items():
            assert +account.held == +asked

    async def request(self, account):
        await asyncio.sleep(self.random.uniform(0, 60))
        count, one = self.random.choice([1, 1, 1, 2, 3, 6, 7]), Claim(1, 1, self.random.randint(1, 3), 1, 4)
        claim, asked = one.times(count), self.asked[account]
        limits = {name: most for name, most in vars(account.quotas).items() if most is not None}
        is_allowed = all(asked[name] + getattr(claim, name) <= most for name, most in limits.items())
        if not is_allowed or count > 6 or claim.memory_mib > 12:
            with pytest.raises(fumehood.QuotaExceeded):
                self.admission.reserve(account, claim).send(None)  # It is refused before anything is awaited.
            self.outcomes["refused"] += 1
            return
        asked.update(claim._asdict())
        try:
            async with asyncio.timeout(self.random.choice([None, None, None, 0, 1])):
                granted = await self.admission.reserve(account, claim)
        except (TimeoutError, fumehood.ServerBusy) as error:
            asked.subtract(claim._asdict())
            self.outcomes[type(error).__name__] += 1
            return
        self.outcomes["granted"] += 1
        self.running.update(claim._asdict())
        for part in [granted.split(one) for _ in range(count)]:
            await asyncio.sleep(self.random.uniform(0, 2))
            for _ in range(2):
                part.release()
            asked.subtract(one._asdict())
            self.running.subtract(one._asdict())

    async def run(self):
        accounts = self.random.choices(list(self.asked), k=80)
        requests, loop = asyncio.gather(*map(self.request, accounts)), asyncio.get_running_loop()
        while not requests.done():
            await asyncio.sleep(0.37)
            while loop._ready:
                await asyncio.sleep(0)
            self.check()
        await requests
        assert not +self.admission.in_use and not self.admission.waiting


@pytest.mark.parametrize("timeout", [3, 1000])
def test_the_queue_agrees_with_a_model_of_several_tenants(timeout):
    outcomes = Counter()
    for seed in range(25):
        run_on_a_simulated_clock((model := Model(seed, timeout)).run())
        outcomes += model.outcomes
    # With time to wait, every request that can fit is served, however large it is.
    assert set(outcomes) == {"granted", "refused", "TimeoutError", *["ServerBusy"] * (timeout == 3)}
