// The lists in docs/policy.md, tried with the real SDK on every procedure that it has.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { get } from 'node:http'
import { test } from 'node:test'
import { browserRequest, replyText } from './support/chat.mjs'
import { example, page, snippet } from './support/docs.mjs'
import { INPUT_FIELDS, PROCEDURES, callProcedure, startOrpc } from './support/orpc.mjs'
import { KINDS } from './support/procedure-kinds.mjs'
import { fileWith, startProxy, startSandbox } from './support/product.mjs'

const configFrom = (name, from) => fileWith(name, from ? snippet(from, name) : example(name))
const dotted = (path) => path.replaceAll('/', '.')

test("the proxy's list of procedures and their fields is the SDK's", () => {
  const lines = [...INPUT_FIELDS].map(([path, fields]) => [dotted(path), ...fields])
  const declared = `${lines.map((line) => line.join(' ')).sort().join('\n')}\n`
  const list = new URL('../../src/rules/procedures.txt', import.meta.url)
  // A failure shows the lines to change.
  assert.deepEqual(readFileSync(list, 'utf8').split('\n'), declared.split('\n'))
})

async function proceduresThatRun(t, config) {
  const [sandbox, server] = [await startSandbox(t), await startOrpc(t)]
  const settings = { ...sandbox.settings, 'upstream.url': server.url }
  const proxy = await startProxy(t, settings, { config })
  assert.doesNotMatch(proxy.printed(), /"level":"WARN"/)
  for (const path of PROCEDURES) {
    await callProcedure(proxy.client(), path, { workflowId: 'wf_triage' }).catch((error) => {
      assert.equal(error.code, 'POLICY_DENIED', path)
    })
  }
  return server.takeRan().map(dotted).sort()
}

test('every procedure of the SDK is of exactly one kind', () => {
  assert.deepEqual(Object.values(KINDS).flat().sort(), PROCEDURES.map(dotted).sort())
  assert(page('policy.md').includes(`all ${PROCEDURES.length} procedures`))
})

/** The page's table of what each list admits: its head, and a row for each kind that any admits. */
const [head, , ...rows] = /^\| The app can .*?\n\n/ms
  .exec(page('policy.md'))[0]
  .trim()
  .split('\n')
  .map((line) => line.slice(2, -2).split(' | '))

/** Each column's list, and the procedures that it admits where the table says "Some". */
const COLUMNS = {
  'First example': ['workflows.toml', ['workflows.listWorkflows'], 'policy.md'],
  'Chat and run': ['chat-and-run.toml', ['agents.createWebSession', 'workflows.listWorkflows']],
  'No secrets': ['no-secrets.toml', []],
}

for (const [column, [name, some, from]] of Object.entries(COLUMNS)) {
  test(`docs: ${name} admits what the page's table says, and denies all else`, async (t) => {
    const admitted = rows.flatMap((row) => {
      const [all, cell] = [KINDS[row[0]], row[head.indexOf(column)]]
      const part = all.filter((procedure) => some.includes(procedure))
      assert.equal(cell === 'Some', part.length > 0, row[0])
      return { Yes: all, Some: part, No: [] }[cell]
    })
    assert.deepEqual(await proceduresThatRun(t, configFrom(name, from)), admitted.sort())
  })
}

test('a narrow list can take away but not add', async (t) => {
  const layers = `[policy]
allow = ["workflows.*"]
[policy.narrow]
allow = ["workflows.getExecution", "secrets.*"]`
  const ran = await proceduresThatRun(t, fileWith('narrow.toml', layers))
  assert.deepEqual(ran, ['workflows.getExecution'])
})

for (const name of ['chat-and-run.toml', 'no-secrets.toml']) {
  test(`docs: under ${name} an agent can chat and run, but not reach /mcp or a WebSocket`, async (t) => {
    const sandbox = await startSandbox(t)
    const proxy = await startProxy(t, sandbox.settings, { config: configFrom(name) })
    const [chat, { workflows }] = [proxy.chat(), proxy.client()]

    const { sessionId } = await chat.createSession()
    assert.match(await replyText(await chat.send(browserRequest(sessionId, 'go'))), /go$/)
    assert.equal((await chat.resumeStream(sessionId)).status, 204)
    const { executionId } = await workflows.executeWorkflow({ workflowId: 'wf_1' })
    assert.equal((await workflows.getExecution({ id: executionId })).status, 'completed')

    const mcp = await fetch(`${proxy.url}/mcp`, { method: 'POST' })
    assert.equal(mcp.headers.get('swirls-proxy-error'), 'POLICY_DENIED')
    const headers = { connection: 'upgrade', upgrade: 'websocket' }
    const [upgrade] = await once(get(`${proxy.url}/chat/web/p/web/s/stream`, { headers }), 'response')
    assert.equal(upgrade.resume().headers['swirls-proxy-error'], 'POLICY_DENIED')
  })
}
