// The real @swirls/sdk, holding only the placeholder key.
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { createFederatedTokenSource } from '@swirls/sdk/auth'
import { Swirls } from '@swirls/sdk/client'
import { browserRequest, events, replyText } from './support/chat.mjs'
import { PLACEHOLDER, fileWith, startProxy, startSandbox } from './support/product.mjs'

test('SDK: an RPC that fails without the proxy works through it', async (t) => {
  const sandbox = await startSandbox(t)
  const direct = new Swirls({ apiKey: PLACEHOLDER, apiUrl: `${sandbox.url}/api` }).client
  await assert.rejects(direct.projects.listProjects({}), { code: 'UNAUTHORIZED', status: 401 })

  const client = (await startProxy(t, sandbox.settings)).client()
  const [project] = await client.projects.listProjects({})
  assert.equal(project.userId, 'workload')
  assert(project.createdAt instanceof Date)

  const { executionId } = await client.workflows.executeWorkflow({ workflowId: 'wf_1' })
  const execution = await client.workflows.getExecution({ id: executionId })
  assert.equal(execution.workflowId, 'wf_1')
  assert.deepEqual(await sandbox.whoDid('exchange'), ['workload'])
})

test('SDK: a chat is streamed and kept', async (t) => {
  const sandbox = await startSandbox(t)
  const chat = (await startProxy(t, sandbox.settings)).chat()
  const { sessionId } = await chat.createSession({ title: 'First' })

  const reply = await replyText(await chat.send(browserRequest(sessionId, 'héllo there')))
  assert.equal(reply, 'Hello workload, you said: héllo there')

  const [session] = await chat.listSessions()
  assert.deepEqual([session.sessionId, session.title], [sessionId, 'First'])
  const { messages } = await chat.getMessages(sessionId)
  assert.equal(messages.at(-1).parts[0].text, reply)
  assert.equal((await chat.resumeStream(sessionId)).status, 204)
})

test('SDK: an event arrives while the reply goes on, and the reply can be resumed', async (t) => {
  // The second event is an hour away, so a proxy that buffered would deliver nothing.
  const sandbox = await startSandbox(t, '--chat-interval', '1h')
  const chat = (await startProxy(t, sandbox.settings)).chat()
  const firstEvent = async (response) => {
    for await (const event of events(response)) return event
  }

  const sent = await firstEvent(await chat.send(browserRequest('session_1', 'hi')))
  assert.equal(sent.type, 'start')
  assert.deepEqual(await firstEvent(await chat.resumeStream('session_1')), sent)
})

test('SDK: a revoked token is replaced unseen, and each call runs once', async (t) => {
  const sandbox = await startSandbox(t)
  const proxy = await startProxy(t, sandbox.settings)
  await proxy.client().projects.listProjects({})

  await sandbox.revoke()
  await proxy.client().workflows.executeWorkflow({ workflowId: 'wf_1' })
  await sandbox.revoke()
  // The SDK streams a chat's body, so this one is replayed from chunks.
  const reply = await replyText(await proxy.chat().send(browserRequest('session_1', 'again')))

  assert.match(reply, /again$/)
  const calls = (await sandbox.trail()).filter((entry) => entry.action !== 'exchange').slice(1)
  assert.deepEqual(
    calls.map((entry) => `${entry.action} ${entry.status}`),
    [
      'workflows/executeWorkflow 401',
      // The proxy's probe, which shows that the token was at fault.
      'projects/listProjects 401',
      'workflows/executeWorkflow 200',
      'chat/send 401',
      'chat/send 200',
    ],
  )
})

test("SDK: the proxy's own errors are typed", async (t) => {
  const sandbox = await startSandbox(t)
  const foreignJwt = fileWith('jwt', await sandbox.jwt({ aud: 'swirls:aud:other' }))
  const cases = [
    [{ 'source.path': `${sandbox.jwtFile}.missing` }, 'SOURCE_UNAVAILABLE', 503, /jwt\.missing/],
    [{ 'source.path': foreignJwt }, 'EXCHANGE_REJECTED', 502, /invalid_request/],
    [{ 'policy.deny': ['* /api/rpc/projects/*'] }, 'POLICY_DENIED', 403, /projects\/\*/],
    [{ 'guard.required_header': 'x-from-app' }, 'CALLER_REFUSED', 403, /header/],
  ]
  for (const [settings, code, status, message] of cases) {
    const client = (await startProxy(t, { ...sandbox.settings, ...settings })).client()
    // An error that oRPC can't type gets a code made from its status, never one of these.
    await assert.rejects(client.projects.listProjects({}), { code, status, message })
  }
  assert.deepEqual(await sandbox.whoDid('projects/listProjects'), [])
})

test("SDK: its own token source accepts the sandbox's token endpoint", async (t) => {
  const sandbox = await startSandbox(t)
  const apiKey = createFederatedTokenSource({
    getSubjectToken: () => sandbox.jwt({ sub: 'alice' }),
    tokenUrl: `${sandbox.url}/oauth2/token`,
  })
  const { client } = new Swirls({ apiKey, apiUrl: `${sandbox.url}/api` })
  assert.equal((await client.projects.listProjects({}))[0].userId, 'alice')
})
