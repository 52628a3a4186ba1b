// Follows the tasks of docs/agents.md, docs/queues.md and docs/testing.md, with the real SDK.
import assert from 'node:assert/strict'
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { browserRequest, events, replyText } from './support/chat.mjs'
import { compile, example, filledIn, snippet } from './support/docs.mjs'
import { output, scratch, start, until } from './support/process.mjs'
import { BINARY, fileWith, startProxy, startSandbox } from './support/product.mjs'
import { onFreePort } from './support/servers.mjs'

const PROXY = 'http://localhost:8693'
const RUN = 'workflows/executeWorkflow'
const DENIED = { code: 'POLICY_DENIED', status: 403 }
const HOST = ['grant', 'grant-again', 'own-terms', 'refund-terms', 'queue']
const SCRIPTS = [...HOST, 'connect', 'own-work', 'refund', 'sub-agent', 'start-once', 'resume']

const local = (path) => fileURLToPath(new URL(path, import.meta.url))
const outcome = (call) => call.then(() => 'ok').catch((error) => error.code)
const count = (outcomes, wanted) => outcomes.filter((one) => one === wanted).length
const sources = [...SCRIPTS, 'rules.test'].map((name) => [`${name}.ts`, example(`${name}.ts`)])
const compiled = await compile(Object.fromEntries(sources))

/** A sandbox, a proxy with the page's settings, and as `docs` all that the page's code exports. */
async function setUp(t, ...flags) {
  const sandbox = await startSandbox(t, ...flags)
  const toml = filledIn(snippet('agents.md', 'agents.toml'), {
    'https://clerk.example.com': sandbox.issuer,
    'audit.jsonl': 'stdout',
  })
  const config = fileWith('agents.toml', toml)
  const proxy = await startProxy(t, sandbox.endpoints, { config })
  let latest = proxy
  const cwd = scratch(local('snippets-'))
  const write = (name, code) => writeFileSync(join(cwd, name), code.replaceAll(PROXY, proxy.url))
  for (const name of SCRIPTS) write(`${name}.js`, readFileSync(join(compiled, `${name}.js`), 'utf8'))
  for (const name of ['grant.py', 'host.py']) write(name, example(name))
  copyFileSync(local('support/waiting_host.py'), join(cwd, 'waiting_host.py'))
  const modules = await Promise.all(SCRIPTS.map((name) => import(join(cwd, `${name}.js`))))
  return {
    ...{ t, sandbox, proxy, cwd, docs: Object.assign({}, ...modules) },
    jwt: () => sandbox.jwt({ sub: 'alice' }),
    revoke: (token) => fetch(`${proxy.url}/.swirls-proxy/revoke`, { method: 'POST', body: new URLSearchParams({ token }) }),
    restart: async (settings) => {
      await latest.kill()
      latest = await startProxy(t, { ...sandbox.endpoints, ...settings, listen: new URL(proxy.url).host }, { config })
    },
  }
}

async function startPythonHost({ t, sandbox, cwd }, terms, argument, life = '120') {
  const args = ['-B', 'waiting_host.py', `${sandbox.issuer}/token?sub=alice`, terms, argument, life, 'status']
  const host = start(t, 'python3', args, { cwd })
  const [, handle] = await host.waitFor(/handle (\S+)\n/)
  const endAgent = (status) => (writeFileSync(join(cwd, 'status'), status), host.closed)
  return { ...host, handle, endAgent }
}

/** Each runs `task` with a handle for the page's `own` or `refund` terms, and then revokes it. */
const HOSTS = {
  TypeScript: ({ docs, jwt }, terms, argument, task) => docs.withGrant(jwt, docs[`${terms}Terms`](argument), task),
  Python: async (world, terms, argument, task) => {
    const host = await startPythonHost(world, terms, argument)
    const result = await task(host.handle)
    assert.equal((await host.endAgent('0')).code, 0, host.printed())
    return result
  },
}

/** A run and a chat of the same user, outside any task. */
async function otherWork({ docs, jwt }) {
  const { workflows, chat } = docs.connect(await jwt())
  return { ...(await workflows.executeWorkflow({ workflowId: 'wf_triage' })), ...(await chat.createSession()) }
}

