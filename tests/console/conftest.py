import pytest

from tests.support.console import api_client, console_on


@pytest.fixture
async def url(state, store):
    async with console_on(state, store) as address:
        yield address


@pytest.fixture
async def api(stack, url, state):
    return await api_client(stack, url, state)
