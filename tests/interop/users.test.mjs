// Per-user tokens, passed the way an app would: as the real SDK's `apiKey` function.
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { Swirls } from '@swirls/sdk/client'
import { browserRequest, replyText } from './support/chat.mjs'
import { startProxy, startSandbox } from './support/product.mjs'

const actor = async (client) => (await client.projects.listProjects({}))[0].userId

test('users: concurrent calls each act as their own user, with one exchange a user', async (t) => {
  const sandbox = await startSandbox(t)
  const proxy = await startProxy(t, { ...sandbox.endpoints, ...sandbox.users('required') })
  const users = Array.from({ length: 50 }, (_, index) => `user_${index}`)

  const session = async (sub, index) => {
    const jwt = sandbox.jwt({ sub, alg: index % 2 ? 'RS256' : 'ES256' })
    const client = proxy.client(() => jwt)
    assert.deepEqual(await Promise.all([client, client, client].map(actor)), [sub, sub, sub])
  }
  await Promise.all(users.map(session))
  assert.deepEqual((await sandbox.whoDid('exchange')).sort(), users.sort())
})

test('users: one client follows its apiKey function from user to user', async (t) => {
  const sandbox = await startSandbox(t)
  const proxy = await startProxy(t, { ...sandbox.settings, ...sandbox.users('optional') })
  let sub
  const client = proxy.client(() => sandbox.jwt({ sub }))
  for (sub of ['alice', 'bob', 'alice']) assert.equal(await actor(client), sub)
  assert.equal(await actor(proxy.client()), 'workload')
})

test("users: a chat is its user's alone, and outlives a revocation", async (t) => {
  const sandbox = await startSandbox(t)
  const proxy = await startProxy(t, { ...sandbox.endpoints, ...sandbox.users('required') })
  const [alice, bob] = ['alice', 'bob'].map((sub) => {
    const jwt = sandbox.jwt({ sub })
    return proxy.chat(() => jwt)
  })
  const { sessionId } = await alice.createSession()
  await sandbox.revoke()

  const reply = await replyText(await alice.send(browserRequest(sessionId, 'hi')))
  assert.equal(reply, 'Hello alice, you said: hi')
  assert.deepEqual(await bob.listSessions(), [])
  assert.equal((await bob.resumeStream(sessionId)).status, 404)
})

test('users: a bad JWT is a typed error, and never a call as the workload', async (t) => {
  const sandbox = await startSandbox(t)
  const settings = { ...sandbox.users('optional'), 'users.verify': true }
  const proxy = await startProxy(t, { ...sandbox.settings, ...settings })
  const good = await sandbox.jwt({ sub: 'alice' })
  assert.equal(await actor(proxy.client(() => good)), 'alice')

  const bobs = await sandbox.jwt({ sub: 'bob' })
  const wrongSignature = [...good.split('.').slice(0, 2), bobs.split('.')[2]].join('.')
  const cases = [
    [await sandbox.jwt({ sub: 'alice', lifetime: -600 }), 'USER_TOKEN_EXPIRED'],
    [await sandbox.jwt({ sub: 'alice', aud: 'authenticated' }), 'USER_TOKEN_REJECTED'],
    [await sandbox.jwt({ sub: 'alice', alg: 'HS256' }), 'USER_TOKEN_REJECTED'],
    [await sandbox.jwt({ sub: 'alice', iss: 'https://other.invalid' }), 'USER_TOKEN_REJECTED'],
    [wrongSignature, 'USER_TOKEN_REJECTED'],
    // What an apiKey function gives for a visitor who is signed out.
    [undefined, /^USER_TOKEN_/],
    [null, /^USER_TOKEN_/],
    ['', /^USER_TOKEN_/],
  ]
  for (const [jwt, code] of cases) {
    await assert.rejects(actor(proxy.client(() => jwt)), { code, status: 401 }, `apiKey: ${jwt}`)
  }
  assert.deepEqual(await sandbox.whoDid('projects/listProjects'), ['alice'])
})

test('users: under "required" the placeholder is refused, and the header is enough', async (t) => {
  const sandbox = await startSandbox(t)
  const proxy = await startProxy(t, { ...sandbox.endpoints, ...sandbox.users('required') })
  await assert.rejects(actor(proxy.client()), { code: 'USER_TOKEN_REQUIRED', status: 401 })

  const jwt = await sandbox.jwt({ sub: 'alice' })
  const withHeader = (request, init) => {
    request.headers.set('Swirls-Subject-Token', jwt)
    return fetch(request, init)
  }
  const swirls = new Swirls({ apiKey: 'swirls-proxy', apiUrl: proxy.apiUrl, fetch: withHeader })
  assert.equal(await actor(swirls.client), 'alice')
})
