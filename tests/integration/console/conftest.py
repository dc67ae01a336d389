import pytest

from tests.helpers import browser


@pytest.fixture(params=["desktop", pytest.param("phone", marks=pytest.mark.thorough)])
def console(request):
    """Ask for this after any server, since asyncio cannot start another loop while Playwright runs."""
    with browser.console(browser.DESKTOP if request.param == "desktop" else browser.PHONE) as console:
        yield console
