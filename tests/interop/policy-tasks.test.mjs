// Follows the tasks in docs/policy.md, docs/testing.md and docs/troubleshooting.md, with the real SDK.
import assert from 'node:assert/strict'
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { example, filledIn, snippet } from './support/docs.mjs'
import { output, run, scratch, start, until } from './support/process.mjs'
import { BINARY, listening, startProxy, startSandbox, variables } from './support/product.mjs'

const DENIED = { code: 'POLICY_DENIED', status: 403 }
const fromDocs = (name) => snippet('policy.md', name)

/** A proxy with that snippet as its config file, in a folder where the docs' commands work. */
async function follow(t, name, page = 'policy.md') {
  const [sandbox, cwd] = [await startSandbox(t), scratch()]
  mkdirSync(join(cwd, 'policy.d'))
  symlinkSync(BINARY, join(cwd, 'swirls-proxy'))
  writeFileSync(join(cwd, name), snippet(page, name))
  const users = sandbox.users('optional')
  const proxy = await startProxy(t, { ...sandbox.settings, ...users }, { config: name, cwd })
  assert.doesNotMatch(proxy.printed(), /"level":"WARN"/)
  const options = { cwd, env: { PATH: `${cwd}:${process.env.PATH}` } }
  return {
    proxy,
    as: async (sub) => proxy.client(await sandbox.jwt({ sub })).workflows,
    shell: (script) => output('sh', ['-ec', script], options),
    tryShell: (script) => run('sh', ['-c', script], options),
    /** Once it has that many calls. */
    trail: (count) =>
      until('the trail', () => {
        const lines = readFileSync(join(cwd, 'audit.jsonl'), 'utf8').split('\n').slice(0, -1)
        const calls = lines.map(JSON.parse).filter((line) => line.event === 'request')
        return calls.length >= count && calls
      }),
  }
}

const outcome = (call) => call.then(() => 'ok').catch((error) => error.code)

test('docs: allow only these workflows', async (t) => {
  const { proxy } = await follow(t, 'workflows.toml')
  const { workflows, projects, secrets } = proxy.client()
  const { results } = await workflows.listWorkflows({ projectId: 'proj_sandbox' })
  const outcomes = []
  for (const { workflow } of results) {
    outcomes.push(await outcome(workflows.executeWorkflow({ workflowId: workflow.id })))
  }
  assert.deepEqual(outcomes, ['ok', 'ok', 'POLICY_DENIED'])
  const message = snippet('troubleshooting.md', 'denied.txt').trim()
  await assert.rejects(workflows.executeWorkflow({ workflowId: 'wf_refund' }), (error) =>
    error.message.startsWith(message),
  )
  await assert.rejects(secrets.getSecretValues({ projectId: 'proj_sandbox' }), DENIED)
  await assert.rejects(projects.listProjects({}), DENIED)
})

test("docs: hold a workflow to its caller and an amount", async (t) => {
  const alice = await (await follow(t, 'refunds.toml')).as('alice')
  const refund = (input) => alice.executeWorkflow({ workflowId: 'wf_refund', input })
  for (const amount of [1, 100]) await refund({ user: 'alice', amount })
  for (const amount of [101, 0, -1, -1_000_000, '50', null, undefined]) {
    await assert.rejects(refund({ user: 'alice', amount }), DENIED, `an amount of ${amount}`)
  }
  await assert.rejects(refund({ user: 'bob', amount: 1 }), DENIED)
})

test('docs: cap a user', async (t) => {
  const { as } = await follow(t, 'limits.toml')
  const [alice, bob] = [await as('alice'), await as('bob')]
  const runs = Array.from({ length: 30 }, () => alice.executeWorkflow({ workflowId: 'wf_triage' }))
  const outcomes = (await Promise.all(runs.map(outcome))).sort()
  assert.deepEqual(outcomes, [...Array(10).fill('LIMIT_REACHED'), ...Array(20).fill('ok')])
  await bob.executeWorkflow({ workflowId: 'wf_triage' })
})

