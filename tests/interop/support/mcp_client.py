"""An agent's session with an official Python client. mcp-client.mjs takes the same steps.

python mcp_client.py sdk|legacy|auto|REVISION URL TOKEN
"""

import asyncio
import json
import os
import sys
from importlib.metadata import version
from typing import Any

import mcp
from mcp.client.streamable_http import streamable_http_client
from mcp.types import ElicitResult

MODE, URL, TOKEN = sys.argv[1:]
HEADERS = {"Authorization": f"Bearer {TOKEN}"}


async def answer(_context: object, _question: object) -> ElicitResult:
    return ElicitResult(action="accept", content={"queue": "billing"})


async def tools(client: Any) -> list[str]:
    return sorted(tool.name for tool in (await client.list_tools()).tools)


async def call(client: Any, name: str) -> dict[str, Any]:
    result = (await client.call_tool(name, {})).model_dump(by_alias=True)
    return {"isError": result["isError"], "text": result["content"][0]["text"]}


async def use_tools(client: Any) -> dict[str, Any]:
    seen: dict[str, Any] = {"tools": await tools(client)}
    seen["asked"] = await call(client, "search_tickets")
    seen["denied"] = await call(client, "delete_ticket")
    for searches in range(100):
        seen.update(searches=searches, limited=await call(client, "search_docs"))
        if seen["limited"]["isError"]:
            break
    return seen


async def first_client() -> dict[str, Any]:
    import httpx

    async with (
        httpx.AsyncClient(headers=HEADERS, timeout=60) as http,
        streamable_http_client(URL, http_client=http) as (read, write, _),
        mcp.ClientSession(read, write, elicitation_callback=answer) as session,
    ):
        revision = (await session.initialize()).protocolVersion
        await session.send_ping()
        seen = await use_tools(session)
        if "READ_RESOURCE" in os.environ:
            await session.read_resource("docs://faq")
        return {"revision": revision, **seen, "toolsAfterwards": await tools(session)}


async def second_client() -> dict[str, Any]:
    import httpx2

    async with httpx2.AsyncClient(headers=HEADERS, timeout=60) as http:
        transport = streamable_http_client(URL, http_client=http)
        async with mcp.Client(transport, mode=MODE, elicitation_callback=answer, cache=None) as client:
            revision = client.protocol_version
            if revision < "2026":
                await client.session.send_ping()
            elif client.server_capabilities.tools.list_changed:
                async with client.listen(tools_list_changed=True):
                    pass
            seen = await use_tools(client)
            try:
                await client.read_resource("docs://faq")
            except mcp.MCPError as error:
                seen["unread"] = str(error)
            return {"revision": revision, **seen, "toolsAfterwards": await tools(client)}


assert version("mcp").startswith("1." if MODE == "sdk" else "2.")
print(json.dumps(asyncio.run(first_client() if MODE == "sdk" else second_client())))
