// An agent's session with an official TypeScript client. mcp_client.py takes the same steps.
//
//   node mcp-client.mjs sdk|legacy|auto|REVISION URL TOKEN
const [mode, url, token] = process.argv.slice(2)

const info = { name: 'agent', version: '1' }
const capabilities = { elicitation: { form: {} } }
const options = { requestInit: { headers: { authorization: `Bearer ${token}` } } }
const answer = () => ({ action: 'accept', content: { queue: 'billing' } })

async function firstClient() {
  const { Client } = await import('@modelcontextprotocol/sdk/client/index.js')
  const http = await import('@modelcontextprotocol/sdk/client/streamableHttp.js')
  const { ElicitRequestSchema } = await import('@modelcontextprotocol/sdk/types.js')
  const client = new Client(info, { capabilities })
  client.setRequestHandler(ElicitRequestSchema, answer)
  return [client, new http.StreamableHTTPClientTransport(new URL(url), options)]
}

async function secondClient() {
  const { Client, StreamableHTTPClientTransport } = await import('@modelcontextprotocol/client')
  const versionNegotiation = { mode: /^\d/.test(mode) ? { pin: mode } : mode }
  const client = new Client(info, { capabilities, versionNegotiation })
  client.setRequestHandler('elicitation/create', answer)
  return [client, new StreamableHTTPClientTransport(new URL(url), options)]
}

const [client, transport] = await (mode === 'sdk' ? firstClient() : secondClient())
const tools = async () => (await client.listTools()).tools.map(({ name }) => name).sort()
async function call(name) {
  const { isError = false, content } = await client.callTool({ name, arguments: {} })
  return { isError, text: content[0].text }
}

await client.connect(transport)
const seen = { revision: transport.protocolVersion, tools: await tools() }
if (seen.revision < '2026') await client.ping()
else if (client.getServerCapabilities().tools.listChanged) {
  await (await client.listen({ toolsListChanged: true })).close()
}
seen.asked = await call('search_tickets')
seen.denied = await call('delete_ticket')
for (seen.searches = 0; seen.searches < 100; seen.searches++) {
  seen.limited = await call('search_docs')
  if (seen.limited.isError) break
}
seen.unread = await client.readResource({ uri: 'docs://faq' }).catch((error) => error.message)
seen.toolsAfterwards = await tools()
await transport.terminateSession()
await client.close()
console.log(JSON.stringify(seen))
