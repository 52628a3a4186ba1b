// Follows docs/agents.md: grants, with the real SDK, a Python agent and a third party's OAuth client.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { copyFileSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { createNextSwirlsChatHandlers } from '@swirls/sdk/next'
import * as oauth from 'oauth4webapi'
import { chatBody, events, replyText } from './support/chat.mjs'
import { compile, example, filledIn, snippet } from './support/docs.mjs'
import { output, scratch, start, until } from './support/process.mjs'
import { BINARY, fileWith, startProxy, startSandbox } from './support/product.mjs'

const PROXY = 'http://localhost:8693'
const RUN = 'workflows/executeWorkflow'
const SCRIPTS = ['grant', 'host', 'run-task', 'route', 'token-source', 'keyed-agent']

const fromDocs = (name, values = {}) => filledIn(snippet('agents.md', name), values)
const local = (path) => fileURLToPath(new URL(path, import.meta.url))

// The agent has no PATH to find it by.
const python = (await output('python3', ['-c', 'import sys; print(sys.executable)'])).trim()
const compiled = await compile({
  ...Object.fromEntries(SCRIPTS.map((name) => [`${name}.ts`, example(`${name}.ts`)])),
  'auth.ts': "export const auth = (request: Request) => request.headers.get('x-jwt') ?? ''",
})

/** A sandbox, a proxy with the page's settings, and a folder of the page's code that points at it. */
async function setUp(t, ...flags) {
  const sandbox = await startSandbox(t, ...flags)
  const toml = fromDocs('agents.toml', { 'https://clerk.example.com': sandbox.issuer })
  const cwd = scratch(local('snippets-'))
  const settings = { ...sandbox.endpoints, 'users.verify': true, 'log.level': 'debug' }
  const proxy = await startProxy(t, settings, { config: fileWith('agents.toml', toml), cwd })
  await until('the keys', () => proxy.printed().includes("got the issuer's keys"))

  writeFileSync(join(cwd, 'agent.py'), example('agent.py'))
  for (const name of [...SCRIPTS, 'auth']) {
    const code = readFileSync(join(compiled, `${name}.js`), 'utf8').replaceAll(PROXY, proxy.url)
    writeFileSync(join(cwd, `${name}.js`), code.replace("'python3'", JSON.stringify(python)))
  }
  const load = (name) => import(join(cwd, `${name}.js`))
  return { sandbox, proxy, cwd, load, jwtOf: (sub) => () => sandbox.jwt({ sub }) }
}

function browserRequest(jwt, path, body) {
  const headers = { 'x-jwt': jwt, 'content-type': 'application/json' }
  return new Request(`http://app.invalid/chat${path}`, { method: body ? 'POST' : 'GET', headers, body })
}

test('agents: two users chat through the Next.js adapter, for one exchange each', async (t) => {
  const { sandbox, load } = await setUp(t, '--chat-interval', '100ms')
  const { GET, POST } = await load('route')
  let requests = 0

  const visit = async (sub) => {
    const request = async (path, body) => {
      requests++
      return (body ? POST : GET)(browserRequest(await sandbox.jwt({ sub }), path, body))
    }
    const { sessionId } = await (await request('/sessions', '{}')).json()
    const stream = events(await request('', chatBody(sessionId, 'a few more words than usual')))
    await stream.next()
    // Only a reply that is still being written can be resumed.
    const resumed = await replyText(await request(`/${sessionId}/stream`))
    assert.equal(resumed, `Hello ${sub}, you said: a few more words than usual`)
    let last
    for await (last of stream);
    assert.equal(last.type, 'finish')
    assert.equal((await (await request(`/sessions/${sessionId}/messages`)).json()).messages.length, 2)
    for (let count = 0; count < 6; count++) {
      assert.equal((await (await request('/sessions')).json()).length, 1)
    }
  }
  await Promise.all(['alice', 'bob'].map(visit))

  assert.equal(requests, 20)
  for (const action of ['exchange', 'chat/send', 'chat/resume']) {
    assert.deepEqual((await sandbox.whoDid(action)).sort(), ['alice', 'bob'], action)
  }
})

