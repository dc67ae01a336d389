"""The queue for a full host is fair."""

import asyncio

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

    assert asyncio.run(main()) == "gggmLgmgggg"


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

    assert {type(each) for each in asyncio.run(main())} == {fumehood.ServerBusy}
