// The MCP rules of docs/policy.md, with the official clients and the official server.
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { fileURLToPath } from 'node:url'
import { page, snippet } from './support/docs.mjs'
import { startMcpServer } from './support/mcp-server.mjs'
import { output, until } from './support/process.mjs'
import { PLACEHOLDER, fileWith, startProxy, startSandbox } from './support/product.mjs'
import { serveJson } from './support/servers.mjs'

const local = (path) => fileURLToPath(new URL(path, import.meta.url))
const PYTHON = local('.venv/bin/python')
const RULES = snippet('policy.md', 'mcp.toml')
const LIMIT = 20
const TOOLS = ['delete_ticket', 'search_docs', 'search_tickets']
const [Y2025, Y2026] = ['2025-11-25', '2026-07-28']

const node = (...args) => output(process.execPath, [local('support/mcp-client.mjs'), ...args])
const python = (mode, ...args) => {
  const env = mode === 'sdk' ? { PYTHONPATH: local('.venv/mcp-1') } : {}
  return output(PYTHON, [local('support/mcp_client.py'), mode, ...args], { env })
}
const CLIENTS = [
  ['@modelcontextprotocol/sdk 1', Y2025, node, 'sdk'],
  ['@modelcontextprotocol/client 2', Y2025, node, 'legacy'],
  ['@modelcontextprotocol/client 2', Y2026, node, 'auto'],
  ['mcp 1', Y2025, python, 'sdk'],
  ['mcp 2', Y2025, python, 'legacy'],
  ['mcp 2', Y2026, python, 'auto'],
]

async function proxyTo(t, url, rules = RULES) {
  const settings = { ...(await startSandbox(t)).settings, 'upstream.url': url, 'audit.output': 'stdout' }
  const proxy = await startProxy(t, settings, { config: fileWith('mcp.toml', rules) })
  assert.doesNotMatch(proxy.printed(), /"level":"WARN"/)
  return proxy
}

for (const [name, revision, client, mode] of CLIENTS) {
  // Python's first client ends its session on any 403, so it reads no resource.
  const readsResource = name !== 'mcp 1'

  async function session(proxy, token) {
    const seen = JSON.parse(await client(mode, `${proxy.url}/mcp`, token))
    assert.deepEqual([seen.revision, seen.tools, seen.toolsAfterwards], [revision, TOOLS, TOOLS])
    assert.deepEqual([seen.asked, seen.denied, seen.limited].map((r) => r.isError), [false, true, true])
    assert.match(seen.denied.text, /allow.*`params\.name`/)
    assert.match(seen.limited.text, /limit/)
    if (readsResource) assert.match(seen.unread, /matches no rule/)
    return seen
  }

  test(`MCP: ${name} on ${revision}, with the official server under the docs' policy`, async (t) => {
    const server = await startMcpServer(t)
    const proxy = await proxyTo(t, server.url)
    const seen = await session(proxy, PLACEHOLDER)

    assert.equal(seen.asked.text, 'search_tickets ran in billing')
    // In 2026 the answer to a question is a second call of the tool.
    const searches = LIMIT - (revision === Y2026 ? 2 : 1)
    assert.deepEqual(server.ran, ['search_tickets', ...Array(searches).fill('search_docs')])
    const expected = {
      [Y2025]: ['initialize', 'notifications/initialized', 'GET', 'ping', 'an answer', 'DELETE'],
      [Y2026]: ['server/discover', 'subscriptions/listen'],
    }[revision]
    assert.deepEqual(expected.filter((kind) => !server.received.includes(kind)), [])
    assert.equal(server.sessions.size, 0)

    const refusals = [
      ['POLICY_DENIED', 'tools/call', 'delete_ticket'],
      ['LIMIT_REACHED', 'tools/call', 'search_docs'],
      ...(readsResource ? [['POLICY_DENIED', 'resources/read', undefined]] : []),
    ]
    const recorded = await until('the trail', () => {
      const lines = proxy.printed().split('\n').slice(0, -1).map(JSON.parse)
      const refused = lines.filter(({ event, error }) => event === 'request' && error)
      return refused.length >= refusals.length && refused
    })
    const told = ({ error, arguments: given }) => [error, given.method, given['params.name']]
    assert.deepEqual(recorded.map(told), refusals)
  })

  test(`MCP: ${name} on ${revision}, with the sandbox and the same rules in a grant`, async (t) => {
    const sandbox = await startSandbox(t)
    const proxy = await startProxy(t, { ...sandbox.endpoints, ...sandbox.users('required') })
    const rules = [...RULES.matchAll(/"(.+)"/g)].map(([, rule]) => rule)
    const body = new URLSearchParams([
      ['grant_type', 'urn:ietf:params:oauth:grant-type:token-exchange'],
      ['subject_token_type', 'urn:ietf:params:oauth:token-type:jwt'],
      ['subject_token', await sandbox.jwt({ sub: 'alice' })],
      ...rules.map((rule) => [/^\d/.test(rule) ? 'limit' : 'allow', rule]),
    ])
    const grant = await fetch(`${proxy.url}/.swirls-proxy/token`, { method: 'POST', body })
    const seen = await session(proxy, (await grant.json()).access_token)

    assert.deepEqual([seen.asked.text, seen.searches], ['search_tickets ran for alice', LIMIT - 1])
    assert.deepEqual(await sandbox.whoDid('mcp/tools/call/delete_ticket'), [])
  })
}

