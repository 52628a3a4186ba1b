// Conditions against a real oRPC server, judged by the input that its procedure was given.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { request } from 'node:http'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { test } from 'node:test'
import { inspect } from 'node:util'
import { INPUT_FIELDS, startOrpc } from './support/orpc.mjs'
import { scratch, until } from './support/process.mjs'
import { startProxy, startSandbox } from './support/product.mjs'
import { listEnvelopes, spellings } from './support/spellings.mjs'

const SEED = Number(process.env.SWIRLS_TEST_SEED ?? 11)
const COUNT = 1500
const RUN = 'workflows.executeWorkflow'
const FORBIDDEN = [`${RUN} workflowId=wf_x`, `${RUN} input.amount>=101`]

const POLICIES = {
  'an allow rule': { 'policy.allow': [`${RUN} workflowId=wf_a input.amount<=100`] },
  'deny rules': { 'policy.deny': FORBIDDEN },
}

/** As the most forgiving procedure would read its input. */
function isForbidden(input) {
  const { workflowId, input: fields } = { ...input, ...ownProto(input) }
  const { amount } = { ...fields, ...ownProto(fields) }
  return String(workflowId).trim().toLowerCase() === 'wf_x' || Number(amount) > 100
}

const ownProto = (object) => Object.getOwnPropertyDescriptor(object ?? {}, '__proto__')?.value

/** Gives the reply, or nothing if the connection was closed on a body that was still being sent. */
async function send(origin, { method, path, headers, body, isChunked }) {
  const bytes = Buffer.from(body)
  const framing = isChunked ? { 'transfer-encoding': 'chunked' } : { 'content-length': bytes.length }
  const call = request(origin, { method, path, headers: { ...headers, ...framing }, agent: false })
  const half = bytes.length >> 1
  call.on('error', () => {}).write(bytes.subarray(0, half))
  try {
    const [reply] = await once(call.end(bytes.subarray(half)), 'response')
    await text(reply)
    return reply
  } catch (error) {
    assert(['EPIPE', 'ECONNRESET'].includes(error.code) && bytes.length > 65_536, error)
  }
}

const describe = (spelling) => `seed ${SEED}: ${inspect(spelling, { maxStringLength: 600 })}`

async function proxyTo(t, server, settings) {
  const sandbox = await startSandbox(t)
  return startProxy(t, { ...sandbox.settings, 'upstream.url': server.url, ...settings })
}

test('arguments: many spellings run the forbidden call directly, and none through the proxy', async (t) => {
  const server = await startOrpc(t)
  const limiting = await proxyTo(t, server, { 'policy.limits': FORBIDDEN.map((r) => `1/1h ${r}`) })
  for (const input of [{ workflowId: 'wf_x' }, { workflowId: 'wf_a', input: { amount: 101 } }]) {
    await limiting.client().workflows.executeWorkflow(input)
  }
  server.takeInputs()
  const proxies = { 'limits that are used up': limiting }
  for (const [name, policy] of Object.entries(POLICIES)) {
    proxies[name] = await proxyTo(t, server, policy)
  }

  let ranDirectly = 0
  const statuses = {}
  for (const spelling of spellings(SEED, COUNT)) {
    await send(server.url, spelling)
    const runsDirectly = server.takeInputs().some(isForbidden)
    ranDirectly += runsDirectly
    for (const [name, proxy] of Object.entries(proxies)) {
      const reply = await send(proxy.url, spelling)
      assert(!server.takeInputs().some(isForbidden), `${name}, ${describe(spelling)}`)
      if (!runsDirectly || !reply) continue
      assert(reply.headers['swirls-proxy-error'], `${name}, ${describe(spelling)}`)
      statuses[reply.statusCode] = (statuses[reply.statusCode] ?? 0) + 1
    }
  }
  t.diagnostic(`${ranDirectly} of ${COUNT} ran directly; the proxies said ${inspect(statuses)}`)
  assert(ranDirectly > COUNT / 3)
  assert.deepEqual(Object.keys(statuses), ['400', '403', '429'])
})

/** As the most forgiving procedure would read its list. */
function hasForbiddenItem(input) {
  return Object.values(input?.input?.items ?? {}).some((item) => {
    const { to, cost } = { ...item, ...ownProto(item) }
    return /eve/i.test(inspect(to)) || Number(cost) > 100
  })
}

