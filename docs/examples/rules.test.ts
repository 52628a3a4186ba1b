// Tries a grant's rules against the sandbox. ../testing.md says how to start that and the proxy.
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { connect } from './connect.js'
import { withGrant } from './grant.js'
import { runToEnd } from './own-work.js'
import { refundTerms } from './refund-terms.js'

const sandbox = 'http://127.0.0.1:8694'
const alice = async () => (await fetch(`${sandbox}/idp/token?sub=alice`)).text()

test('an agent refunds only the orders that it looked up, up to 500', async () => {
  await fetch(`${sandbox}/sandbox/workflows/wf_lookup`, {
    method: 'PUT',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify({ output: { orders: [{ id: 'o1' }] } }),
  })

  await withGrant(alice, refundTerms('acme'), async (handle) => {
    const refund = (order: string, amount: number) =>
      connect(handle).workflows.executeWorkflow({ workflowId: 'wf_refund', input: { order, amount } })

    await runToEnd(handle, 'wf_lookup', { customer: 'acme' })
    await refund('o1', 400)
    await assert.rejects(refund('o2', 1), { code: 'POLICY_DENIED' })
    await assert.rejects(refund('o1', 101), { code: 'LIMIT_REACHED' })
  })
})
