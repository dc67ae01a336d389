import asyncio

from fumehood.server.sandboxes.start_limiter import StartLimiter


async def most_at_once(pacer, count):
    inside, most = set(), 0

    async def start(number):
        nonlocal most
        async with pacer.turn():
            inside.add(number)
            most = max(most, len(inside))
            await asyncio.sleep(0)
            inside.remove(number)

    await asyncio.gather(*map(start, range(count)))
    return most


def test_only_a_few_machines_start_at_once():
    assert asyncio.run(most_at_once(StartLimiter(3, longest_turn=60), 20)) == 3


def test_a_slow_start_gives_up_its_turn_exactly_once():
    async def main():
        pacer = StartLimiter(1, longest_turn=0.2)
        async with asyncio.timeout(30), pacer.turn(), pacer.turn():
            pass
        return await most_at_once(pacer, 5)

    assert asyncio.run(main()) == 1