async function keepsToItsOwn(world, handle) {
  const { docs } = world
  const other = await otherWork(world)
  const run = await docs.runToEnd(handle, 'wf_triage', {})
  assert.equal(run.status, 'completed')

  const { reply, resume } = await docs.talk(handle, 'a few more words than usual')
  await reply.body.cancel()
  assert.equal(await replyText(await resume()), 'Hello alice, you said: a few more words than usual')

  const { workflows, chat } = docs.connect(handle)
  await assert.rejects(workflows.getExecution({ id: other.executionId }), DENIED)
  assert.equal((await chat.send(browserRequest(other.sessionId, 'hi'))).status, 403)
  assert.equal((await chat.resumeStream(other.sessionId)).status, 403)
  await assert.rejects(chat.getMessages(other.sessionId), DENIED)
  return run
}

for (const [language, host] of Object.entries(HOSTS)) {
  test(`${language} host: an agent reads only its own runs and chats`, async (t) => {
    const world = await setUp(t, '--chat-interval', '200ms')
    await world.sandbox.script('wf_triage', { running_ms: 1500, output: { urgent: true } })
    const run = await host(world, 'own', 'ticket-42', (handle) => keepsToItsOwn(world, handle))
    assert.deepEqual(run.output, { urgent: true })
    assert.equal(run.completedAt - run.startedAt, 1500)
  })

  test(`${language} host: an agent refunds only the orders that it looked up, up to 500`, async (t) => {
    const world = await setUp(t)
    const { docs, sandbox } = world
    const script = filledIn(snippet('sandbox.md', 'script.sh'), { 'http://127.0.0.1:8694': sandbox.url })
    await output('sh', ['-c', script])
    await sandbox.script('wf_refund', { output: { orders: [{ id: 'o3' }] } })
    const customer = 'any text *|"'

    await host(world, 'refund', customer, async (handle) => {
      const { workflows } = docs.connect(handle)
      const refund = (order, amount) =>
        outcome(workflows.executeWorkflow({ workflowId: 'wf_refund', input: { order, amount } }))
      assert.equal(await refund('o1', 1), 'POLICY_DENIED', 'before the lookup')
      await assert.rejects(docs.refundAll(handle, 'any text else'), DENIED)

      await docs.refundAll(handle, customer)
      assert.equal(await refund('o3', 1), 'POLICY_DENIED', "from another workflow's output")
      assert.equal(await refund('o1', -1), 'POLICY_DENIED')
      const outcomes = await Promise.all(Array.from({ length: 50 }, () => refund('o2', 30)))
      assert.deepEqual([count(outcomes, 'ok'), count(outcomes, 'LIMIT_REACHED')], [13, 37])
      assert.deepEqual([await refund('o1', 10), await refund('o1', 0.01)], ['ok', 'LIMIT_REACHED'])
    })
    assert.equal((await sandbox.whoDid(RUN)).length, 1 + 2 + 13 + 1)
  })

  test(`${language} host: sub-agents share the root's limit, end with it and show in its trail`, async (t) => {
    const world = await setUp(t, '--chat-interval', '1h')
    const { docs, sandbox, proxy } = world
    const { streams, handles } = await host(world, 'own', 'ticket-42', async (root) => {
      const handles = await Promise.all(['a', 'b', 'c'].map((label) => docs.subAgent(root, label)))
      handles.push(await docs.subAgent(handles[0], 'writer'))
      const run = (handle, workflowId) => outcome(docs.connect(handle).workflows.executeWorkflow({ workflowId }))
      assert.equal(await run(handles[3], 'wf_refund'), 'POLICY_DENIED')
      const runs = handles.flatMap((handle) => Array.from({ length: 5 }, () => run(handle, 'wf_triage')))
      const outcomes = await Promise.all(runs)
      assert.deepEqual([count(outcomes, 'ok'), count(outcomes, 'LIMIT_REACHED')], [10, 10])
      assert.equal(await run(root, 'wf_triage'), 'LIMIT_REACHED')

      const streams = []
      for (const handle of handles) {
        const stream = events((await docs.talk(handle, 'hi')).reply)
        assert.equal((await stream.next()).value.type, 'start')
        streams.push(stream.next().then(() => 'went on', () => 'cut'))
      }
      return { streams, handles }
    })
    assert.deepEqual(await Promise.all(streams), Array(4).fill('cut'))
    assert.equal((await sandbox.whoDid(RUN)).length, 10)
    for (const handle of handles) {
      await assert.rejects(docs.talk(handle, 'hi'), { code: 'GRANT_ENDED', data: { reason: 'revoked' } })
    }

    await otherWork(world)
    await until('the revocations', () => proxy.printed().split('"action":"revoked"').length > 5)
    const table = await output(BINARY, ['audit', '--label', 'ticket-42'], { input: proxy.printed() })
    const [, root] = /ticket-42 +grant (\S+) +issued/.exec(table)
    const [, parent] = new RegExp(`ticket-42 > a +grant (\\S+) of ${root} +issued`).exec(table)
    assert.match(table, new RegExp(`ticket-42 > writer +grant \\S+ of ${parent} +issued`))
    for (const label of ['a', 'b', 'c', 'writer']) {
      assert.match(table, new RegExp(`ticket-42 > ${label} +workflows.executeWorkflow workflowId=wf_triage`))
    }
    assert.equal(table.match(/executionId=exec_/g).length, 10)
  })

  test(`${language} host: an agent whose call timed out learns its run's id`, async (t) => {
    const world = await setUp(t)
    const { docs, sandbox } = world
    await sandbox.script('wf_triage', { start_ms: 4000 })
    await host(world, 'own', 'ticket-42', async (handle) => {
      const starting = docs.startOnce(handle, 'wf_triage', 1000)
      await until('the run', async () => (await sandbox.whoDid(RUN)).length)
      await sleep(1200)
      const meanwhile = await docs.whoami(handle)
      assert.deepEqual([meanwhile.unsettled, meanwhile.values.execution], [1, []])

      const id = await starting
      const afterwards = await docs.whoami(handle)
      assert.deepEqual([afterwards.unsettled, afterwards.values.execution], [0, [id]])
      assert.equal((await docs.connect(handle).workflows.getExecution({ id })).status, 'completed')
    })
    assert.deepEqual(await sandbox.whoDid(RUN), ['alice'])
  })
}

