import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import { proxy, withGrant } from './grant.js'

export function triage(userJwt: () => Promise<string>, ticket: string) {
  const terms: [string, string][] = [
    ['allow', 'workflows.executeWorkflow workflowId=wf_triage'],
    ['limit', '3 workflows.executeWorkflow'],
    ['label', ticket],
  ]
  return withGrant(userJwt, terms, async (handle, signal) => {
    const env = { SWIRLS_API_URL: `${proxy}/api`, SWIRLS_API_KEY: handle }
    return (await promisify(execFile)('python3', ['agent.py', ticket], { env, signal })).stdout
  })
}