test('agents: the adapter with apiUrl alone changed is told of tokenUrl', async (t) => {
  const sandbox = await startSandbox(t)
  const listSessions = async (proxy) => {
    const { GET } = createNextSwirlsChatHandlers({
      auth: () => sandbox.jwt({ sub: 'alice' }),
      ...{ projectId: 'proj_sandbox', channel: 'web', agentName: 'echo' },
      apiUrl: proxy.apiUrl,
      tokenUrl: `${sandbox.url}/oauth2/token`,
    })
    return GET(browserRequest('', '/sessions'))
  }
  const on = await startProxy(t, { ...sandbox.settings, ...sandbox.users('optional') })
  await assert.rejects(listSessions(on), { code: 'USER_TOKEN_REJECTED', message: /tokenUrl/ })
  const off = await startProxy(t, sandbox.settings)
  await assert.rejects(listSessions(off), { status: 401, message: /tokenUrl/ })
  assert.deepEqual(await sandbox.whoDid('agents/listWebSessions'), [])
})

test('agents: the adapter is refused a grant with no rules, and works with the URL that it is told', async (t) => {
  const sandbox = await startSandbox(t)
  const proxy = await startProxy(t, { ...sandbox.endpoints, ...sandbox.users('required') })
  const jwt = await sandbox.jwt({ sub: 'alice' })
  const adapter = (tokenUrl) => {
    const channel = { projectId: 'proj_sandbox', channel: 'web', agentName: 'echo' }
    const options = { auth: () => jwt, ...channel, apiUrl: proxy.apiUrl, tokenUrl }
    const { GET, POST } = createNextSwirlsChatHandlers(options)
    return (path, body) => (body ? POST : GET)(browserRequest(jwt, path, body))
  }
  const refusal = { name: 'FederatedTokenError', status: 400, code: 'invalid_request' }
  await assert.rejects(adapter(`${proxy.url}/.swirls-proxy/token`)('/sessions'), refusal)

  const body = new URLSearchParams({
    grant_type: 'urn:ietf:params:oauth:grant-type:token-exchange',
    subject_token_type: 'urn:ietf:params:oauth:token-type:jwt',
    subject_token: jwt,
  })
  const reply = await fetch(`${proxy.url}/.swirls-proxy/token`, { method: 'POST', body })
  const [told] = /http:\S+/.exec((await reply.json()).error_description)
  assert.equal(new URL(told).origin, proxy.url)
  // The SDK drops the reply's text, so its users have only the log, at its default level.
  await until('the advice in the log', () => proxy.printed().includes(told))

  const request = adapter(told)
  const { sessionId } = await (await request('/sessions', '{}')).json()
  assert.match(await replyText(await request('', chatBody(sessionId, 'hi'))), /alice, you said: hi/)
  assert.equal((await request(`/${sessionId}/stream`)).status, 204)
  assert.equal((await (await request('/sessions')).json()).length, 1)
  assert.equal((await (await request(`/sessions/${sessionId}/messages`)).json()).messages.length, 2)
})

test("agents: the SDK's token source, with rules in the query", async (t) => {
  const { sandbox, load, jwtOf } = await setUp(t)
  const { swirlsFor } = await load('token-source')
  const { projects, workflows } = swirlsFor(jwtOf('alice')).client
  const run = (workflowId, user) => workflows.executeWorkflow({ workflowId, input: { user } })

  assert.equal((await projects.listProjects({}))[0].userId, 'alice')
  const { executionId } = await run('wf_reply', 'alice')
  for (const denied of [
    () => run('wf_payroll', 'alice'),
    () => run('wf_reply', 'bob'),
    () => workflows.getExecution({ id: executionId }),
  ]) {
    await assert.rejects(denied, { code: 'POLICY_DENIED', status: 403 })
  }
  assert.deepEqual(await sandbox.whoDid(RUN), ['alice'])

  const signedOut = swirlsFor(() => sandbox.jwt({ sub: 'bob', lifetime: -1 })).client
  const refusal = { name: 'FederatedTokenError', status: 400, code: 'invalid_request' }
  await assert.rejects(signedOut.projects.listProjects({}), refusal)
})

test('agents: the task from start to end, and its trail', async (t) => {
  const { sandbox, cwd, jwtOf } = await setUp(t)
  const env = { USER_JWT: await jwtOf('alice')() }
  const printed = await output(process.execPath, ['run-task.js'], { cwd, env })
  const [, execution] = /^(exec_\w+) leaves 2 runs\n/.exec(printed)
  assert.deepEqual(await sandbox.whoDid(RUN), ['alice'])

  await until('the revocation', () => readFileSync(join(cwd, 'audit.jsonl'), 'utf8').includes('"action":"revoked"'))
  symlinkSync(BINARY, join(cwd, 'swirls-proxy'))
  const onPath = { PATH: `${cwd}:${process.env.PATH}` }
  const table = await output('sh', ['-c', fromDocs('audit.sh')], { cwd, env: onPath })
  assert.match(table, new RegExp(`issued[^]*alice.*wf_triage.*${execution}[^]*revoked`))
})