test('MCP: mcp 1 ends its session when a resource is denied, as the docs say', async (t) => {
  const proxy = await proxyTo(t, (await startMcpServer(t)).url)
  const env = { PYTHONPATH: local('.venv/mcp-1'), READ_RESOURCE: '' }
  const args = [local('support/mcp_client.py'), 'sdk', `${proxy.url}/mcp`, PLACEHOLDER]
  await assert.rejects(output(PYTHON, args, { env }), /ExceptionGroup[^]*HTTPStatusError.*403/)
})

/** Gives whether the proxy sends on a message with that method. */
async function judge(t, rules) {
  const proxy = await proxyTo(t, await serveJson(t, () => [200, {}]), rules)
  return async (method, params) => {
    const id = method.startsWith('notifications/') ? undefined : 1
    const body = JSON.stringify({ jsonrpc: '2.0', id, method, params })
    const headers = { 'content-type': 'application/json' }
    const reply = await fetch(`${proxy.url}/mcp`, { method: 'POST', headers, body })
    return !reply.headers.has('swirls-proxy-error')
  }
}

test('MCP: of all that a client may send in any revision, the rule leaves out only work and reads', async (t) => {
  const script = 'from mcp_types.methods import *; print(*(m for m, _ in {**CLIENT_REQUESTS, **CLIENT_NOTIFICATIONS}))'
  const { ClientRequestSchema, ClientNotificationSchema } = await import('@modelcontextprotocol/sdk/types.js')
  const schemas = [...ClientRequestSchema.options, ...ClientNotificationSchema.options]
  const methods = new Set([
    ...(await output(PYTHON, ['-c', script])).trim().split(' '),
    ...schemas.map(({ shape }) => shape.method.value),
  ])
  const admits = await judge(t, '[policy]\nallow = ["MCP /mcp"]')
  const denied = []
  for (const method of methods) if (!(await admits(method))) denied.push(method)
  assert.deepEqual(denied.sort(), [
    'completion/complete',
    'notifications/tasks/status',
    'prompts/get',
    'resources/read',
    'resources/subscribe',
    'resources/unsubscribe',
    'tasks/cancel',
    'tasks/get',
    'tasks/list',
    'tasks/result',
    'tools/call',
  ])
})

test("MCP: the docs' rule for resources", async (t) => {
  const [, rule] = /`(POST \/mcp method=resources.*?)`/.exec(page('policy.md'))
  const admits = await judge(t, RULES.replace('"MCP /mcp",', `"MCP /mcp", "${rule}",`))
  assert.equal(await admits('resources/read', { uri: 'docs://faq' }), true)
  assert.equal(await admits('resources/read', { uri: 'file:///payroll' }), false)
})