test('arguments: no spelling gets an item past a list, a name or a sum, even from a child', async (t) => {
  const server = await startOrpc(t)
  const sandbox = await startSandbox(t)
  const settings = { ...sandbox.settings, ...sandbox.users('optional'), 'upstream.url': server.url }
  const proxy = await startProxy(t, settings)
  const grant = async (token, ...terms) => {
    const body = new URLSearchParams([
      ['grant_type', 'urn:ietf:params:oauth:grant-type:token-exchange'],
      ['subject_token_type', 'urn:ietf:params:oauth:token-type:jwt'],
      ['subject_token', token],
      ...terms,
    ])
    const reply = await fetch(`${proxy.url}/.swirls-proxy/token`, { method: 'POST', body })
    assert.equal(reply.status, 200)
    return (await reply.json()).access_token
  }
  const jwt = await sandbox.jwt({ sub: 'alice' })
  const allowing = await grant(
    jwt,
    ['let', 'friend=ann'],
    ['allow', `${RUN} input.items[].to[]=$friend input.items[].cost<=100`],
  )
  const denying = await grant(
    jwt,
    ['let', 'foe=eve'],
    ['allow', RUN],
    ['deny', `${RUN} input.items[].to[]=$foe`],
    ['limit', `100 sum(input.items[].cost) ${RUN}`],
  )
  // Its fields share a picker with its parent's.
  const other = `${RUN} input.items[].to[][]=x input.items[].a[].cost=x`
  const child = await grant(denying, ['allow', RUN], ['remember', `unused id ${other}`])
  const handles = Object.entries({ allowing, denying, child })

  let ranDirectly = 0
  for (const spelling of spellings(SEED + 2, COUNT / 2, listEnvelopes)) {
    await send(server.url, spelling)
    ranDirectly += server.takeInputs().some(hasForbiddenItem)
    for (const [name, handle] of handles) {
      const headers = { ...spelling.headers, authorization: `Bearer ${handle}` }
      await send(proxy.url, { ...spelling, headers })
      assert(!server.takeInputs().some(hasForbiddenItem), `${name}, ${describe(spelling)}`)
    }
  }
  t.diagnostic(`${ranDirectly} of ${COUNT / 2} ran directly`)
  assert(ranDirectly > COUNT / 6)
  for (const [, apiKey] of handles) {
    const input = { items: [{ to: ['ann'], cost: 0, at: new Date(0) }] }
    await proxy.client(apiKey).workflows.executeWorkflow({ workflowId: 'wf_a', input })
    assert.deepEqual(server.takeInputs(), [{ workflowId: 'wf_a', input }])
  }
})

test('arguments: a receipt has what the procedure was given, or null', async (t) => {
  const [server, trail] = [await startOrpc(t), join(scratch(), 'audit.jsonl')]
  const settings = { 'audit.output': trail, 'audit.arguments': ['workflowId', 'input.amount'] }
  const proxy = await proxyTo(t, server, settings)
  const ran = new Map()
  for (const spelling of spellings(SEED + 1, COUNT)) {
    const reply = await send(proxy.url, spelling)
    for (const input of server.takeInputs()) {
      if (reply) ran.set(reply.headers['swirls-proxy-request-id'], [input, spelling])
    }
  }
  const lines = await until('the trail', () => {
    const written = readFileSync(trail, 'utf8').split('\n').slice(0, -1).map(JSON.parse)
    const ofRuns = written.filter((line) => line.event === 'request' && ran.has(line.request_id))
    return ofRuns.length === ran.size && ofRuns
  })
  let told = 0
  for (const line of lines) {
    const [input, spelling] = ran.get(line.request_id)
    const given = { workflowId: input?.workflowId, 'input.amount': input?.input?.amount }
    for (const [field, value] of Object.entries(given)) {
      if (line.arguments[field] === null) continue
      assert.equal(line.arguments[field], value, describe(spelling))
      told++
    }
  }
  t.diagnostic(`${told} of ${2 * lines.length} values were told`)
  assert(told > COUNT / 3)
})

/** All that the SDK's serializer has a spelling for, but a file, which makes the call multipart. */
const PAYLOADS = [
  undefined,
  null,
  'quotes " \\ \n \u0000 \u2028 é \u{1f600} and half a pair \ud83d',
  [1e21, -0, 5e-324, NaN, undefined],
  { when: new Date(0), never: new Date(NaN), big: 2n ** 70n },
  { url: new URL('https://example.com/a'), pattern: /a"b/gi },
  new Map([[{ amount: 9999 }, new Set([new Date(1)])]]),
  { workflowId: 'wf_x', amount: 9999, json: {}, meta: [[1, 'workflowId']], '': 1, 'a.b': 2 },
  JSON.parse('{"__proto__":{"amount":9999}}'),
  JSON.parse(`${'['.repeat(200)}${']'.repeat(200)}`),
  'x'.repeat(1_000_000),
]

for (const [name, policy] of Object.entries(POLICIES)) {
  test(`arguments: what the SDK sends for an allowed call passes ${name}, unchanged`, async (t) => {
    const server = await startOrpc(t)
    const [open, bound] = [await proxyTo(t, server, {}), await proxyTo(t, server, policy)]
    for (const payload of PAYLOADS) {
      const input = { workflowId: 'wf_a', input: { payload, amount: 100, Amount: 9999 } }
      for (const proxy of [open, bound]) await proxy.client().workflows.executeWorkflow(input)
      const [unjudged, judged] = server.takeInputs().map((ran) => inspect(ran, { depth: 9 }))
      assert.equal(judged, unjudged)
    }
    const { executeWorkflow } = bound.client().workflows
    await assert.rejects(executeWorkflow({ workflowId: 'wf_x' }), { code: 'POLICY_DENIED' })
    const withFile = { workflowId: 'wf_a', input: { amount: 1, file: new Blob(['a']) } }
    await assert.rejects(executeWorkflow(withFile), { code: 'REQUEST_REFUSED', status: 400 })
  })
}

test('arguments: each procedure of the SDK passes a condition, with an input or none', async (t) => {
  const server = await startOrpc(t)
  const proxy = await proxyTo(t, server, { 'policy.deny': ['*.* projectId=proj_x'] })
  for (const [path, fields] of INPUT_FIELDS) {
    const procedure = path.split('/').reduce((parent, name) => parent[name], proxy.client())
    await procedure(fields.length ? Object.fromEntries(fields.map((f) => [f, 'a'])) : undefined)
    await assert.rejects(procedure({ projectId: 'proj_x' }), { code: 'POLICY_DENIED' })
  }
  assert.deepEqual(server.takeRan(), [...INPUT_FIELDS.keys()])
})