test('agents: the example agent shows why it was denied', async (t) => {
  const { proxy, cwd, load, jwtOf } = await setUp(t)
  const { withGrant } = await load('grant')
  const agent = withGrant(jwtOf('alice'), [['allow', 'workflows.getExecution']], (handle) => {
    const env = { SWIRLS_API_URL: proxy.apiUrl, SWIRLS_API_KEY: handle }
    return output(python, ['agent.py', 'ticket-42'], { cwd, env })
  })
  await assert.rejects(agent, /403: .*POLICY_DENIED.*matches no rule in grant.allow/)
})

test('agents: a Python agent with only a handle is kept to its task, until it is cut', async (t) => {
  const lifetimes = ['--token-lifetime', '4s', '--jwt-lifetime', '4s']
  const { sandbox, proxy, cwd, load, jwtOf } = await setUp(t, ...lifetimes, '--chat-interval', '1m')
  copyFileSync(local('support/probing_agent.py'), join(cwd, 'probing_agent.py'))
  const { withGrant } = await load('grant')
  const terms = [
    ['allow', 'workflows.executeWorkflow workflowId=wf_triage'],
    ['allow', 'workflows.getExecution'],
    ['allow', 'agents.createWebSession'],
    ['allow', 'POST /chat/web/*'],
    ['limit', '2 workflows.executeWorkflow'],
  ]
  const agent = await withGrant(jwtOf('alice'), terms, async (handle) => {
    const env = { PATH: undefined, SWIRLS_API_URL: proxy.apiUrl, SWIRLS_API_KEY: handle }
    const agent = start(t, python, ['-B', 'probing_agent.py', sandbox.url, '13'], { cwd, env })
    await agent.waitFor(/streaming/)
    return agent
  })
  await agent.waitFor(/afterwards.*\n/)
  assert.deepEqual(agent.printed().trim().split('\n'), [
    'SWIRLS_API_KEY SWIRLS_API_URL',
    'its workflow: ok',
    'another: 403 POLICY_DENIED',
    'no handle: 401 USER_TOKEN_REQUIRED',
    'directly: 401 UNAUTHORIZED',
    'a long task: ok',
    'past its limit: 429 LIMIT_REACHED',
    'streaming',
    'cut',
    'afterwards: 401 GRANT_ENDED',
  ])
  assert.deepEqual(await sandbox.whoDid(RUN), ['alice', 'alice'])
  const polls = (await sandbox.trail()).filter(({ action }) => action === 'workflows/getExecution')
  assert(polls.every(({ subject, status }) => subject === 'alice' && status === 200))
  assert(new Set(polls.map(({ token }) => token)).size >= 4, 'it outlived several tokens')
})

/** `withGrant`, for a short grant. It notes each request's endpoint, and fails those that `fails` picks. */
async function watchHost(t, fails = () => false) {
  const { proxy, load, jwtOf } = await setUp(t)
  const { withGrant } = await load('grant')
  const [requests, send] = [[], fetch]
  t.mock.method(console, 'error', () => {})
  t.mock.method(globalThis, 'fetch', async (url, init) => {
    const endpoint = /swirls-proxy\/(token|revoke)$/.exec(url)?.[1]
    if (endpoint && fails(endpoint, requests.push(endpoint))) throw new TypeError('fetch failed')
    return send(url, init)
  })
  const terms = Object.entries({ allow: 'projects.listProjects', expires_in: '3' })
  return { proxy, requests, send, run: (task) => withGrant(jwtOf('alice'), terms, task) }
}

test("withGrant: a revocation that fails changes no task's outcome", async (t) => {
  const { run, requests } = await watchHost(t, (endpoint) => endpoint === 'revoke')
  assert.equal(await run(async () => 'done'), 'done')
  await assert.rejects(run(() => Promise.reject(new Error('its own'))), /its own/)
  assert.deepEqual(requests, ['token', 'revoke', 'token', 'token', 'revoke'])
  assert.equal(console.error.mock.callCount(), 2)
})

test('withGrant: an extension keeps expires_in, and one that fails is tried again', async (t) => {
  const { proxy, run, requests } = await watchHost(t, (_, number) => number === 2)
  await run(async (handle, signal) => {
    await until('two more extensions', () => requests.length >= 4 || signal.aborted)
    const headers = { authorization: `Bearer ${handle}` }
    const told = await (await fetch(`${proxy.url}/.swirls-proxy/whoami`, { headers })).json()
    assert(told.expires_in <= 3, JSON.stringify(told))
    assert(!signal.aborted)
  })
})