test('the excerpts in agents.md are those of the examples', () => {
  const unindented = (code) => code.replace(/^ +/gm, '')
  for (const name of ['host.ts', 'own-terms.ts', 'refund-terms.ts']) {
    assert(unindented(example(name)).includes(unindented(snippet('agents.md', name))), name)
  }
})

test("a queue: a job's attempts share one grant, which ends when one succeeds", async (t) => {
  const { docs, jwt, sandbox } = await setUp(t)
  const { handle, seconds } = await docs.grantForJob(jwt, docs.ownTerms('ticket-42'))
  assert(seconds > 3000 && seconds <= 3600, `${seconds} s under a JWT of an hour`)

  const failing = async (handle) => {
    await docs.runToEnd(handle, 'wf_triage', {})
    throw new Error('the worker was stopped')
  }
  await assert.rejects(docs.runJob(jwt, handle, failing), /the worker was stopped/)
  const status = await docs.runJob(jwt, handle, async (handle) => {
    const { values, limits } = await docs.whoami(handle)
    assert.equal(limits[0].remaining, 9)
    return (await docs.connect(handle).workflows.getExecution({ id: values.execution[0] })).status
  })
  assert.equal(status, 'completed')
  await assert.rejects(docs.runJob(jwt, handle, failing), { reason: 'revoked' })
  assert.deepEqual(await sandbox.whoDid(RUN), ['alice'])
})

/** The settings of a shared ledger, in a Valkey of the test's own. */
function sharedLedger(t) {
  return onFreePort(async (port) => {
    const flags = ['--bind', '127.0.0.1', '--port', `${port}`]
    await start(t, 'valkey-server', flags, { cwd: scratch() }).waitFor(/Ready to accept/)
    return { 'ledger.url': `redis://127.0.0.1:${port}`, 'ledger.key_file': fileWith('key', 'k'.repeat(32)) }
  })
}

/** Replaces the proxy while a job's first attempt waits for its run. Gives the next attempt. */
async function deployDuringJob({ docs, jwt, sandbox, restart }, settings) {
  await sandbox.script('wf_triage', { running_ms: 2000 })
  const { handle } = await docs.grantForJob(jwt, docs.ownTerms('ticket-42'))
  const attempt = (task) => docs.runJob(jwt, handle, task)
  const interrupted = async () => {
    await docs.connect(handle).workflows.executeWorkflow({ workflowId: 'wf_triage' })
    await restart(settings)
    throw new Error('the worker was stopped')
  }
  await assert.rejects(attempt(interrupted))
  return attempt((handle) => docs.runOrResume(handle, 'wf_triage', {}))
}

test('a queue: with a shared ledger, a job takes up its run after a deploy', async (t) => {
  const [world, ledger] = [await setUp(t), await sharedLedger(t)]
  await world.restart(ledger)
  assert.equal((await deployDuringJob(world, ledger)).status, 'completed')
  assert.deepEqual(await world.sandbox.whoDid(RUN), ['alice'])
})

