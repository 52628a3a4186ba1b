import { setTimeout as sleep } from 'node:timers/promises'
import { connect, proxy } from './connect.js'

export async function whoami(handle: string) {
  const headers = { authorization: `Bearer ${handle}` }
  const reply = await fetch(`${proxy}/.swirls-proxy/whoami`, { headers })
  if (!reply.ok) throw new Error(await reply.text())
  return (await reply.json()) as { unsettled: number; values: { execution: string[] } }
}

/**
 * Gives the run's id, or null if it did not start and a retry is safe.
 * It is for an agent that starts one run at a time.
 */
export async function startOnce(handle: string, workflowId: string, timeoutMs: number) {
  const earlier = (await whoami(handle)).values.execution
  const signal = AbortSignal.timeout(timeoutMs)
  try {
    return (await connect(handle).workflows.executeWorkflow({ workflowId }, { signal })).executionId
  } catch (error) {
    if (!signal.aborted) throw error
  }
  for (let seconds = 0; seconds < 35; seconds++) {
    await sleep(1000)
    const { unsettled, values } = await whoami(handle)
    const id = values.execution.find((id) => !earlier.includes(id))
    if (id || unsettled === 0) return id ?? null
  }
  throw new Error('The run may have started, so it must not be tried again')
}