test('withGrant: a task learns that its grant was revoked, and nothing is tried again', async (t) => {
  const { proxy, run, requests, send } = await watchHost(t)
  await run(async (token, signal) => {
    await send(`${proxy.url}/.swirls-proxy/revoke`, { method: 'POST', body: new URLSearchParams({ token }) })
    await once(signal, 'abort')
    assert.equal(signal.reason.reason, 'revoked')
    await sleep(1500)
    assert.deepEqual(requests, ['token', 'token'])
  })
})

test('withGrant: a task learns that its grant ran out, and nothing is tried again', async (t) => {
  const { run, requests } = await watchHost(t, (_, number) => number > 1)
  await run(async (_, signal) => {
    await once(signal, 'abort')
    assert.equal(signal.reason.reason, 'expired')
    await sleep(500)
    const tries = requests.length
    await sleep(1500)
    assert.equal(requests.length, tries)
  })
})

test('agents: one that reads its key from the environment takes a handle', async (t) => {
  const { proxy, cwd, load, jwtOf } = await setUp(t)
  const { withGrant } = await load('grant')
  const printed = await withGrant(jwtOf('bob'), [['allow', 'projects.*']], (handle) => {
    const env = { SWIRLS_API_URL: proxy.apiUrl, SWIRLS_API_KEY: handle }
    return output(process.execPath, ['keyed-agent.js'], { cwd, env })
  })
  assert.match(printed, /userId: 'bob'/)
})

test("agents: a third party's OAuth client gets a grant and revokes it", async (t) => {
  const { proxy, jwtOf } = await setUp(t)
  const server = {
    issuer: proxy.url,
    token_endpoint: `${proxy.url}/.swirls-proxy/token`,
    revocation_endpoint: `${proxy.url}/.swirls-proxy/revoke`,
  }
  const client = [server, { client_id: 'host' }]
  const options = { [oauth.allowInsecureRequests]: true }
  const ask = async (more) => {
    const grantType = 'urn:ietf:params:oauth:grant-type:token-exchange'
    const fields = {
      subject_token: await jwtOf('alice')(),
      subject_token_type: 'urn:ietf:params:oauth:token-type:jwt',
      ...more,
    }
    const reply = oauth.genericTokenEndpointRequest(...client, oauth.None(), grantType, fields, options)
    return oauth.processGenericTokenEndpointResponse(...client, await reply)
  }

  const { access_token: handle, token_type, expires_in } = await ask({ allow: 'projects.*' })
  assert.deepEqual([token_type, expires_in], ['bearer', 120])
  const { projects } = proxy.client(handle)
  assert.equal((await projects.listProjects({}))[0].userId, 'alice')

  const revocation = oauth.revocationRequest(...client, oauth.None(), handle, options)
  await oauth.processRevocationResponse(await revocation)
  await assert.rejects(projects.listProjects({}), { code: 'GRANT_ENDED', status: 401 })
  await assert.rejects(ask({ grant: handle }), { error: 'invalid_grant' })
  await assert.rejects(ask({ scope: 'all' }), { error: 'invalid_request', error_description: /scope/ })
})

test("agents: the reference's curl lines", async (t) => {
  const { proxy, jwtOf } = await setUp(t)
  const curl = async (name, env) =>
    JSON.parse(await output('sh', ['-c', filledIn(snippet('grants.md', name), { [PROXY]: proxy.url })], { env }))
  const { access_token: HANDLE, grant_id } = await curl('grant.sh', { USER_JWT: await jwtOf('alice')() })
  const told = await curl('whoami.sh', { HANDLE })
  const shown = JSON.parse(snippet('grants.md', 'whoami.json'))
  assert.deepEqual(told, { ...shown, grant_id, expires_in: told.expires_in })
  assert.deepEqual(await curl('revoke.sh', { HANDLE }), { revoked: 1 })
})

test('agents: the curl lines that the demo prints', async (t) => {
  const demo = start(t, BINARY, ['demo', '--keep'])
  const [, script] = await demo.waitFor(/get a handle.*\n\n([^]*)\n\n.*Ctrl-C/)
  assert.match(await output('sh', ['-ec', script]), /"workload".*"carol".*"access_token":"spg_/)
  await demo.waitFor(/Ctrl-C[^]*carol/)
})
