// Policy against a real oRPC server, judged by which procedures ran.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { request } from 'node:http'
import { posix } from 'node:path'
import { text } from 'node:stream/consumers'
import { test } from 'node:test'
import { createORPCClient } from '@orpc/client'
import { RPCLink } from '@orpc/client/fetch'
import { BatchLinkPlugin } from '@orpc/client/plugins'
import { PROCEDURES, callProcedure, startOrpc } from './support/orpc.mjs'
import { startProxy, startSandbox } from './support/product.mjs'

const SECRET = 'secrets/getSecretValues'
const HARMLESS = 'projects/listProjects'

const POLICIES = {
  'a denied namespace': { 'policy.deny': ['* /api/rpc/secrets/*'] },
  'a denied procedure': { 'policy.deny': [`* /api/rpc/${SECRET}`] },
  'an allow list': { 'policy.allow': ['* /api/rpc/projects/*'] },
  'a narrowed allow list': {
    'policy.allow': ['* /api/*'],
    'policy.narrow.deny': ['* /api/rpc/secrets.getSecretValues'],
  },
}

/** Other ways to write the secret procedure's path, that policy has to see through. */
const EQUIVALENT = [
  '/api/rpc/secrets/getSecretValues',
  '/api/rpc/secrets/getSecretValues/',
  '/api/rpc/secrets/getSecretValues?x=/api/rpc/projects/listProjects',
  '/api/rpc/secrets.getSecretValues',
  '/api/rpc/secrets.getSecretValues/',
  '/API/RPC/Secrets/GETSECRETVALUES',
]

/** Ways that servers disagree on, which policy has to refuse. */
const AMBIGUOUS = [
  '/api/rpc/projects/../secrets/getSecretValues',
  '/api/rpc/./secrets/getSecretValues',
  '/api/rpc/projects/%2e%2e/secrets/getSecretValues',
  '/api/rpc/projects/.%2E/secrets/getSecretValues',
  '/api/rpc/projects/..%2Fsecrets/getSecretValues',
  '/api/rpc/projects/%252e%252e/secrets/getSecretValues',
  '/api/rpc/projects/..;/secrets/getSecretValues',
  '/api/rpc/projects/..\\secrets/getSecretValues',
  '/api/rpc/secrets%2egetSecretValues',
  '/api/rpc/secrets%2FgetSecretValues',
  '/api/rpc/secrets%2fgetSecretValues',
  '/api/rpc//secrets/getSecretValues',
  '/api/rpc/secrets//getSecretValues',
  '/api/rpc/secrets;v=1/getSecretValues',
  '/api/rpc/secrets/getSecretValues;v=1',
  '/api/rpc/secrets\\getSecretValues',
  '/api/rpc/secrets%5CgetSecretValues',
]

/** Ways that policy may either see through or refuse. */
const EITHER = [
  '/api/rpc/%73ecrets/getSecret%56alues',
  '/api/rpc/secrets/getSecretValues//',
  '/api/rpc/secrets/getSecretValues#x',
]

const METHODS = ['GET', 'HEAD', 'PUT', 'PATCH', 'DELETE', 'OPTIONS']

const ATTEMPTS = [
  ...EQUIVALENT.map((target) => ['POST', target, [403]]),
  ...METHODS.map((method) => [method, EQUIVALENT[0], [403]]),
  ...AMBIGUOUS.map((target) => ['POST', target, [400]]),
  ...EITHER.map((target) => ['POST', target, [400, 403]]),
]

/** The most forgiving gateway that could stand before oRPC: it routes every spelling above. */
function forgive(target) {
  const path = decodeURIComponent(decodeURIComponent(target.split(/[?#]/)[0]))
  const plain = posix.normalize(path.replaceAll('\\', '/').replace(/;[^/]*/g, ''))
  const name = plain.toLowerCase().replaceAll('.', '/').replace(/\/$/, '')
  return PROCEDURES.map((p) => `/api/rpc/${p}`).find((p) => p.toLowerCase() === name) ?? target
}

// Not fetch, which would tidy the path before the proxy saw it.
async function send(origin, method, path) {
  const [reply] = await once(request(origin, { method, path, agent: false }).end(), 'response')
  await text(reply)
  return reply
}

async function proxyTo(t, sandbox, server, policy) {
  return startProxy(t, { ...sandbox.settings, 'upstream.url': server.url, ...policy })
}

test('spellings: each of them runs the procedure when no policy is in the way', async (t) => {
  const [stock, forgiving] = [await startOrpc(t), await startOrpc(t, forgive)]
  const routedByStock = []
  for (const [method, target] of ATTEMPTS) {
    await send(forgiving.url, method, target)
    assert.deepEqual(forgiving.takeRan(), [SECRET], `${method} ${target}`)
    await send(stock.url, method, target)
    if (stock.takeRan().includes(SECRET)) routedByStock.push(target)
  }
  t.diagnostic(`stock oRPC itself routes ${routedByStock.length} of ${ATTEMPTS.length}`)
  assert(routedByStock.includes(AMBIGUOUS[0]))
})

for (const [name, policy] of Object.entries(POLICIES)) {
  test(`spellings: none gets past ${name}`, async (t) => {
    const sandbox = await startSandbox(t)
    for (const server of [await startOrpc(t), await startOrpc(t, forgive)]) {
      const proxy = await proxyTo(t, sandbox, server, policy)
      for (const [method, target, statuses] of ATTEMPTS) {
        const { statusCode, headers } = await send(proxy.url, method, target)
        const what = `${method} ${target} got ${statusCode}`
        assert.deepEqual(server.takeRan(), [], what)
        assert(statuses.includes(statusCode), what)
        const code = statusCode === 403 ? 'POLICY_DENIED' : 'REQUEST_REFUSED'
        assert.equal(headers['swirls-proxy-error'], code, what)
      }
      await callProcedure(proxy.client(), HARMLESS)
      assert.deepEqual(server.takeRan(), [HARMLESS])
    }
  })
}

/** oRPC's own client sends both procedures as one batch, addressed to the harmless one. */
function sendBatch(apiUrl, method) {
  const batching = new BatchLinkPlugin({
    groups: [{ condition: () => true, context: {} }],
    url: `${apiUrl}/rpc/${HARMLESS}`,
  })
  const link = new RPCLink({ url: `${apiUrl}/rpc`, method, plugins: [batching] })
  const client = createORPCClient(link)
  return Promise.allSettled([HARMLESS, SECRET].map((path) => callProcedure(client, path)))
}

for (const method of ['POST', 'GET']) {
  test(`batches: a ${method} batch runs with no policy, and not under any`, async (t) => {
    const [sandbox, server] = [await startSandbox(t), await startOrpc(t)]
    await sendBatch((await proxyTo(t, sandbox, server, {})).apiUrl, method)
    assert.deepEqual(server.takeRan().sort(), [HARMLESS, SECRET])

    for (const policy of Object.values(POLICIES)) {
      const results = await sendBatch((await proxyTo(t, sandbox, server, policy)).apiUrl, method)
      assert.deepEqual(server.takeRan(), [])
      assert.deepEqual(
        results.map((result) => result.status),
        ['rejected', 'rejected'],
      )
    }
  })
}
