"""Interrupting a search."""

import asyncio
import signal

import matchwright as mw


def test_ctrl_c_stops_a_search_within_asyncio():
    def interrupt(state):
        if state.objective and not sent:
            sent.append(signal.raise_signal(signal.SIGINT))

    async def search():
        return mw.solve(*mw.instances.load("hsb")[::-1], gap=0, time_limit=60, progress=interrupt)

    sent = []
    assert "interrupted" in asyncio.run(search()).notes[-1]
