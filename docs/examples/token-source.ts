import { createFederatedTokenSource } from '@swirls/sdk/auth'
import { Swirls } from '@swirls/sdk/client'

export function swirlsFor(getSubjectToken: () => Promise<string>) {
  const rules = new URLSearchParams([
    ['allow', 'projects.listProjects'],
    ['allow', 'workflows.executeWorkflow workflowId=wf_triage|wf_reply input.user=$subject'],
  ])
  const tokenUrl = `http://localhost:8693/.swirls-proxy/token?${rules}`
  const apiKey = createFederatedTokenSource({ getSubjectToken, tokenUrl })
  return new Swirls({ apiKey, apiUrl: 'http://localhost:8693/api' })
}
