import { connect } from './connect.js'
import { endOf } from './own-work.js'
import { whoami } from './start-once.js'

/** For a job of one run. If an earlier attempt has started that, this waits for it. */
export async function runOrResume(handle: string, workflowId: string, input: Record<string, unknown>) {
  const { unsettled, values } = await whoami(handle)
  if (values.execution.length > 0) return endOf(handle, values.execution[0])
  if (unsettled > 0) throw new Error('The run may have started, so it must not be started again')
  const { executionId } = await connect(handle).workflows.executeWorkflow({ workflowId, input })
  return endOf(handle, executionId)
}
