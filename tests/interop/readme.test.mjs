// Runs the README's commands and code, with the sandbox where the reader has accounts.
import assert from 'node:assert/strict'
import { symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { compile, filledIn, snippet } from './support/docs.mjs'
import { output, scratch, start, until } from './support/process.mjs'
import { BINARY, listening, startSandbox, variables } from './support/product.mjs'

const fromReadme = (name, values = {}) => filledIn(snippet('../README.md', name), values)

/** A folder with the binary on the PATH, and the settings that point it at the sandbox. */
function terminal(sandbox) {
  const cwd = scratch()
  symlinkSync(BINARY, join(cwd, 'swirls-proxy'))
  const settings = variables({ ...sandbox.endpoints, 'users.verify': true })
  return { cwd, env: { ...settings, PATH: `${cwd}:${process.env.PATH}` } }
}

// With exec, the end of the test ends the proxy and not only its shell.
const serve = (t, command, options) => listening(start(t, 'sh', ['-c', `exec ${command}`], options))

test('README: make a first call', async (t) => {
  const sandbox = await startSandbox(t)
  const options = terminal(sandbox)
  const [doctor, proxy] = fromReadme('first-call.sh', { '/run/idp/jwt': sandbox.jwtFile }).split('\n')
  await output('sh', ['-c', doctor], options)
  const { projects } = (await serve(t, proxy, options)).client()
  assert.equal((await projects.listProjects({}))[0].userId, 'workload')
})

test('README: give an agent a handle, and read the trail', async (t) => {
  const sandbox = await startSandbox(t)
  const options = terminal(sandbox)
  const command = fromReadme('serve.sh', { 'https://clerk.example.com': sandbox.issuer })
  const proxy = await serve(t, command, options)
  assert.doesNotMatch(proxy.printed(), /"level":"WARN"/)

  const example = fromReadme('handle.ts', { 'http://localhost:8693': proxy.url })
  const claims = `${example}
    const status = (client: Swirls, workflowId: string) =>
      client.client.workflows.executeWorkflow({ workflowId, input: {} }).then(() => 200, (e: any) => e.status)
    for (const id of ['wf_refund', 'wf_triage', 'wf_triage', 'wf_triage']) console.log(await status(swirls, id))
    console.log(await status(new Swirls({ apiUrl: '${sandbox.url}/api', apiKey: handle }), 'wf_triage'))`
  const cwd = await compile({ 'handle.ts': example, 'claims.ts': claims })
  const as = async (sub) => ({ cwd, env: { USER_JWT: await sandbox.jwt({ sub }) } })

  await output(process.execPath, ['handle.js'], await as('alice'))
  assert.deepEqual(await sandbox.whoDid('workflows/executeWorkflow'), ['alice'])
  const receipt = /alice .*workflowId=wf_triage +200 executionId=exec_/
  await until('the receipt', async () => receipt.test(await output('sh', ['-c', fromReadme('trail.sh')], options)))

  assert.equal(await output(process.execPath, ['claims.js'], await as('bob')), '403\n200\n200\n429\n401\n')
})
