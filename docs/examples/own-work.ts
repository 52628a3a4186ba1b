import { setTimeout as sleep } from 'node:timers/promises'
import { connect } from './connect.js'

export async function runToEnd(handle: string, workflowId: string, input: Record<string, unknown>) {
  const { executionId } = await connect(handle).workflows.executeWorkflow({ workflowId, input })
  return endOf(handle, executionId)
}

export async function endOf(handle: string, id: string) {
  const { workflows } = connect(handle)
  for (;;) {
    const run = await workflows.getExecution({ id })
    if (run.completedAt || run.error) return run
    await sleep(500)
  }
}

/** The proxy reads a message to find its `id`, so that may have up to 1 MiB. */
export async function talk(handle: string, text: string) {
  const { chat } = connect(handle)
  const { sessionId: id } = await chat.createSession()
  const messages = [{ id: 'm1', role: 'user', parts: [{ type: 'text', text }] }]
  const body = JSON.stringify({ id, messages })
  const headers = { 'content-type': 'application/json' }
  const reply = await chat.send(new Request('http://agent.invalid', { method: 'POST', headers, body }))
  return { reply, resume: () => chat.resumeStream(id) }
}