test('a queue: with no shared ledger, a deploy ends a job as unknown', async (t) => {
  await assert.rejects(deployDuringJob(await setUp(t)), { reason: 'unknown' })
})

test('a queue: a retry starts no second run while the first is unsettled', async (t) => {
  const { docs, jwt, sandbox } = await setUp(t)
  await sandbox.script('wf_triage', { start_ms: 3000 })
  const { handle } = await docs.grantForJob(jwt, docs.ownTerms('ticket-42'))
  const first = docs.runOrResume(handle, 'wf_triage', {})
  await until('the run', async () => (await sandbox.whoDid(RUN)).length)
  await assert.rejects(docs.runOrResume(handle, 'wf_triage', {}), /may have started/)
  assert.equal((await first).status, 'completed')
  assert.deepEqual(await sandbox.whoDid(RUN), ['alice'])
})

test("a queue: a job runs without a JWT once its user's has expired, until they sign out", async (t) => {
  const { docs, jwt, revoke, sandbox } = await setUp(t)
  const brief = await sandbox.jwt({ sub: 'alice', lifetime: 3 })
  const queue = async () => (await docs.grantForJob(async () => brief, docs.ownTerms('ticket-42'))).handle
  const [first, second] = [await queue(), await queue()]
  await sleep(4000)

  const task = (handle) => docs.runOrResume(handle, 'wf_triage', {})
  await assert.rejects(docs.runJob(async () => brief, first, task), /JWT expired/)
  assert.equal((await docs.runJobWithoutJwt(first, task)).status, 'completed')
  await assert.rejects(docs.whoami(first), /revoked/)
  await revoke(await jwt())
  await assert.rejects(docs.runJobWithoutJwt(second, task), /GRANT_ENDED/)
})

test('the example of a test of rules passes, and fails once a rule is loosened', async (t) => {
  const { sandbox, cwd } = await setUp(t)
  const code = readFileSync(join(compiled, 'rules.test.js'), 'utf8')
  writeFileSync(join(cwd, 'rules.test.js'), filledIn(code, { 'http://127.0.0.1:8694': sandbox.url }))
  await output(process.execPath, ['rules.test.js'], { cwd })

  const terms = join(cwd, 'refund-terms.js')
  writeFileSync(terms, filledIn(readFileSync(terms, 'utf8'), { ' input.order=$order': '' }))
  await assert.rejects(output(process.execPath, ['rules.test.js'], { cwd }), /Missing expected rejection/)
})

test('withGrantAgain grants again after a restart, but not after a revocation or a sign-out', async (t) => {
  const { docs, jwt, revoke, restart } = await setUp(t)
  t.mock.method(console, 'error', () => {})
  const attempt = async (mishap, userJwt = jwt) => {
    let tries = 0
    const task = async (handle) => {
      if (++tries === 1) await mishap(handle)
      return (await docs.runToEnd(handle, 'wf_triage', {})).status
    }
    const end = docs.withGrantAgain(userJwt, docs.ownTerms('ticket-42'), task)
    return [await end.catch((error) => error.reason ?? error.code), tries]
  }
  assert.deepEqual(await attempt(revoke), ['revoked', 1])
  assert.deepEqual(await attempt(() => restart()), ['completed', 2])

  let session = jwt
  const signOut = () => ((session = () => Promise.reject(new Error('signed out'))), restart())
  assert.deepEqual(await attempt(signOut, () => session()), ['GRANT_ENDED', 1])
})

test('Python host: it extends its grant, and ends the agent once that is revoked', async (t) => {
  const world = await setUp(t)
  const host = await startPythonHost(world, 'own', 'ticket-42', '4')
  await until('three extensions', () => world.proxy.printed().split('"action":"extended"').length > 3)
  await world.revoke(host.handle)
  await host.waitFor(/ended revoked/)
})

test('Python host: it ends the agent once its grant has run out', async (t) => {
  const world = await setUp(t)
  const host = await startPythonHost(world, 'own', 'ticket-42', '2')
  await world.proxy.kill()
  await host.waitFor(/ended expired/)
})

test('Python host: an agent that fails after a restart is told apart from one that just fails', async (t) => {
  const [restarted, steady] = [await setUp(t), await setUp(t)]
  const host = await startPythonHost(restarted, 'own', 'ticket-42')
  await restarted.restart()
  assert.match((await host.endAgent('1')).stdout, /ended unknown/)
  const failed = await (await startPythonHost(steady, 'own', 'ticket-42')).endAgent('1')
  assert.match(failed.stderr, /CalledProcessError/)
})
