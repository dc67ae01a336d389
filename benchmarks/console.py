"""How long the console takes to show another page of a list, with 10,000 rows against 100."""

import itertools

from benchmarks.race import race
from benchmarks.report import heading
from fumehood import config
from fumehood.storage import audit
from tests.helpers import browser, servers

ROUNDS, SIZES = 20, (100, 10_000)
# It ends once the first row has changed.
GO = """address => new Promise((resolve) => {
  const first = () => document.querySelector("tbody tr")?.textContent, before = first();
  const observer = new MutationObserver(() => first() && first() !== before && resolve(observer.disconnect()));
  observer.observe(document.body, { subtree: true, childList: true, characterData: true });
  location.hash = address;
})"""


def turning(console, addresses):
    addresses = itertools.cycle(addresses)
    return lambda: console.page.evaluate(GO, next(addresses)) or "1\n"


def measure(size):
    """Return the times to sort a directory's files, and to search the whole audit log for one old entry."""
    with servers.temporary_store(config.load().host.home) as store:
        log = audit.log_for(store)
        for number in range(size):
            log.add("request", {"method": "PUT", "path": f"/api/v1/secrets/s{number:05}", "status": 200})
        with servers.running(servers.Server(store)) as server:
            server.admin.exec(sandbox := server.admin.create(), f"seq {size} | xargs touch")
            lists = {
                "files": [f"{sandbox}/files?sort={order}&page=2" for order in ("path", "-path")],
                "audit": [f"/audit?search=s0000{number}" for number in range(2)],
            }
            with browser.console() as console:
                console.sign_in(server.admin)
                return [race({f"{name}, {size}": turning(console, each)}, ROUNDS)[0] for name, each in lists.items()]


def main():
    heading()
    for name, few, many in zip(("files, sorted", "audit log, searched"), *map(measure, SIZES), strict=True):
        print(f"{name}: 10,000 rows take {many / few:.1f} times as long as 100")


if __name__ == "__main__":
    main()
