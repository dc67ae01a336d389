import asyncio

from fumehood.server.sandboxes.start_limiter import StartLimiter


async def most_at_once(limiter, count):
    inside, most = set(), 0

    async def start(number):
        nonlocal most
        async with limiter.slot():
            inside.add(number)
            most = max(most, len(inside))
            await asyncio.sleep(0)
            inside.remove(number)

    await asyncio.gather(*map(start, range(count)))
    return most


def test_only_a_few_machines_start_at_once():
    assert asyncio.run(most_at_once(StartLimiter(3, max_hold=60), 20)) == 3


def test_a_slow_start_releases_its_slot_exactly_once():
    async def main():
        limiter = StartLimiter(1, max_hold=0.2)
        async with asyncio.timeout(30), limiter.slot(), limiter.slot():
            pass
        return await most_at_once(limiter, 5)

    assert asyncio.run(main()) == 1
