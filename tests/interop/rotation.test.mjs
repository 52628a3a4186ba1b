// Steady calls while every credential in use expires many times over.
import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { test } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import { startProxy, startSandbox } from './support/product.mjs'

const SECONDS = 30
const CALLERS = 4

test('30 s of calls see no failure with 2 s tokens and a rotating JWT file', async (t) => {
  const sandbox = await startSandbox(t, '--token-lifetime', '2s', '--jwt-lifetime', '8s')
  const client = (await startProxy(t, sandbox.settings)).client()
  const jwts = new Set()
  const failures = []
  let calls = 0

  const end = Date.now() + SECONDS * 1000
  const caller = async () => {
    while (Date.now() < end) {
      calls++
      await client.workflows.executeWorkflow({ workflowId: 'wf_1' }).catch((e) => failures.push(e))
      jwts.add(readFileSync(sandbox.jwtFile, 'utf8'))
      // Keeps the whole run inside the sandbox's trail.
      await sleep(20)
    }
  }
  await Promise.all(Array.from({ length: CALLERS }, caller))

  const exchanges = (await sandbox.whoDid('exchange')).length
  t.diagnostic(`${calls} calls, ${exchanges} exchanges, ${jwts.size} JWTs`)
  assert.deepEqual(failures, [])
  assert.equal((await sandbox.whoDid('workflows/executeWorkflow')).length, calls)
  assert(jwts.size >= 4, 'the JWT file was hardly rotated')
  assert(exchanges >= SECONDS / 2 && exchanges <= SECONDS * 2, 'not about one exchange a second')
})
