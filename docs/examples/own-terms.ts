import type { Fields } from './grant.js'

export const ownTerms = (ticket: string): Fields => [
  ['allow', 'workflows.executeWorkflow workflowId=wf_triage'],
  ['allow', 'workflows.getExecution id=$execution'],
  ['allow', 'agents.createWebSession projectId=YOUR-PROJECT'],
  ['allow', 'POST /chat/web/YOUR-PROJECT/web id=$session'],
  ['allow', 'GET /chat/web/YOUR-PROJECT/web/$session/stream'],
  ['limit', '10 workflows.executeWorkflow'],
  ['label', ticket],
]