test("docs: cap the sum of a user's refunds", async (t) => {
  const { as } = await follow(t, 'sums.toml', 'rules.md')
  const [alice, bob] = [await as('alice'), await as('bob')]
  const refund = (user, amount) => outcome(user.executeWorkflow({ workflowId: 'wf_refund', input: { amount } }))
  const outcomes = []
  for (const amount of [499.9, 0.2, -1, '0', 0.1]) outcomes.push(await refund(alice, amount))
  assert.deepEqual(outcomes, ['ok', 'LIMIT_REACHED', 'POLICY_DENIED', 'POLICY_DENIED', 'ok'])
  assert.equal(await refund(bob, 500), 'ok')
})

test('docs: start from observed traffic', async (t) => {
  const { as, shell, tryShell, trail } = await follow(t, 'watched.toml')
  const alice = await as('alice')
  const { executionId } = await alice.executeWorkflow({ workflowId: 'wf_triage' })
  await alice.executeWorkflow({ workflowId: 'wf_reply' })
  await alice.getExecution({ id: executionId })
  const [line] = await trail(3)

  const shown = JSON.parse(snippet('audit.md', 'line.json'))
  assert.deepEqual(Object.keys(line), Object.keys(shown))
  assert.deepEqual([line.arguments, line.results], [shown.arguments, { executionId }])
  const general = (table) => table.replace(/\d{4}-\S+/g, 'TIME').replace(/exec_\w+/g, 'ID')
  const table = await shell('swirls-proxy audit audit.jsonl')
  assert.equal(general(table), general(snippet('audit.md', 'table.txt')))

  await shell(fromDocs('suggest.sh'))
  assert.equal(await shell('cat agent.toml'), example('suggested.toml'))
  await alice.executeWorkflow({ workflowId: 'wf_refund' })
  await trail(4)
  const checked = await tryShell(fromDocs('check.sh'))
  assert.equal(checked.code, 1)
  assert.match(checked.stdout, /workflowId=wf_refund +denied/)

  await shell('mv agent.toml policy.d/')
  const refund = () => outcome(alice.executeWorkflow({ workflowId: 'wf_refund' }))
  await until('the policy to apply', async () => (await refund()) === 'POLICY_DENIED')
  await alice.executeWorkflow({ workflowId: 'wf_triage' })

  const denials = () => shell(snippet('troubleshooting.md', 'denied.sh'))
  await until('the denial', async () => /wf_refund +403 POLICY_DENIED/.test(await denials()))
  assert.doesNotMatch(await denials(), /wf_triage/)
})

test('docs: stop an agent now, or one user', async (t) => {
  const { as, shell } = await follow(t, 'stoppable.toml')
  const [alice, other] = [await as('alice'), await as('user_123')]
  const becomes = (user, expected) =>
    until(expected, async () => (await outcome(user.listWorkflows({}))) === expected)
  await shell(fromDocs('stop.sh'))
  await becomes(alice, 'POLICY_DENIED')
  await assert.rejects(alice.listWorkflows({}), /incident 42/)
  await shell('rm stop')
  await becomes(other, 'ok')

  await shell(fromDocs('stop-user.sh'))
  await becomes(other, 'POLICY_DENIED')
  await alice.listWorkflows({})
})

test('docs: try a rule against the sandbox', async (t) => {
  const [sandbox, cwd] = [await startSandbox(t), scratch()]
  symlinkSync(BINARY, join(cwd, 'swirls-proxy'))
  writeFileSync(join(cwd, 'policy.toml'), fromDocs('workflows.toml'))
  const variablesSet = filledIn(snippet('getting-started.md', 'sandbox.sh'), { 'http://127.0.0.1:8694': sandbox.url })
  const command = `${variablesSet}exec ${snippet('testing.md', 'proxy.sh')}`
  const env = { ...variables(sandbox.endpoints), PATH: `${cwd}:${process.env.PATH}` }
  const proxy = await listening(start(t, 'sh', ['-c', command], { cwd, env }))

  const script = variablesSet + filledIn(snippet('testing.md', 'try.sh'), { 'http://localhost:8693': proxy.url })
  assert.match(await output('sh', ['-ec', script]), /"executionId":"exec_.*\n.*"POLICY_DENIED"/)
})
